"""`PiecewiseLinear` as a control, against closed forms, differences and exact integrals."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad
from scipy.optimize import lsq_linear

import dolfrac
from dolfrac import PiecewiseLinear
from dolfrac.inverse.norms import Norm
from dolfrac.sensitivity.controls import Controls

from support import COMM
from support.problems import space

KNOTS, VALUES = np.array([0.125, 0.25, 0.625, 0.75]), np.array([1.0, 3.0, 0.5, 2.0])
TIMES, POINT = np.linspace(0.125, 1, 8), [[0.3]]
SLOPES = np.diff(np.eye(4), axis=0) / np.diff(KNOTS)[:, None]


def interval(cells=2):
    """With two cells, one of three ranks is empty."""
    return fem.functionspace(mesh.create_unit_interval(COMM, cells), ("Lagrange", 1))


def responses():
    """The solution of ∂ₜ^½ u = hat, by time and knot. A hat is a constant and some ramps."""
    ramps = np.maximum(TIMES[:, None] - KNOTS, 0) ** 1.5 / math.gamma(2.5)
    bends = np.diff(SLOPES, axis=0, prepend=0, append=0)
    return np.outer(TIMES**0.5 / math.gamma(1.5), np.eye(4)[0]) + ramps @ bends


def gram(kind):
    """The matrix of the squared norm of the values, by adaptive quadrature."""

    def product(a, b):
        def integrand(s):
            return np.interp(s, KNOTS, a) * np.interp(s, KNOTS, b)

        return quad(integrand, *KNOTS[[0, -1]], points=KNOTS[1:-1])[0]

    mass = np.array([[product(a, b) for a in np.eye(4)] for b in np.eye(4)])
    return mass + (kind != "L2") * np.ptp(KNOTS) ** 2 * (SLOPES.T * np.diff(KNOTS)) @ SLOPES


def driven(kind, V):
    """A line of zeros, and the problem ∂ₜ^½ u - u″ = g(t) with natural conditions."""
    g = PiecewiseLinear(KNOTS, [fem.Function(V) if kind == "functions" else 0 for _ in KNOTS])
    t = None if kind == "pair" else fem.Constant(V.mesh, 0.0)
    return g, dolfrac.Problem(V, 0.5, bcs=[], source=(g, 1.0) if t is None else g(t), time=t)


def total(function):
    return COMM.allreduce(function.x.array[: function.x.index_map.size_local].sum())


@pytest.mark.parametrize("kind", ["pair", "ufl", "functions"])
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_the_gradient_by_a_source(kind):
    g, problem = driven(kind, interval())
    weights = np.cos(9 * TIMES)
    [found] = dolfrac.solve(problem, TIMES).gradient([g], POINT, TIMES, weights[:, None])
    assert isinstance(found, list if kind == "functions" else np.ndarray)
    found = list(map(total, found)) if kind == "functions" else found
    np.testing.assert_allclose(found, weights @ responses(), atol=1e-7)


@pytest.mark.parametrize("kind", ["pair", "ufl", "functions"])
@pytest.mark.slow
def test_the_gradient_on_a_refined_mesh(kind):
    V = interval(4)
    g = PiecewiseLinear(KNOTS, [fem.Function(V) if kind == "functions" else 1 for _ in KNOTS])
    t = fem.Constant(V.mesh, 0.0)
    source = [(g, 1.0) if kind == "pair" else g(t), dolfrac.PointDelta([[0.1]])]
    problem = dolfrac.Problem(V, 0.5, bcs=[], source=source, time=t)
    solution = dolfrac.solve(problem, TIMES, refine=dolfrac.Refine(1e-4))
    assert solution.V.mesh is not V.mesh
    [found] = solution.gradient([g], POINT, TIMES, np.ones((8, 1)))
    found = list(map(total, found)) if kind == "functions" else found
    np.testing.assert_allclose(found, responses().sum(axis=0), rtol=1e-4)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_one_line_in_every_place_against_central_differences():
    V, g = interval(8), PiecewiseLinear(KNOTS, VALUES)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    scale = fem.Constant(V.mesh, 0.7)
    problem = dolfrac.Problem(
        V,
        0.5,
        bcs=[dolfrac.dirichlet(V, (g, x))],
        operator=lambda u, v: g(x) * u.dx(0) * v.dx(0) * ufl.dx,
        source=(g, (g, scale)),
    )
    weights = np.cos(np.arange(16)).reshape(8, 2)
    sensors, method = [[0.3], [0.95]], dolfrac.Krylov(1e-10)
    solution = dolfrac.solve(problem, TIMES, method)

    def value(change):
        g.values = VALUES + change
        return np.sum(weights * dolfrac.solve(problem, TIMES, method).sample(sensors))

    direction = np.array([0.3, -1, 0.6, 0.8])
    expected = (value(1e-4 * direction) - value(-1e-4 * direction)) / 2e-4
    # The gradient holds at the values of the solve.
    g.values = 5 * VALUES
    _, found = solution.gradient([scale, g], sensors, TIMES, weights)
    assert found @ direction == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["L2", None])
@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.parallel
def test_the_norm_of_functions_at_knots_is_the_exact_integral(kind, cell):
    V = interval() if cell == "interval" else space(cell, 3)
    g = PiecewiseLinear(KNOTS, [fem.Function(V) for _ in KNOTS])
    for function, value in zip(g.values, VALUES, strict=True):
        function.interpolate(lambda x, value=value: value * x[0])
    controls = Controls(COMM, [g])
    norm, m = Norm(COMM, controls.groups[0], kind), controls.vector()
    of_gradient = (kind is None) * V.mesh.geometry.dim * gram("L2")
    expected = VALUES @ (gram(kind) / 3 + of_gradient) @ VALUES
    assert COMM.allreduce(m @ (norm.matrix @ m)) == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(norm.represent(norm.matrix @ m), m, atol=1e-5)


def least_squares(data, kind, weight, bounds=(-np.inf, np.inf)):
    """The minimiser of χ² + weight · ‖values‖² for sigma = 0.1, by dense algebra."""
    rows = np.vstack([responses() / 0.1, np.linalg.cholesky(weight * gram(kind)).T])
    return lsq_linear(rows, np.append(data / 0.1, np.zeros(4)), bounds, method="bvls").x


@pytest.mark.parametrize(
    ("source", "kind", "bounds"),
    [("pair", None, None), ("pair", "L2", (0, [2, 1.5, 2, 2])), ("ufl", "H1", None)],
)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_fit_of_a_source_finds_the_minimum(source, kind, bounds):
    g, problem = driven(source, interval())
    data = responses() @ VALUES
    options = {"sigma": 0.1, "weight": 0.5, "regularisation": kind, "bounds": [bounds]}
    result = dolfrac.fit(problem, [g], POINT, TIMES, data, **options)
    expected = least_squares(data, kind, 0.5, bounds or (-np.inf, np.inf))
    np.testing.assert_allclose(g.values, expected, atol=2e-3)
    np.testing.assert_array_equal(result.values[0], g.values)
    assert not np.shares_memory(result.values[0], g.values) and not result.starts[0].any()
    assert result.errors == [None] and "a PiecewiseLinear" in repr(result)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_bounded_source_in_space_and_time():
    """The sensor reads the mean, so the source of least norm is uniform."""
    V = interval()
    g, problem = driven("functions", V)
    data, mean = responses() @ VALUES, [ufl.TestFunction(V) * ufl.dx]
    options = {"sigma": 0.1, "weight": 0.5, "regularisation": "L2", "bounds": {"g": (0, 1.8)}}
    result = dolfrac.fit(problem, {"g": g}, mean, TIMES, data, **options)
    expected = least_squares(data, "L2", 0.5, (0, 1.8))
    assert expected.max() == 1.8 and result.weight == 0.5
    for function, copy, value in zip(g.values, result.values[0], expected, strict=True):
        np.testing.assert_allclose(function.x.array, value, atol=5e-3)
        np.testing.assert_array_equal(copy.x.array, function.x.array)


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1, (2,))], ids=["DG", "vector"])
@pytest.mark.slow
@pytest.mark.parallel
def test_functions_of_other_spaces_have_their_default_norm(element):
    """A component of the source that no sensor reads stays at zero."""
    V = interval()
    Q, t = fem.functionspace(V.mesh, element), fem.Constant(V.mesh, 0.0)
    g = PiecewiseLinear(KNOTS, [fem.Function(Q) for _ in KNOTS])
    is_vector = bool(Q.value_shape)
    problem = dolfrac.Problem(V, 0.5, bcs=[], source=g(t)[0] if is_vector else g(t), time=t)
    data, mean = responses() @ VALUES, [ufl.TestFunction(V) * ufl.dx]
    dolfrac.fit(problem, [g], mean, TIMES, data, sigma=0.1, weight=0.5)
    expected = least_squares(data, "H1" if is_vector else "L2", 0.5)
    for function, value in zip(g.values, expected, strict=True):
        nodes = function.x.array.reshape(-1, 1 + is_vector)
        np.testing.assert_allclose(nodes - [value, 0][: 1 + is_vector], 0, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_profile_on_two_meshes_beside_a_constant():
    kappa, sensors = PiecewiseLinear([0, 0.5, 1], [1, 2, 1.5]), [[0.25], [0.5], [0.75]]
    experiments, strengths = [], []
    for cells in 8, 12:
        V = interval(cells)
        x = ufl.SpatialCoordinate(V.mesh)[0]
        strengths.append(fem.Constant(V.mesh, 3.0))
        problem = dolfrac.Problem(
            V,
            0.5,
            bcs=[dolfrac.dirichlet(V, x)],
            operator=lambda u, v, x=x: kappa(x) * u.dx(0) * v.dx(0) * ufl.dx,
            source=strengths[-1],
        )
        data = dolfrac.solve(problem, TIMES).sample(sensors)
        experiments.append(dolfrac.Experiment(problem, sensors, data, times=TIMES, sigma=1e-4))
    kappa.values, strengths[0].value = np.ones(3), 2.0
    controls, bounds = {"kappa": kappa, "f": tuple(strengths)}, {"kappa": (0.1, None)}
    result = dolfrac.fit(experiments, controls, weight=1e-3, bounds=bounds, check_mesh=False)
    np.testing.assert_allclose(kappa.values, [1, 2, 1.5], rtol=1e-3)
    assert result.values[1] == pytest.approx(3, rel=1e-3) and 0 < result.errors[1] < 0.1


def test_what_has_no_derivative_is_refused_by_name():
    V = interval()
    g, problem = driven("pair", V)
    heating, heated = driven("functions", V)
    hidden = dolfrac.Problem(V, 0.5, bcs=[], source=[(g, 1.0), (lambda t: 2 * g(t), 1.0)])

    def fit(problem, controls, **options):
        dolfrac.fit(problem, controls, POINT, TIMES, TIMES, sigma=0.1, **options)

    for message, act in {
        "g acts through a Python function": lambda: fit(hidden, {"g": g}),
        "g is not in the problem": lambda: fit(heated, {"g": g}),
        r"controls\[1\] is in the list twice": lambda: fit(problem, [g, g]),
        "f is in the list twice": lambda: fit(heated, {"h": heating, "f": heating.values[1]}),
        "g is a PiecewiseLinear": lambda: fit(problem, {"g": g}, refine=dolfrac.Refine()),
        "g starts at 0, outside": lambda: fit(problem, {"g": g}, bounds=[(1, 2)]),
    }.items():
        with pytest.raises(ValueError, match=message):
            act()
    assert not g.values.any()

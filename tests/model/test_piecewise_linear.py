"""`PiecewiseLinear` as a value and as a part of a problem, against NumPy and closed forms."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import dolfrac
from dolfrac import PiecewiseLinear
from dolfrac.model.problem import discretisation_of

from support import COMM
from support.references import integral

KNOTS, VALUES = np.array([0.125, 0.25, 0.625, 0.75]), np.array([1.0, 3.0, -1.0, 0.5])
TIMES, POINT = np.array([0.1, 0.25, 0.5, 1.0]), [[0.3]]


def interval(cells=2, degree=1):
    """With two cells, one of three ranks is empty."""
    return fem.functionspace(mesh.create_unit_interval(COMM, cells), ("Lagrange", degree))


def uniform(V, values):
    functions = [fem.Function(V) for _ in values]
    for function, value in zip(functions, values, strict=True):
        function.x.array[:] = value
    return functions


def half_integral(values, times=TIMES):
    """The solution of ∂ₜ^½ u = g, where g is a constant and a ramp from each knot."""
    bends = np.diff(np.diff(values) / np.diff(KNOTS), prepend=0, append=0)
    ramps = np.maximum(times[:, None] - KNOTS, 0) ** 1.5 / math.gamma(2.5)
    return values[0] * times**0.5 / math.gamma(1.5) + ramps @ bends


def test_numbers_give_numbers():
    g, s = PiecewiseLinear(KNOTS, VALUES), np.linspace(-1, 2, 12).reshape(3, 4)
    np.testing.assert_array_equal(g(s), np.interp(s, KNOTS, VALUES))
    assert g(0.1875) == 2 and type(g(0)) is float
    g.values *= 2
    assert g(0.1875) == 4 and VALUES[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        g.knots[0] = 0


def test_functions_give_a_function_and_are_copied_by_assignment():
    functions = uniform(interval(), VALUES)
    g = PiecewiseLinear(KNOTS, functions)
    np.testing.assert_allclose(g(0.1875).x.array, 2)
    g.values = functions[::-1]
    for kept, function, value in zip(g.values, functions, VALUES[::-1], strict=True):
        assert kept is function and (kept.x.array == value).all()


def test_the_value_and_the_slope_in_ufl_also_at_the_knots():
    domain = interval().mesh
    s = fem.Constant(domain, 0.0)
    variable = ufl.variable(s)
    value = PiecewiseLinear(KNOTS, VALUES)(variable)
    a, b, c = np.diff(VALUES) / np.diff(KNOTS)
    for s.value, slope in zip([-1, *KNOTS, 0.5, 1e30], [0, a, b, c, c, b, 0], strict=True):
        assert integral(value, domain) == pytest.approx(np.interp(s.value, KNOTS, VALUES))
        assert integral(ufl.diff(value, variable), domain) == pytest.approx(slope)
    s.value = np.nan
    assert np.isnan(integral(value, domain))


def driven(kind, V):
    """A line, and the problem ∂ₜ^½ u - u″ = g(t) with natural conditions."""
    g = PiecewiseLinear(KNOTS, uniform(V, VALUES) if kind == "functions" else VALUES)
    t = None if kind == "pair" else fem.Constant(V.mesh, 0.0)
    return g, dolfrac.Problem(V, 0.5, bcs=[], source=(g, 1.0) if t is None else g(t), time=t)


@pytest.mark.parametrize("kind", ["pair", "ufl", "functions"])
@pytest.mark.parallel
def test_a_source_follows_its_values_and_kinks_at_its_knots(kind):
    V = interval()
    g, problem = driven(kind, V)
    first = dolfrac.solve(problem, TIMES)
    g.values = uniform(V, VALUES[::-1]) if kind == "functions" else VALUES[::-1]
    second = dolfrac.solve(problem, TIMES)
    assert first.method == dolfrac.Krylov()
    np.testing.assert_allclose(first.sample(POINT)[:, 0], half_integral(VALUES), atol=1e-7)
    np.testing.assert_allclose(second.sample(POINT)[:, 0], half_integral(VALUES[::-1]), atol=1e-7)
    found = discretisation_of(problem).assemble(None).breakpoints(0.1, 1.0)
    assert np.abs(found - KNOTS[:, None]).min(axis=1).max() < 1e-12


@pytest.mark.parametrize("kind", ["pair", "ufl", "functions"])
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (dolfrac.Eigen(), 1e-7),
        (dolfrac.Adaptive(1e-4), 5e-4),
        (dolfrac.L1(steps=200), 2e-2),
        (dolfrac.BDF(2, steps=200), 1e-2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_method(kind, method, tolerance):
    readings = dolfrac.solve(driven(kind, interval())[1], TIMES, method).sample(POINT)
    np.testing.assert_allclose(readings[:, 0], half_integral(VALUES), atol=tolerance)


@pytest.mark.parametrize("method", [None, dolfrac.Adaptive(1e-3)])
def test_a_dirichlet_pair_without_time(method):
    V, g = interval(), PiecewiseLinear(KNOTS, VALUES)
    problem = dolfrac.Problem(V, 0.5, bcs=[dolfrac.dirichlet(V, (g, 2.0))])
    g.values[2] = 4
    readings = dolfrac.solve(problem, TIMES, method).sample([[0.0]])[:, 0]
    np.testing.assert_allclose(readings, 2 * np.interp(TIMES, KNOTS, [1, 3, 4, 0.5]), rtol=1e-7)


def test_a_material_law_from_a_start_on_a_knot():
    law = PiecewiseLinear(KNOTS, [0.1, 0.3, 0.4, 2.0])

    def equation(u, v):
        return (dolfrac.Dt(u, 1) + law(u)) * v * ufl.dx

    problem = dolfrac.Problem(interval(), equation=equation, bcs=[], initial=0.75)
    law.values[3] = 1
    found = dolfrac.solve(problem, TIMES, dolfrac.Adaptive(1e-5)).sample(POINT)[:, 0]
    exact = solve_ivp(
        lambda t, u: -np.interp(u, KNOTS, [0.1, 0.3, 0.4, 1]),
        (0, 1),
        [0.75],
        t_eval=TIMES,
        rtol=1e-9,
    )
    np.testing.assert_allclose(found, exact.y[0], rtol=1e-4)


@pytest.mark.parametrize("kind", ["pair", "functions", "profile"])
@pytest.mark.slow
def test_a_refined_problem_follows_the_values(kind):
    V = interval(4)
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    g = PiecewiseLinear(KNOTS, uniform(V, VALUES) if kind == "functions" else VALUES)
    mode = ufl.cos(9 * np.pi * x)
    source = (g, 1 + mode) if kind == "pair" else g(t) * (1 + mode)
    source = g(x) if kind == "profile" else source
    problem = dolfrac.Problem(V, 0.5, bcs=[], source=source, time=t)
    refined = dolfrac.solve(problem, TIMES, refine=dolfrac.Refine(1e-5)).problem
    assert refined.V.mesh is not V.mesh
    g.values = uniform(V, 2 * VALUES) if kind == "functions" else 2 * VALUES
    mean = [ufl.TestFunction(V) * ufl.dx]
    solution = dolfrac.solve(refined, TIMES)
    expected = half_integral(2 * VALUES)
    if kind == "profile":
        area = np.interp((np.arange(8) + 0.5) / 8, KNOTS, 2 * VALUES).mean()
        expected = area * half_integral(np.ones(4))
    np.testing.assert_allclose(solution.sample(mean)[:, 0], expected, atol=1e-5)


@pytest.mark.slow
def test_functions_at_many_knots_need_no_steps():
    V, knots = interval(), np.linspace(0, 1, 41)
    t = fem.Constant(V.mesh, 0.0)
    source = PiecewiseLinear(knots, uniform(V, knots))(t)
    solution = dolfrac.solve(dolfrac.Problem(V, 0.5, bcs=[], source=source, time=t), TIMES)
    assert solution.method == dolfrac.Krylov()
    expected = TIMES**1.5 / math.gamma(2.5)
    np.testing.assert_allclose(solution.sample(POINT)[:, 0], expected, atol=1e-7)


def test_many_knots_make_no_deep_expression():
    V, knots = interval(), np.linspace(0, 1, 400)
    value = PiecewiseLinear(knots, knots**2)(fem.Constant(V.mesh, 0.3))

    def depth(node):
        return 1 + max(map(depth, node.ufl_operands), default=0)

    assert depth(value) < 20


@pytest.mark.parametrize(
    ("knots", "values", "message"),
    [
        ([0, 2, 1], [0, 0, 0], r"knots\[2\] = 1.0 follows 2.0"),
        ([0, 1, 1], [0, 0, 0], "knots must increase"),
        ([0, np.nan], [0, 0], "knots must be finite"),
        ([0], [0], "at least two"),
        ([0, 1], [0, np.nan], "values must be finite"),
        ([0, 1], [0, 1, 2], "each of the 2 knots"),
        ([0, 1], 1.0, "each of the 2 knots"),
    ],
)
def test_bad_numbers_are_refused(knots, values, message):
    with pytest.raises(ValueError, match=message):
        PiecewiseLinear(knots, values)


def test_bad_functions_and_uses_are_refused():
    V = interval()
    f, other = uniform(V, [0, 0])
    g, fields = PiecewiseLinear([0, 1], [0, 1]), PiecewiseLinear([0, 1], [f, other])
    for message, act in {
        "one space": lambda: PiecewiseLinear([0, 1], [f, fem.Function(interval(degree=2))]),
        "Functions alone": lambda: PiecewiseLinear([0, 1], [f, 1.0]),
        "one Function twice": lambda: PiecewiseLinear([0, 1], [f, f]),
        "each of the 3 knots": lambda: PiecewiseLinear([0, 1, 2], [f, other]),
        "each of the 2 knots": lambda: setattr(g, "values", [1]),
        "plain numbers": lambda: setattr(g, "values", [f, other]),
        "takes a scalar": lambda: g(ufl.SpatialCoordinate(V.mesh)),
        "real numbers or UFL": lambda: g(1j),
        "no mesh": lambda: g(ufl.as_ufl(0.5)),
        "has Functions": lambda: dolfrac.Problem(V, 0.5, bcs=[], source=(fields, 1.0)),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            act()


@pytest.mark.parametrize("kind", ["pair", "ufl"])
@pytest.mark.parallel
def test_values_that_are_spoilt_in_place_are_refused(kind):
    g, problem = driven(kind, interval())
    g.values[3] = np.nan
    with pytest.raises(ValueError, match="PiecewiseLinear must be finite"):
        dolfrac.solve(problem, 0.1)
    g.values[3] = COMM.rank
    if COMM.size > 1:
        with pytest.raises(ValueError, match="PiecewiseLinear must be the same on every rank"):
            dolfrac.solve(problem, 0.1)

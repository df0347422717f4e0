"""Forms that dolfrac takes apart must keep the numbers that DOLFINx assembles for the original."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem, la

import dolfrac
from dolfrac import L1, PointDelta, Problem, Stepper, solve

from support.problems import box, laplacian, space, start
from support.references import Dense, gathered, relative

dx, ds, dS = ufl.dx, ufl.ds, ufl.dS


def distorted(seed):
    domain = box(["triangle", "quadrilateral"][seed % 2], 3)
    domain.geometry.x[:, 0] *= 1 + 0.3 * domain.geometry.x[:, 1]
    return fem.functionspace(domain, ("Lagrange", 1))


def positive(rng, variables, depth):
    """A random positive expression, with integers wherever they fit."""
    kind = rng.integers(8 if depth else 3)
    y = variables[rng.integers(len(variables))]
    if kind == 0:
        return ufl.exp(-int(rng.integers(1, 4)) * y)
    if kind == 1:
        return ufl.conditional(y < 0.4, int(rng.integers(2, 5)), int(rng.integers(5, 9)))
    if kind == 2:
        return 2 + ufl.cos(5 * y) if rng.random() < 0.5 else 1 + y**3
    a, b = (positive(rng, variables, depth - 1) for _ in range(2))
    if kind == 7:
        return ufl.dot(ufl.as_vector([a, 2]), ufl.as_vector([3, b]))
    # One side of a quotient is real, since DOLFINx itself would divide two integers as C does.
    return [a + b, a * b, (1 + y) * a / b, ufl.conditional(y > 0.6, a, b)][kind - 3]


def assembled(V, form):
    b = fem.Function(V)
    fem.assemble_vector(b.x.array, fem.form(form))
    b.x.scatter_reverse(la.InsertMode.add)
    return gathered(b)


@pytest.mark.parametrize("seed", range(10))
def test_random_sources(seed):
    V, rng = distorted(seed), np.random.default_rng(seed)
    t, x, v = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    a, b, c = (positive(rng, [t, t, *x], depth) for depth in (2, 1, 1))
    source = a * v * dx + b * v.dx(0) * dx + c * v * ds
    problem, dense = Problem(V, 1, bcs=[], source=source, time=t), Dense(V, [])
    for end in (0.3, 0.7):
        # One step of backward Euler from zero shows the load.
        u = gathered(solve(problem, end, L1(1))(end))
        t.value = end
        exact = assembled(V, source)
        np.testing.assert_allclose(
            (dense.M / end + dense.K) @ u, exact, atol=1e-12 * abs(exact).max()
        )


@pytest.mark.parametrize("seed", range(6))
def test_random_operators(seed):
    V, rng = distorted(seed), np.random.default_rng(seed)
    x = ufl.SpatialCoordinate(V.mesh)
    a, b, c, d = (positive(rng, list(x), 1) for _ in range(4))
    level = seed % 3

    def operator(u, v):
        flux = ufl.conditional(x[0] < 0.6, a * ufl.grad(u), ufl.grad(u) / b)
        inflow = ufl.conditional(x[1] < 0.5, c * (u - level), 0)
        return ufl.inner(flux, ufl.grad(v)) * dx + (u - level * d) * v * dx + inflow * v * ds

    given = operator if level or seed else operator(ufl.TrialFunction(V), ufl.TestFunction(V))
    solution = solve(Problem(V, 1, bcs=[], operator=given, initial=x[0]), 1, L1(1))
    change = Dense(V, []).M @ (gathered(solution(0)) - gathered(solution(1)))
    np.testing.assert_allclose(
        assembled(V, operator(solution(1), ufl.TestFunction(V))), change, atol=1e-12
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda t, k: ufl.exp(-t) / k,
        lambda t, k: ufl.exp(-t) * (k + 1) / k,
        lambda t, k: ufl.conditional(t < 2, 1, 0.5) / k,
        lambda t, k: (t * k) ** -1,
    ],
)
def test_integers_in_a_quotient(make):
    V = space("interval", 4)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    whole, real = (
        solve(
            Problem(V, 0.5, bcs=[], source=make(t, ufl.conditional(x < 0.5, *k)), time=t), 1, L1(2)
        )
        for k in [(2, 4), (2.0, 4.0)]
    )
    assert relative(real(1), whole(1)) < 1e-13


def constant_in_space(source):
    """The integral over t from 0 to 1 of a source that depends on t alone."""
    V = space("interval", 2)
    t = fem.Constant(V.mesh, 0.0)
    problem = dolfrac.Problem(V, 1, bcs=[], source=source(t), time=t)
    return dolfrac.solve(problem, 1).sample([[0.5]])[0, 0]


def test_each_component_of_a_variable_is_its_own():
    def source(t):
        p = ufl.variable(fem.Constant(t.ufl_domain(), [[2.0, 3.0], [5.0, 7.0]]))
        return ufl.det(p) * ufl.exp(-p[0, 1] * t) + ufl.diff(ufl.inner(p, p), p)[1, 0] * t

    assert constant_in_space(source) == pytest.approx(5 - (1 - np.exp(-3)) / 3, rel=1e-10)


@pytest.mark.slow
def test_a_shared_subexpression_is_walked_once():
    """The recurrence has 10¹² paths from its result to t."""

    def chebyshev(t):
        before, present = 1, 2 * t - 1
        for _ in range(57):
            before, present = present, 2 * (2 * t - 1) * present - before
        return 1 + present

    assert constant_in_space(chebyshev) == pytest.approx(1 + 1 / (1 - 58**2), rel=1e-9)


@pytest.mark.parametrize("style", ["form", "function"])
def test_upwinding(style):
    V = fem.functionspace(box(n=4), ("DG", 1))
    wind = ufl.as_vector([1, 0.5])
    flow = ufl.dot(wind, ufl.FacetNormal(V.mesh))

    def upwind(u, v):
        upstream = ufl.conditional(flow("+") > 0, u("+"), u("-"))
        outflow = ufl.conditional(flow > 0, flow * u, 0) * v * ds
        return (
            -u * ufl.dot(wind, ufl.grad(v)) * dx + flow("+") * upstream * ufl.jump(v) * dS + outflow
        )

    operator = upwind if style == "function" else upwind(ufl.TrialFunction(V), ufl.TestFunction(V))
    solution = solve(
        Problem(V, 1, bcs=[], operator=operator, initial=PointDelta([[0.3, 0.4]])), 0.2
    )
    dense = Dense(V, [], upwind)
    flow_map = scipy.linalg.expm(-0.2 * np.linalg.solve(dense.M, dense.K))
    assert dense.error(solution(0.2), flow_map @ gathered(solution(0))) < 1e-10


@pytest.mark.parametrize("parts", [lambda u: u.split(), lambda u: (u.sub(0), u.sub(1)), ufl.split])
def test_components_of_the_unknown(parts):
    def exchange(u, v):
        a, b = parts(u)
        return laplacian(u, v) + (2 * a - b) * (v[0] - v[1]) * dx

    solution = solve(
        Problem(space(n=3, shape=(2,)), 0.5, bcs=[], operator=exchange, initial=[1, 0]), 1
    )
    first = (1 + 2 * scipy.special.erfcx(3)) / 3
    np.testing.assert_allclose(solution.sample([[0.3, 0.3]])[0, 0], [first, 1 - first], rtol=1e-10)
    with pytest.raises(ValueError, match="a copy would not follow"):
        Problem(space(n=3), 0.5, bcs=[], operator=lambda u, v: laplacian(u, v) + u.copy() * v * dx)


def test_a_factor_in_the_initial_value():
    V = space("interval", 4)
    factor = fem.Constant(V.mesh, 5.0)
    problem = Problem(V, 0.5, bcs=[], initial=[(factor, 1.0), 2.0], storage=3.0)
    for value in (5, -1):
        factor.value = value
        np.testing.assert_allclose(solve(problem, [0, 1]).sample([[0.3]]), value + 2)
    with pytest.raises(TypeError, match="function of t"):
        start(V, [(np.cos, 1.0)])


@pytest.mark.parametrize("kind", ["consistent", "lumped"])
@pytest.mark.parametrize(
    "storage", [lambda x: 0.01 + x, lambda x: x, lambda x: ufl.conditional(x < 0.3, 1, 50)]
)
def test_a_constant_stays_constant_with_any_storage(kind, storage):
    V = distorted(1)
    rho, projection = storage(ufl.SpatialCoordinate(V.mesh)[0]), kind.replace("consistent", "l2")
    for one in (1, lambda x: 1 + 0 * x[0]):
        problem = Problem(
            V, 0.5, bcs=[], storage=rho, initial=one, mass=kind, projection=projection
        )
        for t in (0, 1):
            np.testing.assert_allclose(gathered(solve(problem, t)(t)), 1, rtol=1e-10)


@pytest.mark.parametrize("where", ["source", "pair", "boundary"])
def test_a_loop_may_change_what_a_callable_reads(where):
    V = space("interval", 4)
    level = fem.Constant(V.mesh, 1.0)

    def run(value):
        level.value = 1
        bcs = [dolfrac.dirichlet(V, value if where == "boundary" else 0)]
        source = {"source": value, "pair": (np.cos, value)}.get(where)
        stepper = Stepper(Problem(V, 0.5, bcs=bcs, source=source), L1(3), 1)
        for _ in stepper:
            level.value = 3 * level.value
        return stepper.u

    assert relative(run(level), run(lambda x: float(level) + 0 * x[0])) < 1e-12


@pytest.mark.parallel
def test_a_mesh_that_moves_under_a_stepper_is_refused():
    V = space("interval", 4)
    stepper = Stepper(Problem(V, 0.5, bcs=[], initial=1), L1(3), 1)
    V.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        stepper.advance()
    V.mesh.geometry.x[:] /= 2
    assert list(stepper)[-1] == 1

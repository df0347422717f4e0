"""`Dt` of an expression that is not linear in u, or that depends on time."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt, Problem, RiemannLiouville, Symbol, solve

from support import COMM
from support.problems import box, element, laplacian, mixed, space, tag_facets
from support.random_storage import column, infiltration
from support.references import ml, relative

NODES = np.linspace(0, 1, 9)[:, None]
METHODS = [L1(5), BDF(2, 5), Adaptive(1e-5)]


def name(method):
    return type(method).__name__


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def cubic(u):
    return u + u**3


def relaxation(V, order, **data):
    """What is stored, which is 2 at first, relaxes at the rate 1."""

    def equation(u, v):
        return (Dt(cubic(u), order) + cubic(u)) * v * dx

    return Problem(V, equation=equation, bcs=[], initial=1, **data)


def stored_at_one(problem, method):
    return cubic(solve(problem, 1, method).sample(NODES)[0])


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (lambda n: L1(n), 1),
        (lambda n: L1(n, grading=3), 1.4),
        (lambda n: BDF(1, n), 1),
        (lambda n: BDF(2, n), 2),
        (lambda n: BDF(3, n), 2.2),
        (lambda n: BDF(4, n), 2.2),
    ],
    ids=["L1", "graded L1", "BDF1", "BDF2", "BDF3", "BDF4"],
)
def test_the_orders_in_time(method, order):
    """∂ᵅ(u + u²) = -u has a power series in tᵅ. BDF is held to the order 1 + 2α."""
    series = [1.0]
    for k in range(1, 40):
        stored = -series[-1] * math.gamma(0.6 * k + 0.4) / math.gamma(0.6 * k + 1)
        series.append((stored - np.dot(series[1:], series[:0:-1])) / 3)

    def equation(u, v):
        return (Dt(u + u**2, 0.6) + u) * v * dx

    problem = Problem(space("interval", 2), equation=equation, bcs=[], initial=1)
    coarse, fine = (solve(problem, 1, method(n)).sample([[0]]).item() for n in (160, 320))
    errors = np.array([coarse, fine]) - sum(series)
    # BDF3 comes down to its order from above.
    assert order - 0.15 < math.log2(errors[0] / errors[1]) < order + 0.2


@pytest.mark.parametrize(
    "order",
    [1, {0.3: 2, 0.8: 1}, Symbol(lambda z: (z + 1) ** 0.5 - 1), {1: 1, RiemannLiouville(0.4): 1}],
    ids=["1", "sum", "symbol", "Riemann-Liouville"],
)
@pytest.mark.parametrize(("method", "error"), [(BDF(3, 100), 3e-4), (Adaptive(1e-7), 1e-6)])
@pytest.mark.slow
def test_a_storage_has_the_history_of_a_linear_unknown(order, method, error):
    V = space("interval", 8)
    linear = Problem(V, order, bcs=[], operator=lambda u, v: u * v * dx, initial=2)
    exact = solve(linear, 1).sample(NODES)[0]
    np.testing.assert_allclose(stored_at_one(relaxation(V, order), method), exact, rtol=error)


@pytest.mark.parametrize(("method", "error"), [(BDF(3, 100), 1e-5), (Adaptive(1e-7), 1e-6)])
def test_a_riemann_liouville_derivative_alone(method, error):
    problem = relaxation(space("interval", 8), RiemannLiouville(0.5), source=1)
    np.testing.assert_allclose(stored_at_one(problem, method), 1 - ml(-1, 0.5).real, rtol=error)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("method", "error"), [(BDF(3, 40), 1e-5), (Adaptive(1e-5), 1e-4)])
def test_an_order_that_varies_in_space(smooth, method, error):
    V = fem.functionspace(box("interval", 4), ("DG", 0))
    order = fem.Function(fem.functionspace(V.mesh, ("DG", int(smooth))))
    order.interpolate(lambda x: 0.5 + 0.1 * x[0])

    def equation(u, v):
        return (Dt(cubic(u), order) + cubic(u)) * v * dx(degree=1)

    centres = (np.arange(4) + 0.5) / 4
    found = solve(Problem(V, equation=equation, bcs=[], initial=1), 1, method)
    exact = [2 * ml(-1, 0.5 + 0.1 * x).real for x in centres]
    np.testing.assert_allclose(cubic(found.sample(centres[:, None])[0]), exact, rtol=error)


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parallel_if(mass="lumped")
@pytest.mark.slow_in_parallel
def test_what_is_stored_is_conserved(method, mass):
    V = space(n=4)
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    porosity = 1 + ufl.sin(3 * t) / 2

    def storage(u):
        return porosity * (u + 4 * u / (1 + u))

    def equation(u, v):
        return Dt(storage(u), 0.7) * v * dx(degree=4) + laplacian(u, v)

    data = {"initial": 1 + 3 * x[0] * x[1], "time": t, "mass": mass}
    solution = solve(Problem(V, equation=equation, bcs=[], **data), [0.4, 1], method)
    rule = dx(degree=1, scheme="vertex") if mass == "lumped" else dx(degree=4)
    amounts = []
    for t.value in (0, 0.4, 1):
        amounts.append(integral(storage(solution(float(t.value))) * rule))
    np.testing.assert_allclose(amounts, amounts[0], rtol=getattr(method, "rtol", 1e-12))


@pytest.mark.parallel
def test_lumping_gives_the_row_sums_where_a_coefficient_jumps_or_vanishes():
    V = space("interval", 8)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    density = x * ufl.conditional(x < 0.5, 1.0, 5.0)

    def solved(offset):
        def equation(u, v):
            return Dt(density * u + offset, 0.5) * v * dx + laplacian(u, v)

        data = {"initial": ufl.cos(3 * x), "mass": "lumped", "projection": "interpolate"}
        return solve(Problem(V, equation=equation, bcs=[], **data), 0.1, L1(4))(0.1)

    assert relative(solved(1), solved(0)) < 1e-11


def freundlich(u):
    return u + np.sign(u) * abs(u) ** 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("method", "error"), [(BDF(2, 200), 1e-4), (Adaptive(1e-6), 1e-6)])
def test_a_root_from_zero_against_scipy(method, error):
    problem = infiltration(space("interval", 8), lambda u: u + u**0.7, lambda u: 1, 0, 1)
    exact = column(freundlich, np.ones_like, 8, 0, 1)(0.05)
    np.testing.assert_allclose(solve(problem, 0.05, method).sample(NODES)[0], exact, atol=error)


@pytest.mark.parametrize("exponent", [0.3, 0.7, 2.5])
@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.slow_unless(exponent=0.7, method=METHODS[0])
@pytest.mark.parallel_if(exponent=0.7)
def test_a_source_fills_a_storage_from_zero(method, exponent):
    """The consistent mass makes u negative ahead of the front."""
    V = space(n=4)
    power = fem.Constant(V.mesh, exponent)

    def equation(u, v):
        return Dt(u**power, 0.8) * v * dx(degree=2) + laplacian(u, v)

    source = dolfrac.PointDelta([[0.3, 0.4]])
    method = Adaptive(1e-3) if isinstance(method, Adaptive) else method
    initial = 0 if exponent < 1 else 0.01
    u = solve(Problem(V, equation=equation, bcs=[], source=source, initial=initial), 0.01, method)
    stored = integral(ufl.sign(u(0.01)) * abs(u(0.01)) ** power * dx(degree=2))

    # The same method gives the mass of the linear equation, with its own error.
    mass = solve(Problem(V, 0.8, bcs=[], source=source), 0.01, method)(0.01)
    exact = initial**exponent + integral(mass * dx)
    assert stored == pytest.approx(exact, rel=getattr(method, "rtol", 1e-11))


def water_content(h):
    return 0.1 + 0.3 * ufl.exp(3 * ufl.min_value(h, 0))


def soil(cells, start, **data):
    def conductivity(h):
        return ufl.exp(3 * ufl.min_value(h, 0))

    return infiltration(
        space("interval", cells), water_content, conductivity, start, 0.1, 1, **data
    )


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_one_long_step_wets_a_dry_soil():
    """Newton's method alone fails here. What enters is what is stored."""
    problem = soil(16, -4)
    solution = solve(problem, 0.1, L1(1))
    inlet = dolfrac.Outflow(tag_facets(problem.V.mesh, lambda x: x[0] < 1e-9), 1)
    before, after = (
        integral(water_content(solution(t)) * dx(degree=1, scheme="vertex")) for t in (0, 0.1)
    )
    assert after - before > 0.1
    assert -0.1 * solution.sample([inlet])[0, 0] == pytest.approx(after - before, rel=1e-11)


def test_a_long_step_keeps_to_the_branch_of_the_start():
    """Written in h², a dry soil has a twin at positive heads."""

    def saturation(h):
        return (1 + (0.0335 * h) ** 2) ** -0.5

    def conductivity(h):
        return 125 * saturation(h) ** 0.5 * (1 - (1 - saturation(h) ** 2) ** 0.5) ** 2

    V = space("interval", 10, length=20)
    problem = infiltration(V, saturation, conductivity, -1000, -75, 1)
    heads = solve(problem, 1, L1(1)).sample(20 * NODES)[0]
    assert (np.diff(heads) < 0).all() and heads[1] > -200


@pytest.mark.slow
@pytest.mark.parametrize("method", [L1(10), BDF(2, 20), Adaptive(1e-3)], ids=name)
def test_a_soil_saturates_and_comes_to_rest(method):
    heads = solve(soil(8, -1), 2, method).sample(NODES)[0]
    np.testing.assert_allclose(heads, 0.1 + NODES[:, 0], atol=1e-8)


@pytest.mark.parametrize(("method", "error"), [(BDF(3, 50), 1e-5), (Adaptive(1e-7), 1e-6)])
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_the_outflow_holds_what_is_stored_at_a_moving_wall(method, error):
    """For u = 1 + t³x, the flux is t³."""
    V = space("interval", 4)
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    rates = [math.gamma(p + 1) / math.gamma(p + 0.5) * t ** (p - 0.5) for p in (3, 6)]
    problem = Problem(
        V,
        equation=lambda u, v: (1 + t) * Dt(u**2, 0.5) * v * dx + laplacian(u, v),
        bcs=[dolfrac.dirichlet(V, 1 + t**3 * x)],
        initial=1,
        source=(1 + t) * (2 * x * rates[0] + x**2 * rates[1]),
        time=t,
    )
    right = dolfrac.Outflow(tag_facets(V.mesh, lambda x: x[0] > 1 - 1e-9), 1)
    times = np.array([0, 0.51, 1])
    found = solve(problem, times, method).sample([right])[:, 0]
    np.testing.assert_allclose(found, -(times**3), atol=100 * error)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize(("method", "error"), [(BDF(2, 100), 1e-3), (Adaptive(1e-6), 1e-5)])
@pytest.mark.slow
@pytest.mark.parallel_if(mass="lumped")
def test_competing_species_beside_a_wave_and_a_constraint(method, error, mass):
    domain = box("interval", 3)
    W = mixed(domain, *[element(domain)] * 4)

    def storages(a, b):
        return a + a / (1 + a + b), 1e3 * (b + b / (1 + a + b))

    def equation(u, v):
        first, second = storages(u[0], u[1])
        rows = [Dt(first, 0.5) + first, Dt(second) + 2 * second, Dt(u[2], 2) + u[2], u[3] - u[0]]
        return inner(ufl.as_vector(rows), v) * dx

    problem = Problem(W, equation=equation, bcs=[], initial=ufl.as_vector([1, 2, 1, 0]), mass=mass)
    a, b, wave, copy = solve(problem, 1, method).sample([[0.5]])[0, 0]
    exact = np.multiply(storages(1, 2), [ml(-1, 0.5).real, math.exp(-2)])
    np.testing.assert_allclose([*storages(a, b), wave, copy], [*exact, math.cos(1), a], rtol=error)


@pytest.mark.slow
def test_a_gradient_and_free_indices_may_stand_in_a_storage():
    V = space("interval", 8)
    x, i = ufl.SpatialCoordinate(V.mesh)[0], ufl.Index()

    def solved(rate):
        problem = Problem(
            V,
            equation=lambda u, v: (Dt(u, 0.5) * v + rate(u, v)) * dx + laplacian(u, v),
            bcs=[],
            initial=ufl.cos(3 * x),
        )
        return solve(problem, 0.1, L1(3))(0.1)

    exact = solved(lambda u, v: inner(grad(Dt(u)), grad(v)))
    assert relative(solved(lambda u, v: inner(grad(Dt(u + 1)), grad(v))), exact) < 1e-11
    assert relative(solved(lambda u, v: Dt(u.dx(i) + x.dx(i)) * v.dx(i)), exact) < 1e-11


def test_snes_options_are_followed():
    problem = relaxation(space("interval", 8), 0.6)
    by_snes = solve(problem, 1, L1(4), petsc_options={"snes_linesearch_type": "basic"})
    assert relative(by_snes(1), solve(problem, 1, L1(4))(1)) < 1e-10


@pytest.mark.parametrize("method", [L1(4), Adaptive(1e-3)], ids=name)
@pytest.mark.slow
def test_a_full_storage_is_an_error(method):
    problem = Problem(
        space("interval", 2),
        equation=lambda u, v: Dt(ufl.min_value(u, 0.6)) * v * dx + laplacian(u, v),
        bcs=[],
        source=1,
    )
    with pytest.raises(dolfrac.ConvergenceError, match="no solution"):
        solve(problem, 1, method)


@pytest.mark.slow
@pytest.mark.parallel
def test_refine_and_fit():
    """With the flux ∇θ(u), the storage itself solves the linear equation."""
    V = space("interval", 2)
    x, capacity = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 2.0)

    def equation(u, v):
        return Dt(ufl.exp(capacity * u), 0.6) * v * dx + laplacian(ufl.exp(capacity * u), v)

    start = ufl.ln(2 + ufl.cos(np.pi * x)) / capacity
    problem = Problem(V, equation=equation, bcs=[], initial=start)
    exact = np.log(2 + ml(-(np.pi**2) * 0.1**0.6, 0.6).real * np.cos(np.pi * NODES.T)) / 2
    refined = solve(problem, 0.1, refine=dolfrac.Refine(1e-4))
    np.testing.assert_allclose(refined.sample(NODES), exact, rtol=3e-4)

    capacity.value = 1.5
    result = dolfrac.fit(refined.problem, [capacity], NODES, [0.1], exact, method=BDF(2, 20))
    assert result.values[0] == pytest.approx(2, rel=1e-3)

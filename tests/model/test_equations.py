"""Equations in one field, written with Dt."""

import math

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import (
    BDF,
    L1,
    Dt,
    Eigen,
    Krylov,
    Measured,
    PointDelta,
    Problem,
    RiemannLiouville,
    Symbol,
    solve,
)

from support.equations import NAMES, diffusion, example, mass
from support.laplace import Reference, caputo, inverse
from support.problems import Mode, clamped, laplacian, space
from support.references import Dense, gathered, invert, ml, rate


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow_unless(name=["materials", "Rayleigh-Stokes", "wave"])
@pytest.mark.parallel_if(name=["materials", "Rayleigh-Stokes"])
@pytest.mark.slow_in_parallel
def test_krylov_meets_rtol(name):
    problem, reference, exact = example(name, "triangle", 6, [0.02, 0.1, 0.5])
    solution = solve(problem, [0.02, 0.5])
    solves = solution.solves
    for t, values in zip([0.02, 0.1, 0.5], exact, strict=True):
        assert reference.error(solution(t), values) < 1e-10
    assert solution.solves == solves
    assert solution.error_estimate < 1e-10


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:BDF of order")
@pytest.mark.slow_unless(order=2)
def test_bdf_keeps_its_order(name, order):
    problem, reference, [exact] = example(name)
    counts = (400, 800) if order == 1 else (100, 200)
    errors = [reference.error(solve(problem, 0.5, BDF(order, n))(0.5), exact) for n in counts]
    assert rate(errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("name", "order"), [("materials", 1.2), ("one subdomain", 1.4), ("Rayleigh-Stokes", 1)]
)
@pytest.mark.slow
def test_the_order_of_l1_follows_the_highest_derivative(name, order):
    problem, reference, [exact] = example(name)
    for grading, expected in [(1, 1), (2.5, order)]:
        errors = [
            reference.error(solve(problem, 0.5, L1(n, grading))(0.5), exact) for n in (200, 400)
        ]
        assert rate(errors) > expected - 0.1
    full = solve(problem, 0.5, L1(400, 2.5, "full"))(0.5)
    assert reference.error(full, exact) == pytest.approx(errors[-1], rel=1e-5)


def test_one_history_serves_all_terms():
    sizes = {
        name: [
            dolfrac.Stepper(example(name, times=())[0], BDF(2, n), 1.0).history_vectors
            for n in (1000, 100_000)
        ]
        for name in ("upwinded", "facets", "tempered")
    }
    assert sizes["facets"][1] <= sizes["upwinded"][1] + 8
    assert all(long < min(1.4 * short, 160) for short, long in sizes.values())


@pytest.mark.parametrize("method", [Krylov(), Eigen(), L1(20), BDF(2, 20)], ids=str)
@pytest.mark.parametrize("kind", ["consistent", "lumped"])
def test_alpha_is_short_for_an_equation(method, kind):
    V = space(n=6)
    storage, options = 1 + ufl.SpatialCoordinate(V.mesh)[0], {"mass": kind}
    options["initial"] = PointDelta([[0.3, 0.4]])
    short = solve(clamped(V, {0.4: 2, 1: 1}, storage=storage, **options), 0.1, method)

    def equation(u, v):
        return (storage * (Dt(u) + 2 * Dt(u, 0.4)) * v + inner(grad(u), grad(v))) * dx

    long = solve(clamped(V, None, equation=equation, **options), 0.1, method)
    np.testing.assert_allclose(gathered(long(0.1)), gathered(short(0.1)), atol=1e-11)
    assert type(long._trajectory) is type(short._trajectory)
    assert long.factorisations == short.factorisations


@pytest.mark.parametrize(
    ("method", "tolerance"), [(Krylov(), 2e-10), (Eigen(), 2e-10), (BDF(4, 800), 2e-9)], ids=str
)
def test_the_wave_of_sytnyk_and_wohlmuth(method, tolerance):
    V = space("interval", 24, 8)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    problem = clamped(V, 1.5, initial=ufl.sin(np.pi * x), velocity=ufl.sin(4 * np.pi * x))
    points = np.linspace(0.1, 0.9, 7)
    exact = -0.11527434844271 * np.sin(np.pi * points)
    exact += 0.003572497372639 * np.sin(4 * np.pi * points)
    values = solve(problem, 1, method).sample(points[:, None])[0]
    np.testing.assert_allclose(values, exact, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("method", "tolerance"), [(Krylov(), 1e-9), (BDF(4, 2000), 1e-8), (L1(6000, 2), 1e-3)], ids=str
)
@pytest.mark.slow
def test_the_example_of_mclean(method, tolerance):
    V = space("interval", 16, 6, length=2.0)
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)

    def equation(u, v):
        return (Dt(u) * v + inner(Dt(grad(u), RiemannLiouville(0.4)), grad(v))) * dx

    problem = clamped(
        V, None, equation=equation, initial=x * (2 - x), source=2 * t * ufl.exp(-t), time=t
    )
    values = solve(problem, [0.1, 1, 2], method).sample([[1.0]])[:, 0]
    exact = [0.573309098049, 0.441531161045, 0.497715172527]
    np.testing.assert_allclose(values, exact, rtol=tolerance)


@pytest.mark.parametrize("method", [Krylov(), Eigen(), BDF(4, 1000)], ids=str)
def test_the_variable_order_of_garrappa_and_giusti(method):
    order = Symbol(lambda z: z ** ((0.5 * z + 0.9) / (z + 1)))
    problem = Problem(
        space("interval"), order, bcs=[], operator=lambda u, v: 2 * u * v * dx, initial=1
    )
    assert solve(problem, 4, method).sample([[0.3]])[0, 0] == pytest.approx(
        0.011579296841273, rel=1e-9
    )


@pytest.mark.slow
def test_an_undamped_wave_and_a_resonant_symbol():
    mode, times = Mode(), np.array([0.3, 7.0, 20.0])
    wave = solve(mode.problem(2, initial=mode.phi, velocity=mode.phi), times)
    omega = mode.value**0.5
    exact = np.cos(omega * times) + np.sin(omega * times) / omega
    np.testing.assert_allclose(mode.amplitude(wave), exact, rtol=1e-10)

    # z + 40 z / (z² + 0.2 z + 400) has poles next to ±20i, and so has the solution.
    numerator, denominator = np.poly1d([1, 0.2, 440]), np.poly1d([1, 0.2, 400])
    whole = numerator * np.poly1d([1, 0]) + mode.value * denominator
    exact = sum(numerator(p) / whole.deriv()(p) * np.exp(p * times[:2]) for p in whole.roots).real
    order = Symbol(lambda z: z * numerator(z) / denominator(z))
    resonant = solve(mode.problem(order, initial=mode.phi), times[:2], Krylov(1e-8))
    np.testing.assert_allclose(mode.amplitude(resonant), exact, rtol=1e-8)


@pytest.mark.parametrize("alpha", [0.6, 1.4])
@pytest.mark.slow
def test_growth_that_the_data_barely_excite(alpha):
    mode = Mode(40)
    second = fem.Function(mode.V)
    second.interpolate(lambda x: np.sin(2 * np.pi * x[0]) + 1e-9 * np.sin(np.pi * x[0]))
    growth, t = 10.0, 20 / 10 ** (1 / alpha)

    def equation(u, v):
        order = Symbol(lambda z: z**alpha)
        return mass(Dt(u, order) - (mode.value + growth) * u, v) + laplacian(u, v)

    problem = mode.problem(None, equation=equation, initial=second, projection="interpolate")
    found = mode.amplitude(solve(problem, t, Krylov(1e-3)))[0]
    assert found == pytest.approx(1e-9 * ml(growth * t**alpha, alpha).real, rel=1e-3)
    with pytest.raises(dolfrac.ConvergenceError, match="beyond the floats"):
        solve(problem, 100 * t)


def test_orders_and_weights_are_read_again():
    mode = Mode()
    alpha, weight = fem.Constant(mode.V.mesh, 0.5), fem.Constant(mode.V.mesh, 1.0)
    problem = mode.problem({alpha: weight}, initial=mode.phi)
    first = solve(problem, 0.3)
    stepper = dolfrac.Stepper(problem, BDF(2, 10), 1.0)
    for alpha.value, weight.value in [(0.8, 2.0), (1.7, 0.5)]:
        exact = ml(-mode.value / weight.value * 0.3**alpha.value, alpha.value).real
        assert mode.amplitude(solve(problem, 0.3))[0] == pytest.approx(exact, rel=1e-10)
        assert mode.amplitude(solve(problem, 0.3, BDF(2, 400)))[0] == pytest.approx(exact, rel=2e-3)
    assert mode.amplitude(first, 0.2)[0] == pytest.approx(ml(-mode.value * 0.2**0.5, 0.5).real)
    with pytest.raises(ValueError, match="an order has changed"):
        stepper.advance()
    alpha.value = 2.5
    with pytest.raises(ValueError, match=r"order in \(0, 2\], got 2.5"):
        solve(problem, 0.3)


def test_with_alpha_reaches_all_orders():
    mode = Mode()
    solution = solve(mode.problem(0.5, initial=mode.phi), 0.3)
    for alpha in (1.6, 0.7):
        solution = solution.with_alpha(alpha)
        exact = ml(-mode.value * 0.3**alpha, alpha).real
        assert mode.amplitude(solution)[0] == pytest.approx(exact, rel=1e-10)
    with pytest.raises(ValueError, match="one Dt"):
        solve(example("materials", times=())[0], 0.3).with_alpha(0.5)


@pytest.mark.parametrize("unit", [1.0, 1e-7])
@pytest.mark.parametrize(("least", "most"), [(0.3, 0.8), (0.6, 1.7)])
@pytest.mark.slow
def test_an_order_that_varies_from_cell_to_cell(least, most, unit):
    V, n = space("interval", 20), 20
    alpha = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    alpha.interpolate(lambda x: least + (most - least) * x[0])
    bcs, x = [dolfrac.zero_dirichlet(V)], ufl.SpatialCoordinate(V.mesh)[0]
    ends, storage = fem.Constant(V.mesh, np.zeros(2)), fem.Constant(V.mesh, unit) ** alpha
    velocity = x * (1 - x) / unit if most > 1 else None
    problem = Problem(
        V,
        alpha,
        bcs=bcs,
        storage=storage,
        initial=ufl.sin(np.pi * x),
        velocity=velocity,
        projection="interpolate",
    )
    reference = Reference(V, bcs, [], laplacian)
    in_cell = ufl.conditional(ufl.And(x > ends[0], x < ends[1]), 1, 0)
    for i in range(n):
        ends.value, order = [i / n, (i + 1) / n], least + (most - least) * (i + 0.5) / n
        matrix = reference.dense.matrix(in_cell * ufl.TrialFunction(V) * ufl.TestFunction(V) * dx)
        reference.terms.append((caputo(order), matrix))
    speed = fem.Function(V)
    speed.interpolate(lambda x: x[0] * (1 - x[0]))
    solution = solve(problem, [0.01 * unit, unit])
    for t in (0.01, 1):
        exact = reference.at(t, gathered(solution(0)), gathered(speed), height=100)
        assert reference.error(solution(t * unit), exact) < 1e-10
    errors = [reference.error(solve(problem, unit, BDF(2, n))(unit), exact) for n in (100, 200)]
    assert rate(errors) == pytest.approx(2, abs=0.15)
    with pytest.raises(ValueError, match="solve again"):
        solution(1e4 * unit)


def test_a_smooth_order_with_no_diffusion_relaxes_point_by_point():
    V = fem.functionspace(space("interval", 5).mesh, ("DG", 1))
    alpha = 0.3 + 0.6 * ufl.SpatialCoordinate(V.mesh)[0] ** 2
    problem = Problem(
        V, equation=lambda u, v: (Dt(u, alpha) + 2 * u) * v * dx(degree=2), bcs=[], initial=1
    )
    # Two Gauss points for two unknowns make the equation hold at those points.
    points = np.array([(i + 0.5 + side / 12**0.5) / 5 for i in range(5) for side in (-1, 1)])
    exact = [ml(-2 * 3**a, a).real for a in 0.3 + 0.6 * points**2]
    for method, tolerance in [(Krylov(), 1e-10), (L1(1000, 3), 1e-3)]:
        values = solve(problem, 3, method).sample(points[:, None])[0]
        np.testing.assert_allclose(values, exact, rtol=tolerance)


def test_a_distributed_order():
    mode, (nodes, weights) = Mode(), np.polynomial.legendre.leggauss(12)
    problem = mode.problem(dict(zip((nodes + 1) / 2, weights / 2, strict=True)), initial=mode.phi)
    whole = mode.problem(Symbol(lambda z: (z - 1) / np.log(z)), initial=mode.phi)
    exact = invert(lambda z: 1 / z / (1 + mode.value * mpmath.log(z) / (z - 1)), 0.7)
    for found in (problem, whole):
        assert mode.amplitude(solve(found, 0.7))[0] == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("alpha", [0.6, 1.5])
def test_measured_dirichlet_values(alpha):
    V = space("interval", 10)
    g = Measured([0.1, 0.3, 0.3], [0, 2, -1])
    bcs = [dolfrac.dirichlet(V, (g, lambda x: 1 + x[0]))]
    reference, profile = Reference(V, bcs, [(caputo(alpha), mass)], laplacian), fem.Function(V)
    profile.interpolate(lambda x: 1 + x[0])
    solution, values = solve(Problem(V, alpha, bcs=bcs), [0.2, 1]), gathered(profile)
    pieces = [(0.1, 10, 2), (0.3, -10, 2), (0.3, -3, 1)]
    for t in (0.2, 0.3001, 1):
        exact = sum(
            c * reference.at(t - delay, boundary=lambda z, p=p: values / z**p, height=150)
            for delay, c, p in pieces
            if delay < t
        )
        assert reference.error(solution(t), exact) < 1e-10
        assert solution.sample([[1.0]], t)[0, 0] == pytest.approx(2 * g(t), rel=1e-13)


@pytest.mark.parametrize("alpha", [0.4, 1.6])
def test_a_nonlinear_equation_with_two_derivatives(alpha):
    V = space("interval", 4)
    t = fem.Constant(V.mesh, 0.0)
    exact = 1 + t**3
    source = 6 * t ** (3 - alpha) / math.gamma(4 - alpha) + 3 * t**2 + exact**3

    def equation(u, v):
        return (Dt(u, alpha) + Dt(u) + u**3) * v * dx + laplacian(Dt(u, 0.2) + u, v)

    problem = Problem(V, equation=equation, bcs=[], initial=1, source=source, time=t)
    errors = [abs(solve(problem, 1, steps=n).sample([[0.3]])[0, 0] - 2) for n in (80, 160)]
    assert rate(errors) == pytest.approx(2, abs=0.15)


TABLE = {
    "subdiffusion": (lambda x: diffusion(0.5), 5, 8),
    "viscous": (lambda x: lambda u, v: Dt(u) * v * dx + laplacian(u + 0.1 * Dt(u, 0.5), v), 9, 15),
    "smooth": (lambda x: diffusion(0.3 + 0.5 * x), 13, 29),
    "materials": (lambda x: diffusion(ufl.conditional(x < 0.5, 0.3, 0.8)), 16, 41),
    "wave": (lambda x: diffusion(1.5), 30, 43),
}


@pytest.mark.parametrize("name", TABLE)
@pytest.mark.slow_unless(name=["subdiffusion", "viscous"])
def test_the_solves_stay_near_those_of_a_basis_that_knows_its_error(name):
    V, (make, *fewest) = space(n=46), TABLE[name]
    equation = make(ufl.SpatialCoordinate(V.mesh)[0])
    problem = clamped(V, None, equation=equation, initial=PointDelta([[0.3, 0.4]]))
    for rtol, solves in zip((1e-6, 1e-10), fewest, strict=True):
        solution = solve(problem, [0.01, 0.1], Krylov(rtol))
        assert solution.solves <= 1.5 * solves
        assert solution.factorisations == 1
        dolfrac.free_factors()


def test_a_solution_for_t_zero_alone_keeps_its_source():
    mode = Mode()
    exact = ml(-mode.value, 0.5, 1.5).real
    assert mode.amplitude(solve(mode.problem(source=mode.phi), 0), 1)[0] == pytest.approx(exact)


@pytest.mark.slow
def test_a_wave_whose_damping_is_a_multiple_of_the_operator():
    V = space(n=10)
    bcs, damping = [dolfrac.zero_dirichlet(V)], fem.Constant(V.mesh, 0.1)
    problem = Problem(
        V,
        equation=lambda u, v: mass(Dt(u, 2), v) + laplacian(u + damping * Dt(u, 0.5), v),
        bcs=bcs,
        initial=PointDelta([[0.3, 0.4]]),
    )
    solution, dense = solve(problem, [0.1, 1]), Dense(V, bcs)

    # Each mode obeys y'' + λ (y + 0.1 ∂ₜ^0.5 y) = 0.
    def modes(values, t):
        def transform(z):
            return (z + 0.1 * values / z**0.5) / (z**2 + values * (1 + 0.1 * z**0.5))

        return inverse(transform, t, height=4 * values.max() ** 0.5)

    for t in solution.times:
        exact = dense.apply(lambda values, t=t: modes(values, t), dense.values(solution(0)))
        assert dense.error(solution(t), exact) < 1e-10


def test_a_wave_without_data_reads_zero():
    assert solve(clamped(space(n=3), 1.5), [0.1, 1]).sample([[0.5, 0.5]]).tolist() == [[0], [0]]


@pytest.mark.filterwarnings("ignore:.*rounding")
@pytest.mark.parametrize("end", [1e3, 1e5, 1e7])
@pytest.mark.slow_unless(end=1e5)
def test_a_symbol_that_cancels_at_late_times(end):
    def tempered(z, three=3):
        return (z + three) ** 0.6 - three**0.6

    def transform(z):
        P = tempered(z, mpmath.mpf(3))
        return P / z / (P + 1 / end)

    V = space("interval", 2)
    rate = fem.Constant(V.mesh, 1 / end)
    equation = lambda u, v: (Dt(u, Symbol(tempered)) + rate * u) * v * dx  # noqa: E731
    solution = solve(Problem(V, equation=equation, bcs=[], initial=1), end)
    error = abs(solution.sample([[0.5]])[0, 0] / invert(transform, end) - 1)
    assert error < max(1e-10, 3 * solution.error_estimate) < 1e-5


@pytest.mark.parametrize("method", [None, dolfrac.Adaptive(1e-6)])
@pytest.mark.slow
def test_scarpis_order(method):
    def symbol(z):
        return z ** ((0.4 * z + 0.8 * 2) / (z + 2))

    mode, times = Mode(), [0.1, 1, 5]
    problem = mode.problem(dolfrac.Symbol(symbol), initial=mode.phi)
    exact = [
        float(mpmath.invertlaplace(lambda z: symbol(z) / z / (symbol(z) + mode.value), t))
        for t in times
    ]
    np.testing.assert_allclose(mode.amplitude(dolfrac.solve(problem, times, method)), exact, 1e-6)

"""Steps to a tolerance, and runs that go on beyond their end."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfrac
from dolfrac import BDF, Adaptive, Dt, Krylov, Measured, Problem, Stepper, Symbol, solve

from support import equations, systems
from support.laplace import Reference
from support.problems import Mode, box, clamped, delta_problem, laplacian, space
from support.references import gathered, ml, relative


def ordinary(alpha, operator, initial, source=lambda t: None):
    """An equation without space."""
    V = space("interval", 3)
    t = fem.Constant(V.mesh, 0.0)
    form = lambda u, v: operator(u, t) * v * dx  # noqa: E731
    return Problem(V, alpha, bcs=[], operator=form, initial=initial, source=source(t), time=t)


def value(solution):
    return solution.sample([[0.5]])[:, 0]


def finish(stepper):
    for _ in stepper:
        pass
    return stepper.u


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
@pytest.mark.parametrize("alpha", [0.05, 0.25, 0.75, 1, 1.25, 1.85, 2])
@pytest.mark.slow_unless(rtol=1e-4, alpha=[0.25, 1.25])
def test_the_equation_of_diethelm_ford_and_freed(alpha, rtol):
    def source(t):
        a, gamma = fem.Constant(t.ufl_domain(), float(alpha)), math.gamma
        c = fem.Constant(
            t.ufl_domain(),
            [
                40320 / gamma(9 - alpha),
                -3 * gamma(5 + alpha / 2) / gamma(5 - alpha / 2),
                9 / 4 * gamma(alpha + 1),
            ],
        )
        return (
            c[0] * t ** (8 - a) + c[1] * t ** (4 - a / 2) + c[2] + (1.5 * t ** (a / 2) - t**4) ** 3
        )

    times = np.array([0.01, 0.5, 1])
    problem = ordinary(alpha, lambda u, t: ufl.max_value(u, 0) ** 1.5, 0, source)
    solution = solve(problem, times, Adaptive(rtol))
    np.testing.assert_allclose(
        value(solution), (1.5 * times ** (alpha / 2) - times**4) ** 2, rtol=rtol
    )
    assert 0 < solution.error_estimate <= rtol


@pytest.mark.parametrize("name", equations.NAMES)
@pytest.mark.slow_unless(name=["Rayleigh-Stokes", "wave"])
def test_every_kind_of_derivative(name):
    problem, reference, exact = equations.example(name, times=[0.02, 0.5])
    solution = solve(problem, [0.02, 0.5], Adaptive(1e-7))
    for t, values in zip([0.02, 0.5], exact, strict=True):
        assert reference.error(solution(t), values) < 1e-7


@pytest.mark.parametrize("make", systems.SYSTEMS)
@pytest.mark.parallel_if(make="two_species")
@pytest.mark.slow
def test_each_field_meets_rtol(make):
    problem, parts = make(box(n=3))
    reference, solution = Reference(*parts), solve(problem, [0.01, 0.1], Adaptive())
    for t in (0.01, 0.1):
        assert reference.error(solution(t), reference.at(t, gathered(solution(0)))) < 1e-6


@pytest.mark.parametrize(
    "order",
    [
        lambda x: 0.3 + 1.2 * x,
        lambda x: dolfrac.RiemannLiouville(0.3 + 0.2 * x),
        lambda x: Symbol(lambda z: z**1.5 + z**0.3),
        lambda x: {0.3: 1, 1: 1, 1.7: 0.1},
    ],
    ids=["varying", "varying RL", "wave symbol", "sum"],
)
@pytest.mark.slow
def test_more_orders_against_krylov(order):
    V = space("interval", 12)
    problem = delta_problem(V, order(ufl.SpatialCoordinate(V.mesh)[0]), source=1)
    assert relative(solve(problem, 0.7, Adaptive())(0.7), solve(problem, 0.7)(0.7)) < 1e-6


def test_it_is_the_default_where_krylov_does_not_apply():
    problem = ordinary(1, lambda u, t: u**2, 1)
    solution = solve(problem, [0, 3])
    assert solution.method == Adaptive()
    np.testing.assert_allclose(value(solution), [1, 0.25], rtol=1e-6)
    assert solve(problem, 3, steps=10).method == BDF(2, 10)
    assert solve(problem, 0).error_estimate == 0


PULSES = {
    "switch": lambda t: ufl.conditional(abs(t - 0.4) < 1e-6, 5e5, 0),
    "peak": lambda t: ufl.exp(-(((t - 0.4) / 1e-6) ** 2)) / 1e-6,
    "samples": lambda t: Measured([0.4, 0.4 + 1e-6, 0.4 + 2e-6], [0, 1e6, 0]),
    "function": lambda t: lambda s: 1e3 * (0.4 < s < 0.401),
    "singular": lambda t: t**-0.9,
}


@pytest.mark.parametrize("alpha", [0.05, 0.6, 1, 1.6])
@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.slow
def test_no_pulse_is_stepped_over(pulse, alpha):
    mode = Mode()
    problem = mode.problem(alpha, source=(PULSES[pulse](mode.time), mode.phi))
    found, exact = (mode.amplitude(solve(problem, [0.5, 1], m)) for m in (Adaptive(), Krylov(1e-8)))
    np.testing.assert_allclose(found, exact, rtol=1e-6)


@pytest.mark.parametrize("where", ["operator", "storage", "moving source", "boundary"])
def test_a_pulse_is_found_anywhere_in_the_problem(where):
    V = space("interval", 3)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    pulse = ufl.conditional(abs(t - 0.4) < 1e-6, 5e5, 0)
    decay = lambda u, v: u * v * dx  # noqa: E731
    if where == "boundary":
        problems = [
            Problem(V, 0.5, bcs=[dolfrac.dirichlet(V, g)], time=t)
            for g in (abs(pulse * (1 + x)), pulse * (1 + x))
        ]
        assert relative(*(solve(problem, 1)(1) for problem in problems)) < 1e-6
        return
    arguments, exact = {
        "operator": ({"operator": lambda u, v: (1 + pulse) * u * v * dx}, np.exp(-2)),
        "storage": ({"storage": 1 / (1 + pulse)}, np.exp(-2)),
        "moving source": ({"source": pulse * ufl.cos(1e-9 * x * t)}, np.exp(-1) + np.exp(-0.6)),
    }[where]
    problem = Problem(V, 1, **{"bcs": [], "operator": decay, "initial": 1, "time": t} | arguments)
    assert value(solve(problem, 1))[0] == pytest.approx(exact, rel=1e-6)


def test_steps_land_on_a_jump_and_recover_with_a_short_history():
    mode = Mode()
    source = ufl.conditional(mode.time > 0.3, 1, 0) * mode.phi
    stepper = Stepper(mode.problem(initial=mode.phi, source=source), Adaptive(1e-8), 1.0)
    assert stepper.steps is None
    times, sizes = [0.0], []
    for t in stepper:
        middle = (times[-1] + t) / 2
        times.append(t)
        sizes.append(stepper.history_vectors)
        if min(middle, abs(middle - 0.3)) > 1e-4:
            age = max(middle - 0.3, 0) ** 0.5
            exact = ml(-mode.value * middle**0.5, 0.5) + age * ml(-mode.value * age, 0.5, 1.5)
            found = dolfrac.evaluate(stepper.at(middle), [[0.5]])[0]
            assert found == pytest.approx(exact.real, rel=1e-8)
    assert np.abs(np.subtract(times, 0.3)).min() < 1e-15
    assert stepper.t == 1 and stepper.steps == len(times) - 1 < 200
    assert np.diff(times).max() > 0.05
    assert max(sizes) < 130 and sizes[-1] < 50
    assert stepper.error_estimate < 1e-8


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_loop_may_switch_a_source():
    mode = Mode()
    rate = fem.Constant(mode.V.mesh, 0.0)
    stepper, switched = Stepper(mode.problem(source=rate * mode.phi), Adaptive(), 1.0), None
    for t in stepper:
        if switched is None and t > 0.3:
            rate.value, switched = 1.0, t
    age = (1 - switched) ** 0.5
    exact = age * ml(-mode.value * age, 0.5, 1.5).real
    assert dolfrac.evaluate(stepper.u, [[0.5]])[0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_blow_up_raises_with_its_time_and_keeps_the_last_state():
    stepper = Stepper(ordinary(1, lambda u, t: -(u**2), 1), Adaptive(1e-5), 2.0)
    blow_up = pytest.raises(dolfrac.ConvergenceError, match=r"t = (0\.9999|1\.0000).*blows up")
    with pytest.warns(UserWarning, match="has missed rtol"), blow_up:
        finish(stepper)
    assert stepper.t == pytest.approx(1, abs=1e-4)
    assert 1e8 < dolfrac.evaluate(stepper.u, [[0.5]])[0] < np.inf
    with pytest.raises(dolfrac.ConvergenceError, match="blows up"):
        solve(ordinary(0.5, lambda u, t: -(u**2), 1), 2.0)


def test_a_step_that_newton_cannot_solve_is_shortened():
    """u = (1 - t/2)² comes close to where the root is undefined."""
    solution = solve(ordinary(1, lambda u, t: ufl.sqrt(u), 1), 1.999, Adaptive(1e-8, atol=1e-14))
    assert value(solution)[0] == pytest.approx(0.0005**2, rel=1e-4)


def unstable():
    """An error at the start grows like e^(12 t), while the solution is cos t."""
    return ordinary(1, lambda u, t: -12 * u, 1, lambda t: -12 * ufl.cos(t) - ufl.sin(t))


@pytest.mark.parametrize("estimate_error", [False, True])
@pytest.mark.parallel_if(estimate_error=False)
@pytest.mark.slow_in_parallel
def test_a_solve_is_repeated_until_amplified_errors_meet_rtol(estimate_error):
    solution = solve(unstable(), 1.1, Adaptive(1e-5), estimate_error=estimate_error)
    error = abs(value(solution)[0] / np.cos(1.1) - 1)
    assert error / 2 < solution.error_estimate < min(1e-5, 5 * error)


def test_a_stepper_warns_of_amplified_errors_with_a_true_estimate():
    stepper = Stepper(unstable(), Adaptive(1e-5), 1.3)
    with pytest.warns(UserWarning, match="has missed rtol"):
        error = abs(dolfrac.evaluate(finish(stepper), [[0.5]])[0] / np.cos(1.3) - 1)
    assert 1e-5 < error / 2 < stepper.error_estimate < 5 * error


@pytest.mark.slow
def test_errors_that_no_tolerance_cures_draw_a_warning():
    with pytest.warns(UserWarning, match="shorter steps do not help"):
        solution = solve(unstable(), 2.6, Adaptive(1e-6))
    assert abs(value(solution)[0] / np.cos(2.6) - 1) < 30 * solution.error_estimate


@pytest.mark.slow
def test_atol_lets_go_of_a_solution_that_has_died_out():
    problem = ordinary(1, lambda u, t: 50 * u, 1)
    strict, lax = (solve(problem, 2, Adaptive(1e-6, atol)) for atol in (0, 1e-8))
    assert value(strict)[0] == pytest.approx(np.exp(-100), rel=1e-6, abs=0)
    assert abs(value(lax)[0]) < 1e-8
    assert lax.solves < strict.solves / 3


def test_a_field_that_is_only_rounding_warns():
    domain = box(n=3)
    V, _, _, operator = systems.stokes(domain)[1]
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 2)
    walls = facets[mesh.compute_midpoints(domain, 1, facets)[:, 0] < 0.99]
    bcs = [dolfrac.dirichlet(V.sub(0), 0, walls)]
    equation = lambda w, r: (Dt(w[0], 0.5) * r[0] + Dt(w[1], 0.5) * r[1]) * dx + operator(w, r)  # noqa: E731
    with pytest.warns(UserWarning, match="rounding"):
        solution = solve(Problem(V, equation=equation, bcs=bcs, source=[1, 0, 0]), 1, Adaptive())
    np.testing.assert_allclose(solution.sample([[0.25, 0.5]])[0, 0], [0, 0, -0.75], atol=1e-6)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
@pytest.mark.slow_unless(alpha=0.5)
def test_the_work_on_a_fisher_front(alpha):
    V = space("interval", 128)
    problem = clamped(
        V,
        alpha,
        operator=lambda u, v: 0.001 * laplacian(u, v) - u * (1 - u) * v * dx,
        initial=lambda x: x[0] < 0.2,
        mass="lumped",
        projection="interpolate",
    )
    solution = solve(problem, [1, 5], Adaptive(1e-8), estimate_error=True)
    assert solution.error_estimate < 1e-8
    assert solution.solves <= 3000
    assert solution.factorisations <= 25


def test_bad_arguments():
    for arguments in ({"rtol": 0}, {"rtol": 1}, {"atol": -1}, {"atol": np.nan}):
        with pytest.raises(ValueError, match="tol must"):
            Adaptive(**arguments)
    problem = delta_problem(space("interval"))
    with pytest.raises(ValueError, match="end must be a positive"):
        Stepper(problem, Adaptive())
    with pytest.warns(UserWarning, match="does not use the options"):
        solve(problem, 1, Adaptive(), petsc_options={"snes_max_it": 3})
    resonant = Symbol(lambda z: z + 1e4 * z / (z**2 + z + 1e4))
    with pytest.raises(dolfrac.ConvergenceError, match=r"cannot get around.*Krylov"):
        solve(delta_problem(space("interval"), resonant), 1, Adaptive())

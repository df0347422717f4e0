"""Derivatives through the steps of `L1`, `BDF` and `Adaptive`.

`python tests/sensitivity/test_steps.py FIRST LAST [adaptive]` runs any range of random seeds.
"""

import gc
import sys
import tracemalloc

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

from dolfrac import BDF, L1, Adaptive, Dt, PiecewiseLinear, Problem, solve

from support.campaign import report
from support.controls import STEPPED_CASES, Parts, cahn_hilliard, order_one, semilinear, sorption
from support.problems import Mode, clamped, laplacian, space
from support.random_gradients import FAMILIES, Draw
from support.references import invert


def excess(seed):
    """The largest error of the three tests, as a fraction of what is allowed."""
    draw = Draw(seed)
    error, order = draw.taylor()
    return max(error / 1e-7, abs(order - 2) / 0.1, draw.dot_product() / 1e-8)


def excess_after_adaptive(seed):
    rtol = 10 ** np.random.default_rng(seed).uniform(-6, -3)
    return Draw(seed, Adaptive(rtol)).distance_from_the_limit() / (10 * rtol)


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
@pytest.mark.slow_unless(seed=0)
@pytest.mark.parallel_if(seed=[0, 4, 11])
def test_random_equations_and_controls(seed):
    assert excess(seed) < 1


@pytest.mark.parametrize("seed", range(len(FAMILIES), 300))
@pytest.mark.slow
@pytest.mark.exhaustive
def test_more_random_equations_and_controls(seed):
    assert excess(seed) < 1


@pytest.mark.parametrize("seed", range(len(STEPPED_CASES)))
@pytest.mark.slow
@pytest.mark.exhaustive_if(seed=[1, 2, 4, 5, 6, 7, 8, 9, 12, 13])
def test_random_equations_after_adaptive(seed):
    assert excess_after_adaptive(seed) < 1


@pytest.mark.parametrize("case", [semilinear, sorption, cahn_hilliard])
@pytest.mark.slow
@pytest.mark.parallel_if(case="sorption")
def test_the_adjoint_of_adaptive_is_the_transpose_of_its_tangent(case):
    assert Draw(0, Adaptive(1e-5), case).dot_product() < 1e-4


def test_an_order_of_exactly_one():
    error, order = Draw(0, BDF(2, 8), order_one).taylor()
    assert error < 1e-7 and order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("alpha", [0.4, 1.0, 1.6])
@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
@pytest.mark.slow_unless(rtol=1e-3)
@pytest.mark.parallel_if(alpha=0.4, rtol=1e-3)
def test_after_adaptive_a_gradient_converges_with_rtol(alpha, rtol):
    mode, t = Mode(), 0.2
    order, kappa = fem.Constant(mode.V.mesh, alpha), fem.Constant(mode.V.mesh, 1.0)
    problem = mode.problem(order, operator=lambda u, v: laplacian(kappa * u, v), initial=mode.phi)
    solution, lam = solve(problem, t, Adaptive(rtol)), mode.value
    order.value, kappa.value = 0.5, 3
    found = solution.gradient([order, kappa], [[0.5]], [t], [[1]])
    shared = lambda z: lam * z ** (alpha - 1) / (z**alpha + lam) ** 2  # noqa: E731
    exact = [invert(lambda z: mpmath.log(z) * shared(z), t), -invert(shared, t)]
    assert found == pytest.approx(exact, abs=3 * rtol)
    assert (order.value, kappa.value) == (0.5, 3)


def test_a_solution_that_is_zero_has_not_chosen_the_steps_of_its_derivative():
    mode = Mode()
    gain = fem.Constant(mode.V.mesh, 0.0)
    solution = solve(mode.problem(0.5, source=gain * mode.phi), 1, Adaptive(1e-5))
    exact = invert(lambda z: 1 / (z * (z**0.5 + mode.value)), 1)
    assert solution.gradient([gain], [[0.5]], [1], [[1]]) == pytest.approx([exact], rel=3e-5)


@pytest.mark.parametrize("method", [L1(200), Adaptive(1e-3)], ids=["L1", "Adaptive"])
@pytest.mark.parallel_if(method=L1(200))
@pytest.mark.slow_in_parallel
def test_a_jump_that_is_crossed_is_refused_and_a_kink_is_not(method):
    V = space("interval", 4)
    level, height = fem.Constant(V.mesh, 0.512), fem.Constant(V.mesh, 0.0)

    def equation(u, v):
        return (Dt(u) - 1 - ufl.conditional(u > level, u - level + height, 0)) * v * dx

    problem = Problem(V, equation=equation, bcs=[])
    # Beyond t = level, u = level - 1 + exp(t - level).
    [slope] = solve(problem, 1, method).gradient([level], [[0.5]], [1], [[1]])
    assert slope == pytest.approx(1 - np.exp(0.488), rel=0.05)
    height.value = 1
    with pytest.raises(ValueError, match="crosses a jump"):
        solve(problem, 1, method).gradient([level], [[0.5]], [1], [[1]])


def test_what_steps_cannot_differentiate():
    p = Parts(space("interval", 4))
    one, start = p.constant(1.0), p.constant(0.5)

    def equation(u, v):
        return ((1 + u**2) * Dt(u, one) + ufl.conditional(p.t > start, u, 0)) * v * dx

    solution = solve(Problem(p.V, equation=equation, bcs=[], initial=1, time=p.t), 1, BDF(2, 4))
    for control, text in [(one, "must stay 1"), (start, "time of a switch")]:
        with pytest.raises(ValueError, match=text):
            solution.gradient([control], [[0.5]], [1], [[1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "jump", [lambda s: s / abs(s), lambda s: ufl.atan2(s, -1 - s**2) / 4], ids=["sign", "angle"]
)
def test_a_jump_without_a_conditional_is_refused(jump):
    V = space("interval", 4)
    level = fem.Constant(V.mesh, 0.512)
    problem = Problem(V, equation=lambda u, v: (Dt(u) - 2 - jump(u - level)) * v * dx, bcs=[])
    with pytest.raises(ValueError, match="crosses a jump"):
        solve(problem, 1, L1(20)).gradient([level], [[0.5]], [1], [[1]])


@pytest.mark.parallel
def test_a_start_at_an_infinite_slope_is_refused():
    V = space("interval", 4)
    start = fem.Constant(V.mesh, 0.0)
    problem = Problem(V, equation=lambda u, v: (Dt(u**0.5) - 1) * v * dx, bcs=[], initial=start)
    with pytest.raises(ValueError, match="infinite slope"):
        solve(problem, 1, L1(4)).gradient([start], [[0.5]], [1], [[1]])
    start.value = 4
    # u = (√u₀ + t)².
    assert solve(problem, 1, L1(4)).gradient([start], [[0.5]], [1], [[1]]) == pytest.approx([1.5])


def test_a_control_that_python_reads_only_at_some_times_is_refused():
    p = Parts(space("interval", 4))
    gain = p.constant(0.4)
    pulse = (lambda t: float(gain) * (0.6 < t < 0.65), 1.0)
    for hidden in pulse, lambda x: float(gain) * float(p.t) * x[0]:
        solution = solve(Problem(p.V, 0.5, bcs=[], source=[gain, hidden], time=p.t), 1, L1(8))
        with pytest.raises(ValueError, match="through a Python function"):
            solution.gradient([gain], [[0.5]], [1], [[1]])


def test_a_constant_under_a_root_of_zero_is_refused():
    V = space("interval", 4)
    gain = fem.Constant(V.mesh, 0.0)
    solution = solve(Problem(V, 1, bcs=[], source=ufl.sqrt(gain)), 1, L1(2))
    with pytest.raises(ValueError, match="root of 0"):
        solution.gradient([gain], [[0.5]], [1], [[1]])


@pytest.mark.parametrize("method", [Adaptive(1e-8), None], ids=["Adaptive", "Krylov"])
@pytest.mark.slow
def test_a_table_within_a_function_and_with_a_delay(method):
    """u(1) = ∫ exp(g(t - delay)) dt, where g rises from 0 to 1 within the run."""
    p = Parts(space("interval", 4))
    g, delay = PiecewiseLinear([0, 0.1, 0.3, 0.5], [0, 0.2, 0.6, 1]), p.constant(0.25)
    problem = Problem(p.V, 1, bcs=[], source=ufl.exp(g(p.t - delay)), time=p.t)
    solution = solve(problem, 1, method)
    by_values, by_delay = solution.gradient([g, delay], [[0.5]], [1], [[1]])
    assert by_values.sum() == pytest.approx(0.25 + (np.e - 1) / 2 + 0.25 * np.e, rel=1e-7)
    assert by_delay == pytest.approx(1 - np.e, rel=1e-7)


@pytest.mark.slow
def test_a_table_within_a_nonlinear_law():
    V = space("interval", 4)
    g = PiecewiseLinear([0, 0.2, 0.7, 3], [0.1, 0.1, 0.1, 0.1])
    problem = Problem(V, equation=lambda u, v: (Dt(u) - ufl.exp(g(u))) * v * dx, bcs=[])
    [slopes] = solve(problem, 1, L1(4)).gradient([g], [[0.5]], [1], [[1]])
    assert slopes.sum() == pytest.approx(np.exp(0.1))


@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
@pytest.mark.slow
def test_the_jacobian_has_the_quadrature_of_the_residual(cell):
    """On a coarse mesh, no two rules agree on these laws."""
    V = space(cell, 2)
    gain, x = fem.Constant(V.mesh, 30.0), ufl.SpatialCoordinate(V.mesh)

    def operator(u, v):
        return laplacian(u, v) + ufl.exp(u) * v * dx + v / (1 + u * u) * ufl.ds

    problem = Problem(V, 0.6, bcs=[], operator=operator, source=gain * (x[0] - 0.4))
    sensors = [x[0] * ufl.TestFunction(V) * dx]
    [slope] = solve(problem, 1, L1(3)).gradient([gain], sensors, [1], [[1]])
    ends = []
    for gain.value in 30 + 1e-3, 30 - 1e-3:
        ends.append(solve(problem, 1, L1(3)).sample(sensors).item())
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-3, rel=1e-7)


def test_a_rough_linear_solver_leaves_a_gradient_exact():
    V = space("interval", 6)
    gain = fem.Constant(V.mesh, 1.0)
    source = gain * ufl.SpatialCoordinate(V.mesh)[0]
    problem = Problem(
        V, 0.6, bcs=[], operator=lambda u, v: laplacian(u, v) + u**3 * v * dx, source=source
    )
    rough = {"ksp_type": "richardson", "pc_type": "sor", "ksp_rtol": 1e-2}
    exact, found = (
        solve(problem, 1, BDF(2, 6), petsc_options=options).gradient([gain], [[0.3]], [1], [[1]])
        for options in (None, rough)
    )
    assert found == pytest.approx(exact, rel=1e-7)


def test_a_sensor_whose_branch_has_only_a_limit_at_its_switch():
    V = space("interval", 4)
    gain = fem.Constant(V.mesh, 2.0)
    solution = solve(Problem(V, 1, bcs=[], source=gain), 1, L1(4))

    def entropy(u):
        return ufl.conditional(u > 0, u * ufl.ln(u), 0) * dx

    assert solution.gradient([gain], [entropy], [1], [[1]]) == pytest.approx([1 + np.log(2)])


def test_states_that_cannot_fit_are_refused_before_the_steps_are_taken_again(monkeypatch):
    p = Parts(space(n=100))
    solution = solve(clamped(p.V, p.constant(0.5), initial=1), 1, L1(1000))
    monkeypatch.setattr("dolfrac.parallel.available_memory", lambda: 1e7)
    with pytest.raises(MemoryError, match="keeping all steps"):
        solution.gradient(p.controls, [[0.5, 0.5]], [1], [[1]])


@pytest.mark.slow
def test_gradients_leave_no_memory_behind():
    p = Parts(space(n=20))
    solution = solve(semilinear(p), 0.1, BDF(2, 20))
    sizes = []
    tracemalloc.start()
    for _ in range(6):
        solution.gradient(p.controls, [[0.5, 0.5]], [0.1], [[1]])
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    one_run = 8 * 21**2 * 20
    assert sizes[-1] - sizes[2] < one_run


if __name__ == "__main__":
    run = excess_after_adaptive if sys.argv[3:] else excess
    report(run, lambda seed: FAMILIES[seed % len(FAMILIES)].__name__, *sys.argv[1:3])

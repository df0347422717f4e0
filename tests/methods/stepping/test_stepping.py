"""L1 and BDF, and the stepper that drives them."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import BDF, L1, Stepper, solve

from support.problems import Mode, delta_problem, space
from support.references import Dense, gathered, ml, rate, relative

CASES = [
    *((0.5, lambda n, k=k: BDF(k, n)) for k in (1, 2, 3, 4)),
    (0.1, lambda n: BDF(4, n)),
    (1, lambda n: BDF(3, n)),
    ({1: 1.0, 0.4: 2.0}, lambda n: BDF(4, n)),
    (0.5, L1),
    (1, L1),
    (0.5, lambda n: L1(4 * n, 3)),
    (0.5, lambda n: L1(grid=0.1 * np.linspace(0, 1, 4 * n + 1) ** 3)),
    (0.1, lambda n: L1(8 * n, 19)),
    (0.9, lambda n: L1(4 * n, 2)),
    ({0.6: 1.0, 0.2: 2.0}, lambda n: L1(4 * n, 2.5)),
]


@pytest.mark.parametrize(("alpha", "make"), CASES, ids=[f"{a}-{make(40)}" for a, make in CASES])
@pytest.mark.slow_unless(alpha=0.5)
def test_every_method_has_its_declared_order_on_dirac_data(alpha, make):
    problem = delta_problem(space(), alpha)
    # All but the last lie between steps.
    times = [*np.linspace(0.0701, 0.0799, 7), 0.1]
    exact = solve(problem, times, dolfrac.Krylov(1e-13))
    runs = [solve(problem, times, make(n)) for n in (80, 160)]
    order = make(80).convergence_order(alpha)
    for chosen in (times[:-1], times[-1:]):
        errors = [max(relative(exact(t), run(t)) for t in chosen) for run in runs]
        assert rate(errors) == pytest.approx(order, abs=0.2)


def test_methods_without_steps_declare_no_finite_order():
    assert dolfrac.Krylov().convergence_order(0.5) == dolfrac.Eigen().convergence_order(1) == np.inf


@pytest.mark.parametrize("alpha", [0.3, 1])
def test_full_history_is_the_textbook_sum(alpha):
    V, steps, end = space(n=6), 70, 0.1
    solution = solve(delta_problem(V, alpha), end, L1(steps, history="full"))
    dense = Dense(V, [dolfrac.zero_dirichlet(V)])
    b = np.diff(np.arange(steps + 1) ** (1 - alpha)) if alpha < 1 else np.eye(steps)[0]
    scale, u = (steps / end) ** alpha / math.gamma(2 - alpha), [dense.values(solution(0))]
    for n in range(1, steps + 1):
        past = sum(b[j] * (u[n - j] - u[n - j - 1]) for j in range(1, n))
        u.append(np.linalg.solve(scale * dense.M + dense.K, scale * dense.M @ (u[-1] - past)))
    assert dense.error(solution(end), u[-1]) < 1e-12
    assert dense.error(solve(delta_problem(V, alpha), end, L1(steps))(end), u[-1]) < 1e-11
    assert (solution.solves, solution.factorisations) == (steps, 1)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("grid", ["uniform", "graded", "random"])
def test_compressed_history_agrees_with_full(alpha, grid):
    problem = delta_problem(space(), alpha)
    steps = np.cumsum(10 ** np.random.default_rng(3).uniform(-3, 0, 150))
    arguments = {
        "uniform": {"steps": 700},
        "graded": {"steps": 200, "grading": (2 - alpha) / alpha},
        "random": {"grid": np.append(0, steps / steps[-1])},
    }[grid]
    full, compressed = (
        solve(problem, [0.3, 1], L1(**arguments, history=h)) for h in ("full", "compressed")
    )
    for t in (0.3, 1):
        assert relative(full(t), compressed(t)) < 1e-10


def test_a_graded_grid_reuses_factorisations():
    assert solve(delta_problem(space(n=16)), 0.1, L1(400, 3)).factorisations < 40


@pytest.mark.parametrize("make", [L1, lambda n: BDF(4, n)], ids=["L1", "BDF4"])
def test_history_grows_like_the_logarithm(make):
    problem = delta_problem(space(n=3))
    sizes = [Stepper(problem, make(n), 1).history_vectors for n in (10**4, 10**5, 10**9)]
    assert sizes[1] <= 1.4 * sizes[0]
    assert sizes[2] < 200


@pytest.mark.parametrize("method", [L1(50, 2), BDF(3, 50)], ids=str)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_stepper_matches_solve(method):
    problem = delta_problem(space())
    stepper, solution = Stepper(problem, method, 0.1), solve(problem, [0.0503, 0.1], method)
    assert (stepper.t, stepper.step, stepper.steps) == (0, 0, 50)
    first = stepper.u
    for t in stepper:
        if t > 0.0503:
            break
    assert relative(stepper.at(0.0503), solution(0.0503)) < 1e-12
    with pytest.raises(ValueError, match="last step"):
        stepper.at(0.01)
    while not stepper.finished:
        stepper.advance()
    with pytest.raises(RuntimeError, match="all 50 steps"):
        stepper.advance()
    assert stepper.t == 0.1
    assert relative(stepper.u, solution(0.1)) < 1e-12
    np.testing.assert_array_equal(gathered(first), gathered(solution(0)))


def test_data_changed_between_steps_keep_fourth_order():
    mode, errors = Mode(), []
    exact = ml(-mode.value, 0.5, 1.5) + ml(-mode.value, 0.5, 2.5) + 2 * ml(-mode.value, 0.5, 3.5)
    for steps in (20, 40):
        source = mode.phi.copy()
        stepper = Stepper(mode.problem(source=source), BDF(4, steps), 1)
        for t in np.arange(1, steps + 1) / steps:
            source.x.array[:] = (1 + t + t**2) * mode.phi.x.array
            stepper.advance()
            assert float(mode.time) == t
        errors.append(abs(dolfrac.evaluate(stepper.u, [[0.5]])[0] - exact))
    assert rate(errors) > 3.8


@pytest.mark.parallel
def test_a_failed_step_can_be_retried():
    mode = Mode()
    strength = fem.Constant(mode.V.mesh, 1.0)
    problem = mode.problem(source=strength * mode.phi)
    stepper = Stepper(problem, BDF(4, 40), 1)
    while not stepper.finished:
        strength.value, before = np.nan, stepper.t
        with pytest.raises(ValueError, match="not finite"):
            stepper.advance()
        assert stepper.t == before == float(mode.time)
        strength.value = 1
        stepper.advance()
    assert relative(stepper.u, solve(problem, 1, BDF(4, 40))(1)) < 1e-12


def test_only_requested_times_are_stored():
    problem = delta_problem(space(n=4))
    with pytest.raises(ValueError, match=r"was not stored, and the nearest .* is 0\.1:"):
        solve(problem, 0.1, L1(10))(0.06)
    with pytest.warns(UserWarning, match="inside the first step"):
        solve(problem, [1e-5, 0.1], L1(10))
    assert solve(problem, 0, BDF(2, 10)).solves == 0


def test_a_stored_time_is_found_from_either_side_of_its_rounding():
    solution = solve(delta_problem(space(n=4)), [0.1, 0.3, 0.7], L1(7))
    exact = solution.sample([[0.5, 0.5]], [0.7, 0, 0.3, 0.1])
    for factor in (1 - 1e-14, 1 + 1e-14):
        times = factor * np.array([0.7, 0, 0.3, 0.1])
        np.testing.assert_array_equal(solution.sample([[0.5, 0.5]], times), exact)
    assert len(np.unique(exact)) == 4


@pytest.mark.parametrize(
    "method", [L1(100), BDF(3, 101), L1(grid=np.linspace(0, 0.1, 100))], ids=str
)
def test_the_error_estimate_of_a_stepper(method):
    problem = delta_problem(space())
    solution = solve(problem, 0.1, method, estimate_error=True)
    error = relative(solution(0.1), solve(problem, 0.1)(0.1))
    assert 0.9 * error < solution.error_estimate < 10 * error
    assert solve(problem, 0.1, method).error_estimate is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: L1(0), "steps must be at least 1"),
        (lambda: L1(2.5), "steps must be an integer"),
        (lambda: L1(), "steps must be an integer"),
        (lambda: L1(10, 0.5), "grading must be at least 1"),
        (lambda: L1(10, np.nan), "grading must be finite"),
        (lambda: L1(10, history="some"), "history must be one of"),
        (lambda: L1(grid=[0, 0.2, 0.2, 1]), "grid must increase"),
        (lambda: L1(grid=[0.1, 1]), "grid must start at 0"),
        (lambda: L1(5, grid=[0, 1]), "either grid"),
        (lambda: L1(grid=[0, 0.5]), "the grid ends at 0.5"),
        (lambda: L1(1000, 200), "lower the grading"),
        (lambda: BDF(5, 10), "order must be 1, 2, 3 or 4"),
        (lambda: BDF(0, 10), "order must be at least 1"),
        (lambda: BDF(2, -1), "steps must be at least 1"),
        (lambda: dolfrac.Krylov(), "must be Adaptive, L1 or BDF"),
    ],
)
def test_bad_methods(make, message):
    problem = delta_problem(space(n=3))
    with pytest.raises((ValueError, TypeError), match=message):
        Stepper(problem, make(), 1)


@pytest.mark.parallel
def test_a_history_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="compressed"):
        solve(delta_problem(space(n=32)), 1, L1(10**11, history="full"))


def test_an_unstable_combination_warns():
    V = space()
    problem = delta_problem(
        V, 1, operator=lambda u, v: (ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
    )
    with pytest.warns(UserWarning, match="unstable"):
        solve(problem, 0.1, BDF(4, 10))

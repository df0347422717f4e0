"""Orders α(t) and α(x, t), against manufactured solutions and a dense L1 formula.

`python tests/model/test_changing_orders.py FIRST LAST` runs any range of random seeds.
"""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import gamma, rgamma
from ufl import dx

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt, PiecewiseLinear, Problem, Stepper, solve

from support.campaign import report
from support.problems import Mode, laplacian, space

KINDS = "sine", "jump", "line", "from one", "to one"


def draw_order(rng, kind, end):
    """α as a function for NumPy and one for UFL, and the time at which it switches."""
    a, b = rng.uniform(0.1, 1, 2)
    switch = end * rng.uniform(0.2, 0.8)
    if kind == "line":
        values = np.where(rng.random(4) < 0.25, 1, rng.uniform(0.1, 1, 4))
        line = PiecewiseLinear([0, switch / 2, switch, end], values)
        return line, line, switch
    if kind == "sine":
        top, rate = rng.choice([1, max(a, b)]), rng.uniform(1, 15) / end
        height = (top - min(a, b)) / 2
        with_sine = [lambda t, f=f: top - height * (1 + f(rate * t)) for f in (np.sin, ufl.sin)]
        return *with_sine, switch
    a, b = {"jump": (a, b), "from one": (1.0, b), "to one": (a, 1.0)}[kind]
    return lambda t: np.where(t < switch, a, b), lambda t: ufl.conditional(t < switch, a, b), switch


class Manufactured:
    """One mode with the amplitude 1 + Σ c (t - s)₊^β, as rough as the order would make it."""

    def __init__(self, seed, kind=None, end=None):
        rng = np.random.default_rng(seed)
        self.end = end = end or 10.0 ** rng.uniform(-4, 4)
        self.alpha, in_ufl, switch = draw_order(rng, kind or KINDS[seed % len(KINDS)], end)
        powers = [
            float(self.alpha(0.0)),
            float(self.alpha(switch * (1 + 1e-12))),
            rng.uniform(1, 3),
        ]
        self.parts = list(zip(rng.uniform(0.2, 1, 3), [0, switch, 0], powers, strict=True))
        self.mode = mode = Mode(4)
        rate = 10.0 ** rng.uniform(-1, 2) / end**0.5
        kappa = fem.Constant(mode.V.mesh, rate / mode.value)
        self.problem = mode.problem(
            in_ufl(mode.time),
            operator=lambda u, v: kappa * laplacian(u, v),
            initial=mode.phi,
            source=(lambda t: self.derivative(t) + rate * self.exact(t), mode.phi),
        )
        self.rtol = 10.0 ** rng.uniform(-8, -3)
        self.times = np.sort(end * np.append(rng.uniform(0.02, 1, 4), 1))

    def exact(self, t):
        return 1 + sum(c * (np.maximum(t - s, 0) / self.end) ** b for c, s, b in self.parts)

    def derivative(self, t):
        a = float(self.alpha(t))
        return sum(
            c * gamma(b + 1) * rgamma(b + 1 - a) * (t - s) ** (b - a) / self.end**b
            for c, s, b in self.parts
            if t > s
        )

    def error(self, method, times=None):
        times = self.times if times is None else np.array(times)
        found = self.mode.amplitude(solve(self.problem, times, method))
        return np.abs(found / self.exact(times) - 1).max()


def excess(seed):
    case = Manufactured(seed)
    return case.error(Adaptive(case.rtol)) / case.rtol


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow_unless(seed=1)
@pytest.mark.parallel_if(seed=1)
def test_adaptive_meets_its_tolerance(seed):
    assert excess(seed) < 1


def dense_l1(alpha, rate, grid):
    """The L1 formula for D^α(t) y + rate · y = 0 with y(0) = 1."""
    y, steps = [1.0], np.diff(grid)
    for n, t in enumerate(grid[1:], 1):
        a = float(alpha(t))
        ages = np.append((t - grid[:n]) ** (1 - a), 0)
        w = -np.diff(ages) / steps[:n] * rgamma(2 - a)
        y.append((w[-1] * y[-1] - w[:-1] @ np.diff(y)) / (w[-1] + rate))
    return np.array(y)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("grading", "history"), [(1, "compressed"), (2.5, "compressed"), (2, "full")]
)
@pytest.mark.parallel_if(kind="sine", grading=1)
def test_l1_is_the_textbook_formula(kind, grading, history):
    alpha, in_ufl, _ = draw_order(np.random.default_rng(0), kind, 0.3)
    mode, grid = Mode(4), 0.3 * np.linspace(0, 1, 101) ** grading
    solution = solve(
        mode.problem(in_ufl(mode.time), initial=mode.phi), grid[1:], L1(100, grading, history)
    )
    expected = dense_l1(alpha, mode.value, grid)[1:]
    np.testing.assert_allclose(mode.amplitude(solution), expected, rtol=1e-9)


def test_l1_has_the_order_of_the_highest_alpha():
    mode = Mode(4)
    t = mode.time

    def source(t):
        return 2 * t ** (1.7 - 0.3 * t) * rgamma(2.7 - 0.3 * t) + mode.value * t**2

    problem = mode.problem(0.3 + 0.3 * t, source=(source, mode.phi))
    errors = [abs(mode.amplitude(solve(problem, 1, L1(n)))[0] - 1) for n in (200, 400)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1.4, abs=0.05)


def test_steps_alone_choose_l1_and_a_bare_line_is_one_of_time():
    mode = Mode(4)
    line = PiecewiseLinear([0, 1], [0.9, 0.4])
    bare, called = (
        solve(mode.problem(a, initial=mode.phi), 1, steps=20) for a in (line, line(mode.time))
    )
    assert isinstance(bare.method, L1) and "α(t)" in repr(bare.problem)
    assert mode.amplitude(bare) == pytest.approx(mode.amplitude(called))


def uniform_growth(order_of, stored=lambda u: u):
    """A problem in which `stored` is 1 + t everywhere, whatever the order."""
    V = space("interval", 6)
    t, [x] = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    alpha = order_of(x, t)
    series = Chebyshev.interpolate(lambda a: rgamma(2 - a), 14, [0, 1]).convert(kind=Polynomial)
    reciprocal = 0
    for coefficient in series.coef[::-1].tolist():
        reciprocal = reciprocal * alpha + coefficient

    def equation(u, v):
        rate = Dt(stored(u), alpha) - reciprocal * t ** (1 - alpha) + stored(u) - 1 - t
        return rate * v * dx(degree=4) + laplacian(u, v)

    return Problem(V, equation=equation, bcs=[], initial=1, time=t)


IN_SPACE = {
    "smooth": lambda x, t: 0.5 + 0.2 * x * t,
    "touching one": lambda x, t: 1 - 0.2 * (x - t) ** 2,
    "brief": lambda x, t: 0.4 + ufl.conditional(abs(t - 0.51) < 0.015, 0.3 * x, 0),
}


@pytest.mark.parametrize("name", IN_SPACE)
@pytest.mark.parametrize("method", [L1(40), Adaptive(1e-3)])
@pytest.mark.slow
@pytest.mark.exhaustive_if(name="touching one")
@pytest.mark.parallel_if(name="smooth")
def test_an_order_in_space_and_time(name, method):
    """Both methods are exact for a solution that is linear in time."""
    solution = solve(uniform_growth(IN_SPACE[name]), [0.5, 1], method)
    readings = solution.sample([[0.1], [0.8]])
    assert np.abs(readings - [[1.5], [2]]).max() < (1e-9 if isinstance(method, L1) else 1e-3)


@pytest.mark.slow
def test_a_storage_takes_an_order_in_time():
    problem = uniform_growth(lambda x, t: 0.9 - 0.5 * t, stored=lambda u: u**3)
    [[reading]] = solve(problem, 1, Adaptive(1e-6)).sample([[0.3]])
    assert reading == pytest.approx(2 ** (1 / 3), rel=1e-6)


@pytest.mark.slow
def test_a_sensor_reads_the_derivative():
    case = Manufactured(0, "sine", end=1.0)
    [order] = dolfrac.model.problem.definition_of(case.problem).alpha.expressions
    solution = solve(case.problem, [0.9], Adaptive(1e-6))
    [[rate]] = solution.sample([lambda u: dolfrac.PointDelta([[0.5]]) * Dt(u, order)])
    assert rate == pytest.approx(case.derivative(0.9), rel=1e-5)


@pytest.mark.parametrize("method", [L1(80, 2), Adaptive(1e-4)])
@pytest.mark.parametrize("in_space", [0, 0.05])
@pytest.mark.slow
@pytest.mark.parallel_if(in_space=0)
def test_restart(folder, method, in_space):
    mode = Mode(4)
    [x] = ufl.SpatialCoordinate(mode.V.mesh)

    def stepper(slope=0.1):
        order = 0.5 + slope * mode.time + in_space * x
        return Stepper(mode.problem(order, initial=mode.phi), method, end=1)

    whole = stepper()
    while whole.t < 0.3:
        whole.advance()
    whole.save(folder / "run")
    resumed = stepper()
    resumed.load(folder / "run")
    for run in whole, resumed:
        list(run)
    np.testing.assert_allclose(resumed.u.x.array, whole.u.x.array, rtol=1e-10)
    if not in_space:
        with pytest.warns(UserWarning, match="another order"):
            stepper(0.2).load(folder / "run")


@pytest.mark.parametrize(
    ("kind", "method", "rtol"),
    [
        ("linear", L1(70, 2), 1e-7),
        ("storage", L1(70, 2), 1e-7),
        ("in space", L1(8), 1e-7),
        ("linear", Adaptive(1e-6), 1e-4),
    ],
)
@pytest.mark.slow
@pytest.mark.parallel_if(kind="linear")
def test_gradients_by_the_knots_of_an_order(method, rtol, kind):
    mode = Mode(4)
    [x], line = ufl.SpatialCoordinate(mode.V.mesh), PiecewiseLinear([0, 0.4, 1], [0.4, 0.9, 0.6])
    order = line(mode.time) * (1 - 0.1 * x if kind == "in space" else 1)

    def equation(u, v):
        return Dt(u + u**3 if kind == "storage" else u, order) * v * dx + 0.2 * laplacian(u, v)

    problem = Problem(mode.V, equation=equation, bcs=[], initial=mode.phi, time=mode.time)
    sensors, times, direction, h = [[0.5]], [0.3, 1], np.array([1, -0.5, 0.7]), 1e-3
    [slopes] = solve(problem, times, method).gradient([line], sensors, times, np.ones((2, 1)))
    start, sums = line.values.copy(), []
    for shift in -2, -1, 1, 2:
        line.values[:] = start + shift * h * direction
        finer = Adaptive(1e-9) if isinstance(method, Adaptive) else method
        sums.append(solve(problem, times, finer).sample(sensors).sum())
    assert slopes @ direction == pytest.approx(np.dot([1, -8, 8, -1], sums) / (12 * h), rel=rtol)


@pytest.mark.slow
def test_an_order_is_fitted_up_to_one():
    mode, knots, truth = Mode(4), [0, 0.15, 0.3], [0.5, 1, 0.7]
    grid = 0.3 * np.linspace(0, 1, 41)
    data = dense_l1(lambda t: np.interp(t, knots, truth), mode.value, grid)[1:]
    line = PiecewiseLinear(knots, [0.7] * 3)
    problem = mode.problem(line, initial=mode.phi)
    options = {"sigma": 1e-4, "weight": 1e-3, "method": L1(40), "check_mesh": False}
    dolfrac.fit(problem, [line], [[0.5]], grid[1:], data, **options)
    assert line.values == pytest.approx(truth, abs=2e-3)


@pytest.mark.slow
def test_refine_reads_the_order_only_up_to_the_end():
    V = space("interval", 4)
    t, [x] = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    shape = ufl.sin(np.pi * x)
    source = (lambda t: t ** (0.6 - 0.5 * t) * rgamma(1.6 - 0.5 * t) + np.pi**2 * t, shape)
    problem = Problem(V, 0.4 + 0.5 * t, bcs=[dolfrac.zero_dirichlet(V)], source=source, time=t)
    solution = solve(problem, 1, refine=dolfrac.Refine(1e-4, sensors=[[0.3]]))
    assert solution.sample([[0.3]])[0] == pytest.approx(np.sin(0.3 * np.pi), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.slow
def test_refusals():
    mode = Mode(4)
    t, [x] = mode.time, ufl.SpatialCoordinate(mode.V.mesh)
    for order, method, message in [
        (0.5 + t, None, r"lie in \(0, 1\], got 1\.0.* at t = 0\.5"),
        (0.5 - t, L1(10), r"lie in \(0, 1\]"),
        (0.5 + x * t, None, r"lie in \(0, 1\]"),
        (0.5 + t / 4, BDF(2, 10), "BDF takes no order"),
        (0.5 + t / 4, dolfrac.Krylov(), "an order changes in time"),
        (dolfrac.RiemannLiouville(0.5 + t / 4), None, "RiemannLiouville takes no order that"),
        ({0.5: 1 + t}, None, "must not vary in space or time"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(mode.problem(order, initial=1), 1, method)
    with pytest.raises(ValueError, match=r"no order α\(x, t\)"):
        uniform_growth(IN_SPACE["smooth"], stored=lambda u: u**3)
    with pytest.raises(ValueError, match="needs time="):
        Problem(mode.V, PiecewiseLinear([0, 1], [0.5, 0.6]), bcs=[])
    switch = fem.Constant(mode.V.mesh, 0.5)
    solution = solve(mode.problem(ufl.conditional(t < switch, 0.4, 0.8), initial=1), 1, L1(8))
    with pytest.raises(ValueError, match="time of a switch"):
        solution.gradient([switch], [[0.5]], [1], [[1]])


if __name__ == "__main__":
    report(excess, lambda seed: KINDS[seed % len(KINDS)], *sys.argv[1:3])

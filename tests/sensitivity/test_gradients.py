"""Gradients by adjoints, against Taylor's formula and closed forms."""

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import (
    Dt,
    Eigen,
    FacetDelta,
    Krylov,
    Outflow,
    PointDelta,
    Problem,
    solve,
)

from support.controls import CASES, Parts, along, direction, entries
from support.measurements import LEFT
from support.problems import Mode, box, clamped, element, laplacian, mixed, space
from support.references import invert

POINTS, TIMES = [[0.6, 0.55], [0.05, 0.3]], [0.3, 0, 0.01, 0.08]


def taylor(problem, controls, sensors=POINTS, times=TIMES, method=None, step=1e-3):
    """For each control, the remainder falls with order 2, and the slope has seven digits."""
    rng, solution = np.random.default_rng(0), solve(problem, times, method)
    weights = rng.uniform(0.5, 1.5, solution.sample(sensors, times).shape)
    value = np.sum(weights * solution.sample(sensors, times))
    slopes = solution.gradient(controls, sensors, times, weights)
    for control, gradient in zip(controls, slopes, strict=True):
        start, change, moved = entries(control).copy(), direction(control, rng), {}
        for k in (1, -1, 2, -2):
            entries(control)[...] = start + k * step * change
            readings = solve(problem, times, Krylov(1e-11)).sample(sensors, times)
            moved[k] = np.sum(weights * readings) - value
        entries(control)[...] = start
        slope = along(gradient, change) * step
        remainders = [moved[k] - k * slope for k in (2, 1)]
        if abs(remainders[1]) > 1e-8 * (abs(value) + abs(slope)):
            assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.1)
        exact = (8 * (moved[1] - moved[-1]) - moved[2] + moved[-2]) / 12
        assert exact != 0
        assert slope == pytest.approx(exact, rel=1e-7, abs=1e-11 * abs(value))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_unless(case="order_one")
@pytest.mark.parallel_if(case=["order_one", "initial_values"])
def test_a_control_may_stand_anywhere(case):
    parts = Parts()
    taylor(case(parts), parts.controls)


@pytest.mark.slow
def test_a_mixed_system():
    domain = box(n=2)
    p = Parts(mixed(domain, element(domain, degree=2, shape=(2,)), element(domain)))
    alpha, viscosity, push = p.constant(0.6), p.field(), p.field(kind=("Lagrange", 1, (2,)))
    inflow = p.field(kind=("Lagrange", 2, (2,)))

    def equation(w, test):
        (u, pressure), (v, q) = ufl.split(w), ufl.split(test)
        inertia = inner(Dt(u, alpha), v) + viscosity * inner(grad(u), grad(v))
        return (inertia - pressure * ufl.div(v) - q * ufl.div(u) - inner(push, v)) * dx

    bcs = [dolfrac.dirichlet(p.V.sub(0), inflow, p.tags.find(LEFT))]
    taylor(Problem(p.V, equation=equation, bcs=bcs), p.controls, times=[0.3])


@pytest.mark.parametrize("times", [[0.1], [0, 0.01, 0.1, 1]], ids=["by time", "by sensor"])
@pytest.mark.parallel
@pytest.mark.slow
def test_sensors_may_hold_controls_too(times):
    p = Parts(space("quadrilateral", 3, 2))
    porosity, gain = p.field(), p.constant(2)
    problem = Problem(p.V, 0.5, bcs=[p.wall(1)], storage=porosity, initial=p.delta)
    sensors = [porosity * p.v * dx, gain**2 * PointDelta([[0.5, 0.6]]), FacetDelta(p.tags, LEFT)]
    taylor(problem, p.controls, sensors, times, Eigen())


@pytest.mark.parametrize("alpha", [0.3, 1.0, 1.7])
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_ten_digits_for_a_mode(alpha):
    mode, t = Mode(), 0.2
    order, kappa = fem.Constant(mode.V.mesh, alpha), fem.Constant(mode.V.mesh, 1.0)
    problem = mode.problem(order, operator=lambda u, v: laplacian(kappa * u, v), initial=mode.phi)
    solution, lam = solve(problem, t), mode.value
    order.value, kappa.value = 0.5, 3
    found = solution.gradient([order, kappa], [[0.5]], [t], [[1]])
    shared = lambda z: lam * z ** (alpha - 1) / (z**alpha + lam) ** 2  # noqa: E731
    exact = [invert(lambda z: mpmath.log(z) * shared(z), t), -invert(shared, t)]
    assert found == pytest.approx(exact, rel=1e-10)
    assert (order.value, kappa.value) == (0.5, 3)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_what_has_no_gradient():
    p = Parts()
    c, stray, pulse, hidden = (p.constant(0.5) for _ in range(4))
    source = [ufl.conditional(p.t < pulse, 1, 0), (lambda t: t * float(hidden), hidden * p.x[0])]
    problem = clamped(p.V, c, source=source, time=p.t)
    solution, ones = solve(problem, 1), np.ones((1, 2))
    for arguments, error, text in [
        (([stray], POINTS, 1, ones), ValueError, r"controls\[0\] is not in the problem"),
        ((c, POINTS, 1, ones), TypeError, "must be a list"),
        (([c, 0.5], POINTS, 1, ones), TypeError, r"controls\[1\] must be a fem.Constant"),
        (([c, c], POINTS, 1, ones), ValueError, "twice"),
        (([p.t], POINTS, 1, ones), ValueError, "the problem's time"),
        (([c], POINTS, 1, np.ones(2)), ValueError, r"weights must have the shape \(1, 2\)"),
        (([c], POINTS, 1, ones * np.nan), ValueError, "finite"),
        (([pulse], POINTS, 1, ones), ValueError, "time of a switch"),
        (([hidden], POINTS, 1, ones), ValueError, "through a Python function"),
        (([c], [Outflow(p.tags, LEFT)], 1, [[1]]), ValueError, "Outflow has none yet"),
    ]:
        with pytest.raises(error, match=text):
            solution.gradient(*arguments)
    assert [float(control) for control in p.controls] == [0.5] * 4
    with pytest.raises(ValueError, match=r"adjoint.*with_alpha"):
        solution.with_alpha(0.3).gradient([c], POINTS, 1, ones)


def test_a_part_of_a_control_is_noticed():
    domain = box(n=3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    both = fem.Function(mixed(domain, element(domain), element(domain)))
    solution = solve(clamped(V, initial=both[0], source=both.sub(1)), 1)
    with pytest.raises(ValueError, match="shares its values"):
        solution.gradient([both], POINTS, 1, np.ones((1, 2)))

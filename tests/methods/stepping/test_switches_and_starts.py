"""Switches in u, poor first guesses, and the diagnosis when Adaptive cannot go on."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import conditional, div, dx, inner

import dolfrac
from dolfrac import BDF, Adaptive, ConvergenceError, Dt, Problem, solve

from support.problems import box, element, laplacian, mixed, space, tag_facets


def ordinary(alpha, reaction, initial=0, **data):
    V = space("interval", 3)
    return Problem(
        V, alpha, bcs=[], operator=lambda u, v: reaction(u) * v * dx, initial=initial, **data
    )


def middle(problem, t, method=None):
    return solve(problem, t, method).sample([[0.5] * problem.V.mesh.geometry.dim]).ravel()


@pytest.mark.parametrize("level", [0.001, 0.3, 0.8, 0.99])
@pytest.mark.slow_unless(level=0.8)
def test_a_threshold_anywhere_in_a_step(level):
    V = space("interval", 3)
    at = fem.Constant(V.mesh, level)
    problem = Problem(V, 1, bcs=[], operator=lambda u, v: -conditional(u < at, 1.0, 3.0) * v * dx)
    assert middle(problem, 1)[0] == pytest.approx(3 - 2 * level, rel=1e-6)


@pytest.mark.parametrize("alpha", [1, 0.6])
@pytest.mark.slow
@pytest.mark.parallel_if(alpha=1)
@pytest.mark.slow_in_parallel
def test_a_solution_that_stays_on_a_switch_is_refused(alpha):
    with pytest.raises(ConvergenceError, match="stays on a switch"):
        middle(ordinary(alpha, lambda u: u - conditional(u < 0.5, 1.0, 0.0)), 2)


def test_a_solution_that_ends_does_not_blow_up():
    """u = √(1 - 2t)."""
    with pytest.raises(ConvergenceError, match=r"t = 0\.(4999|5)") as refusal:
        middle(ordinary(1, lambda u: 1 / u, initial=1), 1, Adaptive(1e-4))
    assert "blows up" not in str(refusal.value)


@pytest.mark.parametrize(
    ("isotherm", "guess", "amount", "root"),
    [
        (lambda u: u + u**2, 1, 0.11, 0.1),
        (lambda u: u + u**2, -3, 0.11, -1.1),
        (lambda u: u + u**2, 5, 2, 1),
        (ufl.exp, 0, 1e9, math.log(1e9)),
        (ufl.exp, 60, 2, math.log(2)),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e12])
@pytest.mark.slow_unless(unit=1e12, guess=[0, 1])
@pytest.mark.parallel_if(unit=1e12, guess=0)
@pytest.mark.slow_in_parallel
def test_a_constraint_starts_from_the_root_that_the_guess_points_at(
    isotherm, guess, amount, root, unit
):
    domain = box("interval", 3)
    scale = fem.Constant(domain, float(unit))
    # The isotherm falls at its negative root, where diffusion would otherwise run backwards.
    mobility = fem.Constant(domain, float(np.sign(root)))

    def equation(u, v):
        constraint = (u[1] - isotherm(u[0] / scale)) * v[1]
        return (Dt(u[1], 0.7) * v[0] + constraint) * dx + mobility * laplacian(u[0] / scale, v[0])

    V = mixed(domain, element(domain), element(domain))
    problem = Problem(V, equation=equation, bcs=[], initial=[guess * unit, amount])
    np.testing.assert_allclose(middle(problem, 1), [root * unit, amount], rtol=1e-6)


@pytest.mark.slow
def test_a_pressure_that_is_zero_but_for_one_blow():
    domain = box(n=3)
    V = mixed(domain, element(domain, degree=2, shape=(2,)), element(domain))
    t = fem.Constant(domain, 0.0)

    def stokes(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        return (inner(Dt(u), v) - p * div(v) - q * div(u)) * dx + laplacian(u, v)

    inlet = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 0.01)
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[1] - 0.5) > 0.49)
    bcs = [
        dolfrac.dirichlet(V.sub(0).sub(0), conditional(t > 0.5, 1.0, 0.0), inlet),
        dolfrac.dirichlet(V.sub(0).sub(1), 0, walls),
    ]
    problem = Problem(V, equation=stokes, bcs=bcs, time=t)
    np.testing.assert_allclose(middle(problem, 1, Adaptive(1e-6, 1e-6)), [1, 0, 0], atol=2e-6)


@pytest.mark.parametrize("method", [Adaptive(), BDF(2, 300)])
@pytest.mark.slow_unless(method=Adaptive())
def test_drag_from_rest(method):
    V = space("interval", 3, shape=(2,))
    drag = lambda u, v: ufl.sqrt(inner(u, u)) * inner(u, v) * dx  # noqa: E731
    found = middle(Problem(V, 1, bcs=[], operator=drag, source=[0.6, 0.8]), 1, method)
    np.testing.assert_allclose(found, np.tanh(1) * np.array([0.6, 0.8]), rtol=1e-5)


@pytest.mark.parametrize(
    "switch",
    [
        lambda s: (1 + ufl.tanh(s)) / 2,
        lambda s: 1 / (1 + ufl.exp(-s)),
        lambda s: 1 - 1 / (1 + ufl.exp(s)),
    ],
)
def test_a_steep_switch_far_from_its_level(switch):
    problem = ordinary(0.5, lambda u: switch((u - 273) / 0.01), initial=350)
    assert middle(problem, 1)[0] == pytest.approx(350 - 1 / math.gamma(1.5), rel=1e-6)


def test_the_gradient_of_a_power_whose_base_vanishes():
    V = space("interval", 4)
    power = fem.Constant(V.mesh, 2.0)
    source = conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.5, 3.0, 0.0) ** power
    solution = solve(Problem(V, 1, bcs=[], source=source), 1)
    [slope] = solution.gradient([power], [ufl.TestFunction(V) * dx], None, [[1]])
    assert slope == pytest.approx(4.5 * math.log(3))


@pytest.mark.parallel
def test_a_first_guess_for_a_field_that_is_zero_leaves_no_trace():
    domain = box("interval", 20)

    def equation(u, v):
        return (Dt(u[1], 0.7) * v[0] + (u[1] - u[0] - u[0] ** 3) * v[1]) * dx + laplacian(
            u[0], v[0]
        )

    V = mixed(domain, element(domain), element(domain))
    solution = solve(Problem(V, equation=equation, bcs=[], initial=[1, 0]), 1)
    assert not solution.sample([[0.5]]).any() and solution.solves < 500


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(0.3, 1.2), (0.6, 1.5)])
def test_a_wall_drops_after_a_brief_pulse_between_orders_on_both_sides_of_one(low, high):
    V = space("interval", 16)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    order = ufl.conditional(x < 0.5, fem.Constant(V.mesh, low), fem.Constant(V.mesh, high))
    wall = dolfrac.dirichlet(
        V,
        ufl.conditional(ufl.sin(10 * t) > 0.99, 1.0, 0.0),
        tag_facets(V.mesh, lambda x: x[0] < 1e-9).indices,
    )
    problem = Problem(
        V, equation=lambda u, v: Dt(u, order) * v * dx + laplacian(u, v), bcs=[wall], time=t
    )
    np.testing.assert_allclose(middle(problem, 1, Adaptive(1e-4)), middle(problem, 1), rtol=3e-4)

"""A factor that depends on u, in front of a derivative of order 1."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from ufl import dx

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt, Problem, Stepper, solve

from support.problems import box, element, laplacian, mixed, space, tag_facets
from support.references import relative

NODES = np.linspace(0, 1, 9)[:, None]


def heated(rate, **data):
    V = space("interval", 8)
    wall = dolfrac.dirichlet(V, 1.0, tag_facets(V.mesh, lambda x: x[0] < 1e-9).indices)

    def equation(u, v):
        return rate(u) * v * dx(degree=4) + laplacian(u, v)

    return Problem(V, equation=equation, bcs=[wall], projection="interpolate", **data)


def capacity(u):
    return (1 + 3 * u**2) * Dt(u)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parallel_if(mass="lumped")
@pytest.mark.slow
def test_it_obeys_the_chain_rule_in_values_and_outflows(mass):
    problems = [heated(rate, mass=mass) for rate in (capacity, lambda u: Dt(u + u**3))]
    readings = []
    for problem in problems:
        solution = solve(problem, 0.2, Adaptive(1e-7))
        inlet = dolfrac.Outflow(tag_facets(problem.V.mesh, lambda x: x[0] < 1e-9), 1)
        readings.append(np.append(solution.sample(NODES), solution.sample([inlet])))
    np.testing.assert_allclose(*readings, rtol=1e-5)


@pytest.mark.parametrize(("method", "order"), [(L1, 1), (lambda n: BDF(2, n), 2)])
def test_the_order_in_time(method, order):
    """(1 + 3u²) u' = 10 from 0 gives u + u³ = 10, so u = 2."""
    problem = Problem(
        space("interval", 2), equation=lambda u, v: capacity(u) * v * dx, bcs=[], source=10
    )
    errors = [solve(problem, 1, method(n)).sample([[0.5]]).item() - 2 for n in (200, 400)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.slow
def test_factors_that_are_no_gradient_and_that_jump():
    """No storage has these derivatives. One factor also depends on time."""
    domain = box("interval", 2)
    t = fem.Constant(domain, 0.0)

    def equation(u, v):
        first = (1 + u[1] ** 2) * Dt(u[0]) + t * u[0] * Dt(u[1]) + u[0]
        second = ufl.conditional(u[0] > 0.7, 1.0, 2.0) * Dt(u[1]) - u[0]
        return (first * v[0] + second * v[1]) * dx

    def slopes(t, u):
        second = u[0] / (1 if u[0] > 0.7 else 2)
        return (-u[0] - t * u[0] * second) / (1 + u[1] ** 2), second

    W = mixed(domain, element(domain), element(domain))
    problem = Problem(W, equation=equation, bcs=[], initial=[1, 0], time=t)
    exact = solve_ivp(slopes, (0, 1), [1, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(solve(problem, 1).sample([[0.5]]).ravel(), exact, rtol=3e-6)


@pytest.mark.slow
def test_refine_and_restart(tmp_path):
    problem = heated(capacity, initial=1, source=3)
    refined = solve(problem, 0.2, refine=dolfrac.Refine(1e-4))
    twin = heated(lambda u: Dt(u + u**3), initial=1, source=3)
    exact = solve(twin, 0.2, refine=dolfrac.Refine(1e-6))
    np.testing.assert_allclose(refined.sample(NODES), exact.sample(NODES), rtol=3e-4)

    whole, resumed = (Stepper(problem, BDF(2, 4), 0.2) for _ in range(2))
    whole.advance()
    whole.save(tmp_path / "run")
    resumed.load(tmp_path / "run")
    assert list(whole) == list(resumed)
    assert relative(whole.u, resumed.u) < 1e-12

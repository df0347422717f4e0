"""Fits through time steps, against SciPy's least squares on the same readings."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import least_squares
from ufl import dx

from dolfrac import BDF, L1, Adaptive, Dt, PiecewiseLinear, Problem, fit, solve

from support.problems import laplacian, space

SENSORS, TIMES, SIGMA = [[0.2], [0.7]], np.linspace(0.2, 1, 5), 0.01


def logistic(alpha, rate):
    """Logistic growth that does not depend on x, at the order 1 from u(0) = 0.1."""
    V = space("interval", 3)
    alpha, rate = (fem.Constant(V.mesh, value) for value in (alpha, rate))

    def equation(u, v):
        return (Dt(u, alpha) - rate * u * (1 - u)) * v * dx + laplacian(u, v)

    return Problem(V, equation=equation, bcs=[], initial=0.1), alpha, rate


@pytest.mark.parametrize("method", [BDF(3, 100), Adaptive(1e-6)], ids=["BDF", "Adaptive"])
@pytest.mark.parallel_if(method=BDF(3, 100))
@pytest.mark.slow
def test_constants_take_no_solve_each(method, solves):
    problem, alpha, rate = logistic(0.8, 2.0)
    data = 1 / (1 + 9 * np.exp(-3 * TIMES))
    result = fit(
        problem, [alpha, rate], [[0.5]], TIMES, data, sigma=SIGMA, method=method, check_mesh=False
    )
    np.testing.assert_allclose(result.values, [1, 3], rtol=1e-3)
    assert len(solves) <= result.iterations + 3


@pytest.mark.slow
def test_without_memory_for_the_states_constants_take_differences(monkeypatch):
    problem, _, rate = logistic(1.0, 2.0)

    def refuse(*_):
        raise MemoryError

    monkeypatch.setattr("dolfrac.methods.stepping.snapshots.Snapshots._new_timeline", refuse)
    data = 1 / (1 + 9 * np.exp(-3 * TIMES))
    fit(problem, [rate], [[0.5]], TIMES, data, method=BDF(3, 100), check_mesh=False)
    assert float(rate) == pytest.approx(3, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_law_and_an_order():
    V, weight, method = space("interval", 6), 20.0, L1(10)
    law, alpha = PiecewiseLinear([0, 1, 2], [0.0, 2.0, 3.0]), fem.Constant(V.mesh, 0.5)

    def equation(u, v):
        return (Dt(u, alpha) + law(u)) * v * dx + 0.1 * laplacian(u, v)

    start = 2 * ufl.SpatialCoordinate(V.mesh)[0]
    problem = Problem(V, equation=equation, bcs=[], initial=start)
    data = solve(problem, TIMES, method).sample(SENSORS)
    root = np.linalg.cholesky(weight * np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) / 6).T

    def residuals(y):
        law.values[:], alpha.value = y[:3], y[3]
        readings = solve(problem, TIMES, method).sample(SENSORS)
        return np.append((readings - data) / SIGMA, root @ (y[:3] - 1))

    best = least_squares(residuals, [0, 2, 3, 0.5], jac="3-point", diff_step=1e-3)
    law.values[:], alpha.value = 1, 0.7
    options = {"weight": weight, "regularisation": "L2", "method": method, "check_mesh": False}
    result = fit(problem, [law, alpha], SENSORS, TIMES, data, sigma=SIGMA, **options)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    assert (np.abs(np.append(law.values, alpha.value) - best.x) < 0.05 * errors).all()
    assert result.errors[1] == pytest.approx(errors[3], rel=0.03)

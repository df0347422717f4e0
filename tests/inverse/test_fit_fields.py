"""Whole fields as data, against dense least squares with SciPy's exponential and closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import least_squares
from ufl import dx

import dolfrac
from dolfrac import BDF, Adaptive, Experiment, Refine, fit

from support import COMM
from support.problems import clamped, element, laplacian, mixed, space

TIMES = [0.02, 0.05]
DECAYS = np.exp(-(np.pi**2) * np.array(TIMES))
METHODS = pytest.mark.parametrize("method", [None, Adaptive(1e-7)], ids=["Krylov", "Adaptive"])


def sine(V, n=1):
    return ufl.sin(n * np.pi * ufl.SpatialCoordinate(V.mesh)[0])


def norm(f):
    return COMM.allreduce(fem.assemble_scalar(fem.form(ufl.inner(f, f) * dx(degree=12)))) ** 0.5


@METHODS
@pytest.mark.parallel_if(method=None)
@pytest.mark.slow
def test_optimal_control_of_the_start_towards_a_target(method):
    """With m = a sin πx, the objective is Σ (a e^(-π²t) - 1)²/σ² + weight a², plus a constant."""
    V, sigma, weight = space("interval", 12, 4), 0.5, 3.0
    m = fem.Function(V)
    problem = clamped(V, 1.0, initial=m)
    options = {"weight": weight, "regularisation": "L2", "method": method}
    result = fit(problem, [m], None, TIMES, [sine(V)] * 2, sigma=sigma, **options)
    best = DECAYS.sum() / (DECAYS @ DECAYS + weight * sigma**2)
    assert norm(m - best * sine(V)) < 1e-4
    assert result.misfit == pytest.approx(
        np.sqrt(np.mean((best * DECAYS - 1) ** 2) / 2) / sigma, rel=1e-4
    )
    assert norm(result.model[1] - best * DECAYS[1] * sine(V)) < 1e-4
    assert norm(result.residuals[1] + result.model[1] - sine(V)) < 1e-5
    assert "readings" in repr(result) and "whole fields" in repr(result.experiments[0])


@METHODS
@pytest.mark.slow_unless(method=None)
@pytest.mark.parallel_if(method=None)
@pytest.mark.slow_in_parallel
def test_constants_with_their_errors(method):
    """The second sine is noise that no solution follows, and that the space hardly holds."""
    V = space("interval", 12, 3)
    height, kappa, t = (fem.Constant(V.mesh, value) for value in (0.3, 3.0, 0.0))
    operator = lambda u, v: laplacian(kappa * u, v)  # noqa: E731
    problem = clamped(V, 1.0, operator=operator, initial=height * sine(V), time=t)
    data = 2 * ufl.exp(-(np.pi**2) * t) * sine(V) + 0.01 * sine(V, 24)
    bounds = [(None, None), (0.1, None)]
    result = fit(problem, [height, kappa], None, TIMES, data, method=method, bounds=bounds)
    np.testing.assert_allclose(result.values, [2, 1], rtol=1e-5)
    assert result.misfit == pytest.approx(0.01 / 2**0.5, rel=1e-3)
    slopes = np.column_stack([DECAYS, -2 * np.pi**2 * np.array(TIMES) * DECAYS]) / 2**0.5
    # tr M / |M1|² for 12 cubic cells with Lobatto's nodes, whose weights are 1/12 and 5/12.
    count = round(6 / 7 / ((24 * 25 + 11 * 4 + 2) / 144**2))
    variance = 2 * result.misfit**2 / (2 * count - 2)
    np.testing.assert_allclose(
        result.covariance, variance * np.linalg.inv(slopes.T @ slopes), rtol=1e-3
    )


@pytest.mark.parametrize("method", [None, BDF(3, 100)], ids=["Krylov", "BDF"])
@pytest.mark.slow
@pytest.mark.parallel_if(method=None)
def test_a_constant_beside_a_function_and_a_sensor_beside_the_fields(method):
    V, sigma, weight = space("interval", 8, 3), 0.01, 50.0
    m, kappa = fem.Function(V), fem.Constant(V.mesh, 1.5)
    m.interpolate(lambda x: 0.5 * np.sin(np.pi * x[0]))
    problem = clamped(V, 1.0, operator=lambda u, v: laplacian(kappa * u, v), initial=m)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    experiments = [
        Experiment(
            problem,
            None,
            [lambda x, d=d: d * np.sin(np.pi * x[0]) for d in DECAYS],
            times=TIMES,
            sigma=sigma,
        ),
        Experiment(
            problem,
            [ufl.sin(np.pi * x) * ufl.TestFunction(V) * dx],
            [0.3],
            times=[0.05],
            sigma=0.02,
        ),
    ]
    result = fit(experiments, [m, kappa], weight=weight, regularisation="L2", method=method)

    def residuals(y):
        heights = y[0] * DECAYS ** y[1]
        of_fields = (heights - DECAYS) / sigma / 2**0.5
        return [*of_fields, (heights[1] / 2 - 0.3) / 0.02, (weight / 2) ** 0.5 * (y[0] - 0.5)]

    best = least_squares(residuals, [1.0, 1.0], xtol=1e-14, ftol=1e-14)
    assert float(kappa) == pytest.approx(best.x[1], rel=1e-3)
    assert norm(m - best.x[0] * sine(V)) < 1e-3
    assert result.covariance[0, 0] == pytest.approx(
        np.linalg.inv(best.jac.T @ best.jac)[1, 1], rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parallel
def test_the_discrepancy_principle_asks_for_a_root_mean_square_of_sigma(folder):
    V = space("interval", 40, length=3.0)
    x, m = ufl.SpatialCoordinate(V.mesh)[0], fem.Function(V)
    truth = ufl.sin(np.pi * x / 3)
    data = np.exp(-(np.pi**2) / 9 * 0.1) * truth + 0.01 * ufl.sin(9 * np.pi * x)
    result = fit(
        clamped(V, 1.0, initial=m), [m], None, [0.1], [data], sigma=0.0075, regularisation="L2"
    )
    assert norm(result.solution(0.1) - data) / 3**0.5 == pytest.approx(0.0075, rel=0.02)
    assert result.misfit == pytest.approx(1, rel=0.02)
    assert norm(m - truth) < 0.03
    dolfrac.plot(result, folder / "fit.png")
    COMM.barrier()
    assert (folder / "fit.png").stat().st_size


@pytest.mark.slow
def test_a_mixed_space():
    domain = space("interval", 8).mesh
    W = mixed(domain, element(domain), element(domain, degree=2))
    rate = fem.Constant(domain, 1.0)
    problem = dolfrac.Problem(W, 1.0, bcs=[], source=ufl.as_vector([rate, 2 * rate]))
    fit(problem, [rate], None, [1], [ufl.as_vector([1.0, 7.0])], sigma=10)
    assert float(rate) == pytest.approx(3, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_bad_fields():
    V = space("interval", 4)
    c, m = fem.Constant(V.mesh, 1.0), fem.Function(V)
    problem, broken = clamped(V, source=c), fem.Function(V)
    broken.x.array[:] = np.nan
    other = fem.Function(space("interval", 5))
    for data, options, error, text in [
        (np.ones((2, 3)), {}, TypeError, "readings at points need sensors"),
        ([m], {}, ValueError, "a field for each of 2 times"),
        ([m, None], {}, TypeError, "a Function or an expression"),
        ([m, other], {}, ValueError, r"data\[1\] belongs to another mesh"),
        ([m, ufl.grad(m)], {}, ValueError, r"data\[1\] must have shape"),
        ([broken, m], {}, ValueError, r"data\[0\].*finite"),
        ([m, m], {"sigma": [1, 2, 3]}, ValueError, "sigma must be a number"),
        ([m, m], {"refine": Refine(1e-3)}, ValueError, "only on their own mesh"),
    ]:
        with pytest.raises(error, match=text):
            fit(problem, [c], None, TIMES, data, **options)
    with pytest.raises(ValueError, match="a spectrum needs sensors"):
        Experiment(problem, None, [m], frequencies=[1])

"""Sensors that are functions of u."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx

import dolfrac
from dolfrac import BDF, Adaptive, CurveDelta, FacetDelta, PointDelta, Refine, fit, solve

from support import COMM
from support.controls import Parts, semilinear, storage
from support.measurements import RIGHT
from support.problems import clamped, element, mixed, space
from support.random_gradients import Draw

TIMES = np.array([0.02, 0.1])


def heat(V, kappa=1.0):
    """u = exp(-κπ²t) sin πx."""
    x = ufl.SpatialCoordinate(V.mesh)[0]
    return clamped(V, 1.0, storage=1 / kappa, initial=ufl.sin(np.pi * x))


def energy_and_logarithm(V):
    x = ufl.SpatialCoordinate(V.mesh)[0]
    return [lambda u: x * u**2 * dx, lambda u: PointDelta([[0.3]]) * ufl.ln(u)]


def exact(kappa=1.0):
    decay = -kappa * np.pi**2 * TIMES
    return np.column_stack([np.exp(2 * decay) / 4, decay + np.log(np.sin(0.3 * np.pi))])


@pytest.mark.parametrize("method", [None, Adaptive(1e-7)], ids=["Krylov", "Adaptive"])
@pytest.mark.parallel_if(method=None)
@pytest.mark.slow_in_parallel
def test_readings_beside_linear_ones(method, folder):
    V = space("interval", 16, 4)
    solution = solve(heat(V), TIMES, method)
    sensors = [*energy_and_logarithm(V), PointDelta([[0.5]])]
    expected = np.column_stack([exact(), np.exp(-(np.pi**2) * TIMES)])
    np.testing.assert_allclose(solution.sample(sensors), expected, rtol=1e-6)
    dolfrac.write_sensors(solution, folder / "u.csv", sensors)
    COMM.barrier()
    table = np.loadtxt(folder / "u.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 1:], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
def test_every_kind_of_integral_on_a_mixed_space():
    p = Parts()
    W = mixed(p.mesh, element(p.mesh), element(p.mesh, degree=2))
    start = ufl.as_vector([p.x[0], 2.0])
    solution = solve(dolfrac.Problem(W, 0.5, bcs=[], initial=start), [0, 1])
    sensors = [
        lambda u: u[0] ** 2 * u[1] * ds,
        lambda u: (ufl.jump(u[0]) ** 2 + ufl.avg(u[0].dx(0)) - 1) * ufl.dS + u[0] ** 3 * dx,
        lambda u: FacetDelta(p.tags, RIGHT) * (u[0] + u[1]) ** 2,
        lambda u: CurveDelta([[0, 0.5], [1, 0.5]], density=ufl.split(u)[0] ** 2),
        lambda u: PointDelta([[0.5, 0.5], [0.25, 0.3]], [1, 2]) * ufl.inner(u, u),
    ]
    expected = [10 / 3, 1 / 4, 9, 1 / 3, 4.25 + 2 * 4.0625]
    np.testing.assert_allclose(solution.sample(sensors, [0])[0], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("case", "method"), [(storage, dolfrac.Krylov(1e-12)), (semilinear, BDF(2, 8))]
)
@pytest.mark.slow
@pytest.mark.parallel
def test_gradients_by_controls_in_the_problem_and_in_the_sensor(case, method):
    draw = Draw(1, method, case)
    p = Parts(draw.problem.V)
    gain, weight = p.constant(1.5), p.field()
    draw.controls += p.controls
    draw.sensors = [
        lambda u: weight * ufl.exp(gain * u) * dx,
        PointDelta([[0.6, 0.2]]),
        lambda u: PointDelta([[0.4, 0.7]]) * ufl.ln(gain + weight * u**2),
    ]
    draw.weights = draw.rng.uniform(0.5, 1.5, (len(draw.times), 3))
    error, order = draw.taylor()
    assert error < 1e-7 and order == pytest.approx(2, abs=0.1)
    assert draw.dot_product() < 1e-8


@pytest.mark.slow
@pytest.mark.parallel
def test_refine_meets_a_tolerance_on_the_readings():
    V = space("interval", 3)
    sensors = energy_and_logarithm(V)
    solution = solve(heat(V), TIMES, refine=Refine(1e-6, sensors=sensors))
    for written in sensors, energy_and_logarithm(solution.V):
        errors = np.abs(solution.sample(written) - exact())
        assert (errors < 1e-6 * np.abs(exact()).max(axis=0)).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"method": Adaptive(1e-7)}, {"refine": Refine(1e-5)}],
    ids=["Krylov", "Adaptive", "Refine"],
)
@pytest.mark.slow
def test_a_fit_of_a_constant(options):
    V = space("interval", 4 if "refine" in options else 16, 3)
    kappa = fem.Constant(V.mesh, 1.0)
    fit(heat(V, kappa), [kappa], energy_and_logarithm(V), TIMES, exact(2), sigma=1e-3, **options)
    assert float(kappa) == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
def test_a_fit_of_a_function():
    V = space("interval", 16, 2)
    start = fem.Function(V)
    start.interpolate(lambda x: 2 * np.sin(np.pi * x[0]))
    problem, sensors = clamped(V, 1.0, initial=start), energy_and_logarithm(V)
    result = fit(problem, [start], sensors, TIMES, exact(), sigma=1e-3)
    np.testing.assert_allclose(result.model, exact(), atol=4e-3)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_bad_functions():
    p = Parts(space("interval", 4))
    c = p.constant(1.0)
    problem = clamped(p.V, 1.0, initial=c * ufl.sin(np.pi * p.x[0]), time=p.t)
    solution = solve(problem, 0.01)
    for sensor, error, text in [
        (lambda u: u**2, TypeError, r"sensors\[0\] must return a form without arguments"),
        (lambda u: u * p.v * dx, TypeError, "without arguments"),
        (lambda u: p.t * u**2 * dx, ValueError, "must not depend on time"),
        (lambda u: ufl.ln(u - 2) * dx, ValueError, r"at t = 0.01, sensors\[0\].*finite"),
    ]:
        with pytest.raises(error, match=text):
            solution.sample([sensor])
    length = [lambda u: ufl.conditional(u > 0.5, 1, 0) * dx(degree=20)]
    with pytest.raises(ValueError, match="integrates across a jump"):
        solution.gradient([c], length, [0.01], [[1]])
    square = [lambda u: u**2 * dx]
    with pytest.raises(ValueError, match="frequency_response needs linear sensors"):
        dolfrac.frequency_response(clamped(p.V, source=1), square, [1.0])
    with pytest.raises(ValueError, match="locate needs linear sensors"):
        dolfrac.locate(problem, square, [0.01], [[1]], sigma=0.1)

"""The exact derivatives that a fit of Constants takes, against differences and closed forms."""

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import Dt, Experiment, Krylov, Outflow, PointDelta, Problem, Symbol, fit, solve
from dolfrac.inverse.forward import ForwardModel
from dolfrac.sensitivity.controls import Controls

from support import COMM
from support.controls import CASES, Parts, uniform_order_field
from support.measurements import LEFT, REST, RIGHT
from support.problems import Mode, box, element, laplacian, mixed, space
from support.references import invert

TIMES, FREQUENCIES, STEP = [0.3, 0.004, 0.08], [5.0, 0.0, 0.3, 200.0], 1e-3


def model_of(problem, sensors, **abscissae):
    [count] = map(len, abscissae.values())
    data = np.zeros((count, len(sensors)), complex if "frequencies" in abscissae else float)
    return ForwardModel(
        problem, [Experiment(problem, sensors, data, **abscissae)], Krylov(1e-11), None
    )


def compare(problem, controls, sensors, **abscissae):
    """Each derivative of each sensor has seven digits, by differences of order 4."""
    constants = [control for control in controls if isinstance(control, fem.Constant)]
    model = model_of(problem, sensors, **abscissae)
    prediction = model.predict()
    [exact] = model.derivatives(prediction, Controls(COMM, constants))
    columns = iter(np.moveaxis(exact, -1, 0))
    for constant in constants:
        start = constant.value.copy()
        for unit in np.eye(start.size):
            moved = {}
            for k in (1, -1, 2, -2):
                constant.value = start + k * STEP * unit.reshape(start.shape)
                [moved[k]] = model.predict().readings
            constant.value = start
            slopes = (8 * (moved[1] - moved[-1]) - moved[2] + moved[-2]) / (12 * STEP)
            allowed = 1e-7 * (np.abs(slopes) + np.abs(moved[1])).max(axis=0) + 1e-12
            assert (np.abs(next(columns) - slopes) <= allowed).all()


def all_kinds(p):
    gain = p.constant(2)
    flows = [Outflow(p.tags, LEFT), Outflow(p.tags, [RIGHT, REST])]
    return [PointDelta([[0.1, 0.55]]), gain**2 * p.x[0] * p.v * dx, *flows]


@pytest.fixture(params=["small", "large"])
def size(request):
    if request.param == "large":
        request.getfixturevalue("with_bases")


@pytest.mark.parametrize("case", [case for case in CASES if case is not uniform_order_field])
@pytest.mark.slow
def test_a_constant_may_stand_anywhere(case):
    p = Parts(space(n=3))
    problem = case(p)
    sensors = all_kinds(p)
    compare(problem, p.controls, sensors, times=TIMES)


def fed_through_the_boundary(p):
    kappa, drift, robin = p.constant(0.8), p.constant([2, -1]), p.constant(0.5)
    order, storage, viscosity = p.constant(0.6), p.constant(1.5), p.constant(0.1)

    def equation(u, v):
        stress = kappa * grad(u) + viscosity * Dt(grad(u), 0.3)
        cells = storage * Dt(u, order) * v + inner(stress, grad(v)) + inner(drift, grad(u)) * v
        return cells * dx + robin * u * v * ufl.ds

    source, held = p.constant(3) ** 2 * p.v * ufl.ds + kappa * p.v * dx, p.constant(1) * robin
    return Problem(p.V, equation=equation, bcs=[p.wall(held)], initial=held, source=source)


@pytest.mark.parametrize("kind", ["times", "frequencies"])
@pytest.mark.slow_unless(kind="frequencies", size="small")
@pytest.mark.parallel_if(size="large")
def test_curves_and_spectra_of_every_kind_of_sensor(kind, size):
    p = Parts(space(n=3))
    problem = fed_through_the_boundary(p)
    sensors = all_kinds(p)
    compare(problem, p.controls, sensors, **{kind: TIMES if kind == "times" else FREQUENCIES})


@pytest.mark.parametrize("kind", ["times", "frequencies"])
@pytest.mark.slow
def test_two_fields_that_exchange(kind, size):
    domain = box("interval", 12)
    p = Parts(mixed(domain, element(domain), element(domain, degree=2)))
    rate, orders = p.constant(2.0), p.constant([0.4, 1.3])

    def equation(u, v):
        stored = Dt(u[0], orders[0]) * v[0] + Dt(u[1], orders[1]) * v[1]
        return (stored + rate * (u[0] - 2 * u[1]) * (v[0] - v[1])) * dx + laplacian(u, v)

    bcs = [dolfrac.dirichlet(p.V.sub(0), p.constant(1), p.tags.find(LEFT))]
    sensors = [PointDelta([[0.7]], [0, 1]), Outflow(p.tags, LEFT)]
    abscissae = {kind: TIMES if kind == "times" else FREQUENCIES}
    compare(Problem(p.V, equation=equation, bcs=bcs), p.controls, sensors, **abscissae)


@pytest.mark.parametrize("alpha", [0.3, 1.7])
@pytest.mark.parallel_if(size="large", alpha=0.3)
def test_ten_digits_for_a_mode(alpha, size):
    mode, t = Mode(), 0.2
    order, kappa = fem.Constant(mode.V.mesh, alpha), fem.Constant(mode.V.mesh, 1.0)
    problem = mode.problem(order, operator=lambda u, v: laplacian(kappa * u, v), initial=mode.phi)
    model, lam = model_of(problem, [[0.5]], times=[0, t]), mode.value
    [found] = model.derivatives(model.predict(), Controls(COMM, [order, kappa]))
    shared = lambda z: lam * z ** (alpha - 1) / (z**alpha + lam) ** 2  # noqa: E731
    exact = [invert(lambda z: mpmath.log(z) * shared(z), t), -invert(shared, t)]
    np.testing.assert_allclose(found[:, 0], [[0, 0], exact], rtol=1e-10)


def test_a_fit_takes_no_solve_for_each_number(solves):
    mode, times = Mode(), np.linspace(0.02, 1, 30)
    t, c = mode.time, fem.Constant(mode.V.mesh, np.arange(1.0, 7))
    g = sum(c[k] * ufl.cos(k * np.pi * t) for k in range(6))
    problem = mode.problem(0.6, source=g * mode.phi)
    data = solve(problem, times).sample([[0.5]])
    c.value = 0
    result = fit(problem, [c], [[0.5]], times, data, sigma=1e-3, check_mesh=False)
    np.testing.assert_allclose(c.value, np.arange(1, 7), rtol=1e-6)
    assert len(solves) <= result.iterations + 2


@pytest.mark.slow
@pytest.mark.parallel
def test_a_constant_that_a_python_function_reads_as_well():
    """The pulse is over before any time at which the function is probed."""
    mode, times = Mode(), np.geomspace(0.1, 1, 8)
    c, rate = fem.Constant(mode.V.mesh, 2.0), fem.Constant(mode.V.mesh, 1.0)
    pulse = lambda t: 30 * float(c.value) ** 2 * (t < 0.04)  # noqa: E731
    tempered = Symbol(lambda z: (z + float(rate.value)) ** 0.6 - float(rate.value) ** 0.6)
    problem = mode.problem(tempered, source=[(pulse, mode.phi), c * mode.phi])

    def readings(*values):
        c.value, rate.value = values
        return solve(problem, times).sample([[0.5]]).ravel()

    slopes = [
        readings(2 + 1e-4, 1) - readings(2 - 1e-4, 1),
        readings(2, 1 + 1e-4) - readings(2, 1 - 1e-4),
    ]
    jacobian, data = np.transpose(slopes) / 2e-4, readings(2, 1)
    c.value, rate.value = 1.5, 1.5
    result = fit(problem, [c, rate], [[0.5]], times, data, sigma=1e-3, check_mesh=False)
    np.testing.assert_allclose(result.values, [2, 1], rtol=1e-3)
    np.testing.assert_allclose(
        result.covariance, 1e-6 * np.linalg.inv(jacobian.T @ jacobian), rtol=1e-2
    )

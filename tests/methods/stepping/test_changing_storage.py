"""A `Stepper` whose loop changes a coefficient under `Dt`, and checkpoints with storages."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

from dolfrac import BDF, L1, Adaptive, Dt, Problem, Refine, Stepper, solve

from support import COMM, ROOT
from support.problems import laplacian, space
from support.references import ml, relative

METHODS = [L1(80), L1(80, history="full"), BDF(3, 80), Adaptive(1e-5)]
NAMES = ["L1", "full", "BDF", "Adaptive"]


def ones(V):
    function = fem.Function(V)
    function.x.array[:] = 1
    return function


def decay(V, porosity):
    def equation(u, v):
        return (Dt(porosity * u, 0.6) + porosity * u) * v * dx

    return Problem(V, equation=equation, bcs=[], initial=1)


def advance(stepper, until, porosity):
    while stepper.t < until:
        porosity.x.array[:] = 1 + 2 * max(stepper.t - 0.45, 0)
        stepper.advance()


@pytest.mark.parametrize("method", METHODS, ids=NAMES)
@pytest.mark.parallel_if(method=METHODS[2:])
@pytest.mark.slow_in_parallel
def test_what_is_stored_does_not_notice_the_change(method):
    V = space("interval", 2)
    porosity = ones(V)
    steady = Stepper(decay(V, ones(V)), method, 1)
    changing = Stepper(decay(V, porosity), method, 1)
    advance(changing, 1, porosity)
    list(steady)
    assert (porosity.x.array > 1.5).all()
    exact = ml(-1, 0.6).real if isinstance(method, Adaptive) else steady.u.x.array
    stored = changing.u.x.array * porosity.x.array
    np.testing.assert_allclose(stored, exact, rtol=getattr(method, "rtol", 1e-10))


@pytest.mark.parametrize("method", METHODS, ids=NAMES)
@pytest.mark.parametrize("saved_at", [0.3, 0.7])
@pytest.mark.slow
@pytest.mark.parallel_if(saved_at=0.7, method=METHODS[2:])
def test_a_checkpoint_from_before_or_after_the_change(method, saved_at, folder):
    V = space("interval", 2)
    porosity = ones(V)
    problem = decay(V, porosity)
    first, second = Stepper(problem, method, 1), Stepper(problem, method, 1)
    advance(first, saved_at, porosity)
    first.save(folder / "run")
    advance(first, 1, porosity)
    exact = first.u.x.array * porosity.x.array
    for stepper in first, second:
        stepper.load(folder / "run")
        advance(stepper, 1, porosity)
        stored = stepper.u.x.array * porosity.x.array
        np.testing.assert_allclose(stored, exact, rtol=getattr(method, "rtol", 1e-11))


def sorption(V, order=0.6):
    x = ufl.SpatialCoordinate(V.mesh)[0]

    def equation(u, v):
        return (Dt(u + u**2, order) + Dt(u)) * v * dx + laplacian(u, v)

    return Problem(V, equation=equation, bcs=[], initial=1 + x)


@pytest.mark.parametrize("method", [BDF(2, 70), Adaptive(1e-5)], ids=["BDF", "Adaptive"])
@pytest.mark.slow
@pytest.mark.parallel
def test_a_nonlinear_run_is_resumed_and_extended(method, folder):
    problem = sorption(space("interval", 4))
    longer = BDF(2, 140) if isinstance(method, BDF) else method
    first, resumed, whole = (
        Stepper(problem, method, 1),
        *(Stepper(problem, longer, 2) for _ in "ab"),
    )
    list(first)
    first.save(folder / "run")
    first.extend(2)
    resumed.load(folder / "run")
    for stepper in whole, first, resumed:
        list(stepper)
        assert relative(stepper.u, whole.u) < getattr(method, "rtol", 1e-11)


@pytest.mark.parametrize(("name", "method"), [("bdf2", BDF(2, 80)), ("adaptive", Adaptive(1e-5))])
@pytest.mark.parallel
def test_a_stored_run_with_a_storage_still_opens(name, method):
    V = space("interval", 2)
    porosity = ones(V)
    stepper = Stepper(decay(V, porosity), method, 1)
    stepper.load(ROOT / "tests" / "data" / f"storage_{name}_v3.checkpoint")
    assert stepper.t > 0.85
    advance(stepper, 1, porosity)
    np.testing.assert_allclose(stepper.u.x.array * porosity.x.array, ml(-1, 0.6).real, rtol=1e-4)


@pytest.mark.slow
def test_a_smoothly_varying_order_keeps_its_end():
    V = space("interval", 2)
    stepper = Stepper(sorption(V, 0.5 + 0.01 * ufl.SpatialCoordinate(V.mesh)[0]), L1(2), 1)
    with pytest.raises(ValueError, match="up to one end"):
        stepper.extend(2)


@pytest.mark.parallel
def test_a_loop_may_change_factors_on_both_sides_of_dt():
    V = space("interval", 4)
    outside, weight, porosity = fem.Constant(V.mesh, 1.0), ones(V), ones(V)

    def equation(u, v):
        return (outside * weight * Dt(porosity * u) - 1) * v * dx

    stepper = Stepper(Problem(V, equation=equation, bcs=[]), L1(5), 5)
    stepper.advance()
    weight.x.array[:] = 2
    stepper.advance()
    porosity.x.array[:] = 2
    stepper.advance()
    outside.value = 0.5
    stepper.advance()
    if COMM.rank == 0:
        weight.x.array[:] = 3
    with pytest.raises(ValueError, match="a factor in front of Dt of a storage has changed"):
        stepper.advance()
    np.testing.assert_allclose(stepper.u.x.array, (1 + 0.5 + 0.5 + 1) / 2, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "error"), [(BDF(3, 80), 1e-5), (Adaptive(1e-5), 1e-5)])
def test_a_nonlinear_storage_keeps_its_history_beside_the_change(method, error):
    V = space("interval", 2)
    porosity = ones(V)

    def equation(u, v):
        return (Dt(porosity * u, 0.6) + Dt(u**2, 0.6) + porosity * u + u**2) * v * dx

    stepper = Stepper(Problem(V, equation=equation, bcs=[], initial=1), method, 1)
    advance(stepper, 1, porosity)
    u = stepper.u.x.array
    np.testing.assert_allclose(porosity.x.array * u + u**2, 2 * ml(-1, 0.6).real, rtol=error)


@pytest.mark.slow
def test_the_problem_of_a_refined_solution_follows_the_change():
    V = space("interval", 2)
    porosity = ones(V)
    refined = solve(decay(V, porosity), 1, refine=Refine(1e-3)).problem
    stepper = Stepper(refined, BDF(2, 80), 1)
    advance(stepper, 1, porosity)
    np.testing.assert_allclose(stepper.u.x.array * porosity.x.array[0], ml(-1, 0.6).real, rtol=1e-4)


def test_a_factor_under_an_order_above_one_must_not_change():
    V = space("interval", 4)
    density = ones(V)
    problem = Problem(V, equation=lambda u, v: (Dt(density * u, 1.5) - 1) * v * dx, bcs=[])
    stepper = Stepper(problem, BDF(2, 4), 1)
    stepper.advance()
    density.x.array[:] = 2
    with pytest.raises(ValueError, match="no order above 1"):
        stepper.advance()
    density.x.array[:] = 1
    assert stepper.advance() == 0.5

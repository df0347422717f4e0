"""Ctrl-C, or any error of the user's, comes out of PETSc's solvers as itself."""

import inspect
import itertools

import numpy as np
import pytest
from dolfinx import fem
from ufl import dx

from dolfrac import BDF, Eigen, fit, solve
from dolfrac.algebra.linear import LinearSolver

from support.problems import clamped, laplacian, space

pytestmark = pytest.mark.serial


def test_out_of_tao():
    V = space("interval")
    k = fem.Function(V)
    k.x.array[:] = 1

    def g(t):
        if np.ptp(k.x.array):
            raise KeyboardInterrupt
        return 1.0

    problem = clamped(V, operator=lambda u, v: laplacian(u, k * v), source=(g, 1))
    with pytest.raises(KeyboardInterrupt):
        fit(problem, [k], [[0.5]], [0.1, 1], [[0.05], [0.05]], weight=1e-3)
    assert (k.x.array == 1).all()


@pytest.mark.parametrize("solves_before", [0, 1, 4])
@pytest.mark.parametrize("solver", ["SNES", "SLEPc"])
def test_out_of_snes_and_slepc(monkeypatch, solver, solves_before):
    V = space("interval", 40)
    if solver == "SNES":
        operator = lambda u, v: laplacian(u, v) + u**3 * v * dx  # noqa: E731
        how = {"method": BDF(1, 5), "petsc_options": {"snes_max_it": 9}}
    else:
        operator, how = laplacian, {"method": Eigen(3)}
    problem, usual = clamped(V, operator=operator, source=1), LinearSolver.solve
    solves = itertools.count()

    def interrupted(*arguments):
        in_callback = any(frame.function == "recording" for frame in inspect.stack(0))
        if in_callback and next(solves) == solves_before:
            raise KeyboardInterrupt
        return usual(*arguments)

    monkeypatch.setattr(LinearSolver, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, 1, **how)

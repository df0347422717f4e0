"""The nonlinear equation of one time step, through SNES."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.choice import Options
from dolfrac.algebra.delegate import Delegate
from dolfrac.algebra.linear import LinearSolver, reason_name
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.options import PREFIX, options_set
from dolfrac.algebra.system import Nonlinear
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import reduce

# The size of the residual says little when steps are tiny, so only the update is tested.
_DEFAULTS: Options = {"snes_stol": 1e-10, "snes_rtol": 0.0, "snes_atol": 1e-150}


def newton(
    operator: Nonlinear,
    shift: float,
    mass: Matrix,
    b: Array,
    state: Array,
    solver: LinearSolver,
    options: Options,
) -> Array:
    """Solve N(u) + shift · M u = b for the free values of `state`, starting there. Collective."""
    free, state, jacobian, update = mass.rows, state.copy(), mass, np.zeros(mass.rows)

    def update_residual(snes: Any, x: Any, residual: Any) -> None:
        state[:free] = x.array_r
        residual.array_w[:] = operator.residual(state) + shift * (mass @ state[:free]) - b

    def linearise_at(snes: Any, x: Any, matrix: Any, _: Any) -> None:
        state[:free] = x.array_r

    def solve(residual: Array) -> Array:
        nonlocal jacobian, update
        try:
            jacobian = operator.jacobian(state).shifted(shift, mass)
        except ValueError as error:
            raise ConvergenceError(f"the Jacobian of the {error}") from error
        update = solver.solve(jacobian, residual)
        return update

    class Product:
        """The line search multiplies by the current Jacobian."""

        def mult(self, _: Any, x: Any, y: Any) -> None:
            jacobian.mat.mult(x, y)

    x, residual = mass.mat.createVecs()
    shell = PETSc.Mat().createPython(mass.mat.getSizes(), Product(), comm=mass.comm)
    snes = PETSc.SNES().create(mass.comm)
    try:
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(update_residual, residual)
        snes.setJacobian(linearise_at, shell)
        with options_set(_DEFAULTS | {k: v for k, v in options.items() if k.startswith("snes_")}):
            snes.setFromOptions()
        delegate = Delegate(snes.getKSP(), solve)
        x.array_w[:] = state[:free]
        snes.solve(None, x)
        reason = snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE:
            # A line search that creeps along makes small updates too, far from any root.
            full_step = np.sqrt(reduce(mass.comm, update @ update))
            if full_step > 100 * snes.getTolerances()[2] * x.norm():
                reason = PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH
        if reason <= 0 or delegate.error:
            raise ConvergenceError(
                f"Newton's method stopped with {reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {snes.getIterationNumber()} iterations; take more steps, or set snes_ "
                "options in petsc_options"
            ) from delegate.error
        return np.array(x.array_r)
    finally:
        for owned in (snes, shell, x, residual):
            owned.destroy()

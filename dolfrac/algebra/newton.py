"""The nonlinear equation of one time step, through SNES."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.ksp import reason_name
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.options import OWN_PREFIX, PREFIX, Options, options_set, warn_of_unused
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.algebra.shell_solver import ShellSolver
from dolfrac.algebra.system import Nonlinear
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import reduce

# The size of the residual says little when steps are tiny, so only the update is tested.
_DEFAULTS: Options = {"snes_stol": 1e-10, "snes_rtol": 0.0, "snes_atol": 1e-150}


class _Equation:
    """The callbacks of SNES. Its Jacobian is a shell, whose product the line search needs."""

    def __init__(
        self,
        operator: Nonlinear,
        shift: float,
        mass: Matrix,
        b: Array,
        state: Array,
        solver: ReusingSolver,
    ) -> None:
        self._operator, self._shift, self._mass, self._b = operator, shift, mass, b
        self._state, self._solver, self._jacobian = state.copy(), solver, mass
        self.update = np.zeros(mass.rows)

    def move_to(self, snes: Any, x: Any, *_: Any) -> None:
        self._state[: self._mass.rows] = x.array_r

    def residual(self, snes: Any, x: Any, residual: Any) -> None:
        self.move_to(snes, x)
        inertia = self._shift * (self._mass @ self._state[: self._mass.rows])
        residual.array_w[:] = self._operator.residual(self._state) + inertia - self._b

    def correct(self, residual: Array) -> Array:
        try:
            self._jacobian = self._operator.jacobian(self._state).shifted(self._shift, self._mass)
        except ValueError as error:
            raise ConvergenceError(f"the Jacobian of the {error}") from error
        self.update = self._solver.solve(self._jacobian, residual)
        return self.update

    def mult(self, shell: Any, x: Any, y: Any) -> None:
        self._jacobian.mat.mult(x, y)


def newton(
    operator: Nonlinear,
    shift: float,
    mass: Matrix,
    b: Array,
    state: Array,
    solver: ReusingSolver,
    options: Options,
) -> Array:
    """Solve N(u) + shift · M u = b for the free values of `state`, starting there. Collective."""
    equation = _Equation(operator, shift, mass, b, state, solver)
    x, residual = mass.mat.createVecs()
    shell = PETSc.Mat().createPython(mass.mat.getSizes(), equation, comm=mass.comm)
    snes = PETSc.SNES().create(mass.comm)
    try:
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(equation.residual, residual)
        snes.setJacobian(equation.move_to, shell)
        # The user's linear options belong to `solver`, to which this KSP only delegates.
        snes.getKSP().setOptionsPrefix(OWN_PREFIX)
        given = {name: value for name, value in options.items() if name.startswith("snes_")}
        x.array_w[:] = state[: mass.rows]
        with options_set(PREFIX, _DEFAULTS | given):
            try:
                snes.setFromOptions()
            except PETSc.Error as error:
                raise ConvergenceError(f"PETSc refused the options {given}") from error
            # A failure is reported below in any case, with its cause.
            snes.setErrorIfNotConverged(False)
            delegate = ShellSolver(snes.getKSP(), equation.correct, stops_on_nan=True)
            snes.solve(None, x)
            warn_of_unused(given)
        reason = snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE:
            # A line search that creeps along makes small updates too, far from any root.
            full_step = np.sqrt(reduce(mass.comm, equation.update @ equation.update))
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

"""Solving a step of one stage by PETSc's SNES, for a user who has given `snes_` options."""

from typing import Any

from petsc4py import PETSc

from dolfrac.algebra.callbacks import errors_of_callbacks, petsc_callback
from dolfrac.algebra.ksp import reason_name
from dolfrac.algebra.linear import LinearSolver, ShellSolver
from dolfrac.algebra.options import OWN_PREFIX, PREFIX, Options, options_set, warn_of_unused
from dolfrac.checks import Array
from dolfrac.compat import unlimited_newton_steps
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.step import Slopes, Step

# The size of the residual says little when steps are tiny, so only the update is tested.
_DEFAULTS: Options = {"snes_stol": 1e-10, "snes_rtol": 0.0, "snes_atol": 1e-150}


class _SnesCallbacks:
    """The callbacks of SNES. Its Jacobian is a shell, whose product the line search needs."""

    def __init__(self, step: Step, increments: Array, linear: LinearSolver) -> None:
        self._step = step
        self._increments = increments
        self._linear = linear
        self._jacobian = step.system.mass.free

    @petsc_callback
    def move_to(self, snes: Any, x: Any, *_: Any) -> None:
        self._increments = self._step.with_free(x.array_r[None])

    @petsc_callback
    def residual(self, snes: Any, x: Any, residual: Any) -> None:
        self.move_to(snes, x)
        residual.array_w[:] = self._step.residuals(self._increments)[0]

    def correct(self, residual: Array) -> Array:
        step = self._step
        slopes = Slopes.at(step.levels[0], step.start + self._increments[0])
        self._jacobian = slopes.matrix(step.shifts)
        return self._linear.solve(self._jacobian, residual)

    @petsc_callback
    def mult(self, shell: Any, x: Any, y: Any) -> None:
        self._jacobian.mat.mult(x, y)


def solve_by_snes(step: Step, start: Array, linear: LinearSolver, given: Options) -> Array:
    """The increments at which SNES stops, with the `given` options. Collective."""
    equation = _SnesCallbacks(step, start, linear)
    mass = step.system.mass.free
    x, residual = mass.mat.createVecs()
    shell = PETSc.Mat().createPython(mass.mat.getSizes(), equation, comm=mass.comm)
    snes = PETSc.SNES().create(mass.comm)
    try:
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(equation.residual, residual)
        snes.setJacobian(equation.move_to, shell)
        # The user's linear options belong to `linear`, to which this KSP only delegates.
        snes.getKSP().setOptionsPrefix(OWN_PREFIX)
        x.array_w[:] = start[0, : step.free]
        with options_set(PREFIX, _DEFAULTS | unlimited_newton_steps() | given):
            try:
                snes.setFromOptions()
            except PETSc.Error as error:
                raise ConvergenceError(f"PETSc refused the options {given}") from error
            # A failure is reported below in any case, with its cause.
            snes.setErrorIfNotConverged(False)
            delegate = ShellSolver(snes.getKSP(), equation.correct, stops_on_nan=True)
            with errors_of_callbacks():
                snes.solve(None, x)
            if delegate.error and not isinstance(delegate.error, ConvergenceError):
                raise delegate.error
            warn_of_unused(given)
        reason = snes.getConvergedReason()
        if reason <= 0 or delegate.error:
            raise ConvergenceError(
                f"Newton's method stopped with {reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {snes.getIterationNumber()} iterations; take more steps, or change the "
                "snes_ options in petsc_options"
            ) from delegate.error
        return step.with_free(x.array_r[None])
    finally:
        for owned in (snes, shell, x, residual):
            owned.destroy()

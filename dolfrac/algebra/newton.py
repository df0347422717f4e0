"""Newton's method with a line search, through SNES, for the equation of one fixed step.

It solves F(u) = N(u) + Σ c A u - b = 0 by u ← u - λ F'(u)⁻¹F(u), where the chord method has given
up or the user has named `snes_` options.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.callbacks import errors_of_callbacks, petsc_callback
from dolfrac.algebra.chord import MassTerms, operator_jacobian
from dolfrac.algebra.ksp import reason_name
from dolfrac.algebra.linear import ShellSolver
from dolfrac.algebra.options import OWN_PREFIX, PREFIX, Options, options_set, warn_of_unused
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.algebra.system import NonlinearTerm
from dolfrac.checks import Array
from dolfrac.compat import unlimited_newton_steps
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import reduce

# The size of the residual says little when steps are tiny, so only the update is tested.
_DEFAULTS: Options = {"snes_stol": 1e-10, "snes_rtol": 0.0, "snes_atol": 1e-150}
_DEFAULTS |= unlimited_newton_steps()
# The update of SNES says nothing of a field in small units. Each field's own update must fall to
# this fraction of it, or stop shrinking.
_FIELD_UPDATE = 1e-9
# Newton's method converges quadratically by then, so more iterations than this mean a failure.
_MOST_POLISHING = 20
# At a root, the full Newton step is no longer than this many times the tolerance on the update.
_FULL_STEP_MARGIN = 100


class _SnesCallbacks:
    """The callbacks of SNES. Its Jacobian is a shell, whose product the line search needs."""

    def __init__(
        self,
        operator: NonlinearTerm,
        mass_terms: MassTerms,
        b: Array,
        state: Array,
        solver: ReusingSolver,
    ) -> None:
        self._operator = operator
        self._mass_terms = mass_terms
        self._b = b
        self._state = state.copy()
        self._solver = solver
        self._jacobian = mass_terms[0][1]
        self._free = self._state[: len(b)]
        self.update = np.zeros(len(b))

    @petsc_callback
    def move_to(self, snes: Any, x: Any, *_: Any) -> None:
        self._free[:] = x.array_r

    @petsc_callback
    def residual(self, snes: Any, x: Any, residual: Any) -> None:
        self.move_to(snes, x)
        residual.array_w[:] = self._residual()

    def _residual(self) -> Array:
        mass_terms = sum(shift * (matrix @ self._free) for shift, matrix in self._mass_terms)
        return self._operator.residual(self._state) + mass_terms - self._b

    def correct(self, residual: Array) -> Array:
        self._jacobian = operator_jacobian(self._operator, self._state).plus(self._mass_terms)
        self.update = self._solver.solve(self._jacobian, residual)
        return self.update

    @petsc_callback
    def mult(self, shell: Any, x: Any, y: Any) -> None:
        self._jacobian.mat.mult(x, y)

    def polished(self, x: Array) -> Array:
        """What more full steps make of x, where some field has not converged with the others."""
        layout = self._solver.layout
        before = np.inf
        self._free[:] = x
        for _ in range(_MOST_POLISHING):
            squares = [layout.fields @ self.update**2, layout.fields @ self._free**2]
            update, size = np.sqrt(reduce(layout.comm, squares))
            if ((update <= _FIELD_UPDATE * size) | (update >= before)).all():
                return self._free.copy()
            before = update
            self._free -= self.correct(self._residual())
        raise ConvergenceError("Newton's method did not converge in every field; take more steps")


def newton(
    operator: NonlinearTerm,
    mass_terms: MassTerms,
    b: Array,
    state: Array,
    solver: ReusingSolver,
    options: Options,
) -> Array:
    """Solve N(u) + Σ c A u = b for the free values of `state`, starting there. Collective."""
    equation = _SnesCallbacks(operator, mass_terms, b, state, solver)
    mass = mass_terms[0][1]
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
            with errors_of_callbacks():
                snes.solve(None, x)
            if delegate.error and not isinstance(delegate.error, ConvergenceError):
                raise delegate.error
            warn_of_unused(given)
        reason = snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE:
            # A line search that creeps along makes small updates too, far from any root.
            full_step = np.sqrt(reduce(mass.comm, equation.update @ equation.update))
            if full_step > _FULL_STEP_MARGIN * snes.getTolerances()[2] * x.norm():
                reason = PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH
        if reason <= 0 or delegate.error:
            raise ConvergenceError(
                f"Newton's method stopped with {reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {snes.getIterationNumber()} iterations; take more steps, or set snes_ "
                "options in petsc_options"
            ) from delegate.error
        several = len(solver.layout.fields) > 1
        return equation.polished(x.array_r) if several else np.array(x.array_r)
    finally:
        for owned in (snes, shell, x, residual):
            owned.destroy()

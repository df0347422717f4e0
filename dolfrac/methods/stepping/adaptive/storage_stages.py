"""Solving the stages of a step with storages: by the chord method where it can be trusted.

Factors with too steep a slope at some node hardly move it, and so the iteration seems to have
converged. So what is left of the residual is measured against the storages, and the slopes are
compared with those of the factors. Where no one set of factors serves, Newton's method takes over.
"""

import contextlib

import numpy as np

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.options import Options
from dolfrac.algebra.storage_newton import storage_jacobian
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.adaptive.equations import StageEquations
from dolfrac.methods.stepping.adaptive.stage_newton import ROUGHEST, stage_newton
from dolfrac.methods.stepping.adaptive.stages import (
    ErrorWeights,
    StageSolver,
    as_failure_of_the_step,
)
from dolfrac.parallel import anywhere, reduce

# The chord method converges at a node while its diagonal is within this factor of the factored one.
_SPREAD = 1.9
# No storage is asked for less than the inverse of this, which is its rounding.
_MOST_STRICTNESS = 1e13


class StorageStageSolver(StageSolver):
    """The solver for a system with storages. Collective."""

    def __init__(self, system: System, options: Options) -> None:
        super().__init__(system, options)
        self._options = options
        self._by_newton = False
        """Whether the last step needed Newton's method. Then its companion does too."""

    @as_failure_of_the_step()
    def solve(self, step: StageEquations, guess: Array, error_weights: ErrorWeights) -> Array:
        """The increments of a step. The chord method gets old factors, and then new ones."""
        for is_new in (True,) if self._by_newton or self.linearisation is None else (False, True):
            if is_new:
                self._linearise(step, guess)
                if not all(self._has_slopes_of(step, guess, stage) for stage in (-1, 0)):
                    break
            try:
                guess = super().solve(step, guess, error_weights)
            except ConvergenceError:
                break
            if not self._conserves(step, guess, error_weights):
                break
            if self._has_slopes_of(step, guess, stage=-1):
                self._by_newton = False
                return guess
        self._by_newton = True
        increments = self._newton(step, guess, error_weights)
        # The estimate of the error needs the factors at the solution.
        self._linearise(step, increments)
        return increments

    @as_failure_of_the_step()
    def solve_nearby(
        self, step: StageEquations, guess: Array, error_weights: ErrorWeights
    ) -> Array:
        """The same for a companion of the step just solved."""
        if not self._by_newton:
            with contextlib.suppress(ConvergenceError):
                guess = self._iterate(step, guess, error_weights, stale=False, nearby=True)
                if self._conserves(step, guess, error_weights):
                    return guess
        with contextlib.suppress(ConvergenceError):
            return self._newton(step, guess, error_weights)
        # The solution may have filled a storage that the companion has yet to fill.
        at_rest = guess.copy()
        at_rest[:, : step.free] = (step.previous - step.start)[: step.free]
        return self._newton(step, at_rest, error_weights)

    def _conserves(self, step: StageEquations, increments: Array, weights: ErrorWeights) -> bool:
        """Whether one more sweep would change each storage by less than the tolerance of u."""
        assert self._factored is not None
        residual = step.last_residual(increments)
        if anywhere(self._comm, not np.isfinite(residual).all()):
            return False
        [correction] = self._precondition(residual[None])
        shifts = np.abs(step.shifts[self._system.linear_terms :])
        slopes = self._factored.terms[self._system.linear_terms :]
        change = shifts @ np.abs([S @ correction for S in slopes])
        factors = np.abs([S.factor for S in step.levels[len(increments) - 1].storages])
        stored = (shifts * factors) @ np.abs(step.amounts(increments)).max(axis=1)
        u = (step.start + increments)[:, : step.free]
        in_tolerances = ((weights(increments, 0) * u) ** 2).sum(axis=0)
        sums = self._system.layout.fields @ np.transpose([change, stored, in_tolerances])
        changes, sizes, squares = reduce(self._comm, sums).T
        strictness = np.maximum(np.sqrt(squares), 1 / ROUGHEST)
        return bool((changes * np.minimum(strictness, _MOST_STRICTNESS) <= sizes).all())

    def _has_slopes_of(self, step: StageEquations, increments: Array, stage: int) -> bool:
        """Whether the slopes at a stage leave the factored diagonal about as it is."""
        assert self._factored is not None
        factored = self._factored
        linear = self._system.linear_terms
        state = step.start + increments[stage]
        storages = step.levels[: len(increments)][stage].storages
        slopes = [S.factor * storage_jacobian(S, state).diagonal for S in storages]
        factored_slopes = [S.diagonal for S in factored.terms[linear:]]
        rest = factored.operator_sizes + np.abs(step.shifts[:linear]) @ factored.term_sizes[:linear]
        old, new = (rest + np.abs(step.shifts[linear:] @ x) for x in (factored_slopes, slopes))
        differs = np.maximum(old, new) > _SPREAD * np.minimum(old, new)
        return not anywhere(self._comm, differs.any())

    def _newton(self, step: StageEquations, guess: Array, error_weights: ErrorWeights) -> Array:
        layout = self._system.layout
        solvers = [LinearSolver(layout, self._options, self.linear.rtol, len(guess)) for _ in guess]
        try:
            return stage_newton(step, guess, error_weights, solvers)
        finally:
            for solver in solvers:
                self.linear.solves += solver.solves
                self.linear.factorisations += solver.factorisations
                solver.release()

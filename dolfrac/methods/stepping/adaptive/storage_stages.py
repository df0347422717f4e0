"""Solving the stages of a step with storages: by the chord method where it can be trusted.

Factors with too steep a slope at some node hardly move it, and so the iteration seems to have
converged. The slopes are therefore measured after the chord method. Where they change too much
within the step for any one set of factors, Newton's method takes over.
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
from dolfrac.methods.stepping.adaptive.stage_newton import stage_newton
from dolfrac.methods.stepping.adaptive.stages import (
    ErrorWeights,
    StageSolver,
    as_failure_of_the_step,
)
from dolfrac.parallel import anywhere

# The chord method converges at a node while its diagonal is within this factor of the factored one.
_SPREAD = 1.9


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
                return self._iterate(step, guess, error_weights, stale=False, nearby=True)
        return self._newton(step, guess, error_weights)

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

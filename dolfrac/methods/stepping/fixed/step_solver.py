"""Solving the steps of `L1` and `BDF`. They have no tolerance, so they are solved to rounding.

A linear step whose matrix is factorised takes one solve. Any other goes to the nonlinear solver,
with a polynomial extrapolation of the last states for a guess.
"""

import functools
import math
from typing import Any

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.convergence import Accuracy
from dolfrac.methods.stepping.preconditioners import SharedFactors
from dolfrac.methods.stepping.snes import solve_by_snes
from dolfrac.methods.stepping.solver import STORAGE_ADVICE, NoSolutionError, StepSolver
from dolfrac.methods.stepping.step import Step
from dolfrac.scalar.schemes.scheme import Grid

# The errors of the steps add up, and restarts are promised to 1e-12.
_AIM = 1e-14
# Steps that are taken again only to be differentiated need fewer digits.
_AIM_OF_DERIVATIVES = 1e-11
# Where a law has a cusp, corrections stall above that. Up to this relative error they will do.
_RTOL = 1e-9
# How many solves one factorisation serves while the matrix keeps changing.
_SOLVES_WHILE_CHANGING = 300
# A front takes several pseudo-steps for each cell. This many mean that u drifts away.
_MOST_PSEUDO_STEPS = 5000

# More states would amplify their rounding beyond what the higher degree gains.
_STATES = 8
# The degree is chosen again after this many steps, since the choice costs as much as a guess.
_REVIEW = 4
# About this many of the unknowns are enough for that choice.
_SAMPLES = 256
# Beyond this size a growing solution is not extrapolated, since that could leave the floats.
_NEAR_OVERFLOW = 1e200


class FixedStepSolver(StepSolver):
    """Solves the steps on a grid in turn. All calls are collective."""

    def __init__(self, system: System, grid: Grid, options: Options, retraces: bool) -> None:
        one_matrix = grid.uniform and system.constant_operator
        expected = grid.steps if one_matrix else min(5 * grid.steps, _SOLVES_WHILE_CHANGING)
        super().__init__(system, options, _MOST_PSEUDO_STEPS, expected, lasting=one_matrix)
        norms = self._norms
        self._accuracy = Accuracy(
            lambda values: norms(values)[0] + norms.floor,
            _RTOL,
            _AIM,
            (_AIM_OF_DERIVATIVES if retraces else _AIM) / _RTOL,
            to_rounding=True,
        )
        self._snes_options = {k: v for k, v in options.items() if k.startswith("snes_")}
        self._predictor: Predictor | None = None
        self._predicted_step = 0
        self._last_terms: Any = None
        """What made the matrix of the last linear step."""

    def next_values(self, step: Step, number: int, previous: Array) -> Array:
        """The solution of the step with this number, given the free values of the one before."""
        is_direct = self.linear.ksp is not None and self.linear.ksp.direct
        factors = self.factors
        if self._system.linear:
            [now] = step.levels
            terms = now.operator, now.matrices, step.shifts.tolist()
            is_repeated, self._last_terms = terms == self._last_terms, terms
            if factors and is_repeated and factors.has_matrix_of(step):
                guess = previous if is_direct else self._predicted(number, previous)
                return self._solve_linear(step, factors, guess)
            if is_repeated or not (is_direct and factors and factors.serve(step)):
                guess = self._predicted(number, previous)
                factors = self.linearise(step, step.with_free(guess[None]))
                return self._solve_linear(step, factors, guess)
        at_rest = step.with_free(previous[None])
        try:
            if self._snes_options and not self._system.linear:
                self.linearise(step, at_rest)
                found = solve_by_snes(step, at_rest, self.linear, self._snes_options)
                return self.solve_by_newton(step, found, self._accuracy).increments
            guess = step.with_free(self._predicted(number, previous)[None])
            return self.solve(step, guess, at_rest, self._accuracy).increments
        except NoSolutionError as error:
            advice = STORAGE_ADVICE if step.stored_at_start else "Take more steps"
            raise ConvergenceError(f"{error}. {advice}") from error

    def _solve_linear(self, step: Step, factors: SharedFactors, guess: Array) -> Array:
        """The solution of a linear step that has the matrix of these factors."""
        with self.linear.loosened(max(_AIM, float(self._options.get("ksp_rtol", 0)))):
            values = self.linear.solve(factors.matrix, step.right_side(), guess)
        return step.with_free(values[None])

    def _predicted(self, number: int, previous: Array) -> Array:
        """A guess of the free values. It starts afresh after a step that needed none."""
        if self._predictor is None or self._predicted_step != number - 1:
            self._predictor = Predictor(len(previous))
        self._predicted_step = number
        return self._predictor.after(previous)


@functools.cache
def _differences(place: int) -> tuple[Array, Array]:
    """Weights on a ring of states whose newest is at `place`, with a row for each order p.

    The first give the backward difference of order p. The second add those up, which extrapolates
    with the degree p.
    """
    ages = ((place - np.arange(_STATES)) % _STATES).tolist()
    table = np.array([[(-1.0) ** age * math.comb(p, age) for age in ages] for p in range(_STATES)])
    return table, table.cumsum(axis=0)


class Predictor:
    """Extrapolates with the degree that would have done best at the last step. Not collective."""

    def __init__(self, size: int) -> None:
        self._ring = np.zeros((_STATES, size))
        self._count = 0
        self._degree = 0
        self._sample = self._ring[:, :: size // _SAMPLES + 1]

    def after(self, state: Array) -> Array:
        """Record a state, and guess the next."""
        place = self._count % _STATES
        self._count = self._count + 1
        self._ring[place] = state
        if self._count % _REVIEW == 0:
            with np.errstate(all="ignore"):
                differences = _differences(place)[0][1 : self._count] @ self._sample
                # The difference of order p + 1 is the error that degree p has just made.
                errors = np.abs(differences).sum(axis=1)
            self._degree = int(errors.argmin()) if errors.max() < _NEAR_OVERFLOW else 0
        return _differences(place)[1][self._degree] @ self._ring

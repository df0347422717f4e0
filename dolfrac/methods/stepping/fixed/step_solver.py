"""Solving the equation of one fixed step, N(u) + Σ c A u = b, by the cheapest means that works.

1. If the matrix is that of the last step, its factors solve it.
2. Otherwise the chord method corrects a polynomial extrapolation of the last states.
3. Where that gives up, Newton's method or a preconditioned Krylov method takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.chord import MassTerms, StepEquation
from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.newton import newton
from dolfrac.algebra.options import Options
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.algebra.storage_newton import Accuracy, StorageEquation, StorageNewton
from dolfrac.algebra.system import NonlinearTerm, System
from dolfrac.checks import Array
from dolfrac.scalar.schemes.scheme import Grid

# Errors of an iterative solver add up over the steps, and restarts are promised to 1e-12.
_LINEAR_RTOL = 1e-14
# Newton's next iteration corrects the error of a solve, so half of the digits will do.
_NEWTON_LINEAR_RTOL = 1e-7
# A storage is conserved to a few roundings in each step.
_STORAGE_ACCURACY = Accuracy(residual=1e-14, update=1e-9)
# How many solves one factorisation serves while the matrix keeps changing.
_SOLVES_WHILE_CHANGING = 300

# More states would amplify their rounding beyond what the higher degree gains.
_STATES = 8
# The degree is chosen again after this many steps, since the choice costs as much as a guess.
_REVIEW = 4
# About this many of the unknowns are enough for that choice.
_SAMPLES = 256
# Beyond this size a growing solution is not extrapolated, since that could leave the floats.
_NEAR_OVERFLOW = 1e200

# Row p gives the backward difference of order p, from the newest state to the oldest.
_DIFFERENCES = np.array(
    [[(-1) ** age * math.comb(p, age) for age in range(_STATES)] for p in range(_STATES)], float
)
# The polynomial of degree p adds up the differences to that order. The states lie in a ring, so
# these tables have a copy for each place of the newest.
_AGES = (np.arange(_STATES)[:, None] - np.arange(_STATES)) % _STATES
_DIFFERENCE_BY_PLACE = [_DIFFERENCES[:, ages].copy() for ages in _AGES]
_POLYNOMIAL_BY_PLACE = [table.cumsum(axis=0) for table in _DIFFERENCE_BY_PLACE]


class StepSolver:
    """Solves the steps of one run in turn. All calls are collective."""

    def __init__(self, system: System, grid: Grid, options: Options) -> None:
        one_matrix = grid.uniform and system.constant_operator
        rtol = _LINEAR_RTOL if system.linear else _NEWTON_LINEAR_RTOL
        self.linear = ReusingSolver(
            system.layout,
            options,
            rtol=max(rtol, float(options.get("ksp_rtol", 0))),
            expected=grid.steps if one_matrix else min(5 * grid.steps, _SOLVES_WHILE_CHANGING),
            lasting=one_matrix,
        )
        self._options = options
        self._mass = system.mass.free
        self._storage_newton = StorageNewton(self.linear, _STORAGE_ACCURACY)
        self._newton_asked_for = any(name.startswith("snes_") for name in options)
        # A multiple of the mass matrix in each step's matrix keeps that regular.
        self._regular = system.mass_multiples is not None
        self._last_terms: tuple[Matrix, MassTerms] | None = None
        """K and the mass terms of the last step, if that was linear."""
        self._matrix: Matrix | None = None
        """Their sum, if it has been needed."""
        self._predictor: Predictor | None = None
        self._predicted_step = 0

    def solve(
        self,
        step: int,
        operator: SplitMatrix | NonlinearTerm,
        mass_terms: MassTerms,
        b: Array,
        previous: Array,
        boundary: Array,
    ) -> Array:
        """The free values of the step with this number, given those of the `previous` one.

        For a linear operator, `b` holds the effect of the Dirichlet values `boundary` already.
        """
        stiffness = operator.free if isinstance(operator, SplitMatrix) else None
        terms = None if stiffness is None else (stiffness, mass_terms)
        changed = terms is None or terms != self._last_terms
        self._last_terms = terms
        if not changed and self._matrix is not None and self.linear.direct:
            return self.linear.solve(self._matrix, b, previous)

        def state(x: Array) -> Array:
            return np.concatenate([x, boundary])

        def jacobian(x: Array) -> Matrix:
            return operator.jacobian(state(x)).plus(mass_terms)

        def residual(x: Array) -> Array:
            total = operator.residual(state(x)) if stiffness is None else stiffness @ x
            for shift, matrix in mass_terms:
                total += shift * (matrix @ x)
            total -= b
            return total

        if not self._regular:
            self.linear.require_regular(jacobian(previous))
            self._regular = True
        guess = self._predict(step, previous)
        if changed:
            self._matrix = None
            if not self._newton_asked_for:
                x = self.linear.solve_near(StepEquation(residual, b), jacobian, guess)
                if x is not None:
                    return x
        if stiffness is None:
            return newton(operator, mass_terms, b, state(previous), self.linear, self._options)
        self._matrix = self._matrix or jacobian(previous)
        return self.linear.solve(self._matrix, b, guess)

    def solve_with_storage(
        self, step: int, equation: StorageEquation, previous: Array
    ) -> tuple[Array, list[Array]]:
        """The same for an equation with storages, and what each of those then holds."""
        if not self._regular:
            self.linear.require_regular(equation.jacobian(previous))
            self._regular = True
        guess = self._predict(step, previous)
        if self._newton_asked_for:
            # All terms are in the operator, but SNES takes the layout of its vectors from these.
            no_mass_terms = [(0.0, self._mass)]
            whole, start = _WholeEquation(equation), equation.state(previous)
            root = newton(whole, no_mass_terms, 0 * previous, start, self.linear, self._options)
            return root, equation.amounts(root)
        step_equation = StepEquation(equation.residual, equation.b)
        x = self.linear.solve_near(step_equation, equation.jacobian, guess)
        # Old factors hide the residual wherever the slope of the storage has since fallen.
        if x is not None:
            amounts = equation.amounts(x)
            if self._storage_newton.is_root(equation, x, amounts):
                return x, amounts
        root = self._storage_newton.solve(equation, previous if x is None else x, previous)
        return root, equation.amounts(root)

    def _predict(self, step: int, previous: Array) -> Array:
        """A guess of the free values. After a step that needed none, it starts afresh."""
        if self._predictor is None or self._predicted_step != step - 1:
            self._predictor = Predictor(len(previous))
        self._predicted_step = step
        return self._predictor.after(previous)


class _WholeEquation(NamedTuple):
    """An equation with a storage, as a `NonlinearTerm`."""

    equation: StorageEquation

    def residual(self, state: Array) -> Array:
        return self.equation.residual(state[: len(self.equation.b)])

    def jacobian(self, state: Array) -> Matrix:
        return self.equation.jacobian(state[: len(self.equation.b)])


class Predictor:
    """Takes the degree that would have done best at the last step. Not collective."""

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
                differences = _DIFFERENCE_BY_PLACE[place][1 : self._count] @ self._sample
                # The difference of order p + 1 is the error that degree p has just made.
                errors = np.abs(differences).sum(axis=1)
            self._degree = int(errors.argmin()) if errors.max() < _NEAR_OVERFLOW else 0
        return _POLYNOMIAL_BY_PLACE[place][self._degree] @ self._ring

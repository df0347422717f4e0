"""Factors that serve for later matrices too, and the one rule for making new ones.

Old factors serve while the matrix has changed by little more than a common factor, and until the
solves that new ones would have saved would have paid for those.
"""

import contextlib

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.linear import SINGULAR, LinearSolver
from dolfrac.algebra.matrix import Matrix
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import largest, reduce

# New factors, or a new multigrid hierarchy, cost about as much as applying them this often.
_SETUP_COST = 60
# The chord method converges quickly while the ratios of the new matrix to the old, for all modes,
# lie within this factor of each other.
_SPREAD = 1.9


class ReusingSolver(LinearSolver):
    """A linear solver that keeps its factors as a preconditioner. Calls are collective."""

    wasted = 0.0
    """The applications of the present factors that new ones would have saved."""
    refuses_singular = False
    """Whether a matrix that only rounding makes regular is a `ConvergenceError`."""
    _matrix: Matrix | None = None
    _factorised_diagonal: Array | float = np.nan
    _fewest_iterations = 1

    @property
    def iterations(self) -> int:
        """How often the last solve has applied the factors."""
        return 1 if self.ksp is None else max(self.ksp.iterations, 1)

    def serves(self, least: float, most: float) -> bool:
        """Whether to keep the factors, if a new matrix is from `least` to `most` times theirs."""
        return self.wasted <= _SETUP_COST and most / _SPREAD <= least

    def serves_ratios(self, ratios: Array) -> bool:
        """Whether to keep the factors, for some ratios on each rank of a new matrix to theirs."""
        extremes = np.nan_to_num([-ratios.min(initial=np.inf), ratios.max(initial=0.0)], nan=np.inf)
        negated_least, most = reduce(self.layout.comm, extremes, MPI.MAX).tolist()
        return self.serves(-negated_least, most)

    def renew(self) -> None:
        """Let the next solve factorise its matrix, and scale its fields anew."""
        self.release()
        self.reset_scaling()
        self.wasted = 0.0

    def require_regular(self, matrix: Matrix) -> None:
        """Refuse a singular matrix, and keep the factors of a regular one for its solves."""
        self._matrix = matrix
        super().require_regular(matrix)

    def solve(self, matrix: Matrix, b: Array, guess: Array | None = None) -> Array:
        """A⁻¹b. While the factors of an earlier matrix serve, they precondition a Krylov method."""
        if self.ksp is not None and matrix is not self._matrix:
            old, new = self._factorised_diagonal, matrix.diagonal
            with np.errstate(all="ignore"):
                if not self.serves_ratios(np.append(np.where(new == old, 1.0, new / old), 1.0)):
                    self.renew()
        self._matrix = matrix
        return super().solve(matrix, b, guess)

    def _solve(self, matrix: Matrix, b: Array, guess: Array | None) -> Array:
        ksp = self.ksp
        if ksp is not None and ksp.matrix is matrix:
            return super()._solve(matrix, b, guess)
        if ksp is not None:
            with contextlib.suppress(ConvergenceError):
                if self.wasted <= _SETUP_COST:
                    x = ksp.solve_other(matrix, b, guess, self._fewest_iterations + _SETUP_COST)
                    self.solves += 1
                    self._fewest_iterations = min(self._fewest_iterations, self.iterations)
                    self.wasted += self.iterations - self._fewest_iterations
                    return x
            self.wasted = 0.0
        return self._with_new_factors(matrix, b, guess)

    def _with_new_factors(self, matrix: Matrix, b: Array, guess: Array | None) -> Array:
        x = super()._solve(matrix, b, guess)
        self._fewest_iterations = self.iterations
        # With several fields, `matrix` is a scaled copy.
        self._factorised_diagonal = (self._matrix or matrix).diagonal
        if self.refuses_singular:
            comm = self.layout.comm
            if not largest(comm, x) <= SINGULAR * largest(comm, b / matrix.row_sizes):
                self.renew()
                raise ConvergenceError("the Jacobian is singular")
        return x

"""Distributed residuals as short vectors, for an optimiser that runs on one rank."""

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.inverse.misfit import Misfit
from dolfrac.parallel import require_memory

# What is left of a vector outside the basis is rounding below this fraction of it.
_ROUNDING = 1e-13
# Residuals depend smoothly on a few numbers, so a fit needs far fewer directions than this.
_LENGTH = 2000


class GrowingBasis:
    """Gives each vector its coordinates in an orthonormal basis that grows to hold it. Collective.

    All sums and inner products of the vectors are those of their coordinates.
    """

    def __init__(self, misfit: Misfit) -> None:
        self._misfit = misfit
        self._basis = np.empty((0, len(misfit.data)))

    def __call__(self, vector: Array) -> Array:
        """The coordinates of a vector, on every rank. Without whole fields they are its entries."""
        misfit, rank = self._misfit, len(self._basis)
        if not misfit.fields:
            return vector
        if rank == _LENGTH:
            raise ConvergenceError(f"fit has not converged in {rank} solves; start closer")
        coordinates, left = np.zeros(_LENGTH), vector
        for _ in range(2):
            along = misfit.inner(self._basis, left)
            coordinates[:rank] += along
            left = left - along @ self._basis
        if (size := misfit.norm(left)) > _ROUNDING * np.linalg.norm(coordinates):
            what, advice = "a basis of the residuals", "fit fewer times, or use more nodes"
            require_memory(misfit.comm, self._basis.nbytes + left.nbytes, what, advice)
            coordinates[rank] = size
            self._basis = np.vstack([self._basis, left / size])
        return coordinates

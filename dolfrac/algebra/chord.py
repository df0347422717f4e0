"""The chord method (modified Newton) with Anderson's acceleration, for all stepping methods.

With factors of a matrix P near the Jacobian F', a sweep gives the correction dₖ = -P⁻¹F(xₖ) and the
plain iterate yₖ = xₖ + dₖ. Anderson's method goes on from a combination of the last few of those:

    xₖ₊₁ = Σᵢ γᵢ yᵢ,    where γ minimises ‖Σᵢ γᵢ dᵢ‖ subject to Σᵢ γᵢ = 1.
"""

from mpi4py import MPI

import numpy as np

from dolfrac.checks import Array
from dolfrac.parallel import reduce

# Tikhonov damping of that least squares problem. It keeps nearly parallel corrections from giving
# large coefficients, which would amplify the rounding of the iterates.
_DAMPING = 1e-12


class ChordIteration:
    """The iterates of the chord method. Each is mixed with up to `depth` earlier ones."""

    def __init__(self, comm: MPI.Intracomm, depth: int) -> None:
        self._comm = comm
        self._depth = depth
        self._corrections: list[Array] = []
        self._iterates: list[Array] = []

    def restart(self) -> None:
        """Forget the earlier sweeps, as when the preconditioner has changed."""
        self._corrections = []
        self._iterates = []

    def correct(self, x: Array, correction: Array) -> Array:
        """Record a sweep, and return its plain iterate y."""
        self._corrections = [*self._corrections[-self._depth :], correction]
        self._iterates = [*self._iterates[-self._depth :], x + correction]
        return self._iterates[-1]

    def acceleration(self, weights: Array | None = None) -> Array | float:
        """What Anderson's method adds to the last y. `weights` scale its norm. Collective."""
        *earlier, last = self._iterates
        if not earlier:
            return 0.0
        rows = np.array(self._corrections)
        if weights is not None:
            rows *= weights
        rows = rows.reshape(len(rows), -1)
        # For a few long rows, this is several times faster than the symmetric product.
        gram = reduce(self._comm, [rows @ row for row in rows])
        squares = gram.diagonal()
        if not all(0 < square < np.inf for square in squares.tolist()):
            return 0.0
        scales = squares**-0.5
        cosines = gram * scales * scales[:, None] + _DAMPING * np.eye(len(rows))
        gammas = scales * np.linalg.solve(cosines, scales / scales[-1])
        gammas = (gammas[:-1] / gammas.sum()).tolist()
        changes = [gamma * (y - last) for gamma, y in zip(gammas, earlier, strict=True)]
        return sum(changes[1:], changes[0])

"""Fields that are known only up to a constant, as a pressure is between closed walls.

With the constant z of such a field, A z = 0 and zᵀA = 0 for every matrix. The system then stands
for the one with a Lagrange multiplier λ, where wᵀx = ∫ x / ∫ 1 is the mean of the field:

    A x + λ w = b,    wᵀx = 0.

So λ = zᵀb. That must vanish, but for the error with which the mesh holds the data.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.matrix import Matrix, random_rows
from dolfrac.checks import Array
from dolfrac.parallel import reduce

# A sum of terms that cancel keeps no more than this fraction of their size.
_CANCELLED = 1e-11
# With n unknowns along a line, interpolated data may miss their balance by this over n².
_INTERPOLATION = 0.1


class Gauge(NamedTuple):
    """The fields that are given the mean zero. Vectors have free entries. Calls are collective."""

    comm: MPI.Intracomm
    fields: list[int]
    constants: Array
    """A row z for each of the fields."""
    weights: Array
    """A row w for each of the fields."""
    slack: float
    """The fraction of the data that λ may take up."""

    @classmethod
    def of(cls, mass: Matrix, fields: list[int], constants: Array, dim: int) -> "Gauge":
        """The gauge of the fields with these numbers and constants, on a mesh of a dimension."""
        integrals = np.array([mass @ z for z in constants])
        volumes, counts = reduce(
            mass.comm, [(integrals * constants).sum(1), (constants != 0).sum(1)]
        )
        slack = _INTERPOLATION / float(counts.max()) ** (2 / dim)
        return cls(mass.comm, fields, constants, integrals / volumes[:, None], slack)

    def means(self, x: Array) -> Array:
        """The vector that has the mean of x in each of the fields, and is zero elsewhere."""
        return reduce(self.comm, self.weights @ x) @ self.constants

    def centred(self, x: Array) -> Array:
        """The vector x less its means."""
        return x - self.means(x)

    def balanced(self, b: Array) -> Array:
        """The load b - λw, for which there is a solution."""
        return b - reduce(self.comm, self.constants @ b) @ self.weights

    def pinned(self, matrix: Matrix) -> Matrix:
        """A regular matrix that gives a solution for each balanced load.

        One diagonal entry of each field is larger, and the solution vanishes there.
        """
        pins = np.zeros(matrix.rows)
        for z in self.constants:
            if (
                self.comm.allreduce(self.comm.rank if z.any() else np.inf, MPI.MIN)
                == self.comm.rank
            ):
                pins[np.abs(z).argmax()] = 1
        return matrix.plus_diagonal(pins * np.copysign(matrix.row_sizes, matrix.diagonal))

    def sums(self, loads: Array) -> Array:
        """For each of some loads and each field, zᵀb and the sum of its terms' moduli."""
        return reduce(self.comm, [loads @ self.constants.T, abs(loads) @ abs(self.constants.T)])

    def require_compatible(
        self, times: Array, net: Array, gross: Array, terms: Callable[[], Array]
    ) -> None:
        """Refuse data whose `net` sum is more than their `gross` sum explains, by time and field.

        `terms` gives the size of what has cancelled in single entries.
        """
        is_off = np.abs(net) > self.slack * gross
        if is_off.any():
            is_off &= np.abs(net) > _CANCELLED * terms()
        for row, column in np.argwhere(is_off):
            raise ValueError(
                f"the data are not compatible at t = {times[row]:g}: field {self.fields[column]} "
                "is known only up to a constant, so its sources and the flux through the walls "
                f"must add up to zero, and they add up to {abs(net[row, column]):.3g}; balance "
                "them, leave a boundary open from the start, or refine a mesh that cannot hold them"
            )


def annihilates(A: Matrix, fields: Array, z: Array) -> bool:
    """Whether A z = 0 and zᵀA = 0 to rounding, in each of the `fields`. Collective."""
    noise = z * random_rows(A.comm.rank, len(z))[0]
    for product in A.__matmul__, A.transposed_product:
        images = np.abs([product(z), product(noise)])
        local = [images[:, field].max(axis=1, initial=0.0) for field in fields]
        left, sizes = reduce(A.comm, local, MPI.MAX).T
        if not (left <= _CANCELLED * sizes).all():
            return False
    return True

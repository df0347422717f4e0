"""The norms in which `Adaptive` measures errors."""

import numpy as np

from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.scalar.floats import row_norms

# Below this size floats lose their digits, so no relative error is asked for.
_UNDERFLOW = 1e-280


class FieldNorms:
    """The L2 norm of each field, with the diagonal of the mass matrix. Calls are collective.

    `floor` is atol/rtol, the norm below which errors count absolutely.
    """

    def __init__(self, system: System, floor: float) -> None:
        self.floor = floor + _UNDERFLOW
        self.comm = system.layout.comm
        self._fields = system.layout.fields
        self._roots = np.sqrt(system.mass.free.diagonal)

    def __call__(self, rows: Array) -> Array:
        """A row of norms for each state. They hold also where their squares leave the floats."""
        weighted = np.abs(rows[:, : len(self._roots)]) * self._roots
        local = np.empty((len(rows), len(self._fields)))
        for number, field in enumerate(self._fields):
            entries = weighted if len(self._fields) == 1 else weighted[:, field]
            scales = entries.max(axis=1, initial=np.finfo(float).tiny)
            entries = entries / scales[:, None]
            local[:, number] = scales * np.sqrt(np.einsum("ij,ij->i", entries, entries))
        return local if self.comm.size == 1 else np.hypot.reduce(self.comm.allgather(local), axis=0)

    def of_loads(self, loads: list[Array]) -> Array:
        """The same for the fields that some assembled vectors stand for."""
        return self(np.array([load[: len(self._roots)] / self._roots**2 for load in loads]))

    def weights(self, sizes: Array) -> Array:
        """What turns a vector whose fields have these norms into one of length about 1."""
        return self._roots / (sizes @ self._fields)


def root_mean_square(norms: Array) -> Array:
    """That of each field, over the rows."""
    return row_norms(norms.T) / np.sqrt(len(norms))

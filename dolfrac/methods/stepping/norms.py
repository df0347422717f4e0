"""The norms in which the stepping methods measure corrections and errors."""

import numpy as np

from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.parallel import reduce
from dolfrac.scalar.floats import row_norms

# Below this size floats lose their digits, so no relative error is asked for.
_UNDERFLOW = 1e-280


class FieldNorms:
    """The L2 norm of each field, with the diagonal of the mass matrix. Calls are collective.

    `floor` is atol/rtol, the norm below which errors count absolutely.
    """

    def __init__(self, system: System, floor: float = 0.0) -> None:
        self.floor = floor + _UNDERFLOW
        self.comm = system.layout.comm
        self._fields = system.layout.fields
        self._roots = np.sqrt(system.mass.free.diagonal)
        self._masks = self._fields.astype(float).T
        self._size = system.mass.size

    def __call__(self, rows: Array) -> Array:
        """A row of norms for each state. They hold also where their squares leave the floats."""
        return self._weighted(rows[:, : len(self._roots)] * self._roots)

    def of_loads(self, loads: Array | list[Array]) -> Array:
        """A row of norms for each assembled vector, as those of the field that it stands for."""
        return self._weighted(np.asarray(loads)[:, : len(self._roots)] / self._roots)

    def _weighted(self, rows: Array) -> Array:
        """The Euclidean norm of each field in each row."""
        if len(self._fields) == 1:
            squares = [[np.vdot(row, row)] for row in rows]
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                squares = (rows * rows) @ self._masks
        totals = reduce(self.comm, squares)
        if all(_UNDERFLOW < total < np.inf for total in totals.ravel().tolist()):
            return np.sqrt(totals)
        local = np.empty((len(rows), len(self._fields)))
        for number, field in enumerate(self._fields):
            entries = np.abs(rows[:, field])
            scales = entries.max(axis=1, initial=np.finfo(float).tiny)
            entries = entries / scales[:, None]
            local[:, number] = scales * np.sqrt(np.einsum("ij,ij->i", entries, entries))
        return np.hypot.reduce(self.comm.allgather(local), axis=0)

    def weights(self, sizes: Array) -> Array:
        """The factors that give a state the length 1 in each field whose norm is in `sizes`."""
        weights = np.zeros(self._size)
        np.divide(self._roots, np.dot(self._masks, sizes), out=weights[: len(self._roots)])
        return weights


def root_mean_square(norms: Array) -> Array:
    """The root mean square of each field's norms, over the rows."""
    return norms[0] if len(norms) == 1 else row_norms(norms.T) / np.sqrt(len(norms))

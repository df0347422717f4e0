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
        self._masses = (self._fields * self._roots**2).T
        self._fixed = np.zeros(system.mass.size - len(self._roots))

    def __call__(self, rows: Array) -> Array:
        """A row of norms for each state. They hold also where their squares leave the floats."""
        rows = rows[:, : len(self._roots)]
        with np.errstate(over="ignore", invalid="ignore"):
            squares = reduce(self.comm, (rows * rows) @ self._masses)
        if all(_UNDERFLOW < square < np.inf for square in squares.ravel().tolist()):
            return np.sqrt(squares)
        local = np.empty_like(squares)
        for number, field in enumerate(self._fields):
            entries = np.abs(rows[:, field]) * self._roots[field]
            scales = entries.max(axis=1, initial=np.finfo(float).tiny)
            entries = entries / scales[:, None]
            local[:, number] = scales * np.sqrt(np.einsum("ij,ij->i", entries, entries))
        return np.hypot.reduce(self.comm.allgather(local), axis=0)

    def of_loads(self, loads: Array | list[Array]) -> Array:
        """A row of norms for each assembled vector, as those of the field that it stands for."""
        return self(np.asarray(loads)[:, : len(self._roots)] / self._roots**2)

    def weights(self, sizes: Array) -> Array:
        """The factors that give a state the length 1 in each field whose norm is in `sizes`."""
        return np.concatenate([self._roots / (sizes @ self._fields), self._fixed])


def root_mean_square(norms: Array) -> Array:
    """The root mean square of each field's norms, over the rows."""
    return norms[0] if len(norms) == 1 else row_norms(norms.T) / np.sqrt(len(norms))

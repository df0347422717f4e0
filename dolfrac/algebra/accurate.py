"""Products of a matrix and a vector in extended precision, from PETSc's ordinary ones."""

from typing import Any

import numpy as np

from dolfrac.algebra.matrix import Matrix
from dolfrac.checks import Array
from dolfrac.parallel import largest

# Products of two numbers with this many bits, and sums of 2⁹ of them, are exact.
_BITS = 22


class AccurateProduct:
    """A x with about 13 more digits where its terms cancel. Collective."""

    def __init__(self, matrix: Matrix) -> None:
        self._comm = matrix.comm
        pointers, columns, values = matrix.mat.getValuesCSR()
        self._slices = [
            Matrix.from_csr(matrix.comm, (pointers, columns, part), matrix.rows)
            for part in _bit_slices(values, np.repeat(matrix.row_sizes, np.diff(pointers)))
        ]

    def __call__(self, x: Array) -> Array:
        """The products of the leading bits have no rounding."""
        high, middle, low = self._slices
        first, second, rest = _bit_slices(x, largest(self._comm, x))
        exact = high @ first + high @ second + middle @ first
        return exact + (high @ rest + middle @ (second + rest) + low @ x)


def _bit_slices(values: Array, top: Any) -> list[Array]:
    """The first `_BITS` bits below `top`, the next as many, and the rest."""
    slices = []
    for depth in (_BITS, 2 * _BITS):
        exponent = np.frexp(top)[1] - depth
        slices.append(np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent))
        values = values - slices[-1]
    return [*slices, values]

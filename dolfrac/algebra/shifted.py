"""Solves with K + σM that stay accurate when the matrix is ill conditioned."""

from functools import cached_property

import numpy as np

from dolfrac.algebra.choice import Options
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix, leading_bits
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import largest, reduce

# Products of two numbers with this many bits, and sums of 2⁹ of them, are exact.
_BITS = 22


class ShiftedSolver:
    """Applies (K + σM)⁻¹ well enough for a result with relative error `rtol`. Collective."""

    def __init__(self, pencil: Pencil, options: Options, rtol: float, expected: float) -> None:
        self._pencil, self._rtol = pencil, rtol
        self.linear = LinearSolver(pencil.layout, options, rtol / 100, expected)
        self._current: tuple[float, Matrix] | None = None

    def release(self) -> None:
        """Free the matrix and its factors."""
        self.linear.release()
        self._current = None

    def solve(self, shift: float, b: Array) -> Array:
        """Return (K + shift · M)⁻¹ b."""
        pencil, comm = self._pencil, self._pencil.layout.comm
        if self._current is None or self._current[0] != shift:
            self.release()
            self._current = shift, pencil.stiffness.shifted(shift, pencil.mass)
        matrix = self._current[1]
        x = self.linear.solve(matrix, b)
        # Rounding the diagonal of K + σM changes the energy of x by this fraction of itself. It
        # passes 1e-10 with a few thousand cells along a line, or with high contrast.
        diagonal, energy = reduce(comm, [np.einsum("i,i,i", matrix.diagonal, x, x), b @ x])
        if 2.0**-53 * abs(diagonal) <= 0.3 * self._rtol * abs(energy):
            return x
        for _ in range(8):
            residual = b - self._stiffness_times(x) - shift * (pencil.mass @ x)
            correction = self.linear.solve(matrix, residual)
            x += correction
            # The correction has the same relative error that x had.
            if largest(comm, correction) <= 0.1 * self._rtol**0.5 * largest(comm, x):
                return x
        raise ConvergenceError(
            f"the operator is too ill conditioned for rtol={self._rtol:g} in double precision; "
            "coarsen the mesh or lower the contrast of the coefficients"
        )

    @cached_property
    def _parts(self) -> tuple[Matrix, Matrix]:
        return self._pencil.stiffness.split(_BITS)

    def _stiffness_times(self, x: Array) -> Array:
        """Kx with about seven more digits: the product of the leading bits has no rounding."""
        high, low = self._parts
        leading = leading_bits(x, largest(self._pencil.layout.comm, x), _BITS)
        return high @ leading + (high @ (x - leading) + low @ x)

"""A time derivative that the user gives by its Laplace symbol."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfrac.checks import Array, brief
from dolfrac.scalar.kernels.kernel import Band, Kernel, Start

# A real symbol, and one that is called twice, repeats its values to this share of them.
_SAME_VALUE = 1e-10
# The band is inspected at this many sizes of z, on rays at these angles. They are no round
# numbers, at which a formula might have a removable singularity.
_SURVEYED, _ANGLES = 64, np.array([0.03, 0.8, np.pi / 2 - 1e-3])
# A symbol is known again by its values here, of which some suit any unit of time.
_IDENTIFYING = (1 + 0.7j) * np.geomspace(1e-12, 1e12, 9)


@dataclass(frozen=True)
class Symbol:
    """The order whose Laplace transform is P(z) (û - u(0)/z). Not collective.

    `Symbol(lambda z: z**0.5)` is the Caputo derivative of order 0.5.

    Args:
        P: A NumPy function of an array of complex z, the same on every rank. It must be analytic
            for Re z > 0, real for z > 0, and grow no faster than z². `Krylov` also needs it to the
            left of the imaginary axis, with its branch cuts along the negative axis.
    """

    P: Callable[[Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.P) or hasattr(self.P, "ufl_shape"):
            raise TypeError(f"P must be a NumPy function of complex z, got {brief(self.P)}")


class SymbolKernel(Kernel):
    """`weight` times a `Symbol`, checked on a band."""

    start = Start.VALUE

    def __init__(self, given: Symbol, weight: float, band: Band) -> None:
        self._function, self._weight = given.P, weight
        z = np.outer(np.geomspace(*band, _SURVEYED), np.exp(1j * _ANGLES)).ravel()
        values, mirrored = self._call(z), self._call(z.conj())
        if not np.isfinite(values).all():
            raise ValueError(f"the Symbol is not finite at z = {z[~np.isfinite(values)][0]:.3g}")
        if not np.abs(mirrored - values.conj()).max() <= _SAME_VALUE * np.abs(values).max():
            raise ValueError("the Symbol must be real for z > 0, with P(conj z) = conj P(z)")
        self._highest = float(np.abs(np.angle(values)).max() / (np.pi / 2))
        self._witnesses, self._witnessed = z[[0, -1]], values[[0, -1]]

    def symbol(self, z: Any) -> Any:
        """P(z). It may be infinite or NaN."""
        values = self._call(np.append(z, self._witnesses))
        if not np.allclose(values[-2:], self._witnessed, rtol=_SAME_VALUE, atol=0):
            raise ValueError("the Symbol has changed its values since the solve; solve again")
        return values[:-2].reshape(np.shape(z))

    @property
    def highest(self) -> float:
        """The least α with |arg P(z)| ≤ απ/2 on the band."""
        return self._highest

    def identity(self) -> Any:
        """A few of its values, where they are finite."""
        return {"symbol": np.nan_to_num(self._call(_IDENTIFYING).view(float)).tolist()}

    def _call(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self._function(z.astype(complex)))
            if values.dtype.kind not in "iufc" or values.shape not in ((), z.shape):
                raise TypeError(f"the Symbol must return a number for each z, got {brief(values)}")
            return self._weight * values + np.zeros(z.shape, dtype=complex)

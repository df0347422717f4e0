"""The trapezoidal rule on a hyperbola around the negative axis, for Laplace inversion."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfrac.checks import Array

# Quadrature and truncation errors are about exp(-_DIGITS).
_DIGITS = 38.0


@dataclass(frozen=True)
class Hyperbola:
    """Nodes z and weights w with Re Σ w e^{zt} F(z) = f(t) for `first` ≤ t ≤ `last`.

    F must be analytic for |arg z| < π/2 + `opening`. The nodes are the points
    z = μ (1 + sin(ix - opening/2)) at equal steps of x ≥ 0, up to x = `reach` at least. They start
    at x = 0, or half a step later if `staggered`.
    """

    first: float
    last: float
    opening: float = np.pi / 2
    reach: float = 0.0
    staggered: bool = False

    @property
    def _mu(self) -> float:
        return 2 / self.last

    @property
    def _step(self) -> float:
        return 0.9 * np.pi * self.opening / _DIGITS

    @cached_property
    def _phases(self) -> Array:
        angle = self.opening / 2
        end = max(np.arccosh((_DIGITS + 4) / (self._mu * self.first * np.sin(angle))), self.reach)
        return 1j * self._step * (np.arange(end / self._step + 1) + self.staggered / 2) - angle

    @cached_property
    def nodes(self) -> Array:
        """The nodes in the upper half plane."""
        return self._mu * (1 + np.sin(self._phases))

    @cached_property
    def weights(self) -> Array:
        """Their weights, which count the mirror images too."""
        weights = self._mu * np.cos(self._phases) * self._step / np.pi
        weights[0] *= 1.0 if self.staggered else 0.5
        return weights

    def position(self, z: Array) -> Array:
        """Where points lie, in steps: node k is at k, and the imaginary part grows to the left."""
        x = -1j * (np.arcsin(z / self._mu - 1) + self.opening / 2)
        # The arcsine has a cut where z is real and beyond 2μ, and both sides lie on the right.
        return np.abs(x.real) * np.sign(z.imag) / self._step + 1j * x.imag / self._step

    def missed(self, poles: Array) -> Array:
        """The share of the residue at each simple pole that the rule leaves out.

        It is 1 far to the right of the hyperbola, and exactly 0 far to the left.
        """
        position = self.position(poles) - self.staggered / 2
        negligible = 2 * np.pi * position.imag > _DIGITS
        return np.where(
            negligible, 0, 1 / (1 - np.exp(-2j * np.pi * np.where(negligible, 1j, position)))
        )

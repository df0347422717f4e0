"""The L1 formula: the Caputo derivative of the piecewise linear interpolant.

On a uniform grid it is the scheme in Jin, Lazarov, Pasciak and Zhou, "Galerkin FEM for fractional
order parabolic equations with initial data in H^-s, 0 < s ≤ 1".
"""

from typing import Any

import numpy as np
from scipy.special import exprel, gamma

from dolfrac.checks import Array
from dolfrac.scalar.schemes.exponentials import exponential_sum
from dolfrac.scalar.schemes.scheme import Scheme


class L1Scheme(Scheme):
    """The L1 formula on any grid, with the steps τⱼ = tⱼ - tⱼ₋₁.

    w[n, j] = ((tₙ - tⱼ₋₁)^{1-α} - (tₙ - tⱼ)^{1-α}) / (Γ(2 - α) τⱼ), where α = α(tₙ).
    """

    kernels: tuple[Any, ...]
    """The kernels, each of `Powers` with orders up to 1."""

    def weights(self, n: Array, j: Array) -> Array:
        """w[n, j], summed over the orders of each kernel."""
        tau, age = self.grid.elapsed(j, j - 1), self.grid.elapsed(n, j - 1)
        past = n > j
        # The difference of powers cancels for a short step long ago, so it goes through expm1.
        fraction = np.where(past, tau / age, 0.0)
        remaining = np.where(past, self.grid.elapsed(n, j) / age, 1.0)
        logarithm = np.where(
            fraction < 0.5, np.log1p(-np.minimum(fraction, 0.5)), np.log(remaining)
        )

        def weight(alpha: Any) -> Array:
            difference = age ** (1 - alpha) * np.where(past, -np.expm1((1 - alpha) * logarithm), 1)
            return difference / (gamma(2 - alpha) * tau)

        terms = (P.terms_at(self.grid.time(n)) for P in self.kernels)
        return np.array([sum(c * weight(alpha) for alpha, c in pairs) for pairs in terms])

    def exponentials(self, shortest: float) -> tuple[Array, Array]:
        """Rates and amplitudes for the Caputo kernel, whose mean over step j is w[n, j]."""
        return exponential_sum(self.kernels, shortest, self.grid.end)

    def uptake(self, rates: Array, j: Array) -> Array:
        """The mean of e^{-s(tⱼ - t)} over step j."""
        return exprel(-np.outer(rates, self.grid.elapsed(j, j - 1)))

"""Convolution quadrature from the backward differentiation formulas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import exprel

from dolfrac.checks import Array
from dolfrac.scalar.schemes.exponentials import exponential_sum
from dolfrac.scalar.schemes.scheme import Scheme

# Data that start abruptly need aₙ f(0) + bₙ τ f'(0) more at steps n < k:
#   k = 2: a = 1/2
#   k = 3: a = 11/12, -5/12        b = 1/12, 0
#   k = 4: a = 31/24, -7/6, 3/8    b = 1/6, -1/12, 0
# Here τ f'(0) is f₁ - f₀. For k = 4 the error of that difference, (f₂ - 2f₁ + f₀)/2 times
# Σ b = 1/12, is taken back at step 2. So no step reads data from its future.
_CORRECTIONS = {
    1: (),
    2: ((1 / 2,),),
    3: ((11 / 12 - 1 / 12, 1 / 12), (-5 / 12,)),
    4: ((31 / 24 - 1 / 6, 1 / 6), (-7 / 6 + 1 / 12 - 1 / 24, 0.0, -1 / 24), (3 / 8,)),
}
# The roots of q lie at |ζ| ≥ 3, 2.35 and 1.78 for k = 2, 3, 4. Their share of weight m decays
# like |ζ|^-m, and is below 1e-14 after this many steps.
_LAGS = {1: 8, 2: 30, 3: 38, 4: 56}
_TABULATED = 256


@dataclass(frozen=True)
class BDFScheme(Scheme):
    """Σₘ w[j + m, j] ζᵐ = (δ(ζ)/τ)ᵅ / (1 - ζ), where δ(ζ) = Σ_{i=1}^k (1 - ζ)ⁱ / i."""

    order: int

    @cached_property
    def _quotient(self) -> Polynomial:
        """q(ζ) = δ(ζ) / (1 - ζ)."""
        return Polynomial(1 / np.arange(1, self.order + 1))(Polynomial([1, -1]))

    @cached_property
    def _table(self) -> Array:
        tau = self.grid.shortest_step(0)
        series = (
            weight
            / tau**alpha
            * np.convolve(
                _power(np.array([1.0, -1.0]), alpha - 1), _power(self._quotient.coef, alpha)
            )
            for alpha, weight in self.derivative.terms
        )
        return np.sum(list(series), axis=0)[:_TABULATED]

    def weights(self, n: Array, j: Array) -> Array:
        """w[n, j] for recent j; older increments go through the exponentials."""
        return self._table[n - j]

    def exponentials(self, shortest: float) -> tuple[Array, Array]:
        """Cauchy's formula for the weights, with its contour laid along the cut ζ = e^{sτ} > 1."""
        tau = self.grid.shortest_step(0)

        def shape(s: Array, alpha: float) -> Array:
            return exprel(s * tau) ** (alpha - 1) * self._quotient(np.exp(s * tau)) ** alpha

        return exponential_sum(self.derivative, shortest, self.grid.end, shape)

    @property
    def lag(self) -> int:
        """How many recent increments the exponentials cannot stand for."""
        return _LAGS[self.order]

    @property
    def degree(self) -> int:
        """The degree of interpolation between steps."""
        return self.order

    @property
    def corrections(self) -> tuple[tuple[float, ...], ...]:
        """The starting corrections that keep order k on rough data."""
        return _CORRECTIONS[self.order]


def _power(polynomial: Array, exponent: float) -> Array:
    """The Taylor coefficients of p(ζ)^exponent, from p y' = exponent · p' y."""
    series = np.zeros(_TABULATED)
    series[0] = polynomial[0] ** exponent
    for m in range(1, _TABULATED):
        terms = range(1, min(m + 1, len(polynomial)))
        total = sum(((exponent + 1) * i - m) * polynomial[i] * series[m - i] for i in terms)
        series[m] = total / (m * polynomial[0])
    return series

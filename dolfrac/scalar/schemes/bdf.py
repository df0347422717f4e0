"""Lubich's convolution quadrature from the backward differentiation formulas.

The weights are the Taylor coefficients of P(δ(ζ)/τ), where δ generates BDF of order k. The first
k - 1 steps are corrected, so that order k holds on rough data, as in Jin, Li and Zhou, "Correction
of high-order BDF convolution quadrature for fractional evolution equations", arXiv:1703.08808.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval
from scipy import fft
from scipy.special import exprel

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.scalar.contour import BromwichContour
from dolfrac.scalar.floats import ROUNDOFF
from dolfrac.scalar.kernels import Kernel, PowerSum, is_analytic
from dolfrac.scalar.schemes.exponentials import exponential_sum, fitted_amplitudes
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
# The roots of q lie at |ζ| ≥ 3, 2.35 and 1.78 for k = 2, 3, 4. Their fraction of weight m decays
# like |ζ|^-m, and is below 1e-14 after this many steps.
_LAGS = {1: 8, 2: 30, 3: 38, 4: 56}
_TABULATED = 256
# With this many points for each weight, the Fourier transform amplifies rounding ten times.
_OVERSAMPLING = 16
# A symbol counts as analytic if its negative powers stay below this fraction of the others.
_ANALYTIC = 1e-10


@dataclass(frozen=True)
class BDFScheme(Scheme):
    """Convolution quadrature from BDF of order k.

    Σₘ w[j + m, j] ζᵐ = P(δ(ζ)/τ) / (1 - ζ), where δ(ζ) = Σ_{i=1}^k (1 - ζ)ⁱ / i.
    """

    order: int

    @cached_property
    def _quotient(self) -> Polynomial:
        """q(ζ) = δ(ζ) / (1 - ζ)."""
        return Polynomial(1 / np.arange(1, self.order + 1))(Polynomial([1, -1]))

    @cached_property
    def _series(self) -> list[Array]:
        """The weights of each kernel: the first few for a sum of powers, and otherwise all."""
        return [
            self._of_powers(kernel) if isinstance(kernel, PowerSum) else self._of_symbol(kernel)
            for kernel in self.kernels
        ]

    def _of_powers(self, kernel: PowerSum) -> Array:
        tau = self.grid.shortest_step(0)
        difference = np.array([1.0, -1.0])
        series = (
            weight
            / tau**alpha
            * np.convolve(_power(difference, alpha - 1), _power(self._quotient.coef, alpha))
            for alpha, weight in kernel.terms
        )
        return np.sum(list(series), axis=0)[:_TABULATED]

    def _of_symbol(self, kernel: Kernel) -> Array:
        """The weights of a symbol, by Cauchy's formula just inside |ζ| = 1 and an FFT."""
        tau = self.grid.shortest_step(0)
        count = max(self.grid.steps + 1, _TABULATED)
        points = fft.next_fast_len(_OVERSAMPLING * count)
        log_radius = np.log(ROUNDOFF) / points
        difference = -np.expm1(log_radius - 2j * np.pi * fft.rfftfreq(points))
        delta = polyval(difference, np.append(0, 1 / np.arange(1, self.order + 1)))
        values = kernel.symbol(delta / tau) / difference
        if not np.isfinite(values).all():
            z = delta[~np.isfinite(values)][0] / tau
            raise ValueError(f"the Symbol is not finite at z = {z:.3g}, where BDF needs it")
        series = fft.irfft(values, points)
        # The last entries are those of negative powers of ζ, which only a singularity can give.
        enclosed = np.abs(series[-count:]).max() > _ANALYTIC * np.abs(series).max()
        if enclosed or not is_analytic(
            kernel, BromwichContour(-log_radius / tau, height=0.0, lean=0.0)
        ):
            raise ConvergenceError(
                f"the Symbol has a pole or a cut that BDF of order {self.order} cannot get around; "
                "it must be analytic for Re z > 0, and for an order above 2 somewhat beyond"
            )
        return series[:count] * np.exp(-log_radius * np.arange(count))

    def weights(self, n: Array, j: Array) -> Array:
        """w[n, j] for recent j; older increments go through the exponentials."""
        return np.array([series[n - j] for series in self._series])

    def exponentials(self, shortest: float) -> tuple[Array, Array]:
        """The rates and amplitudes of the exponentials that stand for the older weights.

        For powers they come from Cauchy's formula, with its contour along the cut ζ = e^{sτ} > 1.
        """
        tau = self.grid.shortest_step(0)

        def shape(s: Array, alpha: float) -> Array:
            return exprel(s * tau) ** (alpha - 1) * self._quotient(np.exp(s * tau)) ** alpha

        fitted = [i for i, kernel in enumerate(self.kernels) if not isinstance(kernel, PowerSum)]
        powers = [
            kernel if isinstance(kernel, PowerSum) else PowerSum(()) for kernel in self.kernels
        ]
        rates, amplitudes = exponential_sum(powers, shortest, self.grid.end, shape, bool(fitted))
        for i in fitted:
            sample = partial(_sampled, self._series[i])
            amplitudes[i] = fitted_amplitudes(rates * tau, self.lag + 1, self.grid.steps, sample)
        return rates, amplitudes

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


def _sampled(weights: Array, near: Array) -> tuple[Array, Array, Array]:
    """Whole lags, their weights, and the mean size of the weights up to each."""
    lags = np.unique(near.round().astype(int))
    return lags, weights[lags], np.cumsum(np.abs(weights))[lags] / (lags + 1)


def _power(polynomial: Array, exponent: float) -> Array:
    """The Taylor coefficients of p(ζ)^exponent, from p y' = exponent · p' y."""
    series = np.zeros(_TABULATED)
    series[0] = polynomial[0] ** exponent
    for m in range(1, _TABULATED):
        terms = range(1, min(m + 1, len(polynomial)))
        total = sum(((exponent + 1) * i - m) * polynomial[i] * series[m - i] for i in terms)
        series[m] = total / (m * polynomial[0])
    return series

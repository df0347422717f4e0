"""Continuous collocation at Radau points, and the derivatives of one polynomial piece.

For α = 1 this is the Radau IIA method. For 0 < α < 1 see Franz and Kopteva, "On the solution
existence for collocation discretizations of time-fractional subdiffusion equations",
arXiv:2403.11847. Within a step, ∂ₜᵅ xᵏ = Γ(k + 1)/Γ(k + 1 - α) x^(k-α) gives the derivative
exactly.

A piece is known by its increments: its values at the stages, less that at the start of the step.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.special import rgamma

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.scalar.contour import BromwichContour
from dolfrac.scalar.kernels import ChangingPower, Kernel, Powers, PowerSum, is_analytic
from dolfrac.scalar.schemes.exponentials import amplitudes_at, exponential_sum, fitted_amplitudes

# From this rate times the step on, integration by parts of an exponential does not cancel.
_BY_PARTS = 40.0
# Below that, a Gauss rule with this many nodes integrates it to rounding.
_GAUSS_NODES = 32
# A symbol is inverted along a contour that leans to the left by this angle.
_LEAN = np.pi / 4
# It must be analytic up to this angle, so that its memory is a sum of decaying exponentials.
_ANALYTIC_LEAN = 0.4 * np.pi
# That contour ends where Re z · t has fallen to minus this.
_DECAYED = 50.0
# One contour serves the times within this ratio.
_TIME_RATIO = 16.0


class Radau:
    """The polynomials of one degree on a step of length 1."""

    def __init__(self, degree: int, probed: bool = True) -> None:
        self.degree = degree
        roots = legendre.legroots([0] * (degree - 1) + [-1, 1]).real
        self.stages = np.append((np.sort(roots)[:-1] + 1) / 2, 1.0)
        self.points = np.append(self.stages, self.stages[:2].mean()) if probed else self.stages
        """The stages, and then any point at which the defect is probed."""
        nodes = np.append(0, self.stages).astype(np.longdouble)
        others = [np.delete(nodes, i) for i in range(1, degree + 1)]
        # The powers cancel in four digits, which the long floats have to spare.
        self._series = np.array(
            [
                polynomial.polyfromroots(x) / np.prod(c - x)
                for x, c in zip(others, nodes[1:], strict=True)
            ]
        ).T
        others = [np.delete(self.points, i) for i in range(len(self.points))]
        self.stages_to_start = (self._series[-1] / self._series[-1].sum()).astype(float)
        """The weights that extrapolate from the stages to 0."""
        powers = np.arange(degree)
        self.weights = np.linalg.solve(self.stages ** powers[:, None], 1 / (powers + 1))
        """The weights of the Radau quadrature at the stages."""
        self.points_to_start = np.array(
            [np.prod(x / (x - c)) for x, c in zip(others, self.points, strict=True)]
        )
        """The weights that extrapolate from the points to 0."""
        self.slopes = self.fractional(1.0)
        """The first derivative of a piece at the points, with a column for each increment."""

    def values(self, x: Array) -> Array:
        """The values of a piece at `x`, less its start, with a column for each increment."""
        return (polynomial.polyvander(x.astype(np.longdouble), self.degree) @ self._series).astype(
            float
        )

    def fractional(self, alpha: Any, conservative: bool = False) -> Array:
        """The Caputo derivative of order α ≤ 1 at the points, for each increment.

        α is a number, or a column with the order at each point. If `conservative`, a constant is
        added with which the quadrature would give the exact mean of that order's derivative.
        """
        k = np.arange(1, self.degree + 1, dtype=np.longdouble)
        factors = np.cumprod(k / (k - alpha * (k > 1)), axis=-1) * rgamma(2 - alpha)
        powers = self.points[:, None] ** (k - alpha)
        if conservative:
            at_stages = self.stages ** (k - alpha)[..., None]
            powers += 1 / (k + 1 - alpha) - at_stages @ self.weights
        return (factors * powers @ self._series[1:]).astype(float)

    def with_mean(self, values: Array, means: Array) -> Array:
        """Columns of values at the points, shifted so that their quadratures are `means`."""
        return values + (means - self.weights @ values[: self.degree])

    def of_powers(self, responses: Array) -> Array:
        """A linear map for each increment, from its values for xᵏ/k! with k = 1 … degree."""
        factorials = [math.factorial(k) for k in range(1, self.degree + 1)]
        return (responses * factorials @ self._series[1:]).astype(float)

    def uptake(self, decays: Array) -> Array:
        """∫₀¹ e^{-d(1-x)} p'(x) dx, with a row for each d and a column for each increment."""
        x, weighted, _, at_end = self._uptake_tables
        slow = np.exp(-np.outer(np.minimum(decays, _BY_PARTS), 1 - x)) @ weighted
        fast = (
            -((-1 / np.maximum(decays, _BY_PARTS))[:, None] ** np.arange(1, self.degree + 1))
            @ at_end
        )
        return np.where(decays[:, None] < _BY_PARTS, slow, fast)

    def mean(self, decays: Array) -> Array:
        """∫₀¹ e^{-d(1-x)} p(x) dx, with a row for each d ≤ `CUTOFF` and a column per increment."""
        x, _, weighted, _ = self._uptake_tables
        return np.exp(-np.outer(decays, 1 - x)) @ weighted

    @functools.cached_property
    def _uptake_tables(self) -> tuple[Array, Array, Array, Array]:
        """Gauss nodes, the weighted slopes and values at them, and all derivatives at x = 1."""
        x, weights = legendre.leggauss(_GAUSS_NODES)
        x = (x + 1) / 2
        weights = weights[:, None] / 2
        series = self._series
        slopes = polynomial.polyval(x, polynomial.polyder(series)).T.astype(float)
        at_end = [polynomial.polyder(series, k).sum(axis=0) for k in range(1, self.degree + 1)]
        return x, weights * slopes, weights * self.values(x), np.array(at_end, dtype=float)


class CollocationDerivatives:
    """Kernels that act on one variable: u itself, or its velocity, which lowers their order by 1.

    Each is a convolution k * u', where k has the transform P(z)/z.
    """

    def __init__(self, radau: Radau, kernels: Sequence[Kernel], on_velocity: bool) -> None:
        self._radau = radau
        self._kernels = kernels
        self._lowered = int(on_velocity)
        self._changing = {i: P for i, P in enumerate(kernels) if isinstance(P, ChangingPower)}
        self._powers = [
            PowerSum(
                tuple((a - on_velocity, w) for a, w in P.terms) if isinstance(P, PowerSum) else ()
            )
            for P in kernels
        ]
        self._symbols = [i for i, P in enumerate(kernels) if not isinstance(P, Powers)]
        self.conservative = not self._symbols
        """Whether each derivative is shifted to its exact mean over a step.

        The defect then has no impulse. After a jump, that would fall only like h^(1 - α) as the
        step shrinks, and above order 1 it would grow.
        """
        self._tables = {
            a: radau.fractional(a, self.conservative and a < 1)
            for P in self._powers
            for a, _ in P.terms
        }
        self._checked: set[float] = set()
        self._exponentials = functools.lru_cache(maxsize=4)(self._exponential_sum)

    def exponentials(self, shortest: float, longest: float, times: Array) -> tuple[Array, Array]:
        """Rates, and amplitudes by kernel and time, for ages from `shortest` to `longest`."""
        rates, amplitudes = self._exponentials(shortest, longest)
        refined = bool(self._symbols)
        return rates, amplitudes_at(times, self._kernels, amplitudes, shortest, longest, refined)

    def local(self, length: float, times: Array) -> Array:
        """For each kernel, its derivative of a piece at the points, for each increment.

        `times` are those of the points.
        """
        radau = self._radau
        result = np.zeros((len(self._kernels), *self._radau.slopes.shape))
        for matrix, P in zip(result, self._powers, strict=True):
            for alpha, weight in P.terms:
                matrix += weight / length**alpha * self._tables[alpha]
        for i, kernel in self._changing.items():
            for alpha, weight in kernel.terms_at(times[:, None]):
                result[i] += weight / length**alpha * radau.fractional(alpha, self.conservative)
        for i in self._symbols:
            responses = self._inverse(
                i, length * radau.points, length, np.arange(1, radau.degree + 1)
            )
            result[i] = radau.of_powers(responses)
        return result

    def memory(self, index: int, times: Array) -> Array:
        """The memory k(t) of the kernel `index`, whose transform is P(z)/z."""
        if index in self._symbols:
            return self._inverse(index, times, 1.0, np.zeros(1))[:, 0]
        return np.sum([w * rgamma(1 - a) * times**-a for a, w in self._powers[index].terms], axis=0)

    def _exponential_sum(self, shortest: float, longest: float) -> tuple[Array, Array]:
        powers = [self._changing.get(i, P) for i, P in enumerate(self._powers)]
        rates, amplitudes = exponential_sum(powers, shortest, longest, refined=bool(self._symbols))
        for i in self._symbols:
            if longest not in self._checked and not is_analytic(
                self._kernels[i], BromwichContour(1 / longest, 0.0, _ANALYTIC_LEAN)
            ):
                raise ConvergenceError(
                    "the Symbol has a pole or a cut that Adaptive cannot get around, since it lies "
                    "off the negative axis; use Krylov or BDF(2, steps)"
                )
            amplitudes[i] = fitted_amplitudes(
                rates, shortest, longest, functools.partial(self._sampled, i)
            )
        self._checked.add(longest)
        return rates, amplitudes

    def _sampled(self, index: int, times: Array) -> tuple[Array, Array, Array]:
        return times, self.memory(index, times), np.abs(self._symbol(index, (1 + 1j) / times))

    def _symbol(self, index: int, z: Array) -> Array:
        return self._kernels[index].symbol(z) / z**self._lowered

    def _inverse(self, index: int, times: Array, unit: float, powers: Array) -> Array:
        """The inverse transforms of P(z) / z / (z · unit)ᵖ, with a column for each power."""
        result = np.empty((len(times), len(powers)))
        # High powers make early values small beside the terms of a contour for later ones.
        ratio = _TIME_RATIO ** (1 / (1 + powers.max()))
        groups = np.floor(np.log(times.max() / times) / np.log(ratio))
        for group in np.unique(groups):
            t = times[groups == group]
            contour = BromwichContour((2 + powers.max() / 2) / t.max(), 0.0, _LEAN)
            panels = contour.panels(0.0, contour.distance_to(-_DECAYED / t.min()), contour.apex / 2)
            z, weights = (part.ravel() for part in contour.rule(panels))
            terms = (weights * self._symbol(index, z) / z)[:, None] / (z[:, None] * unit) ** powers
            result[groups == group] = (np.exp(np.outer(t, z)) @ terms).real
        if not np.isfinite(result).all():
            raise ValueError(f"the Symbol is not finite where |z| is about {1 / times.min():.3g}")
        return result

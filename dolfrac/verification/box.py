"""Exact solutions on intervals, rectangles and boxes, by subordination to the heat equation.

E_α(-λtᵅ) = ∫₀^∞ M_α(s) e^{-λstᵅ} ds, with Wright's function M_α. So u is a mixture of heat
solutions, which are products of one-dimensional ones with closed forms.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from numpy.polynomial import Polynomial
from scipy.special import erf

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.scalar.contour import Hyperbola
from dolfrac.scalar.kernels import PowerSum

AxisFactor = float | tuple[float, float, Polynomial]

# Before this time three images are exact to rounding, and after it 32 sines or cosines are.
_SWITCH = 0.005
_WAVENUMBERS = np.pi * np.arange(32)


def heat(factor: AxisFactor, x: Array, s: Array, dirichlet: bool, slope: bool) -> Array:
    """The heat equation's solution on [0, 1] from the data `factor`, or its x-derivative.

    There is a row for each x and a column for each time s.
    """
    result = np.empty((len(x), len(s)))
    early = s < _SWITCH
    here, left, right = (_on_line(factor, y[:, None], s[early], slope) for y in (x, -x, 2 - x))
    result[:, early] = here + (-1 if dirichlet != slope else 1) * (left + right)

    k = _WAVENUMBERS
    phase = np.pi / 2 * dirichlet
    if isinstance(factor, tuple):
        a, b, polynomial = factor
        nodes, weights = np.polynomial.legendre.leggauss(64 + polynomial.degree())
        y = a + (b - a) * (nodes + 1) / 2
        masses = (b - a) / 2 * weights * polynomial(y)
    else:
        y = np.array([factor])
        masses = np.ones(1)
    coefficients = np.where(k > 0, 2, not dirichlet) * (np.cos(np.outer(k, y) - phase) @ masses)
    modes = -k * np.sin(np.outer(x, k) - phase) if slope else np.cos(np.outer(x, k) - phase)
    result[:, ~early] = (modes * coefficients) @ np.exp(-np.outer(k**2, s[~early]))
    return result


def _kernel(d: Array, s: Array) -> Array:
    return np.exp(-np.minimum(d**2 / (4 * s), 700)) / np.sqrt(4 * np.pi * s)


def _on_line(factor: AxisFactor, x: Array, s: Array, slope: bool) -> Array:
    """The heat equation's solution on the whole line from the data `factor`, or its slope."""
    if not isinstance(factor, tuple):
        return _kernel(x - factor, s) * ((factor - x) / (2 * s) if slope else 1)
    a, b, polynomial = factor
    low, high = a - x, b - x
    at_low, at_high = _kernel(low, s), _kernel(high, s)
    total = polynomial(a) * at_low - polynomial(b) * at_high if slope else 0.0
    polynomial = polynomial.deriv() if slope else polynomial
    # Taylor's formula about x, with the moments of the kernel over the subinterval.
    before = 0.0
    moment = (erf(high / np.sqrt(4 * s)) - erf(low / np.sqrt(4 * s))) / 2
    for j in range(polynomial.degree() + 1):
        total = total + polynomial.deriv(j)(x) / math.factorial(j) * moment
        if j < polynomial.degree():
            before, moment = moment, 2 * s * (j * before + low**j * at_low - high**j * at_high)
    return np.asarray(total)


class BoxSolution:
    """The solution of ∂ₜᵅu = Δu on a box, at one time t > 0. Not collective.

    This is the series Σ E_α(-λⱼtᵅ) (v, φⱼ) φⱼ, summed whole. Truncating it would miss a tail of
    order 1/K in H1 for Dirac data, so it is evaluated as a mixture of heat solutions, which are
    products of one-dimensional ones. The relative error is about 1e-10.

    Args:
        alpha: The order, in (0, 0.999] or 1.
        t: The time.
        initial: A list of terms to add. Each term is a product with one factor for each axis. A
            number `c` is the Dirac delta at `c`. A triple `(a, b, coefficients)` is the polynomial
            with these coefficients, lowest power first, on [a, b] and zero elsewhere.
        lower: The lowest corner of the box.
        upper: The highest corner.
        dirichlet: Whether u = 0 on the boundary. Otherwise the conditions are natural.
    """

    def __init__(
        self,
        alpha: float,
        t: float,
        initial: Sequence[Sequence[Any]],
        *,
        lower: npt.ArrayLike = 0.0,
        upper: npt.ArrayLike = 1.0,
        dirichlet: bool = True,
    ) -> None:
        alpha = PowerSum.parse(checks.real_number("alpha", alpha)).highest
        if 0.999 < alpha < 1 or checks.real_number("t", t) <= 0:
            raise ValueError(f"alpha must be at most 0.999 or 1, and t > 0; got {alpha} and {t}")
        dims = {len(term) for term in initial}
        if len(dims) != 1 or not dims <= {1, 2, 3}:
            raise ValueError("initial must be a list of terms that each have one factor per axis")
        self._lower = np.broadcast_to(checks.real_array("lower", lower), dims.pop())
        self._lengths = checks.real_array("upper", upper) - self._lower
        if self._lengths.min() <= 0:
            raise ValueError(f"upper must exceed lower, got {upper!r} and {lower!r}")
        self._terms = [[self._unit(axis, f) for axis, f in enumerate(term)] for term in initial]
        self._dirichlet = bool(dirichlet)
        nodes, self._weights = subordination_rule(
            alpha, 1e-22 * min(1, self._lengths.min() ** 2 / t**alpha)
        )
        self._heat_times = nodes * t**alpha

    def __call__(self, x: npt.ArrayLike) -> Array:
        """The solution u at points of shape (gdim or 3, n), as in `Function.interpolate`."""
        return self._sum(np.asarray(x, dtype=float), [None])[0]

    def gradient(self, x: npt.ArrayLike) -> Array:
        """The gradient ∇u at points of shape (gdim or 3, n). It has shape (gdim, n)."""
        return self._sum(np.asarray(x, dtype=float), range(len(self._lower)))

    def _unit(self, axis: int, factor: Any) -> AxisFactor:
        """One axis's factor of the initial data, in the coordinate of the unit interval."""
        start, length = self._lower[axis], self._lengths[axis]
        point = not isinstance(factor, tuple | list)
        ends = (
            checks.real_array("initial", [factor] * 2 if point else factor[:2]) - start
        ) / length
        if not -1e-12 <= ends[0] <= ends[1] <= 1 + 1e-12:
            raise ValueError(f"the factor {factor} of initial does not lie in the box")
        if point:
            return float(ends[0])
        polynomial = Polynomial(checks.real_array("initial", factor[2]))
        return ends[0], ends[1], polynomial(Polynomial([start, length]))

    def _sum(self, x: Array, derivatives: Sequence[int | None]) -> Array:
        """The solution at x, with a row for each of `derivatives`: an axis, or None for u."""
        unit = (x[: len(self._lower)] - self._lower[:, None]) / self._lengths[:, None]
        # The points of a structured mesh share few coordinates, once rounding is taken off.
        axes, indices = zip(
            *(np.unique(np.round(y * 2.0**46) / 2.0**46, return_inverse=True) for y in unit),
            strict=True,
        )
        count = x.shape[1]
        if max(map(len, axes)) > 2**13:
            halves = x[:, : count // 2], x[:, count // 2 :]
            return np.hstack([self._sum(half, derivatives) for half in halves])
        tables: dict[tuple[int, str, bool], Array] = {}

        def table(axis: int, factor: AxisFactor, slope: bool) -> Array:
            key = (
                axis,
                repr(
                    factor if isinstance(factor, float) else (*factor[:2], factor[2].coef.tolist())
                ),
                slope,
            )
            if key not in tables:
                length = self._lengths[axis]
                values = heat(
                    factor, axes[axis], self._heat_times / length**2, self._dirichlet, slope
                )
                tables[key] = values / length ** (slope + isinstance(factor, float))
            return tables[key]

        result = np.zeros((len(derivatives), count))
        for row, derivative in zip(result, derivatives, strict=True):
            for term in self._terms:
                factors = [table(axis, f, axis == derivative) for axis, f in enumerate(term)]
                row += _contract(self._weights, factors, indices)
        return result


def _contract(weights: Array, tables: list[Array], indices: Sequence[Array]) -> Array:
    """Σₗ weights[l] Π tables[axis][indices[axis][p], l] for each point p."""
    count = len(indices[0])
    if len(tables) == 2 and len(tables[0]) * len(tables[1]) < 32 * count:
        return ((tables[0] * weights) @ tables[1].T)[indices[0], indices[1]]
    result = np.empty(count)
    for start in range(0, count, 512):
        rows = [
            table[index[start : start + 512]] for table, index in zip(tables, indices, strict=True)
        ]
        result[start : start + 512] = np.prod(rows, axis=0) @ weights
    return result


def subordination_rule(alpha: float, smallest: float) -> tuple[Array, Array]:
    """Nodes s and weights w with Σ w e^{-λs} = E_α(-λ), for all λ well below 1/`smallest`.

    E_α(-λ) = ∫₀^∞ M_α(s) e^{-λs} ds, where the Wright function M_α(s) is the inverse Laplace
    transform of z^{α-1} exp(-s zᵅ) at time 1.
    """
    if alpha == 1:
        return np.ones(1), np.ones(1)
    # Gauss panels in log s. They start where M_α has fallen to e⁻⁴⁰, are as narrow as its peak
    # there, and widen towards s = 0.
    gap = 1 - alpha
    edges = [gap * np.log(40 / gap) - alpha * np.log(alpha)]
    width = gap
    while edges[-1] > np.log(smallest):
        edges.append(edges[-1] - width)
        if len(edges) > 5:
            width = min(1.5 * width, 2.5)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = -np.diff(edges)[:, None] / 2
    s = np.exp(np.array(edges[1:])[:, None] + halves * (nodes + 1)).ravel()
    # The contour must keep Re zᵅ > 0.
    contour = Hyperbola(1.0, 1.0, np.pi / 2 * min(1.0, gap / alpha))
    z, w = contour.nodes, contour.weights
    wright = [(np.exp(z - node * z**alpha) @ (w * z ** (alpha - 1))).real for node in s]
    return s, (halves * weights).ravel() * s * wright

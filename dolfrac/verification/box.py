"""Exact solutions on intervals, rectangles and boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from numpy.polynomial import Polynomial

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.scalar.kernels.powers import Powers
from dolfrac.verification.heat import Factor, heat
from dolfrac.verification.subordination import subordination_rule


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
        alpha = Powers.parse(checks.real_number("alpha", alpha)).highest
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
        """U at points of shape (gdim or 3, n), as in `Function.interpolate`."""
        return self._sum(np.asarray(x, dtype=float), [None])[0]

    def gradient(self, x: npt.ArrayLike) -> Array:
        """∇u at such points, with shape (gdim, n)."""
        return self._sum(np.asarray(x, dtype=float), range(len(self._lower)))

    def _unit(self, axis: int, factor: Any) -> Factor:
        """The factor in the coordinate of the unit interval."""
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
        """A row for each of `derivatives`, which is an axis, or None for u itself."""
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

        def table(axis: int, factor: Factor, slope: bool) -> Array:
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

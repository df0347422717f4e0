"""Sum-of-exponentials approximation of memory kernels.

t^-α / Γ(1 - α) = sin(πα)/π ∫₀^∞ e^{-st} s^{α-1} ds is summed by the trapezoidal rule in log s. Each
exponential then needs one vector of history. For the idea see "Fast evaluation of the Caputo
fractional derivative and its applications to fractional diffusion equations", arXiv:1511.03453.
All kernels of an equation share one set of rates.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import lstsq

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.scalar.kernels import ChangingPower, Kernel, Powers, PowerSum

CUTOFF = 32.0
"""e^{-st} counts as zero from st = CUTOFF on."""
SPACING = 0.3
"""The step in log s. The trapezoidal rule errs by about exp(-π² / SPACING)."""

# Whatever decays at a rate below this, over the longest time, is a polynomial in that rate.
_SLOW = 2.0
# So this many Chebyshev nodes stand for all such rates to rounding, those of a longer run too.
_SLOW_NODES = 13
# Two computations of one rate agree to this fraction of it.
_SAME_RATE = 1e-10
# Rates below e to this power, times 1 / longest, do not decay at all.
_SLOWEST = -40.0
# A least squares fit is made at this many times for each rate.
_TIMES_PER_RATE = 10
# It is checked at this many times as many, which shows any swing between them.
_CHECKS_PER_TIME = 5
# It may miss the kernel by this fraction of its size.
_FIT_TOLERANCE = 1e-9


Shape = Callable[[Array, Any], Array | float]
"""From rates and an order to a factor on their amplitudes."""


def exponential_sum(
    kernels: Sequence[Powers],
    shortest: float,
    longest: float,
    shape: Shape = lambda s, alpha: 1.0,
    refined: bool = False,
) -> tuple[Array, Array]:
    """Decreasing rates s, and for each kernel a row c, with Σ c e^{-st} = k(t) to about 1e-12.

    k(t) = Σ w sin(πα)/π ∫₀^∞ e^{-st} s^{α-1} shape(s, α) ds for `shortest` ≤ t ≤ `longest`, where
    shape(0, α) = 1. The default shape gives the Caputo kernel Σ w t^{-α} / Γ(1 - α). `refined`
    rates are dense enough for `fitted_amplitudes`. An order that changes gets zeros, which
    `amplitudes_at` fills in.
    """
    if not refined and not any(isinstance(P, ChangingPower) or P.fractional for P in kernels):
        return np.empty(0), np.empty((len(kernels), 0))
    rule = _rule(shortest, longest, refined)
    amplitudes = np.zeros((len(kernels), len(rule.rates)))
    for row, kernel in zip(amplitudes, kernels, strict=True):
        for alpha, weight in kernel.fractional if isinstance(kernel, PowerSum) else ():
            row += weight * rule.amplitudes(np.array(alpha), shape)
    return rule.rates, amplitudes


def amplitudes_at(
    times: Array,
    kernels: Sequence[Kernel],
    amplitudes: Array,
    shortest: float,
    longest: float,
    refined: bool = False,
) -> Array:
    """The `amplitudes` of an `exponential_sum` by kernel, time and rate, for any orders.

    The axis of the times has the length 1 if no order changes.
    """
    if not amplitudes.size or not any(isinstance(P, ChangingPower) for P in kernels):
        return amplitudes[:, None]
    rule = _rule(shortest, longest, refined)
    result = np.repeat(amplitudes[:, None], len(times), axis=1)
    for rows, kernel in zip(result, kernels, strict=True):
        for alpha, weight in (
            kernel.terms_at(times[:, None]) if isinstance(kernel, ChangingPower) else ()
        ):
            rows += weight * rule.amplitudes(alpha)
    return result


class _TrapezoidalRule:
    """The rule in log s for ages from `shortest` to `longest`, with its slow nodes merged."""

    def __init__(self, shortest: float, longest: float, refined: bool) -> None:
        self._step = SPACING / 2 if refined else SPACING
        # All ranges take their rates from one sequence, so that a history can pass between them.
        ends = np.array([_SLOWEST - np.log(longest), np.log(CUTOFF / shortest)])
        self._nodes = np.exp(self._step * np.arange(*np.ceil(ends / self._step)))
        slow, fast = np.split(self._nodes, [np.count_nonzero(self._nodes * longest < _SLOW)])
        self._merging = _from_slow_nodes(slow * longest)
        self.rates = np.append(_slow_nodes() / longest, fast)[::-1]

    def amplitudes(self, alpha: Array, shape: Shape = lambda s, alpha: 1.0) -> Array:
        """The amplitudes of the `rates` for one order, or a row for each in a column of orders."""
        whole = np.rint(alpha)
        sine = (-1) ** whole * np.sin(np.pi * (alpha - whole))
        terms = sine / np.pi * self._step * self._nodes**alpha * shape(self._nodes, alpha)
        # All slower nodes have e^{-st} = 1, and their amplitudes form a geometric series.
        terms[..., :1] /= -np.expm1(-alpha * self._step)
        slow = len(self._merging)
        merged = np.concatenate([terms[..., :slow] @ self._merging, terms[..., slow:]], axis=-1)
        return merged[..., ::-1]


_rule = functools.lru_cache(maxsize=16)(_TrapezoidalRule)


def _slow_nodes() -> Array:
    return _SLOW * (chebyshev.chebpts1(_SLOW_NODES) + 1) / 2


def _from_slow_nodes(points: Array) -> Array:
    """The matrix that interpolates from the slow nodes to these points."""
    at_nodes, at_points = (
        chebyshev.chebvander(2 * x / _SLOW - 1, _SLOW_NODES - 1) for x in (_slow_nodes(), points)
    )
    return np.linalg.solve(at_nodes.T, at_points.T).T


def rebasing(old: Array, new: Array) -> Array:
    """The matrix that takes a history from the rates of one range to those of a longer one.

    Rates above all old ones get zero rows.
    """
    matrix = (np.abs(new[:, None] - old) <= _SAME_RATE * old).astype(float)
    if not len(old) or np.array_equal(old[-_SLOW_NODES:], new[-_SLOW_NODES:]):
        return matrix
    longest = _slow_nodes()[0] / old[-1]
    missing = ~matrix.any(axis=1) & (new < old[0])
    slowest = old[::-1][:_SLOW_NODES] * longest
    if (
        not np.allclose(slowest, _slow_nodes(), rtol=_SAME_RATE)
        or (new[missing] * longest > _SLOW).any()
    ):
        raise ValueError("this history is from a release whose runs cannot go on beyond their end")
    matrix[missing, -_SLOW_NODES:] = _from_slow_nodes(new[missing] * longest)[:, ::-1]
    return matrix


def fitted_amplitudes(
    rates: Array, first: float, last: float, sample: Callable[[Array], tuple[Array, Array, Array]]
) -> Array:
    """Amplitudes c with Σ c e^{-st} = k(t) from `first` to `last`, by least squares.

    For given times, `sample` returns some near them, k at those, and the size that its error is
    measured against.
    """

    def equations(count: int) -> tuple[Array, Array]:
        times, values, sizes = sample(np.geomspace(first, last, count))
        sizes = sizes + np.finfo(float).tiny
        return np.exp(-np.outer(times, rates)) / sizes[:, None], values / sizes

    count = _TIMES_PER_RATE * len(rates)
    matrix, right_side = equations(count)
    # Fast exponentials must not grow huge only because little of them is left at the first time.
    columns = np.maximum(matrix.max(axis=0), np.finfo(float).eps ** 0.5 * matrix[0].max())
    amplitudes = lstsq(matrix / columns, right_side, cond=np.finfo(float).eps)[0] / columns
    matrix, right_side = equations(_CHECKS_PER_TIME * count)
    rounding = np.finfo(float).eps * matrix @ np.abs(amplitudes)
    if not (np.abs(matrix @ amplitudes - right_side) + rounding).max() <= _FIT_TOLERANCE:
        raise ConvergenceError(
            "the memory of the Symbol is no sum of decaying exponentials, as when it has poles "
            "near the imaginary axis; use Krylov, or give its oscillation a field of its own"
        )
    return amplitudes

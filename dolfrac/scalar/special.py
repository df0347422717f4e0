"""The Mittag-Leffler function on the real line."""

from typing import Any

import numpy as np
import numpy.typing as npt
import pymittagleffler
from scipy.special import poch, rgamma

from dolfrac import checks
from dolfrac.checks import Array

# Below this argument 40 terms of the asymptotic series are exact to rounding for every α < 1.
_ASYMPTOTIC = -50.0
# Below this |z| the library's closed forms cancel.
_SMALL = 0.5
# Above this β the library's error swamps E.
_MOST_BETA = 3.0
# From about this z^(1/α) on, E is its exponential term alone.
_EXPONENTIAL = 300.0
# The power series ends with a term of this fraction of the first.
_NEGLIGIBLE = 1e-18


def mittag_leffler(z: npt.ArrayLike, alpha: float, beta: float = 1) -> Any:
    """Evaluate E_{α,β}(z) = Σₖ zᵏ / Γ(αk + β). Not collective.

    The error is about 1e-12 of E itself, or of 1/Γ(max(β, 1)) if that is larger. For α < 1 and
    z < -50, where E is small, it is below 1e-12 · E.

    Args:
        z: A finite real number, or an array of them.
        alpha: 0 < α ≤ 2.
        beta: β > 0.

    Returns:
        A float, or an array of the shape of `z`. A value too large for a float is `inf`.
    """
    x = checks.real_array("z", z)
    alpha, beta = checks.real_number("alpha", alpha), checks.real_number("beta", beta)
    if not 0 < alpha <= 2 or beta <= 0:
        raise ValueError(f"alpha must be in (0, 2] and beta positive, got {alpha} and {beta}")
    with np.errstate(over="ignore"):
        radii = np.abs(x) ** (1 / alpha)
        # Within the first bound the terms of the power series fall from the start.
        small = (radii <= beta * (beta > _MOST_BETA)) | (np.abs(x) < _SMALL)
        huge = ~small & (x > 0) & (radii > _EXPONENTIAL + 2 * beta)
        values = np.empty(x.shape)
        rest = ~small & ~huge
        values[small] = _power_series(x[small], alpha, beta)
        capped = np.minimum(radii[huge], 1e300)
        values[huge] = np.exp(capped + (1 - beta) * np.log(capped)) / alpha
        values[rest] = _by_recurrence(x[rest], alpha, beta)
    return values if values.ndim else float(values)


def _power_series(x: Array, alpha: float, beta: float) -> Array:
    """E_{α,β}(x) by its power series, from ratios of terms whose factors can leave the floats."""
    ratios: list[float] = []
    size = 1.0
    largest = np.abs(x).max(initial=0.0)
    while size > _NEGLIGIBLE:
        ratios.append(1 / poch(beta + alpha * len(ratios), alpha))
        size *= largest * ratios[-1]
    total = np.ones_like(x)
    for ratio in reversed(ratios):
        total = 1 + ratio * x * total
    return total * rgamma(beta)


def _by_recurrence(x: Array, alpha: float, beta: float) -> Array:
    """E_{α,β}(x) by recurrence from a small β.

    The recurrence E_{α,β+α} = (E_{α,β} - 1/Γ(β)) / z is stable for |z| > βᵅ.
    """
    steps = int(max(np.ceil((beta - _MOST_BETA) / alpha), 0)) if len(x) else 0
    start = beta - steps * alpha
    values = np.empty_like(x)
    far = (x < _ASYMPTOTIC) & (alpha < 1)
    values[far] = -_series(1 / x[far], rgamma(start - alpha * np.arange(1, 41))) / x[far]
    values[~far] = pymittagleffler.mittag_leffler(x[~far], alpha, start).real
    values[np.isnan(values) & (x > 0)] = np.inf
    for step in range(steps):
        values = (values - rgamma(start + step * alpha)) / x
    return values


def _series(x: Array, coefficients: Array) -> Array:
    return np.polynomial.polynomial.polyval(x, coefficients)

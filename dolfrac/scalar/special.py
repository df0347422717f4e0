"""The Mittag-Leffler function on the real line."""

from typing import Any

import numpy as np
import numpy.typing as npt
import pymittagleffler
from scipy.special import rgamma

from dolfrac import checks
from dolfrac.checks import Array

# Below this argument 40 terms of the asymptotic series are exact to rounding for every α < 1.
_ASYMPTOTIC = -50.0


def mittag_leffler(z: npt.ArrayLike, alpha: float, beta: float = 1) -> Any:
    """Evaluate E_{α,β}(z) = Σₖ zᵏ / Γ(αk + β). Not collective.

    The error is about 1e-12 · max(1, E) at most. For α < 1 and z < -50, where E is small, it is
    below 1e-12 · E.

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
    values = np.full(x.shape, np.inf)
    far = (x < _ASYMPTOTIC) & (alpha < 1)
    small = np.abs(x) < 0.5
    with np.errstate(over="ignore"):
        rest = ~far & ~small & (np.maximum(x, 0) ** (1 / alpha) < 750)
    # The library loses relative accuracy far out, and its closed forms cancel near zero.
    k = np.arange(60)
    values[far] = -_series(1 / x[far], rgamma(beta - alpha * (k[:40] + 1))) / x[far]
    values[small] = _series(x[small], rgamma(beta + alpha * k))
    values[rest] = pymittagleffler.mittag_leffler(x[rest], alpha, beta).real
    values[np.isnan(values) & (x > 0)] = np.inf
    return values if values.ndim else float(values)


def _series(x: Array, coefficients: Array) -> Array:
    return np.polynomial.polynomial.polyval(x, coefficients)

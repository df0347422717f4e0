"""Sums of exponentials for memory kernels. All kernels of an equation share one set of rates."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import eigh_tridiagonal, lstsq

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.scalar.kernels.powers import Powers

CUTOFF = 32.0
"""e^{-st} counts as zero from st = CUTOFF on."""
SPACING = 0.3
"""The step in log s. The trapezoidal rule errs by about exp(-π² / SPACING)."""

# Rates below _SLOW / longest are merged: those of one positive measure into a Gauss rule, and any
# others into twice as many Chebyshev nodes.
_SLOW, _SLOW_NODES = 4.0, 8
# Rates below e to this power, times 1 / longest, do not decay at all.
_SLOWEST = -40.0
# A fit is made at this many lags, and checked at as many others for each of them.
_FITTED_LAGS, _CHECKS_PER_LAG = 1000, 10
# It may miss each weight by this share of the mean size of the weights up to it.
_FIT_TOLERANCE = 1e-9


def exponential_sum(
    kernels: Sequence[Powers],
    shortest: float,
    longest: float,
    shape: Callable[[Array, float], Array] = lambda s, alpha: np.ones_like(s),
    refined: bool = False,
) -> tuple[Array, Array]:
    """Decreasing rates s, and for each kernel a row c, with Σ c e^{-st} = k(t) to about 1e-12.

    k(t) = Σ w sin(πα)/π ∫₀^∞ e^{-st} s^{α-1} shape(s, α) ds for `shortest` ≤ t ≤ `longest`, where
    shape(0, α) = 1. The default shape gives the Caputo kernel Σ w t^{-α} / Γ(1 - α). `refined`
    rates are dense enough for `fitted_amplitudes`.
    """
    if not refined and not any(kernel.fractional for kernel in kernels):
        return np.empty(0), np.empty((len(kernels), 0))
    step = SPACING / 2 if refined else SPACING
    rates = np.exp(np.arange(_SLOWEST, np.log(CUTOFF * longest / shortest), step)) / longest
    amplitudes = np.zeros((len(kernels), len(rates)))
    for row, kernel in zip(amplitudes, kernels, strict=True):
        for alpha, weight in kernel.fractional:
            whole = round(alpha)
            sine = (-1) ** whole * np.sin(np.pi * (alpha - whole))
            term = weight * sine / np.pi * step * rates**alpha * shape(rates, alpha)
            # All slower nodes have e^{-st} = 1, and their amplitudes form a geometric series.
            term[0] /= -np.expm1(-alpha * step)
            row += term
    slow = rates * longest < _SLOW
    positive = not refined and len(kernels) == 1 and (amplitudes[:, slow] > 0).all()
    merge = _gauss_rule if positive else _chebyshev_rule
    nodes, weights = merge(rates[slow] * longest, amplitudes[:, slow])
    return (
        np.append(nodes / longest, rates[~slow])[::-1],
        np.hstack([weights, amplitudes[:, ~slow]])[:, ::-1],
    )


def _gauss_rule(points: Array, masses: Array) -> tuple[Array, Array]:
    """The Gauss rule of a discrete measure, by the Lanczos process. `masses` has one row."""
    basis = np.sqrt(masses / masses.sum())
    for _ in range(_SLOW_NODES - 1):
        vector = points * basis[-1]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    jacobi = (basis * points) @ basis.T
    nodes, vectors = eigh_tridiagonal(np.diag(jacobi), np.diag(jacobi, 1))
    return nodes, masses.sum() * vectors[:1] ** 2


def _chebyshev_rule(points: Array, masses: Array) -> tuple[Array, Array]:
    """One set of nodes, and for each row of `masses` the weights that integrate polynomials."""
    nodes = chebyshev.chebpts1(2 * _SLOW_NODES)
    moments = masses @ chebyshev.chebvander(2 * points / _SLOW - 1, len(nodes) - 1)
    weights = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1).T, moments.T).T
    return _SLOW * (nodes + 1) / 2, weights


def fitted_amplitudes(weights: Array, decays: Array, first: int) -> Array:
    """Amplitudes c with Σ c · exp(-decays · m) = weights[m] for m ≥ `first`, by least squares."""
    sizes = np.cumsum(np.abs(weights)) / np.arange(1, len(weights) + 1) + np.finfo(float).tiny

    def equations(count: int) -> tuple[Array, Array]:
        lags = np.unique(np.geomspace(first, len(weights) - 1, count).round().astype(int))
        return np.exp(-np.outer(lags, decays)) / sizes[lags, None], weights[lags] / sizes[lags]

    matrix, right_side = equations(_FITTED_LAGS)
    columns = matrix.max(axis=0)
    # Fast exponentials must not grow huge only because little of them is left at the first lag.
    columns = np.maximum(columns, np.finfo(float).eps ** 0.5 / sizes[first])
    amplitudes = lstsq(matrix / columns, right_side, cond=np.finfo(float).eps)[0] / columns
    matrix, right_side = equations(_FITTED_LAGS * _CHECKS_PER_LAG)
    rounding = np.finfo(float).eps * matrix @ np.abs(amplitudes)
    if not (np.abs(matrix @ amplitudes - right_side) + rounding).max() <= _FIT_TOLERANCE:
        raise ConvergenceError(
            "the memory of the Symbol is no sum of decaying exponentials, as when it has poles "
            "near the imaginary axis; use Krylov, or give its oscillation a field of its own"
        )
    return amplitudes

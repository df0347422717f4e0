"""Sums of exponentials for memory kernels that decay like a power."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dolfrac.checks import Array
from dolfrac.scalar.kernels.powers import Powers

CUTOFF = 32.0
"""e^{-st} counts as zero from st = CUTOFF on."""

# The trapezoidal rule in log s errs by about exp(-π² / _STEP).
_STEP = 0.3
# Rates below _SLOW / longest are merged into a Gauss rule with _SLOW_NODES nodes.
_SLOW, _SLOW_NODES = 4.0, 8


def exponential_sum(
    derivative: Powers,
    shortest: float,
    longest: float,
    shape: Callable[[Array, float], Array] = lambda s, alpha: np.ones_like(s),
) -> tuple[Array, Array]:
    """Decreasing rates s and amplitudes c with Σ c e^{-st} = k(t) to a relative 1e-12.

    k(t) = Σ w sin(πα)/π ∫₀^∞ e^{-st} s^{α-1} shape(s, α) ds for `shortest` ≤ t ≤ `longest`, where
    shape(0, α) = 1. The default shape gives the Caputo kernel Σ w t^{-α} / Γ(1 - α).
    """
    if not derivative.fractional:
        return np.empty(0), np.empty(0)
    rates = np.exp(np.arange(-40, np.log(CUTOFF * longest / shortest), _STEP)) / longest
    amplitudes = np.zeros_like(rates)
    for alpha, weight in derivative.fractional:
        sine = np.sin(np.pi * min(alpha, 1 - alpha))
        term = weight * sine / np.pi * _STEP * rates**alpha * shape(rates, alpha)
        # All slower nodes have e^{-st} = 1, and their amplitudes form a geometric series.
        term[0] /= -np.expm1(-alpha * _STEP)
        amplitudes += term
    slow = rates * longest < _SLOW
    nodes, weights = _gauss_rule(rates[slow] * longest, amplitudes[slow])
    return (
        np.append(nodes / longest, rates[~slow])[::-1],
        np.append(weights, amplitudes[~slow])[::-1],
    )


def _gauss_rule(points: Array, masses: Array) -> tuple[Array, Array]:
    """The Gauss rule of a discrete measure, by the Lanczos process."""
    basis = np.sqrt(masses / masses.sum())[None]
    for _ in range(_SLOW_NODES - 1):
        vector = points * basis[-1]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    jacobi = (basis * points) @ basis.T
    nodes, vectors = eigh_tridiagonal(np.diag(jacobi), np.diag(jacobi, 1))
    return nodes, masses.sum() * vectors[0] ** 2

"""The heat equation on the unit interval, for a point mass or a polynomial on a subinterval."""

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import erf

from dolfrac.checks import Array

Factor = float | tuple[float, float, Polynomial]

# Before this time three images are exact to rounding, and after it 32 sines or cosines are.
_SWITCH = 0.005
_WAVENUMBERS = np.pi * np.arange(32)


def heat(factor: Factor, x: Array, s: Array, dirichlet: bool, slope: bool) -> Array:
    """The solution, or its x-derivative, with a row for each x and a column for each time s."""
    result, early = np.empty((len(x), len(s))), s < _SWITCH
    here, left, right = (_on_line(factor, y[:, None], s[early], slope) for y in (x, -x, 2 - x))
    result[:, early] = here + (-1 if dirichlet != slope else 1) * (left + right)

    k, phase = _WAVENUMBERS, np.pi / 2 * dirichlet
    if isinstance(factor, tuple):
        a, b, polynomial = factor
        nodes, weights = np.polynomial.legendre.leggauss(64 + polynomial.degree())
        y = a + (b - a) * (nodes + 1) / 2
        masses = (b - a) / 2 * weights * polynomial(y)
    else:
        y, masses = np.array([factor]), np.ones(1)
    coefficients = np.where(k > 0, 2, not dirichlet) * (np.cos(np.outer(k, y) - phase) @ masses)
    modes = -k * np.sin(np.outer(x, k) - phase) if slope else np.cos(np.outer(x, k) - phase)
    result[:, ~early] = (modes * coefficients) @ np.exp(-np.outer(k**2, s[~early]))
    return result


def _kernel(d: Array, s: Array) -> Array:
    return np.exp(-np.minimum(d**2 / (4 * s), 700)) / np.sqrt(4 * np.pi * s)


def _on_line(factor: Factor, x: Array, s: Array, slope: bool) -> Array:
    """The same on the whole line."""
    if not isinstance(factor, tuple):
        return _kernel(x - factor, s) * ((factor - x) / (2 * s) if slope else 1)
    a, b, polynomial = factor
    low, high = a - x, b - x
    at_low, at_high = _kernel(low, s), _kernel(high, s)
    total = polynomial(a) * at_low - polynomial(b) * at_high if slope else 0.0
    polynomial = polynomial.deriv() if slope else polynomial
    # Taylor's formula about x, with the moments of the kernel over the subinterval.
    before, moment = 0.0, (erf(high / np.sqrt(4 * s)) - erf(low / np.sqrt(4 * s))) / 2
    for j in range(polynomial.degree() + 1):
        total = total + polynomial.deriv(j)(x) / math.factorial(j) * moment
        if j < polynomial.degree():
            before, moment = moment, 2 * s * (j * before + low**j * at_low - high**j * at_high)
    return np.asarray(total)

"""The solution in a Krylov basis, and its error, from the small matrix H alone.

With θ = 1/(λ + σ) and g(θ) = y(t; λ)/θ, the solution is g(S) w and its approximation is
‖w‖ V g(H) e₁. Their difference is φ(S) vₘ₊₁, where φ(θ) = ‖w‖ hₘ₊₁,ₘ eₘᵀ g[H, θ] e₁ is a divided
difference. For symmetric K the largest |φ| over 0 < θ ≤ 1/σ therefore bounds the L2 error.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, schur

from dolfrac.checks import Array
from dolfrac.scalar.laplace import Response

ROUNDING = 2e-15
"""The relative size of the terms in a sum below which its value is rounding noise."""


class Fit(NamedTuple):
    """For each time: coefficients, an error estimate, and the error that rounding alone causes."""

    coefficients: Array
    error: Array
    noise: Array


class ShiftTooSmallError(Exception):
    """K has a negative eigenvalue near or beyond -σ. The argument is a shift that should do."""


def _probes(ritz: Array, shift: float) -> Array:
    """Values of θ that cover the possible spectrum and keep clear of the sorted Ritz values."""
    top = max(1 / shift, ritz[-1]) * (1 + 1e-3)
    between = np.sqrt(ritz[1:] * ritz[:-1])[np.diff(ritz) > 1e-3 * ritz[1:]]
    below = ritz[0] * np.geomspace(1e-6, 0.7, 8)
    return np.concatenate([below, between, np.geomspace(ritz[-1] * (1 + 1e-3), top, 8)])


def symmetric_fit(hessenberg: Array, shift: float, response: Response) -> Fit:
    """The fit for ‖w‖ = 1, through the eigenvalues of the tridiagonal H."""
    theta, q = eigh_tridiagonal(hessenberg.diagonal(), hessenberg.diagonal(-1)[:-1])
    if theta[0] < -1e-10 * theta[-1] or theta[-1] > 2 / shift:
        raise ShiftTooSmallError(
            4 * shift + (4 / -theta[0] if theta[0] < -1e-10 * theta[-1] else 0)
        )
    theta = np.maximum(theta, 1e-17 * theta[-1])
    probes = _probes(theta, shift)
    # Beyond 1/σ the probes would stand for growth that no Ritz value has shown.
    eigenvalues = 1 / theta - shift
    probed = np.maximum(1 / probes - shift, min(eigenvalues[-1], 0.0))
    values = response(np.append(eigenvalues, probed))
    g, g_probes = values[:, : len(theta)] / theta, values[:, len(theta) :] * (probed + shift)
    kernel = (hessenberg[-1, -1] * q[0] * q[-1])[:, None] / (theta[:, None] - probes)
    phi = np.abs(g @ kernel - g_probes * kernel.sum(axis=0))
    # A slow mode that the basis has not found yet counts unless it is rounding noise in the data.
    unseen = probes > theta[-1]
    phi[:, unseen] -= ROUNDING * np.abs(g_probes[:, unseen])
    noise = ROUNDING * (response.magnitudes(eigenvalues) / theta).max(axis=1)
    return Fit((g * q[0]) @ q.T, phi.max(axis=1), noise)


def general_fit(hessenberg: Array, shift: float, response: Response) -> Fit:
    """The fit for ‖w‖ = 1 and any K.

    Where K is far from normal, φ on the spectrum is no bound. So the change since a somewhat
    smaller basis counts as error too.
    """
    size = hessenberg.shape[1]
    fit = _contour_fit(hessenberg, shift, response)
    if hessenberg[-1, -1] == 0:
        return fit
    smaller = size - max(2, size // 8)
    change = fit.coefficients.copy()
    if smaller > 0:
        change[:, :smaller] -= _contour_fit(
            hessenberg[: smaller + 1, :smaller], shift, response
        ).coefficients
    return fit._replace(error=np.maximum(fit.error, np.linalg.norm(change, axis=1)))


def _contour_fit(hessenberg: Array, shift: float, response: Response) -> Fit:
    """Sum resolvents of H along ever narrower contours, until two of them agree.

    The eigenvectors of H can be too ill conditioned to use, and its resolvent can be huge far
    from its eigenvalues. Nearer to the imaginary axis it is tame.
    """
    size, count = hessenberg.shape[1], len(response.times)
    triangle, unitary = schur(hessenberg[:size], output="complex")
    theta = triangle.diagonal()
    probes = np.geomspace(1e-3 * np.abs(theta).min(), np.abs(theta).max(), 16).clip(max=1 / shift)
    previous = None
    try:
        for narrowing in range(8):
            fit = Fit(np.empty((count, size)), np.empty(count), np.empty(count))
            for rows, symbols, weights in response.rules(1 / theta - shift, narrowing):
                offsets = symbols - shift
                y = unitary @ _shifted_triangular_solves(triangle, offsets, unitary[0].conj())
                phi = (weights * offsets * y[-1]) @ (1 / (1 + np.outer(offsets, probes)))
                fit.coefficients[rows] = (weights @ y.T).real
                fit.error[rows] = hessenberg[-1, -1] * np.abs(phi.real).max(axis=1)
                fit.noise[rows] = ROUNDING * np.abs(weights) @ np.linalg.norm(y, axis=0)
            if previous is not None:
                change = np.linalg.norm(fit.coefficients - previous.coefficients, axis=1)
                if (change <= 50 * fit.noise).all() and (previous.noise <= 4 * fit.noise).all():
                    return fit
            previous = fit
    except OverflowError:
        # A stray Ritz value of a basis that is still too small.
        pass
    return Fit(np.zeros((count, size)), np.full(count, np.finfo(float).max ** 0.5), np.zeros(count))


def _shifted_triangular_solves(triangle: Array, offsets: Array, b: Array) -> Array:
    """Columns (I + offset · T)⁻¹ b, one for each offset."""
    y = np.empty((len(b), len(offsets)), dtype=complex)
    for i in reversed(range(len(b))):
        y[i] = (b[i] - offsets * (triangle[i, i + 1 :] @ y[i + 1 :])) / (
            1 + offsets * triangle[i, i]
        )
    return y

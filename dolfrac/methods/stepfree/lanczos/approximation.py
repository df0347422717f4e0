"""The solution in a Krylov basis, and its error, from the eigenpairs of the small matrix H.

With θ = 1/(λ + σ) and g(θ) = y(t; λ)/θ, the solution is g(S) w and its approximation is
‖w‖ V g(H) e₁. Their difference is φ(S) vₘ₊₁, where φ(θ) = ‖w‖ hₘ₊₁,ₘ eₘᵀ g[H, θ] e₁ is a divided
difference. For symmetric K the largest |φ| over the spectrum of S therefore bounds the L2 error.
An error f in the solve for column j adds φⱼ(S) f, with eⱼ in place of hₘ₊₁,ₘ eₘ.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.lanczos.arnoldi import RitzPairs
from dolfrac.scalar.floats import ROUNDOFF, row_norms
from dolfrac.scalar.laplace import Response

ROUNDING = 3 * ROUNDOFF
"""The error of a sum over a contour, as a fraction of the summed size of its terms."""
DIFFERENCE_STEP = 1e-7
"""A relative change that is small enough for a derivative, and far above rounding."""

# φ is a difference, and tells nothing below this fraction of its terms.
_RESOLUTION = 32 * ROUNDOFF
# Probes keep this relative distance from the Ritz values, where φ is 0/0.
_GAP = 1e-12
# A sum that has cancelled to this fraction of its terms is computed as a product.
_CANCELLED = 1e-6
# Where φ is sampled, as multiples of a θ: below the least Ritz value, around the largest, and just
# below the end of the spectrum.
_BELOW = np.geomspace(1e-6, 0.7, 8)
_AROUND = 1 + np.outer([-1, 1], np.geomspace(1e-5, 0.5, 7)).ravel()
_JUST_BELOW = 1 - np.geomspace(1e-11, 0.1, 6)
# The exponents of a geometric sequence from the largest Ritz value to that end.
_EVENLY = np.arange(1, 8) / 8


class KrylovApproximation(NamedTuple):
    """Coefficients for ‖w‖ = 1, and the parts of their error. Each has a row for each time."""

    coefficients: Array
    truncation: Array
    """The error that more vectors would remove."""
    noise: Array
    """The error that rounding and the fit of the signal leave in any case."""
    sensitivity: Array
    """The error for each unit of relative error in the linear solves."""
    drift: Array
    """The part of `sensitivity` that comes from moving the eigenvalues."""

    @classmethod
    def zero(cls, times: int) -> "KrylovApproximation":
        """The approximation in an empty basis, for a load that is zero."""
        zeros = np.zeros(times)
        return cls(np.empty((times, 0)), zeros, zeros, zeros, zeros)


class PossibleSpectrum(NamedTuple):
    """Where eigenvalues that are no Ritz values can lie."""

    lowest: float
    """The lower end of the half-line of the real axis on which eigenvalues can lie."""
    isolated: Array
    """Single points at which eigenvalues can lie, beside the half-line from `lowest`."""
    mean: float = np.inf
    """The Rayleigh quotient of vₘ₊₁ plus σ, if responses fall more slowly than 1/λ."""


def probes(ritz: RitzPairs, spectrum: PossibleSpectrum) -> Array:
    """Values of λ that cover the possible spectrum and keep clear of the Ritz values."""
    sizes = np.sort(np.abs(ritz.theta))
    top = 1 / (spectrum.lowest + ritz.shift)
    between = np.sqrt(sizes[1:]) * np.sqrt(sizes[:-1])
    # Towards the slow end g can rise steeply, both next to the last Ritz value and far from it.
    last = min(sizes[-1], top)
    beyond = last * (top / last) ** _EVENLY
    theta = np.concatenate([sizes[0] * _BELOW, between, last * _AROUND, beyond, top * _JUST_BELOW])
    eigenvalues = np.concatenate(
        [1 / theta[theta < top] - ritz.shift, [spectrum.lowest], spectrum.isolated]
    )
    distances = np.abs(1 - np.outer(eigenvalues + ritz.shift, ritz.theta)).min(axis=1)
    return eigenvalues[distances > _GAP]


def ritz_approximation(
    ritz: RitzPairs, spectrum: PossibleSpectrum, response: Response
) -> KrylovApproximation:
    """The approximation as a sum over the Ritz pairs.

    Where that overflows, its truncation is infinite.
    """
    theta = ritz.theta
    amplitudes = ritz.amplitudes
    size = len(ritz.theta)
    top = np.abs(theta).max()
    steps = np.full(size, DIFFERENCE_STEP)
    if spectrum.mean < np.inf:
        # A fast wave would run through many periods within the usual step.
        steps = np.maximum(DIFFERENCE_STEP * np.abs(theta) / top, ritz.roundings * ROUNDOFF)
    moved = theta + steps * top * theta / np.abs(theta)
    eigenvalues = np.concatenate([ritz.eigenvalues, 1 / moved - ritz.shift, probes(ritz, spectrum)])
    y, terms = response.evaluate(eigenvalues)
    with np.errstate(all="ignore"):
        factors = eigenvalues + ritz.shift
        g, g_moved, g_probes = np.split(y * factors, [size, 2 * size], axis=1)
        terms, _, terms_probes = np.split(terms * np.abs(factors), [size, 2 * size], axis=1)
        phi = _phi(ritz, 1 / factors[2 * size :], g, terms, g_probes, terms_probes)
        if spectrum.mean < np.inf:
            # By Markov's inequality, vₘ₊₁ has little in modes far above its Rayleigh quotient.
            phi *= np.sqrt(2 / (1 + factors[2 * size :] / spectrum.mean))
        truncation = phi.max(axis=1, initial=0.0)

        # An error of S moves each θ by a fraction of the largest, and mixes the modes.
        drift = row_norms((g_moved - g) / steps * amplitudes * ritz.conditions)
        sensitivity = drift + (np.abs(g) * ritz.conditions).max(axis=1)
        rounding = ritz.roundings * drift + 2 * (np.abs(g) * ritz.amplitude_errors).max(axis=1)
        noise = ROUNDING * row_norms(terms * amplitudes) + ROUNDOFF * rounding
        if response.misfit is not None:
            misfit = response.misfit(ritz.eigenvalues) * factors[:size]
            noise += row_norms((misfit * amplitudes) @ ritz.vectors.T)
        if not ritz.hessenberg[-1, -1] and len(spectrum.isolated):
            # The basis ended in rounding, which may have hidden a trace of a growing mode.
            growing = eigenvalues[2 * size :].real < 0
            noise += ROUNDOFF * np.abs(g_probes[:, growing]).max(axis=1, initial=0.0)
        approximation = KrylovApproximation(
            ((g * amplitudes) @ ritz.vectors.T).real, truncation, noise, sensitivity, drift
        )
    return finite(approximation)


def influences(ritz: RitzPairs, spectrum: PossibleSpectrum, response: Response) -> Array:
    """The largest |φⱼ| for symmetric K, with a row for each time and a column for each j."""
    size = len(ritz.theta)
    eigenvalues = np.concatenate([ritz.eigenvalues, probes(ritz, spectrum)])
    factors = eigenvalues + ritz.shift
    with np.errstate(all="ignore"):
        (g, g_probes), (terms, terms_probes) = (
            np.split(table * factors, [size], axis=1) for table in response.evaluate(eigenvalues)
        )
        largest = []
        for row in ritz.vectors:
            kernel = (row * ritz.amplitudes)[:, None] / (ritz.theta[:, None] - 1 / factors[size:])
            phi = np.abs(g @ kernel - g_probes * kernel.sum(axis=0))
            blur = terms @ np.abs(kernel) + terms_probes * np.abs(kernel).sum(axis=0)
            largest.append((phi - _RESOLUTION * blur).max(axis=1, initial=0.0))
    return np.nan_to_num(np.transpose(largest), nan=np.inf, posinf=np.inf)


def finite(approximation: KrylovApproximation) -> KrylovApproximation:
    """The approximation, with zero coefficients and infinite truncation where it has overflowed."""
    sound = np.isfinite(np.column_stack(approximation)).all(axis=1)
    return KrylovApproximation(
        np.where(sound[:, None], approximation.coefficients, 0.0),
        np.where(sound, approximation.truncation, np.inf),
        *(
            np.where(sound, errors, 0.0)
            for errors in (approximation.noise, approximation.sensitivity, approximation.drift)
        ),
    )


def _phi(
    ritz: RitzPairs, probes: Array, g: Array, terms: Array, g_probes: Array, terms_probes: Array
) -> Array:
    beside = ritz.hessenberg.diagonal(-1)
    if not beside[-1]:
        return np.zeros(g_probes.shape)
    gaps = ritz.theta[:, None] - probes
    kernel = (ritz.last_entries * ritz.amplitudes)[:, None] / gaps
    total = kernel.sum(axis=0)
    sizes = np.abs(kernel).sum(axis=0)
    # Beyond the Ritz values the sum cancels, just where g can be huge. As a product it does not.
    ratios = -beside[:, None] / gaps
    product = -np.exp(np.log(np.abs(ratios)).sum(axis=0)) * (ratios / np.abs(ratios)).prod(axis=0)
    cancelled = np.abs(product) < _CANCELLED * sizes
    total = np.where(cancelled, product, total)
    sizes = np.where(cancelled, np.abs(product), sizes)
    phi = np.abs(g @ kernel - g_probes * total)
    return phi - _RESOLUTION * (terms @ np.abs(kernel) + terms_probes * sizes)

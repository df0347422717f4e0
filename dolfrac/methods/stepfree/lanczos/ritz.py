"""The eigenpairs of the small matrix H of a Krylov basis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dolfrac.checks import Array
from dolfrac.scalar.floats import ROUNDOFF, power_of_two

# An amplitude below this has lost digits to the rounding of the others.
_FAINT = 1e-3
# Each inverse iteration this close to an eigenvalue gains about as many digits.
_OFFSET = 1e-11
# After precise solves, H is symmetric to this share of its size unless K is not quite so.
_SYMMETRIC = 8 * ROUNDOFF
# Two computations of an amplitude agree to this, or else they are not of the same eigenvector.
_AGREEMENT = 1e-12


@dataclass
class Ritz:
    """H = X diag(θ) X⁻¹, where the columns of X have norm 1. θ stands for λ = 1/θ - σ."""

    hessenberg: Array
    """With its last row, which holds the norm of the next vector."""
    shift: float
    theta: Array
    roundings: float
    """The error of the θ, in roundings of the largest."""
    vectors: Array
    """X."""
    amplitudes: Array
    """X⁻¹ e₁."""
    conditions: Array
    """The norms of the rows of X⁻¹."""
    exposure: Array
    """How far each amplitude moves with the relative rounding of the entries of the data."""
    slow: dict[int, Array]
    """The rows of X⁻¹ for which that can be far from their norm."""

    @property
    def eigenvalues(self) -> Array:
        """The Ritz values λ."""
        return 1 / self.theta - self.shift

    @property
    def last_entries(self) -> Array:
        """The last row of X, times the norm of the next vector: the residuals of the pairs."""
        return self.hessenberg[-1, -1] * self.vectors[-1]

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """The triangular and the unitary factor of H."""
        return linalg.schur(self.hessenberg[:-1], output="complex")


def decompose(hessenberg: Array, shift: float, symmetric: bool, precise: bool) -> Ritz:
    """The eigenpairs. H is taken as tridiagonal where that changes no more than its own error."""
    square = hessenberg[:-1]
    skew = np.abs(square - square.T).max() / np.abs(square).max()
    if symmetric and (not precise or skew <= _SYMMETRIC):
        diagonal, beside = square.diagonal(), square.diagonal(-1)
        square = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
        theta, vectors = linalg.eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
        inverse, roundings = vectors.T, 2 * len(theta) ** 0.5
    else:
        size = power_of_two(np.abs(square).max())
        theta, vectors = np.linalg.eig(square / size)
        theta, inverse = size * theta, _inverse(vectors)
        # The general algorithm rounds several times as often as the tridiagonal one.
        roundings = 8 * len(theta) ** 0.5
        if not theta.imag.any():
            theta, vectors, inverse = theta.real, vectors.real, inverse.real
    # Values within rounding of zero can have either sign, and stand for the stiffest modes.
    tiny = 4 * ROUNDOFF * np.abs(theta).max()
    theta = np.where(np.abs(theta) < 4 * tiny, np.maximum(np.abs(theta), tiny / 64), theta)
    conditions = np.linalg.norm(inverse, axis=1)
    ritz = Ritz(
        hessenberg=hessenberg,
        shift=shift,
        theta=theta,
        roundings=roundings,
        vectors=vectors,
        amplitudes=inverse[:, 0].copy(),
        conditions=conditions,
        exposure=conditions.copy(),
        slow={},
    )
    _sharpen(ritz, square, inverse)
    return ritz


def _inverse(vectors: Array) -> Array:
    """X⁻¹. Where H is defective, it is as large as rounding would make it."""
    try:
        return np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return np.full_like(vectors, ROUNDOFF**-2)


def _sharpen(ritz: Ritz, square: Array, inverse: Array) -> None:
    """Give all their digits to faint amplitudes that are slower than the strong ones.

    Such a mode comes to dominate, as when data lie far from a hot spot. Elimination on a Hessenberg
    matrix keeps the relative accuracy of small entries, where an eigenvalue solver does not.
    """
    rates, sizes = ritz.eigenvalues.real, np.abs(ritz.amplitudes) / ritz.conditions
    slowest_strong = rates[sizes >= min(_FAINT, sizes.max())].min()
    ritz.slow[int(rates.argmin())] = inverse[rates.argmin()]
    sharpened = []
    for j in np.flatnonzero(rates < slowest_strong).tolist():
        near = square.T / ritz.theta[j] - (1 + _OFFSET) * np.eye(len(square))
        factors, left = linalg.lu_factor(near.T), inverse[j]
        for _ in range(2):
            left = linalg.lu_solve(factors, left, trans=1, check_finite=False)
            left = left / (left @ ritz.vectors[:, j])
        if abs(left[0] - ritz.amplitudes[j]) <= _AGREEMENT * ritz.conditions[j]:
            ritz.amplitudes[j], ritz.slow[j] = left[0], left
            sharpened.append(j)
    if sharpened:
        # Rounding mixes the columns of X that lie close together. The old amplitudes undid that.
        mixing = np.array([ritz.slow[j] for j in sharpened]) @ ritz.vectors
        mixing[np.arange(len(sharpened)), sharpened] = 0
        ritz.vectors = ritz.vectors - ritz.vectors[:, sharpened] @ mixing

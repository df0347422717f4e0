"""The Arnoldi approximation g(H) e₁ where K is not symmetric, and may be far from normal.

Where the eigenvectors of H are ill conditioned, it is taken from the Dunford integral in their
place: a sum of resolvents of H along a hyperbola, each solved in the Schur form.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.lanczos.approximation import (
    ROUNDING,
    KrylovApproximation,
    PossibleSpectrum,
    finite,
    probes,
    ritz_approximation,
)
from dolfrac.methods.stepfree.lanczos.arnoldi import Arnoldi, RitzPairs
from dolfrac.scalar.floats import ROUNDOFF, row_norms
from dolfrac.scalar.laplace import ContourRule, Response

# Eigenvectors that amplify rounding by less than this are as good as a contour.
_WELL_CONDITIONED = 10.0
# They also do while their noise is below this fraction of rtol, or of the truncation.
_NEGLIGIBLE = 0.01
# Two contours agree if they differ by no more than this many times their noise.
_AGREEMENT = 10.0
# The Schur form is exact for an H that is off by about this many roundings in each column.
_SCHUR_ROUNDINGS = 24.0


def next_size(size: int) -> int:
    """The size to which a basis grows next. An estimate costs more than a few vectors too many."""
    return size + 1 + size // 5


class NonnormalApproximations:
    """The approximations of one basis at fixed times, for any K."""

    def __init__(self, basis: Arnoldi, response: Response, rtol: float) -> None:
        self._basis = basis
        self._response = response
        self._rtol = rtol
        self._known: dict[int, KrylovApproximation] = {}

    def __call__(self, size: int, spectrum: PossibleSpectrum) -> KrylovApproximation:
        """The approximation with `size` vectors. Collective.

        Where K is far from normal, φ on the spectrum is no bound. So the change since a somewhat
        smaller basis counts as truncation too.
        """
        approximation = self._plain(size, spectrum)
        earlier = 0
        if self._basis.exhausted and size == self._basis.size:
            return approximation
        while next_size(earlier) <= size - max(2, size // 8):
            earlier = next_size(earlier)
        change = approximation.coefficients.copy()
        if earlier:
            change[:, :earlier] -= self._plain(earlier, spectrum).coefficients
        self._known = {m: other for m, other in self._known.items() if m >= earlier}
        beyond_noise = row_norms(change) - 2 * approximation.noise
        return approximation._replace(truncation=np.maximum(approximation.truncation, beyond_noise))

    def _plain(self, size: int, spectrum: PossibleSpectrum) -> KrylovApproximation:
        if size not in self._known:
            self._known[size] = _best_approximation(
                self._basis.ritz(size), spectrum, self._response, self._rtol
            )
        return self._known[size]


def _best_approximation(
    ritz: RitzPairs, spectrum: PossibleSpectrum, response: Response, rtol: float
) -> KrylovApproximation:
    """Approximate g(H) e₁ by eigenvectors, or by a contour where they are too ill conditioned."""
    approximation = ritz_approximation(ritz, spectrum, response)
    if ritz.conditions.max() < _WELL_CONDITIONED:
        return approximation
    wanted = approximation.noise > _NEGLIGIBLE * np.maximum(
        rtol * row_norms(approximation.coefficients), approximation.truncation
    )
    for rules in response.narrowing_rules(ritz.eigenvalues, wanted):
        with np.errstate(all="ignore"):
            found = _contour_approximation(ritz, rules)
        if found is None:
            continue
        rows, other = found
        if len(spectrum.isolated):
            # A contour cannot pass to the right of growth that is no Ritz value.
            other = other._replace(
                truncation=np.maximum(other.truncation, approximation.truncation[rows])
            )
        better = (other.noise < approximation.noise[rows]) & np.isfinite(other.truncation)
        for mine, new in zip(approximation, other, strict=True):
            mine[rows[better]] = new[better]
    return approximation


def _contour_approximation(
    ritz: RitzPairs, rules: Iterator[ContourRule]
) -> tuple[Array, KrylovApproximation] | None:
    """Sum resolvents of H along ever narrower contours, until two of them agree.

    The resolvent can be huge far from the eigenvalues. Nearer to the imaginary axis it is tame.
    """
    sums = (_ContourSum(ritz, rule) for rule in rules)
    result = None
    for coarse, fine in itertools.pairwise(sums):
        change = row_norms(fine.coefficients - coarse.coefficients)
        sensitivity = coarse.sensitivity()
        noise = fine.noise + _SCHUR_ROUNDINGS * ROUNDOFF * sensitivity
        agreed = change <= _AGREEMENT * noise
        noise = np.where(agreed, noise, change)
        truncation = np.maximum(coarse.phi() - noise - coarse.noise, 0)
        approximation = KrylovApproximation(
            fine.coefficients, truncation, noise, sensitivity, drift=sensitivity
        )
        result = fine.rule.rows, finite(approximation)
        if agreed.all() and (coarse.noise <= _AGREEMENT * fine.noise).all():
            break
    return result


class _ContourSum:
    """g(H) e₁ by one rule. The resolvents are taken in the basis of the Schur vectors."""

    def __init__(self, ritz: RitzPairs, rule: ContourRule) -> None:
        self._ritz = ritz
        self.rule = rule
        self._offsets = rule.symbols - ritz.shift
        self._triangle, self._unitary = ritz.schur
        self._y = _shifted_solves(self._triangle, self._offsets, self._unitary[0].conj()[:, None])
        self.coefficients = self._summed(rule.weights, self._y)
        self.noise = ROUNDING * np.abs(rule.weights) @ np.linalg.norm(self._y, axis=0)
        if rule.misfit is not None:
            self.noise += row_norms(self._summed(rule.misfit, self._y))

    def _summed(self, weights: Array, y: Array) -> Array:
        return ((weights @ y.T) @ self._unitary.T).real

    def phi(self) -> Array:
        """The largest |φ| for λ ≥ 0."""
        ritz = self._ritz
        rule = self.rule
        eigenvalues = probes(ritz, PossibleSpectrum(0.0, np.empty(0)))
        resolvents = (eigenvalues + ritz.shift) / (rule.symbols[:, None] + eigenvalues)
        last = ritz.hessenberg[-1, -1] * self._offsets * (self._unitary[-1] @ self._y)
        return np.abs(((rule.weights * last) @ resolvents).real).max(axis=1)

    def sensitivity(self) -> Array:
        """The first-order effect of random errors of unit relative size in H and in its start."""
        size = len(self._y)
        unitary = self._unitary
        total = np.zeros(len(self.rule.rows))
        for errors in np.random.default_rng(0).standard_normal((2, size, size + 1)) / size**0.5:
            errors = unitary.conj().T @ errors
            in_h = (errors[:, 1:] * row_norms(self._ritz.hessenberg.T)) @ unitary
            pushed = errors[:, :1] - self._offsets * (in_h @ self._y)
            moved = _shifted_solves(self._triangle, self._offsets, pushed)
            total = np.hypot(total, row_norms(self._summed(self.rule.weights, moved)))
        return total


def _shifted_solves(triangle: Array, offsets: Array, b: Array) -> Array:
    """Columns (I + offset · T)⁻¹ b, one for each offset."""
    y = np.empty((len(b), len(offsets)), dtype=complex)
    for i in reversed(range(len(b))):
        coupling = triangle[i, i + 1 :] @ y[i + 1 :]
        y[i] = (b[i] - offsets * coupling) / (1 + offsets * triangle[i, i])
    return y

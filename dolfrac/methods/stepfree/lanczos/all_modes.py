"""Subdiffusion with a small symmetric operator, from all its eigenpairs by LAPACK.

That is the sum Σ y(t; λⱼ) (φⱼᵀb) φⱼ for each load b. The residuals of the pairs tell its error, and
where that exceeds rtol, as on a strongly graded mesh, the Lanczos method takes over.
"""

from typing import Any, Self

import numpy as np
from scipy.linalg import eigh

from dolfrac.algebra import factor_cache
from dolfrac.algebra.matrix import Matrix
from dolfrac.checks import Array
from dolfrac.methods.stepfree.expansion import BATCH, Evaluation, InitialValueProblem
from dolfrac.methods.stepfree.lanczos.approximation import ROUNDING
from dolfrac.methods.stepfree.lanczos.shift_invert import LanczosExpansion
from dolfrac.scalar.floats import ROUNDOFF, row_norms
from dolfrac.scalar.laplace import Response

# Up to this many unknowns, all eigenpairs cost less than a Krylov basis.
_MOST_UNKNOWNS = 250
# The slope of y at the lowest eigenvalue is a difference over this fraction of λ + P(1/t).
_DIFFERENCE_STEP = 1e-6
# A contour has about this phase far out, and no point nearer to 0 than this over its last time.
_PHASE = 0.75 * np.pi
_SLOWEST = 0.1
# Snapshots of (w + λ)⁻¹ at this many w in a decade, up to this many times the highest λ, span it
# at all others to rounding.
_SNAPSHOTS_PER_DECADE = 6
_BEYOND_SPECTRUM = 1e3


def has_few_modes(ivp: InitialValueProblem) -> bool:
    """Whether a problem of subdiffusion is small and symmetric, with one rank and no options."""
    layout = ivp.system.layout
    is_small = layout.comm.size == 1 and 0 < layout.size <= _MOST_UNKNOWNS
    return is_small and not ivp.options and ivp.system.symmetric


class _Eigenpairs:
    """All eigenpairs of K φ = λ M φ, with a row of `vectors` for each φ.

    The factorisation cache knows them by a `matrix` that is made of K and M.
    """

    def __init__(self, matrix: Matrix, stiffness: Array, mass: Array) -> None:
        self.matrix = matrix
        self.size = 4.0 * mass.nbytes
        self.values, columns = eigh(stiffness, mass, check_finite=False)
        self.vectors = columns.T
        weighted = mass @ columns
        self.overlaps = np.abs(self.vectors @ weighted - np.eye(len(mass)))
        residuals = np.abs(self.vectors @ (stiffness @ columns - weighted * self.values))
        self.lower_residuals = np.tril(residuals)
        self.upper_residuals = residuals - self.lower_residuals


class AllModesExpansion(LanczosExpansion):
    """The `Trajectory` of a problem that `has_few_modes`."""

    def __init__(self, ivp: InitialValueProblem) -> None:
        system = ivp.system
        assert system.stiffness is not None
        stiffness, mass = system.stiffness.free, system.mass.free
        both = stiffness.plus([(1.0, mass)])
        known = factor_cache.take(both, _Eigenpairs)
        self._is_new = known is None
        self._expands_loads = True
        self._pairs = known or _Eigenpairs(both, stiffness.dense(), mass.dense())
        factor_cache.keep(self._pairs, _Eigenpairs)
        self._last: tuple[Any, Any] = (None, None)
        super().__init__(ivp)

    @property
    def solves(self) -> int:
        """Linear solves so far. Expanding a load in the modes counts as one."""
        return super().solves + len(self._loads) * self._expands_loads

    @property
    def factorisations(self) -> int:
        """Factorisations so far. Computing the eigenpairs counts as one."""
        return super().factorisations + self._is_new

    def for_problem(self, ivp: InitialValueProblem) -> Self:
        """The solution for other orders, from the same modes."""
        other = super().for_problem(ivp)
        other._is_new = other._expands_loads = False
        return other

    def _cover_window(self) -> None:
        """Meet rtol by the modes at the requested times, or else by Lanczos over the window.

        The modes serve all times alike, so the requested ones are enough to judge them by.
        """
        evaluation = self._by_modes(self._times, 1.0) if 0 < len(self._times) <= BATCH else None
        if evaluation is None:
            super()._cover_window()
        else:
            self.error_estimate = float(evaluation.errors.max())

    def _converge(self, times: Array, margin: float) -> Evaluation:
        return self._by_modes(times, margin) or super()._converge(times, margin)

    def _by_modes(self, times: Array, margin: float) -> Evaluation | None:
        key = times.tobytes(), self._derivative
        if self._last[0] != key:
            with np.errstate(all="ignore"):
                self._last = key, self._summed(times)
        evaluation = self._last[1]
        return evaluation if (evaluation.errors <= margin * self._rtol).all() else None

    def has_accurate_modes(self, times: Array) -> bool:
        """Whether the eigenpairs give the solution to rtol at some positive times."""
        return self._by_modes(np.unique(times)[-BATCH:], 1.0) is not None

    def resolvent_basis(self, loads: Array, last: float) -> Array:
        """A few M-orthonormal rows that span T(z)⁻¹b along the contours, for each load b.

        They are the leading singular vectors of snapshots, and serve all times up to `last`.
        """
        values, vectors = self._pairs.values, self._pairs.vectors
        low = abs(self._derivative.symbol(_SLOWEST / last))
        high = _BEYOND_SPECTRUM * max(values[-1], low)
        count = 1 + int(_SNAPSHOTS_PER_DECADE * np.log10(high / low))
        shifts = np.geomspace(low, high, count) * np.exp(1j * _PHASE * self._derivative.highest)
        amplitudes = np.reshape([vectors @ b for b in loads if b.any()], (-1, 1, len(values)))
        snapshots = (amplitudes / np.add.outer(shifts, values)).reshape(-1, len(values))
        snapshots /= row_norms(np.abs(snapshots))[:, None]
        sizes, directions = np.linalg.svd(np.vstack([snapshots.real, snapshots.imag]), False)[1:]
        return directions[sizes > self._rtol] @ vectors

    def _blocks(self, times: Array) -> Any:
        """The Lanczos bases with their coefficients, which are far smaller than all the modes."""
        return super()._converge(times, 1.0).blocks

    def _summed(self, times: Array) -> Evaluation:
        pairs = self._pairs
        lowest = pairs.values[0]
        step = _DIFFERENCE_STEP * (abs(lowest) + self._derivative.symbol(1 / times.max()))
        gaps = np.append(pairs.values - lowest, step)
        coefficients, errors = np.zeros((2, len(times), len(pairs.values)))
        for forcing in self._loads:
            response = Response(forcing.signal, self._derivative, times)
            values, terms = response.evaluate(np.append(pairs.values, lowest + step))
            y, amplitudes = values[:, :-1], pairs.vectors @ forcing.load
            coefficients += y * amplitudes

            # A residual mixes two modes by the divided difference of y between them. That is at
            # most the one between the higher of them and the lowest of all.
            slopes = np.abs(values - values[:, :1]) / gaps
            slopes = np.where(gaps < step, slopes[:, -1:], slopes)[:, :-1]
            sizes = np.abs(amplitudes)
            errors += slopes * (pairs.lower_residuals @ sizes)
            errors += (slopes * sizes) @ pairs.upper_residuals.T
            of_load = ROUNDOFF * np.abs(pairs.vectors) @ forcing.rounding(self._pencil.mass)
            errors += np.abs(y) * (pairs.overlaps @ sizes + of_load)
            errors += ROUNDING * terms[:, :-1] * sizes
            if response.misfit is not None:
                errors += np.abs(response.misfit(pairs.values)) * sizes
        relative = row_norms(errors) / row_norms(coefficients)
        return Evaluation([(pairs, coefficients)], relative, np.zeros(len(times)))

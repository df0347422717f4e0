"""The error of one load term at fixed times, and how to reduce it.

Each time is assigned to the basis whose shift is nearest to its optimal one, σ ≈ P(c/t). A basis
is improved by more vectors, or by building it again with more accurate solves.

With an iterative solver this is an inexact Krylov method: later vectors correct so little that
their solves may be loose. The estimate then counts what each of those solves can have done.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.checks import Array
from dolfrac.methods.stepfree.lanczos.approximation import (
    KrylovApproximation,
    influences,
    ritz_approximation,
)
from dolfrac.methods.stepfree.lanczos.arnoldi import Arnoldi
from dolfrac.methods.stepfree.lanczos.gram import BasisCoefficients
from dolfrac.methods.stepfree.lanczos.growth import UnstableSpectrum
from dolfrac.methods.stepfree.lanczos.load_term import LoadTerm
from dolfrac.methods.stepfree.lanczos.nonnormal import NonnormalApproximations, next_size
from dolfrac.scalar.floats import ROUNDOFF, row_norms
from dolfrac.scalar.laplace import Response

# A basis serves the times whose optimal shift is within this factor of its own. Further out it
# would need more additional solves than a new factorisation costs.
_REACH = 12.0
# Out there a basis amplifies rounding in ways that the estimate knows only roughly.
_SAFETY_OUT_OF_REACH = 30.0
# Factors that are at hand serve a new basis whose shift would be within this factor of theirs.
_NEAR = 2.0
# The estimate for a wave must find its poles, so it waits for this many vectors at least.
_WAVE_STRIDE = 5
# Up to this many unknowns, a solve costs less than an estimate.
_CHEAP_SOLVES = 10_000
# A basis shows its rate once its relative error is below this.
_CONVERGING = 0.5
# The rate can improve, so only this fraction of the vectors that it calls for is sure to be needed.
_SURE_FRACTION = 0.7
# A shift starts this factor beyond any known growth.
_BEYOND_GROWTH = 2.0
# A shift is given up if σS has an eigenvalue above this, whose rounding would swamp the others.
_MOST_GAIN = 4.0
# An error below this fraction of the noise is not worth removing.
_NEGLIGIBLE = 0.1
# A bound on the rounding of an amplitude is worth sharpening from this many times its size on.
_LOOSE_BOUND = 10.0
# All inexact solves together may add this fraction of the allowed error.
_INEXACT_FRACTION = 0.4
# Even the loosest solve gets a digit or two.
_LOOSEST_RTOL = 0.03
# No basis is taken to converge more slowly than by this factor for each vector.
_SLOWEST_RATE = 0.8


class TermApproximation(NamedTuple):
    """The response to a load term at some times. The arrays have an entry for each time."""

    blocks: BasisCoefficients
    """Vectors, with a row of coefficients for each time."""
    truncation: Array
    """The error that more vectors would remove."""
    rounding: Array
    """The error of the solves, the contour and the fit of the signal."""
    modal: Array
    """The error of the deflated modes."""
    assembly: Array
    """How far the rounding of the entries of M and K moves the response."""
    reducible: Array
    """Whether `ErrorEstimator.improve` can still do anything."""


class ErrorEstimator:
    """Estimates and reduces a load term's error at the times of a scalar response. Collective."""

    def __init__(
        self, term: LoadTerm, response: Response, growth: UnstableSpectrum, rtol: float
    ) -> None:
        self._term = term
        self._response = response
        self._rtol = rtol
        self._comm = term.pencil.layout.comm
        self._approximations: dict[Arnoldi, KrylovApproximation] = {}
        self._inexact_errors: dict[Arnoldi, Array] = {}
        self._nonnormal: dict[Arnoldi, NonnormalApproximations] = {}
        self._spectrum = term.spectrum(growth)
        self._modal = term.modal_terms(response)

        fastest_growth = -self._spectrum.isolated.real.min(initial=self._spectrum.lowest)
        # This can be a loose bound for these times, so the term must not keep it for later ones.
        self._beyond_growth = _BEYOND_GROWTH * fastest_growth
        for basis in term.pool:
            if basis.shift <= fastest_growth:
                term.drop(basis)

        # The best shift is about P(c/t). The factor c is near 1 for small orders, and near 10
        # for the exponential and over 100 for a wave.
        derivative = response.derivative
        self._is_wave = derivative.highest > 1
        rates = (1 + 8 * derivative.highest**4) / term.signal.time_scale(response.times)
        self._unconstrained_shifts = np.minimum(derivative.symbol(rates), term.pencil.highest)

    def approximation(self) -> TermApproximation:
        """For each time, the deflated modes and the basis with the least error."""
        term = self._term
        count = len(self._response.times)
        self._update_approximations()
        blocks: BasisCoefficients = []
        truncation = np.full(count, np.inf)
        rounding = np.zeros(count)
        assembly = np.zeros(count)
        reducible = np.ones(count, dtype=bool)
        assigned = self._assigned_bases()
        roundings = {basis: self._rounding(basis) for basis in self._approximations}
        totals = [
            (basis.norm or 0.0) * (approximation.truncation + roundings[basis])
            for basis, approximation in self._approximations.items()
        ]
        for number, (basis, approximation) in enumerate(self._approximations.items()):
            best = np.argmin(totals, axis=0) == number
            norm = term.scale * (basis.norm or 0.0)
            if best.any() and norm:
                coefficients = np.where(best[:, None], approximation.coefficients, 0)
                blocks.append((basis, norm * coefficients))
            assembly_error = basis.solve_errors(term.used[basis]).assembly
            truncation[best] = norm * approximation.truncation[best]
            rounding[best] = norm * roundings[basis][best]
            assembly[best] = norm * assembly_error * approximation.drift[best]
            served = assigned == term.pool.index(basis)
            reducible[served] = (self._too_short(basis) | self._too_inexact(basis))[served]
        if len(term.modes.values):
            blocks.append((term.modes, self._modal.coefficients))
        return TermApproximation(
            blocks=blocks,
            truncation=truncation,
            rounding=rounding + self._modal.noise,
            modal=self._modal.error,
            assembly=assembly,
            reducible=reducible,
        )

    def improve(
        self, at: int, unmet: Array, allowed: Array, solver: ShiftedSolver, longest: int
    ) -> bool:
        """Work on the basis for the time with index `at`. Return False if it is at its limit.

        `unmet` marks all times that lack accuracy, which guides the shift of a new basis.
        `allowed` is the error that this term may have at each time.
        """
        term = self._term
        position = self._assigned_bases()[at]
        if position >= 0:
            basis = term.pool[position]
        else:
            basis = term.new_basis(self._new_shift(at, unmet, solver))
        used = term.used.get(basis, 0)
        # The estimate of a long basis costs more than a few vectors too many.
        stride = _WAVE_STRIDE if self._is_wave else self._stride(basis, allowed)
        longer = used + stride + used // 16 if term.pencil.stiffness.symmetric else next_size(used)
        wanted = min(longer, longest)
        if basis in self._approximations and not self._too_short(basis)[at]:
            # The solves stand in the way. If some were inexact, ordinary ones may do.
            precise = not basis.inexact_errors(used).any()
            term.exact_solves = True
            self._drop(basis)
            basis = term.new_basis(basis.shift, precise)
            wanted = used
        elif used >= longest:
            return False
        inexact_rtol = self._inexact_rtol(basis, allowed)
        while basis.size < wanted and not basis.exhausted:
            basis.extend(solver, inexact_rtol)
        term.used[basis] = min(wanted, basis.size)
        return True

    def _excess(self, basis: Arnoldi, allowed: Array) -> float:
        """The truncation error over the allowed one, at the worst time that a basis serves."""
        served = self._served_times(basis)
        truncation = self._term.scale * (basis.norm or 0.0) * self._approximations[basis].truncation
        return self._comm.bcast(float((truncation / allowed)[served].max(initial=0.0)))

    def _stride(self, basis: Arnoldi, allowed: Array) -> int:
        """How many more vectors are surely needed, where a solve costs less than an estimate."""
        if basis not in self._approximations or self._term.pencil.layout.size > _CHEAP_SOLVES:
            return 1
        excess = self._excess(basis, allowed)
        if not 1 < excess < _CONVERGING / self._rtol:
            return 1
        needed = self._term.used[basis] * math.log(excess) / -math.log(excess * self._rtol)
        return max(1, min(int(_SURE_FRACTION * needed), self._term.used[basis]))

    def _inexact_rtol(self, basis: Arnoldi, allowed: Array) -> float:
        """The relative error that the next solve may have."""
        term = self._term
        # A wave converges late and then suddenly, so no rate tells what later columns can bear.
        is_foreseeable = term.pencil.stiffness.symmetric and not self._is_wave
        if basis not in self._approximations or term.exact_solves or not is_foreseeable:
            return 0.0
        return inexact_tolerance(term.used[basis], self._excess(basis, allowed), self._rtol)

    @property
    def _least_shift(self) -> float:
        return max(self._term.least_shift, self._beyond_growth)

    @property
    def _optimal_shifts(self) -> Array:
        return np.maximum(self._unconstrained_shifts, self._least_shift)

    def _assigned_bases(self) -> Array:
        """For each time, the position in the pool of the nearest basis within reach, or -1."""
        optimal = self._optimal_shifts
        reach = np.full(len(optimal), np.log(_REACH))
        distances = [np.abs(np.log(basis.shift / optimal)) for basis in self._term.pool]
        return np.argmin([reach, *distances], axis=0) - 1

    def _served_times(self, basis: Arnoldi) -> Array:
        return self._assigned_bases() == self._term.pool.index(basis)

    def _new_shift(self, at: int, unmet: Array, solver: ShiftedSolver) -> float:
        """Divide the remaining range of shifts evenly, and take the middle of its first part."""
        optimal = self._optimal_shifts
        span = optimal[at] / optimal[unmet].min()
        bases_needed = max(1, np.ceil(np.log(span) / np.log(0.9 * _REACH**2)))
        shift = float(optimal[at] / span ** (0.5 / bases_needed))
        lowest = max(shift / _NEAR, optimal[at] / (0.99 * _REACH), self._least_shift)
        factors_at_hand = lowest <= solver.shift <= shift * _NEAR
        return solver.shift if factors_at_hand else shift

    def _drop(self, basis: Arnoldi) -> None:
        self._term.drop(basis)
        self._approximations.pop(basis, None)

    def _solve_error(self, basis: Arnoldi) -> Array:
        """The effect of the linear solves, beyond the rounding that the noise covers."""
        error = basis.solve_errors(self._term.used[basis]).solver
        if basis.precise:
            error -= ROUNDOFF
        sensitivity = self._approximations[basis].sensitivity
        return sensitivity * error + self._inexact_errors.get(basis, 0.0)

    def _rounding(self, basis: Arnoldi) -> Array:
        in_reach = np.abs(np.log(basis.shift / self._optimal_shifts)) < np.log(_REACH)
        safety = np.where(in_reach, 1.0, _SAFETY_OUT_OF_REACH)
        approximation = self._approximations[basis]
        # The rounding of a stiff load lies in slow modes, which the basis need not resolve.
        load_error = ROUNDOFF * basis.amplification * row_norms(approximation.coefficients)
        return safety * (np.maximum(approximation.noise, load_error) + self._solve_error(basis))

    def _is_invariant(self, basis: Arnoldi) -> bool:
        return basis.exhausted and self._term.used[basis] == basis.size

    def _too_short(self, basis: Arnoldi) -> Array:
        matters = self._approximations[basis].truncation > _NEGLIGIBLE * self._rounding(basis)
        return matters & (not self._is_invariant(basis))

    def _too_inexact(self, basis: Arnoldi) -> Array:
        """Whether a precise basis would have less error, or a surer estimate of it."""
        noise = self._approximations[basis].noise
        size = self._term.used[basis]
        if basis.precise or not size:
            return np.zeros(len(noise), dtype=bool)
        ritz = basis.ritz(size)
        loosely_bounded = any(
            ritz.amplitude_errors[j] > _LOOSE_BOUND * abs(ritz.amplitudes[j]) for j in ritz.slow
        )
        return (self._solve_error(basis) > noise / 2) | loosely_bounded

    def _update_approximations(self) -> None:
        """Bring the approximations up to the sizes that the bases have now."""
        term = self._term
        for basis, size in list(term.used.items()):
            known = self._approximations.get(basis)
            if known is not None and known.coefficients.shape[1] == size:
                continue
            if size == 0:
                self._approximations[basis] = KrylovApproximation.zero(len(self._response.times))
            elif basis.shift * np.abs(basis.ritz(size).theta).max() > _MOST_GAIN:
                term.least_shift = max(term.least_shift, _MOST_GAIN * basis.shift)
                self._drop(basis)
            else:
                self._update(basis, size)

    def _update(self, basis: Arnoldi, size: int) -> None:
        # Decisions rest on these numbers, so ranks must not differ even in the last bit.
        approximation = self._comm.bcast(self._approximate(basis, size))
        self._approximations[basis] = approximation
        column_errors = basis.inexact_errors(size)
        if column_errors.any():
            inexact = column_errors > 0
            effects = influences(basis.ritz(size), self._spectrum, self._response)
            error = effects[:, inexact] @ column_errors[inexact]
            self._inexact_errors[basis] = self._comm.bcast(error)
        overflowed = np.isinf(approximation.truncation[self._served_times(basis)]).any()
        if overflowed and self._is_invariant(basis):
            raise self._term.overflow(self._response)

    def _approximate(self, basis: Arnoldi, size: int) -> KrylovApproximation:
        term = self._term
        spectrum = self._spectrum
        if size + len(term.modes.values) == term.pencil.layout.size:
            # The basis spans everything, so every eigenvalue is a Ritz value.
            spectrum = spectrum._replace(isolated=np.empty(0))
        if self._is_wave:
            spectrum = spectrum._replace(mean=basis.next_rayleigh_quotient(size) + basis.shift)
        if term.pencil.stiffness.symmetric:
            return ritz_approximation(basis.ritz(size), spectrum, self._response)
        if basis not in self._nonnormal:
            self._nonnormal[basis] = NonnormalApproximations(basis, self._response, self._rtol)
        return self._nonnormal[basis](size, spectrum)


def inexact_tolerance(size: int, excess: float, rtol: float) -> float:
    """The relative error for the next solve, if the truncation is `excess` times the allowed."""
    if not size or not 0 < excess * rtol < math.inf:
        return 0.0
    rate = min((excess * rtol) ** (1 / size), _SLOWEST_RATE)
    final_size = max(math.log(rtol) / math.log(rate), size + 1)
    # An error in a column acts about like the truncations that all later columns leave.
    influence = 2 * excess * rate / (1 - rate)
    return min(_INEXACT_FRACTION / final_size / influence, _LOOSEST_RTOL)

"""One term g(t) × load of the right side: its part in the deflated modes, and its Krylov bases."""

import copy
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.system import Forcing, Pencil
from dolfrac.checks import Array
from dolfrac.methods.stepfree.lanczos.approximation import (
    DIFFERENCE_STEP,
    ROUNDING,
    PossibleSpectrum,
)
from dolfrac.methods.stepfree.lanczos.arnoldi import Arnoldi, Modes
from dolfrac.methods.stepfree.lanczos.growth import UnstableSpectrum
from dolfrac.parallel import largest, reduce
from dolfrac.scalar.floats import ROUNDOFF, power_of_two, row_norms
from dolfrac.scalar.laplace import Response

# Two computations of the lowest eigenvalue agree to this fraction of it.
_SAME_EIGENVALUE = 1e-6


class ModalTerms(NamedTuple):
    """The response in the deflated modes, and its errors. Each array has a row for each time."""

    coefficients: Array
    noise: Array
    error: Array
    """The effect of the errors of the modes themselves."""


class LoadTerm:
    """A load split into its deflated modes and a rest, with the bases of the rest. Collective."""

    def __init__(self, pencil: Pencil, modes: Modes, forcing: Forcing) -> None:
        comm = pencil.layout.comm
        self.pencil = pencil
        self.modes = modes
        self.signal = forcing.signal
        self._forcing = forcing
        self.scale = float(power_of_two(largest(comm, forcing.load)))
        """A power of two by which the load is divided."""
        self._rest = forcing.load / self.scale
        self._amplitudes: Array = np.empty(0)
        self._amplitude_errors: Array = np.empty(0)
        if len(modes.values):
            amplitudes = reduce(comm, modes.vectors @ self._rest)
            self._rest -= pencil.mass @ (amplitudes @ modes.vectors)
            self._amplitudes = self.scale * amplitudes
            errors = reduce(comm, np.abs(modes.vectors) @ self._rounding())
            self._amplitude_errors = self.scale * errors
        self.pool: list[Arnoldi] = []
        """All bases, shared with the forks."""
        self.used: dict[Arnoldi, int] = {}
        """How many vectors of each basis this solution uses."""
        self.least_shift = pencil.least_shift
        self.exact_solves = False
        """Whether inexact solves have proved too loose for this term."""

    def _rounding(self) -> Array:
        return self._forcing.rounding(self.pencil.mass) / self.scale

    def fork(self) -> "LoadTerm":
        """A term that uses all vectors there are, and can add more without disturbing this one."""
        other = copy.copy(self)
        other.used = {basis: basis.size for basis in self.pool if basis.size or basis.exhausted}
        return other

    def new_basis(self, shift: float, precise: bool = False) -> Arnoldi:
        """Add an empty basis to the pool."""
        forcing = self._forcing
        mass = self.pencil.mass
        scale = self.scale
        basis = Arnoldi(
            self.pencil,
            self.modes,
            self._rest,
            shift,
            precise,
            lambda: forcing.rounding(mass) / scale,
        )
        self.pool.append(basis)
        return basis

    def drop(self, basis: Arnoldi) -> None:
        """Stop using a basis. Other forks keep it."""
        self.pool = [other for other in self.pool if other is not basis]
        self.used.pop(basis, None)

    def spectrum(self, growth: UnstableSpectrum) -> PossibleSpectrum:
        """Where the eigenvalues can lie, apart from those of the deflated modes."""
        if not self.pencil.stiffness.symmetric:
            return PossibleSpectrum(0.0, growth.eigenvalues)
        # The deflated modes are those nearest to a shift, so they may begin above the lowest one.
        known = self.modes.values
        if len(known) and (not growth.rate or known.min() <= -growth.rate * (1 - _SAME_EIGENVALUE)):
            return PossibleSpectrum(float(known.max()), np.empty(0))
        return PossibleSpectrum(-growth.rate, growth.eigenvalues)

    def modal_terms(self, response: Response) -> ModalTerms:
        """The load's response in the deflated modes, at the times of a scalar response."""
        modes = self.modes
        amplitudes = self._amplitudes
        count = len(response.times)
        if not len(amplitudes):
            return ModalTerms(np.empty((count, 0)), np.zeros(count), np.zeros(count))
        y, terms = response.evaluate(modes.values)
        if not np.isfinite(y * amplitudes).all():
            raise self.overflow(response)
        noise = ROUNDING * row_norms(terms * amplitudes) + ROUNDOFF * row_norms(
            y * self._amplitude_errors
        )
        if response.misfit is not None:
            noise += row_norms(response.misfit(modes.values) * amplitudes)
        error = np.zeros(count)
        if modes.errors.any():
            # The residual of a pair moves its eigenvalue, and mixes it with any other mode.
            slope = (
                response(modes.values + DIFFERENCE_STEP * (modes.values + modes.shift)) - y
            ) / DIFFERENCE_STEP
            gained = np.abs(y) * np.hypot.reduce(self._amplitude_errors)
            lost = np.abs(y).max(axis=1, keepdims=True) * np.abs(amplitudes)
            error = row_norms((np.abs(slope * amplitudes) + gained + lost) * modes.errors)
        return self.pencil.layout.comm.bcast(ModalTerms(y * amplitudes, noise, error))

    def overflow(self, response: Response) -> OverflowError:
        """The error for a term that has left the floats."""
        doubt = "" if self.pencil.stiffness.symmetric else ", or its rounding errors do"
        last = response.times.max()
        return OverflowError(f"the solution grows beyond the floats by t = {last:g}{doubt}")

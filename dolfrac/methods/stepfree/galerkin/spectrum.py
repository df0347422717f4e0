"""The periodic state of a linear system under data times e^{iωt}: T(iω) û = b(iω).

It is the Galerkin projection of `rational_krylov`, read on the imaginary axis. The frequencies are
taken in bands, and each band builds one real basis by solves with T(σ) at a real σ in its middle.
Going on with the basis of the last band was measured to take more solves, and dearer ones.

That converges slowly where many weakly damped modes resonate. Such a band is halved, and each half
gets solves with T(iω) itself, whose real and imaginary parts both join the basis.

If T(iω) is neither symmetric nor definite, as for a wave in a flow, the projection can settle on a
wrong solution. Its error is then measured by solves with T(iω) at a few frequencies of the band.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dolfrac.algebra.complex_shift import doubled_layout
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, warn
from dolfrac.methods.base import RowsAt
from dolfrac.methods.compatibility import require_compatible
from dolfrac.methods.stepfree.expansion import (
    GROSS_ROUNDING,
    UNDERFLOW,
    InitialValueProblem,
    probed,
)
from dolfrac.methods.stepfree.galerkin.band import (
    BandEstimate,
    PoleError,
    band_estimate,
    next_direction,
)
from dolfrac.methods.stepfree.galerkin.banded import WholeSpace
from dolfrac.methods.stepfree.galerkin.rational_krylov import is_stable
from dolfrac.methods.stepfree.galerkin.subspace import Subspace
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.parallel import on_first_rank, reduce
from dolfrac.scalar.kernels import FrequencyRange

# Within a band the symbols vary by this factor. Wider bands save factorisations and cost solves.
_BAND_RATIO = 60.0

# A basis stays a good one however roughly its vectors are solved for, down to about this.
_SOLVE_RTOL = 1e-9
# A band takes about this many solves,
_EXPECTED_SOLVES = 30
# and is halved after this many.
_MOST_SOLVES = 90

# The solution is compared with that of a basis which had this fraction fewer solves,
_LOOK_BACK_FRACTION = 0.2
# and at least this many fewer, since a single solve can add little by chance.
_LOOK_BACK = 4
# An estimate can cost as much as this many solves.
_SOLVES_PER_ESTIMATE = 2
# A change is taken for rounding once it has been no larger for this many estimates in a row.
_NOISY_ESTIMATES = 4
# The basis has stalled if solves add nothing to it, yet give this many times the allowed error.
_STALLED = 30.0
# An imaginary shift lies this fraction of itself to the right of the axis, clear of any pole.
_OFF_THE_AXIS = 1e-6
# The error is measured at this many frequencies of a band, where that is needed.
_PROBES = 3
# Rounding explains a measured error of this many times its estimated effect.
_PROBE_NOISE = 10.0


def frequency_range(frequencies: Array) -> FrequencyRange:
    """The |z| on which the response at these sorted frequencies depends."""
    positive = frequencies[frequencies > 0].tolist() or [1.0]
    return FrequencyRange(positive[0] / 2, 2 * positive[-1])


class _Shift(NamedTuple):
    z: complex
    matrix: Matrix
    """T(z), or its real equivalent."""
    solver: LinearSolver


class Spectrum:
    """The response at sorted frequencies, as a `Trajectory` of complex states. Collective."""

    def __init__(self, system: System, frequencies: Array, rtol: float, options: Options) -> None:
        zero = np.zeros(system.mass.size)
        self._system = system = dataclasses.replace(system, start=lambda: zero, velocity=None)
        self._comm = system.layout.comm
        self._rtol = rtol
        self._frequencies = frequencies
        [forcing] = system.separated(1.0, 1.0, rtol)
        assert forcing.boundary is not None
        if system.layout.gauge is not None:
            require_compatible(system, [forcing], np.zeros(1))
        self._boundary = forcing.boundary
        self.ivp = InitialValueProblem(system, [forcing], np.empty(0), rtol, options)
        """The system and its data, with a start of zero and no times."""
        self._transform = LaplaceSystem(system, [forcing])
        self._real, self._complex = (
            LinearSolver(layout, options, _SOLVE_RTOL, _EXPECTED_SOLVES)
            for layout in (system.layout, doubled_layout(system.layout))
        )
        self._regular = system.mass_multiples is not None
        self._solutions: list[tuple[Subspace | WholeSpace, Array]] = []
        """For each frequency, its basis and its coefficients."""
        self._errors: list[float] = []
        self._assembly: list[float] = []
        self._whole = WholeSpace.if_small(system, self._transform, options)
        try:
            for band in self._bands() if self._whole is None else ():
                self._solve_band(band, on_axis=False)
            if self._whole is not None:
                self._solve_directly(self._whole)
        finally:
            self._real.release()
            self._complex.release()
        gross = [error for error in self._assembly if error > max(GROSS_ROUNDING, rtol)]
        self.error_estimate = max(self._errors + gross)
        """The largest relative error of any field."""
        self._warn()

    @property
    def solves(self) -> int:
        """The number of linear solves. The direct solves of a small system count as one."""
        return self._real.solves + self._complex.solves + (self._whole is not None)

    @property
    def factorisations(self) -> int:
        """The number of factorisations or multigrid set-ups. A small system's count as one."""
        return self._real.factorisations + self._complex.factorisations + (self._whole is not None)

    def observe(self, frequencies: Array, probe: Any = None) -> Array:
        """The state, or `probe @ state`, with a row for each of some of the solved frequencies."""
        free = self._system.mass.free.rows
        held = np.pad(self._boundary, (free, 0))
        result = np.tile(held if probe is None else probe @ held, (len(frequencies), 1)) + 0j
        columns = slice(free if probe is None else None)
        for vectors, rows, y in self._by_basis(frequencies):
            seen = vectors if probe is None else probed(probe[:, :free], vectors)
            result[rows, columns] += y.real @ seen + 1j * (y.imag @ seen)
        return result

    @property
    def has_derivatives(self) -> bool:
        """True, since a derivative only multiplies the state."""
        return True

    def derivatives(self, times: Array, rows: RowsAt, test: Array) -> Array:
        """Σⱼ Pⱼ(iω) rowⱼ · u at some of its frequencies ω, which are given as `times`."""
        symbols = np.array([P.symbol(1j * times) for P in self._system.kernels])
        products = reduce(self._comm, self.observe(times, np.array(rows(0.0))))
        return (symbols.T * products).sum(axis=1)

    def rates(self, times: Array) -> Iterator[Array]:
        """For each of some of its frequencies ω, Pⱼ(iω)u with a row for each kernel."""
        symbols = np.array([P.symbol(1j * times) for P in self._system.kernels])
        return map(np.outer, symbols.T, self.observe(times))

    def coordinates(self, frequencies: Array) -> tuple[Array, Array]:
        """Vectors that span the free unknowns, and a row of coordinates for each frequency."""
        bases, rows, parts = zip(*self._by_basis(frequencies), strict=True)
        return np.vstack(bases), block_diag(*parts)[np.argsort(np.concatenate(rows))]

    def _by_basis(self, frequencies: Array) -> Iterator[tuple[Array, list[int], Array]]:
        """Each basis, with the positions of its frequencies and their coordinates."""
        solutions = [self._solutions[i] for i in np.searchsorted(self._frequencies, frequencies)]
        for subspace in dict.fromkeys(subspace for subspace, _ in solutions):
            rows = [i for i, (own, _) in enumerate(solutions) if own is subspace]
            yield subspace.vectors, rows, np.array([solutions[i][1] for i in rows])

    def _bands(self) -> list[Array]:
        """The frequencies in bands: equal parts of the range of the symbols, and 0 by itself."""
        frequencies = self._frequencies
        finite = np.isfinite(self._transform.coefficients(1j * frequencies)).all(axis=1)
        if not finite.all():
            raise PoleError.at(frequencies[~finite][0])
        static, positive = np.split(frequencies, [np.count_nonzero(frequencies == 0)])
        bands = [static]
        if len(positive):
            sizes = np.abs(self._transform.coefficients(positive + 0j)) + np.finfo(float).tiny
            steps = np.abs(np.diff(np.log(sizes), axis=0, prepend=np.log(sizes[:1]))).max(axis=1)
            places = np.cumsum(steps) / np.log(_BAND_RATIO)
            count = max(np.ceil(places[-1]), 1)
            numbers = np.minimum(places / (places[-1] or 1) * count, count - 1).astype(int)
            bands += np.split(positive, np.flatnonzero(np.diff(numbers)) + 1)
        return self._comm.bcast([band for band in bands if len(band)])

    def _shift(self, band: Array, on_axis: bool) -> _Shift:
        middle = float(np.sqrt(band[0]) * np.sqrt(band[-1]))
        self._real.release()
        self._complex.release()
        if on_axis:
            z = (1j + _OFF_THE_AXIS) * middle
            shift = _Shift(z, self._transform.complex_matrix(z), self._complex)
        else:
            shift = _Shift(middle, self._transform.matrix(middle), self._real)
        shift.solver.reset_scaling()
        if middle == 0:
            try:
                shift.solver.require_regular(shift.matrix)
            except ValueError as error:
                raise PoleError.at(0.0) from error
        elif not self._regular:
            shift.solver.require_regular(shift.matrix)
            self._regular = True
        return shift

    def _solve_directly(self, whole: WholeSpace) -> None:
        for band in self._bands():
            if not band[0] or not self._regular:
                # This refuses a singular system.
                self._shift(band, on_axis=False)
        estimate = self._estimate(whole, self._frequencies, whole.size)
        if estimate.errors.max() > self._rtol:
            whole.use_extended_precision()
            estimate = self._estimate(whole, self._frequencies, whole.size)
        self._keep(whole, estimate)

    def _keep(self, subspace: Subspace | WholeSpace, estimate: BandEstimate) -> None:
        self._solutions += [(subspace, y) for y in estimate.coefficients]
        self._errors += estimate.errors.tolist()
        self._assembly += estimate.assembly.tolist()

    def _solve_band(self, band: Array, on_axis: bool) -> None:
        subspace = Subspace(self._system.layout, self._system.mass.free, self._transform)
        estimate = self._converged(subspace, band, self._shift(band, on_axis))
        is_direct = not band[0] or (on_axis and len(band) == 1)
        if estimate is None and is_direct:
            raise ConvergenceError(
                f"the response at the frequency {band[0]:g} did not reach rtol={self._rtol:g}; "
                "raise rtol, or change petsc_options"
            )
        if estimate is not None and (is_direct or self._is_confirmed(subspace, band, estimate)):
            self._keep(subspace, estimate)
            return
        del subspace
        for part in np.array_split(band, min(2, len(band)) if estimate is None else len(band)):
            self._solve_band(part, on_axis=True)

    def _is_confirmed(self, subspace: Subspace, band: Array, estimate: BandEstimate) -> bool:
        """Whether the estimate can be trusted, or else T(iω)⁻¹ times the residual is as small."""
        system, transform = self._system, self._transform
        if not subspace.size or system.symmetric or is_stable(system, transform, band[0]):
            return True
        for i in np.unique(np.linspace(0, len(band) - 1, _PROBES).astype(int)):
            y = estimate.coefficients[i]
            z = 1j * band[[i]]
            coefficients = transform.coefficients(z)
            of_loads = transform.factors(z, coefficients)[0, 0]
            of_matrices = np.outer(coefficients, y)
            parts = [subspace.residual(f(of_loads), f(of_matrices)) for f in (np.real, np.imag)]
            shift = self._shift(band[[i]], on_axis=True)
            error = np.split(shift.solver.solve(shift.matrix, np.concatenate(parts)), 2)
            errors = np.hypot(*(system.layout.field_norms(system.mass.free, x) for x in error))
            allowed = max(self._rtol, _PROBE_NOISE * (estimate.noise + estimate.assembly[i]))
            sizes = subspace.projected_system().field_norms(y)
            if self._comm.bcast((errors > allowed * sizes + UNDERFLOW).any()):
                return False
        return True

    def _converged(self, subspace: Subspace, band: Array, shift: _Shift) -> BandEstimate | None:
        """Grow a basis until all frequencies of a band meet rtol, or give up."""
        if not len(self._transform.loads):
            zeros = np.zeros(len(band))
            return BandEstimate(np.empty((len(band), 0)), zeros, zeros, 0.0, 0.0)
        sizes = [0]
        noisy_estimates = 0
        for solves in range(1, _MOST_SOLVES + 1):
            correction = self._grow(subspace, band, shift)
            sizes.append(subspace.size)
            back = max(_LOOK_BACK, int(_LOOK_BACK_FRACTION * solves))
            if solves <= back or solves % _SOLVES_PER_ESTIMATE:
                continue
            estimate = self._estimate(subspace, band, sizes[-1 - back])
            only_noise = estimate.beyond_noise <= self._rtol < 2 * estimate.noise
            if only_noise and not subspace.precise:
                subspace.use_extended_precision()
                estimate = self._estimate(subspace, band, sizes[-1 - back])
            noisy_estimates = noisy_estimates + 1 if estimate.beyond_noise <= self._rtol else 0
            met = estimate.errors.max() <= self._rtol or noisy_estimates >= _NOISY_ESTIMATES
            attainable = max(self._rtol, estimate.noise)
            stalled = sizes[-2] == sizes[-1] and correction > _STALLED * attainable
            if met and not stalled:
                return estimate
        return None

    def _grow(self, subspace: Subspace, band: Array, shift: _Shift) -> float:
        """Add the vectors of one solve, and return their size relative to the solution."""
        with np.errstate(all="ignore"):
            direction, field_sizes = on_first_rank(
                self._comm, lambda: next_direction(subspace.projected_system(), band, shift.z)
            )
        residual = subspace.residual(direction.of_loads, direction.of_matrices)
        if shift.z.imag:
            parts = np.split(shift.solver.solve(shift.matrix, np.append(residual, 0 * residual)), 2)
        else:
            parts = [shift.solver.solve(shift.matrix, residual)]
        for x in parts:
            subspace.extend(x, None if shift.z.imag else shift.matrix)
        norms = sum(self._system.layout.field_norms(self._system.mass.free, x) for x in parts)
        return self._comm.bcast(float((norms / np.where(field_sizes, field_sizes, np.inf)).max()))

    def _estimate(
        self, subspace: Subspace | WholeSpace, band: Array, earlier_size: int
    ) -> BandEstimate:
        # Far from convergence a projected system can be singular.
        with np.errstate(all="ignore"):
            return on_first_rank(
                self._comm, lambda: band_estimate(subspace.projected_system(), earlier_size, band)
            )

    def _warn(self) -> None:
        if max(self._assembly) > max(GROSS_ROUNDING, self._rtol):
            warn(
                f"at the frequency {self._frequencies[np.argmax(self._assembly)]:g} the response "
                "depends on the rounding of the assembled matrices; lower the contrast of the "
                "coefficients or coarsen the mesh"
            )
        elif self.error_estimate > self._rtol:
            warn(
                f"at the frequency {self._frequencies[np.argmax(self._errors)]:g} rounding exceeds "
                f"rtol={self._rtol:g}, with a relative error of {self.error_estimate:.0e}: a pole "
                "is near, or some field is small beside the terms that make it up"
            )

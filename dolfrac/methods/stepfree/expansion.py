"""A solution as a combination of a few vectors, with coefficients that can be had at any time."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import Forcing, System
from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.methods.base import RowsAt
from dolfrac.methods.compatibility import require_compatible
from dolfrac.scalar.kernels import InitialData, Kernel
from dolfrac.scalar.signal_fitting import survey_times

UNDERFLOW = 1e-290
"""The size below which floats lose their digits, so that no relative error is asked for."""

# The window is checked at this many times a decade.
_CHECKS_PER_DECADE = 10
# Those must meet this fraction of rtol, which leaves room for the times between.
_MARGIN = 0.7
BATCH = 1024
"""The number of times evaluated at once, which bounds the size of the quadrature tables."""
# This many entries of a basis are copied at once, which stay in the cache.
_MOST_COPIED = 2**16
# The rounding of M and K belongs to the error in space. It draws a warning from this size on,
# where it can rival that of the mesh.
GROSS_ROUNDING = 1e-2
# With no positive time to go by, sources are read up to this one.
_INSTANT = 1e-30


class InitialValueProblem(NamedTuple):
    """A linear system with its data as they were when the solve began, and what is asked of it."""

    system: System
    forcings: list[Forcing]
    """The terms g(t) × load of the data. The first has the constant signal."""
    times: Array
    """The positive times among those requested."""
    rtol: float
    options: Options
    repeats: int = 1
    """How many problems with these matrices share their factorisations."""

    @classmethod
    def read(
        cls, system: System, times: Array, rtol: float, options: Options
    ) -> "InitialValueProblem":
        """The problem with the system's present data, for sorted times. Collective."""
        times = times[times > 0]
        first, last = times[[0, -1]] if len(times) else (_INSTANT, _INSTANT)
        forcings = system.separated(first, last, rtol)
        if system.layout.gauge is not None:
            edges = system.breakpoints(first, last)
            pulses = (edges[1:] + edges[:-1])[edges[1:] <= last] / 2
            require_compatible(system, forcings, np.union1d(survey_times(first, last), pulses))
        return cls(system, forcings, times, rtol, options)

    def with_kernels(self, kernels: Sequence[Kernel]) -> "InitialValueProblem":
        """A copy of the problem with other derivatives on the mass matrix."""
        system = self.system
        count = len(kernels)
        if any(matrix is not system.mass for matrix in system.matrices):
            raise ValueError(
                "with_alpha needs an equation with one Dt, of u itself and of an order that does "
                "not vary in space; make the orders Constants, and solve again"
            )
        if system.velocity is not None and all(P.start != InitialData.VELOCITY for P in kernels):
            raise ValueError("no term uses the velocity, since no Caputo order is above 1")
        other = dataclasses.replace(
            system,
            kernels=tuple(kernels),
            matrices=(system.mass,) * count,
            mass_multiples=(1.0,) * count,
        )
        return self._replace(system=other)


class Evaluation(NamedTuple):
    """The free unknowns at some times."""

    blocks: Sequence[tuple[Any, Array]]
    """The bases, which have `vectors`, each with a row of coefficients for each time."""
    errors: Array
    """The relative error at each time."""
    assembly: Array
    """The relative effect of the rounding of the matrices at each time."""


class Expansion(ABC):
    """The `Trajectory` of a method without steps. All calls are collective."""

    def __init__(self, ivp: InitialValueProblem) -> None:
        self.ivp = ivp
        self._system = ivp.system
        self._times = ivp.times
        self._rtol = ivp.rtol
        self.error_estimate: float = 0.0
        """The largest relative error, at the times of the window and at all that were read."""
        self.modes: Any = None
        """The eigenpairs, after `Eigen`."""

    @property
    @abstractmethod
    def solves(self) -> int:
        """Linear solves so far."""

    @property
    @abstractmethod
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""

    @abstractmethod
    def _converge(self, times: Array, margin: float) -> Evaluation:
        """Improve the vectors until all `times` meet rtol, or rounding stands in the way."""

    def observe(self, times: Array, probe: Any = None) -> Array:
        """A row for each time: the state, or `probe @ state`."""
        system = self._system
        free = self._system.mass.free.rows
        later = np.flatnonzero(times > 0)
        result = np.zeros((len(times), system.mass.size if probe is None else probe.shape[0]))
        if len(later) < len(times):
            result[times == 0] = system.initial if probe is None else probe @ system.initial
        for forcing in self.ivp.forcings:
            if forcing.boundary is not None and len(later):
                profile = np.pad(forcing.boundary, (free, 0))
                seen = profile if probe is None else probe @ profile
                result[later] += np.outer(forcing.signal.values(times[later]), seen)
        errors, assembly = np.zeros(len(times)), np.zeros(len(times))
        columns = slice(free if probe is None else None)
        on_free: Any = None if probe is None else probe[:, :free]
        for rows in _batches(later[np.argsort(times[later])]):
            blocks, errors[rows], assembly[rows] = self._converge(times[rows], 1.0)
            for block, coefficients in blocks:
                vectors = block.vectors[: coefficients.shape[1]]
                if probe is not None:
                    vectors = probed(on_free, vectors)
                result[rows, columns] += coefficients @ vectors
        self._record(errors, assembly)
        self._warn(times, errors.max(), assembly.max())
        return result

    @property
    def has_derivatives(self) -> bool:
        """Whether `derivatives` is the cheapest way to terms that hold a time derivative."""
        return True

    def derivatives(self, times: Array, rows: RowsAt, test: Array) -> Array:
        """Σⱼ rowⱼ · Pⱼ(∂ₜ)u at each of some positive times. There is no storage for `test`."""
        # That module builds on the subclasses of this one.
        from dolfrac.methods.stepfree.derivatives import derivatives_of

        return derivatives_of(self, times, rows(float(times.max())))

    def rates(self, times: Array) -> Iterator[Array]:
        """For each of some positive times, Pⱼ(∂ₜ)u with a row for each kernel."""
        from dolfrac.methods.stepfree.derivatives import rates_of

        return rates_of(self, times)

    def spanning(self, times: Array) -> list[Array]:
        """Sets of M-orthonormal rows that together span the free unknowns at positive times."""
        sizes: dict[Any, int] = {}
        for batch in _batches(np.sort(times)):
            for block, coefficients in self._blocks(batch):
                sizes[block] = max(sizes.get(block, 0), coefficients.shape[1])
        return [block.vectors[:size] for block, size in sizes.items()]

    def _blocks(self, times: Array) -> Sequence[tuple[Any, Array]]:
        return self._converge(times, 1.0).blocks

    def _record(self, errors: Array, assembly: Array) -> None:
        gross = assembly[assembly > max(GROSS_ROUNDING, self._rtol)]
        self.error_estimate = float(np.max([self.error_estimate, *errors, *gross]))

    def _warn(self, times: Array, error: float, assembly: float) -> None:
        """Warn if rounding, in the matrices or in the solution, exceeds what is allowed.

        The text depends on the request alone, so that Python shows it once in a loop.
        """
        first, last = times.min(), times.max()
        when = f"at t = {last:g}" if first == last else f"at some t from {first:g} to {last:g}"
        if assembly > max(GROSS_ROUNDING, self._rtol):
            warn(
                f"{when} the solution depends on the rounding of the assembled matrices, whose "
                "entries are far larger than what moves it then; see error_estimate, and lower the "
                "contrast of the coefficients or coarsen the mesh"
            )
        elif error > self._rtol:
            what = "the solution" if len(self._system.layout.fields) == 1 else "some field"
            warn(
                f"{when} {what} is so small beside the terms that make it up that rounding "
                f"exceeds rtol={self._rtol:g}; error_estimate has the relative error"
            )

    def _cover_window(self) -> None:
        """Meet rtol at all times of the window, and estimate the error at the requested ones."""
        self.error_estimate = 0.0
        if not len(self._times):
            return
        # The grid comes first and does the work. The requested times mostly only confirm it.
        for times in _batches(self._grid()):
            errors = self._converge(times, _MARGIN).errors
            # A time that misses rtol counts, and warns, only if it is asked for.
            self._record(errors[errors <= self._rtol], np.empty(0))
        for times in _batches(self._times):
            evaluation = self._converge(times, _MARGIN)
            self._record(evaluation.errors, evaluation.assembly)

    def _grid(self) -> Array:
        """Geometrically spaced times across the window, at which rtol is checked."""
        first, last = self._times.min(), self._times.max()
        count = 1 + int(np.ceil(_CHECKS_PER_DECADE * (np.log10(last) - np.log10(first))))
        return np.geomspace(first, last, count).clip(first, last)


def probed(probe: Any, vectors: Array) -> Array:
    """A row of `probe @ vector` for each vector. SciPy copies them, so it gets a few at a time."""
    count = _MOST_COPIED // max(vectors.shape[1], 1) + 1
    parts = [probe @ vectors[start : start + count].T for start in range(0, len(vectors), count)]
    return np.hstack([np.empty((probe.shape[0], 0)), *parts]).T


def _batches(values: Array) -> Iterator[Array]:
    return (values[start : start + BATCH] for start in range(0, len(values), BATCH))

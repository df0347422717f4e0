"""A solution as a combination of known modes and Krylov vectors, grown until it meets rtol.

The problem is a sum of parts signal(t) × load: the initial value, and each source term. A part has
one Krylov basis for every two decades or so of P(1/t), and each time uses the basis that fits best.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.algebra.rigid import rigid_motions
from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Forcing, Pencil, System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, warn
from dolfrac.methods.stepfree.lanczos.arnoldi import Modes
from dolfrac.methods.stepfree.lanczos.gram import Blocks, Grams
from dolfrac.methods.stepfree.lanczos.growth import Growth
from dolfrac.methods.stepfree.lanczos.load_term import Part
from dolfrac.methods.stepfree.lanczos.refinement import Combination, View
from dolfrac.parallel import anywhere
from dolfrac.scalar.kernels.powers import Powers
from dolfrac.scalar.laplace import InitialValue, Response

# The window is checked at this many times a decade, with this margin for the times between.
_CHECKS_PER_DECADE, _MARGIN = 10, 0.7
# Times are evaluated in batches, which bounds the size of the quadrature tables.
_BATCH = 1024
# Below this size floats lose their digits, so no relative error is asked for.
_UNDERFLOW = 1e-290
# An error below this share of the allowed one, or of what must stay, is not worth removing.
_NEGLIGIBLE = 0.05
# The rounding of M and K belongs to the error in space. It draws a warning from this size on,
# where it can rival that of the mesh.
_GROSS = 1e-2


class _Converged(NamedTuple):
    blocks: Blocks
    """Vectors, with a row of coefficients for each time."""
    errors: Array
    """The relative error at each time."""
    assembly: Array
    """The relative effect of the rounding of M and K at each time."""


class Expansion:
    """The `Trajectory` of `Krylov`. All calls are collective."""

    def __init__(self, system: System, times: Array, rtol: float, options: Options) -> None:
        assert system.stiffness is not None
        self._pencil = pencil = Pencil(system.layout, system.stiffness.free, system.mass.free)
        self._derivative, self._initial, self._rtol = system.derivative, system.initial, rtol
        self._options, self._times = options, times[times > 0]
        self._loads = [Forcing(InitialValue(system.derivative), system.initial_load)]
        if len(self._times):
            self._loads += system.separated(self._times.min(), self._times.max(), rtol)
        self._loads = [
            term for term in self._loads if anywhere(system.layout.comm, term.load.any())
        ]
        slowest = system.derivative.symbol(1 / self._times.max()) if len(self._times) else 0.0
        self._rigid = rigid_motions(pencil, system.rigid_action, slowest)
        self._solver, self._grams = self._new_solver(), Grams(pencil)
        self._growth = Growth(pencil, system.semidefinite)
        null = self._rigid.null
        self._null_modes = Modes(np.zeros(len(null)), null, np.zeros(len(null)))
        self.error_estimate: float = 0.0
        """The largest relative error, at the times of the window and at all that were read."""
        self._use(self._first_modes())
        self._cover_window()

    @property
    def solves(self) -> int:
        """Linear solves so far."""
        return self._solver.linear.solves

    @property
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""
        return self._solver.linear.factorisations

    def with_derivative(self, derivative: Powers) -> Self:
        """The solution for other orders. It shares the bases, and leaves this one as it is."""
        other = copy.copy(self)
        other._derivative, other._solver = derivative, self._new_solver()
        other._parts, other._growth = [part.fork() for part in self._parts], copy.copy(self._growth)
        other._cover_window()
        return other

    def observe(self, times: Array, probe: Any = None) -> Array:
        """A row for each time: the state, or `probe @ state`."""
        free = self._pencil.mass.rows
        start = self._initial if probe is None else probe @ self._initial
        if probe is None:
            resting, columns = np.append(np.zeros(free), self._initial[free:]), slice(free)
        else:
            resting, columns = probe[:, free:] @ self._initial[free:], slice(None)
        result = np.where((times > 0)[:, None], resting, start)
        errors, assembly, order = np.zeros(len(times)), np.zeros(len(times)), np.argsort(times)
        for rows in _batches(order[times[order] > 0]):
            blocks, errors[rows], assembly[rows] = self._converge(times[rows], 1.0)
            for block, coefficients in blocks:
                vectors = block.vectors[: coefficients.shape[1]]
                if probe is not None:
                    vectors = np.array([probe[:, :free] @ vector for vector in vectors])
                result[rows, columns] += coefficients @ vectors
        self._record(errors, assembly)
        self._warn(times, errors.max(), assembly.max())
        return result

    def _record(self, errors: Array, assembly: Array) -> None:
        gross = assembly[assembly > max(_GROSS, self._rtol)]
        self.error_estimate = float(np.max([self.error_estimate, *errors, *gross]))

    def _warn(self, times: Array, error: float, assembly: float) -> None:
        """The text depends on the request alone, so that Python shows it once in a loop."""
        first, last = times.min(), times.max()
        when = f"at t = {last:g}" if first == last else f"at some t from {first:g} to {last:g}"
        if assembly > max(_GROSS, self._rtol):
            warn(
                f"{when} the solution depends on the rounding of the assembled matrices, whose "
                "entries are far larger than what moves it then; see error_estimate, and lower the "
                "contrast of the coefficients or coarsen the mesh"
            )
        elif error > self._rtol:
            warn(
                f"{when} the solution is so small beside the terms that make it up that rounding "
                f"exceeds rtol={self._rtol:g}; error_estimate has the relative error"
            )

    def _new_solver(self, expected: float = 12) -> ShiftedSolver:
        return ShiftedSolver(self._pencil, self._rigid, self._options, self._rtol, expected)

    def _first_modes(self) -> Modes:
        return self._null_modes

    def _use(self, modes: Modes) -> None:
        """Start afresh from these modes."""
        self._in_use = modes
        self._parts = [Part(self._pencil, modes, forcing) for forcing in self._loads]

    @property
    def _longest(self) -> int:
        """The most vectors that one basis may have."""
        return 500

    def _recover(self, failure: str) -> None:
        """React to a basis that cannot grow any further."""
        raise ConvergenceError(f"Krylov {failure}; raise rtol, or take steps with BDF or L1")

    def _cover_window(self) -> None:
        """Meet rtol at all times of the window, and estimate the error at the requested ones."""
        self.error_estimate = 0.0
        if not len(self._times):
            return
        first, last = self._times.min(), self._times.max()
        count = 1 + int(np.ceil(_CHECKS_PER_DECADE * (np.log10(last) - np.log10(first))))
        # The grid comes first and does the work. The requested times mostly only confirm it.
        for times in _batches(np.geomspace(first, last, count).clip(first, last)):
            errors = self._converge(times, _MARGIN).errors
            # A time that misses rtol counts, and warns, only if it is asked for.
            self._record(errors[errors <= self._rtol], np.empty(0))
        for times in _batches(self._times):
            self._record(*self._converge(times, _MARGIN)[1:])

    def _converge(self, times: Array, margin: float) -> _Converged:
        """Improve the parts until all `times` meet rtol, or rounding stands in the way."""
        if not self._parts:
            return _Converged([], *np.zeros((2, len(times))))
        try:
            self._growth.search(self._derivative, float(times.max()), self._solver)
            # A basis that is still too small can have errors beyond the floats.
            with np.errstate(over="ignore"):
                while (result := self._attempt(times, margin)) is None:
                    pass
            return result
        except OverflowError as error:
            raise ConvergenceError(f"{error}; check the sign of the operator") from error
        finally:
            self._solver.release()

    def _attempt(self, times: Array, margin: float) -> _Converged | None:
        """None means that the modes have changed."""
        views = [
            View(part, Response(part.signal, self._derivative, times), self._growth, self._rtol)
            for part in self._parts
        ]
        terms = [view.combination() for view in views]
        while True:
            norms = self._grams.norms([term.blocks for term in terms]) + _UNDERFLOW / self._rtol
            wanting = _wanting(terms, self._rtol * norms, margin)
            errors = sum(term.truncation + term.rounding + term.modes for term in terms)
            relative = np.minimum(errors, norms) / norms
            if not wanting.any():
                break
            # Stay with the earliest time, and with one part, so that one shift's factors are used
            # up before the next ones are made.
            open_times = wanting.any(axis=0)
            at = np.flatnonzero(open_times)[times[open_times].argmin()]
            index = int(wanting[:, at].argmax())
            if not views[index].improve(at, open_times, self._solver, self._longest):
                self._recover(
                    f"did not reach rtol={self._rtol:g} at t = {times[at]:g}: the error estimate "
                    f"is {'above 1' if relative[at] == 1 else format(relative[at], '.1e')}"
                )
                return None
            terms[index] = views[index].combination()
        of_modes = sum(term.modes for term in terms) > _NEGLIGIBLE * errors
        if (of_modes & (relative > self._rtol)).any():
            self._use(self._null_modes)
            return None
        assembly = np.minimum(sum(term.assembly for term in terms), norms) / norms
        return _Converged([block for term in terms for block in term.blocks], relative, assembly)


def _wanting(terms: list[Combination], allowed: Array, margin: float) -> Array:
    """For each part and time, 0 if it is to be left, and otherwise how urgent it is."""
    errors = np.array([term.truncation / margin + term.rounding for term in terms])
    improvable = np.array([term.improvable for term in terms])
    fixed = np.where(improvable, 0.0, errors).sum(axis=0) + sum(term.modes for term in terms)
    excess = np.where(improvable, errors, 0.0).sum(axis=0) + fixed > allowed
    shares = errors * len(terms)
    worthwhile = excess & improvable & (shares > _NEGLIGIBLE * np.maximum(allowed, fixed))
    # Until each part has a basis, the norm of the sum is not known.
    return worthwhile * (1 + (shares > allowed) + np.isinf(errors))


def _batches(values: Array) -> Iterator[Array]:
    return (values[start : start + _BATCH] for start in range(0, len(values), _BATCH))

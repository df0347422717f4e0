"""A solution as a combination of known modes and Krylov vectors, grown until it meets rtol.

The problem is a sum of parts signal(t) × load: the initial value, and each source term. A part has
one Krylov basis for every two decades or so of P(1/t), and each time uses the basis that fits best.
"""

import copy
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from dolfrac.algebra.choice import Options
from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Pencil, System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.basis import Arnoldi, Modes, null_modes
from dolfrac.methods.part import Combination, Part
from dolfrac.parallel import anywhere, reduce
from dolfrac.scalar.derivative import Derivative
from dolfrac.scalar.laplace import InitialValue, Signal

# The window is checked at this many times a decade, with this margin for the times between.
_CHECKS_PER_DECADE, _MARGIN = 10, 0.7
# Times are evaluated in batches, which bounds the size of the quadrature tables.
_BATCH = 1024


class _Converged(NamedTuple):
    blocks: list[tuple[Arnoldi | Modes, Array]]
    """Vectors, with a row of coefficients for each time."""
    error: float
    drowned: Array
    """Marks the times at which rounding, and not rtol, sets the error."""


class Expansion:
    """The `Trajectory` of `Krylov`. All calls are collective."""

    def __init__(self, system: System, times: Array, rtol: float, options: Options) -> None:
        assert system.stiffness is not None
        self._pencil = Pencil(system.layout, system.stiffness.free, system.mass.free)
        self._derivative, self._initial, self._rtol = system.derivative, system.initial, rtol
        self._options, self._times = options, times[times > 0]
        self._solver = self._new_solver()
        self._grams: dict[tuple[Any, Any], Array] = {}
        self._loads: list[tuple[Signal, Array]] = [
            (InitialValue(), self._pencil.mass @ system.initial[: system.mass.free.rows])
        ]
        if len(self._times):
            self._loads += [
                f[:2] for f in system.separated(self._times.min(), self._times.max(), rtol)
            ]
        self._loads = [term for term in self._loads if anywhere(system.layout.comm, term[1].any())]
        self._use(self._first_modes())
        self.error_estimate = self._cover_window()

    @property
    def solves(self) -> int:
        """Linear solves so far."""
        return self._solver.linear.solves

    @property
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""
        return self._solver.linear.factorisations

    def with_derivative(self, derivative: Derivative) -> Self:
        """The solution for other orders. It shares the bases, and leaves this one as it is."""
        other = copy.copy(self)
        other._derivative, other._solver = derivative, self._new_solver()
        other._parts = [part.fork() for part in self._parts]
        other.error_estimate = other._cover_window()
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
        for rows in _batches(np.flatnonzero(times > 0)):
            blocks, _, drowned = self._converge(times[rows], self._rtol)
            if drowned.any():
                warnings.warn(
                    f"at t = {times[rows][drowned].min():g} the solution has decayed so far that "
                    f"rounding exceeds rtol={self._rtol:g}; its error is about 1e-15 of the size "
                    "that it has decayed from",
                    stacklevel=3,
                )
            for block, coefficients in blocks:
                vectors = block.vectors[: coefficients.shape[1]]
                if probe is not None:
                    vectors = np.array([probe[:, :free] @ vector for vector in vectors])
                result[rows, columns] += coefficients @ vectors
        return result

    def _new_solver(self, expected: float = 12) -> ShiftedSolver:
        return ShiftedSolver(self._pencil, self._options, self._rtol, expected)

    def _first_modes(self) -> Modes:
        return null_modes(self._pencil)

    def _use(self, modes: Modes) -> None:
        """Start afresh from these modes."""
        self.modes = modes
        self._parts = [Part(self._pencil, modes, signal, load) for signal, load in self._loads]

    @property
    def _longest(self) -> int:
        """The most vectors that one basis may have."""
        return 500

    def _recover(self, failure: str) -> None:
        """React to a basis that cannot grow any further."""
        raise ConvergenceError(f"Krylov {failure}; raise rtol, or take steps with BDF or L1")

    def _cover_window(self) -> float:
        """Meet rtol at all times of the window, and return the largest estimate."""
        if not len(self._times):
            return 0.0
        first, last = self._times.min(), self._times.max()
        count = 1 + int(np.ceil(_CHECKS_PER_DECADE * (np.log10(last) - np.log10(first))))
        between = np.geomspace(first, last, count).clip(first, last)
        # The grid comes first and does the work. The requested times mostly only confirm it.
        batches = [*_batches(between), *_batches(self._times)]
        return max(self._converge(times, _MARGIN * self._rtol).error for times in batches)

    def _converge(self, times: Array, rtol: float) -> _Converged:
        """Grow the bases until all `times` meet `rtol`."""
        try:
            while True:
                parts, failure = self._parts, None
                views = [part.view(self._derivative, times) for part in parts]
                while failure is None:
                    terms = [view.combination() for view in views]
                    if not terms:
                        return _Converged([], 0.0, np.zeros(len(times), dtype=bool))
                    norms, errors = self._norms(terms), np.array([term.error for term in terms])
                    # A solution that has decayed into rounding can get no better.
                    scale = np.maximum(norms, sum(term.noise for term in terms) / rtol)
                    excess = errors.sum(axis=0) > rtol * scale + 1e-300
                    if not excess.any():
                        blocks = [block for term in terms for block in term.blocks]
                        error = float((errors.sum(axis=0) / (scale + 1e-300 / rtol)).max())
                        return _Converged(blocks, error, scale > 10 * norms + 1e-280)
                    # Stay with the earliest time, and with one part, so that one shift's
                    # factors are used up before the next ones are made.
                    at = np.flatnonzero(excess)[times[excess].argmin()]
                    guilty = errors[:, at] * len(terms) > rtol * scale[at]
                    index = np.argmax(np.isinf(errors[:, at]) * 2 + guilty)
                    if not views[index].improve(at, excess, self._solver, self._longest):
                        failure = (
                            f"did not reach rtol={self._rtol:g} at t = {times[at]:g}: the error "
                            f"estimate is {errors[:, at].sum() / (scale[at] + 1e-100):.1e}"
                        )
                self._recover(failure)
        except OverflowError as error:
            raise ConvergenceError(f"{error}; check the sign of the operator") from error
        finally:
            self._solver.release()

    def _norms(self, terms: list[Combination]) -> Array:
        """The L2 norm of the sum of the parts at each time, without building it."""
        sizes = [np.abs(c).max(axis=1) for term in terms for _, c in term.blocks]
        size = np.max(sizes, axis=0, initial=1e-300) if sizes else np.ones(len(terms[0].error))
        if not np.isfinite(size).all():
            raise OverflowError("the solution grows beyond the floats")
        scaled = [[(block, c / size[:, None]) for block, c in term.blocks] for term in terms]
        square = sum((c**2).sum(axis=1) for blocks in scaled for _, c in blocks)
        for one, other in itertools.combinations(scaled, 2):
            for (a, left), (b, right) in itertools.product(one, other):
                if (left.any(axis=1) & right.any(axis=1)).any():
                    gram = self._gram(a, b)[: left.shape[1], : right.shape[1]]
                    square = square + 2 * ((left @ gram) * right).sum(axis=1)
        return size * np.sqrt(np.maximum(square, 0))

    def _gram(self, a: Arnoldi | Modes, b: Arnoldi | Modes) -> Array:
        """The inner products between two blocks. Only those of new vectors are computed."""
        if isinstance(a, Modes) or isinstance(b, Modes):
            return np.eye(len(a.vectors), len(b.vectors)) * (a is b)
        known, mass = self._grams.get((a, b), np.empty((0, 0))), self._pencil.mass
        if known.shape != (a.size, b.size):
            rows, columns = known.shape
            gram = np.zeros((a.size, b.size))
            for i in range(rows, a.size):
                gram[i] = b.vectors @ (mass @ a.vectors[i])
            for j in range(columns, b.size) if rows else ():
                gram[:rows, j] = a.vectors[:rows] @ (mass @ b.vectors[j])
            gram = reduce(self._pencil.layout.comm, gram)
            gram[:rows, :columns] = known
            self._grams[a, b] = gram
        return self._grams[a, b]


def _batches(values: Array) -> Iterator[Array]:
    return (values[start : start + _BATCH] for start in range(0, len(values), _BATCH))

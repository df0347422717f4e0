"""The differences between solutions on ever finer spaces, in the fields or at sensors."""

import itertools
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.checks import LEAST_RTOL, Array
from dolfrac.integration import Integrated
from dolfrac.methods.stepfree.galerkin.spectrum import Spectrum
from dolfrac.model.data.loads import is_sum
from dolfrac.model.data.measures import Measure
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.space.fields import fields_of
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.parallel import largest, reduce
from dolfrac.readings.sensors import Sensors
from dolfrac.refinement.embedding import Embedding
from dolfrac.sensitivity.readings import linearised_matrix

# This many times are held at once as whole states.
_BATCH = 8
# Cells are marked for the errors at this many times.
_MARKING_TIMES = 4
# Sensors share this many dual problems.
_MOST_DUALS = 4
# No method in time gives a reading more exactly than to this fraction of its field.
_ROUNDING = 5 * LEAST_RTOL
# The sum along a contour leaves about this fraction, in which two solutions can agree.
_USUAL_ROUNDING = 1e-14
# An error of this fraction of an amplitude shows on a logarithmic plot.
_VISIBLE = 0.01

LEAST_AMPLITUDE = 1e-3
"""The fraction of the largest amplitude down to which errors count against each amplitude.

A spectrum is read on a logarithmic scale. Below this fraction lie antiresonances, and signals that
have died out on the way.
"""


class Functional(NamedTuple):
    """A relative error as a linear functional on the finest space: the data of a dual problem."""

    load: Array
    boundary: Array
    times: Array
    """The times at which the error counts."""
    dual_time: float
    """The time at which the dual problem is posed."""
    misfit: Array | float = 0.0
    """What the functional's load lacks on the coarsest space, which has another quadrature rule."""


class Comparison(ABC):
    """The differences of `results`, each on a space restated from the last. Calls are collective.

    Attributes:
        products: With dₖ for result k + 1 less result k, the inner products of dₖ and dₗ, relative
            to the finest result. The axes are the field or reading, the time, k and l.
    """

    power: int
    """The power of the error to which the contributions of the cells add up."""
    products: Array

    def __init__(self, results: Sequence[Integrated], times: Array) -> None:
        self.results = results
        self.times = times
        self.periodic = isinstance(results[0].trajectory, Spectrum)
        """Whether the results are spectra, whose `times` are frequencies."""
        spaces = [result.system.discretisation for result in results]
        self.finest = spaces[-1]
        self.embeddings = [Embedding(*pair) for pair in itertools.pairwise(spaces)]

    def norms(self, weights: Array) -> Array:
        """For each field or reading and each time, the norm of Σ weightsₖ dₖ. Not collective.

        The weights may have a row for each field or reading.
        """
        rows = np.broadcast_to(weights, self.products.shape[::2])
        return np.sqrt(np.einsum("qk,qtkl,ql->qt", rows, self.products, rows).clip(min=0))

    @property
    def difference(self) -> float:
        """The largest relative difference of the coarsest and the finest result. Not collective."""
        return float(self.norms(np.ones(1)).max())

    @property
    def worst_time(self) -> float:
        """The time or frequency of the largest difference. Not collective."""
        return float(self.times[self.norms(np.ones(1)).max(axis=0).argmax()])

    def worst(self) -> str:
        """The field or sensor and the time of the largest difference, as text. Not collective."""
        norms = self.norms(np.ones(1))
        row, column = np.unravel_index(norms.argmax(), norms.shape)
        return f"{self._name(int(row))} at {'ω' if self.periodic else 't'} = {self.times[column]:g}"

    def doubts(self, rtol: float, time_error: float) -> list[str]:
        """Warnings of readings whose error has not counted against their own size."""
        return []

    def states(self, times: Array) -> Iterator[Array]:
        """For each time, a row for each result with its state on the finest space."""
        for start in range(0, len(times), _BATCH):
            batches = [r.trajectory.observe(times[start : start + _BATCH]) for r in self.results]
            for first, *finer in zip(*batches, strict=True):
                rows = [first]
                for embed, state in zip(self.embeddings, finer, strict=True):
                    rows = [*map(embed, rows), state]
                yield np.array(rows)

    def _marking_times(self) -> Array:
        """The time of the largest difference in each of a few equal parts of the list of times."""
        errors = self.norms(np.ones(1)).max(axis=0)
        parts = np.array_split(np.arange(len(errors)), min(_MARKING_TIMES, len(errors)))
        return self.times[[part[errors[part].argmax()] for part in parts]]

    @abstractmethod
    def functionals(self) -> Iterator[Functional]:
        """A few linear functionals that stand for all errors, as data of dual problems."""

    @abstractmethod
    def _name(self, row: int) -> str: ...


class FieldComparison(Comparison):
    """A comparison in the L2 norm of each field at each time."""

    power = 2

    def __init__(self, results: Sequence[Integrated], times: Array) -> None:
        super().__init__(results, times)
        V = self.finest.unknowns.V
        self._u = fem.Function(V)
        self._form = ufl.inner(self._u, ufl.TestFunction(V)) * ufl.dx
        self._compiled = compile_form(self._form)
        self._fields = _fields_of_state(self.finest)
        products = []
        for states in self.states(times):
            differences = np.diff(states, axis=0)
            weighted = np.array([self._mass_times(d) for d in differences])
            local = [differences[:, field] @ weighted[:, field].T for field in self._fields]
            sums = reduce(self.finest.unknowns.comm, local)
            products.append(sums / self._squares(states[-1])[:, None, None])
        self.products = np.stack(products, axis=1)

    def _mass_times(self, state: Array) -> Array:
        unknowns = self.finest.unknowns
        unknowns.fill(self._u, state)
        return self.finest.all_unknowns.assemble_vector(self._form, self._compiled)[unknowns.order]

    def _squares(self, state: Array) -> Array:
        """The squared norm of each field, or the least float where that is zero."""
        squares = self._fields @ (state * self._mass_times(state))
        return reduce(self.finest.unknowns.comm, squares).clip(min=np.finfo(float).tiny)

    def functionals(self) -> Iterator[Functional]:
        """For each marking time, the functional that is the inner product with the difference."""
        unknowns = self.finest.unknowns
        times = self._marking_times()
        for t, states in zip(times, self.states(times), strict=True):
            load = self._mass_times(states[-1] - states[0]) / (
                self._squares(states[-1]) @ self._fields
            )
            yield Functional(
                load[: len(unknowns.free)],
                np.zeros(len(unknowns.fixed)),
                np.array([t]),
                self.times[-1],
            )

    def _name(self, row: int) -> str:
        return "u" if len(self._fields) == 1 else f"field {row}"


class SensorComparison(Comparison):
    """A comparison of each reading, relative to the largest of its sensor.

    A vector counts as one sensor. A sensor that reads so little that rounding is above `rtol`
    counts as reading that much.
    """

    power = 1

    def __init__(
        self, results: Sequence[Integrated], times: Array, sensors: Any, rtol: float
    ) -> None:
        super().__init__(results, times)
        compiled = [Sensors(result.system.discretisation, sensors) for result in results]
        self._sensors = compiled[-1]
        readings = np.array(
            [
                each.read(result.system, result.trajectory, times).reshape(len(times), -1)
                for each, result in zip(compiled, results, strict=True)
            ]
        )
        # The slowest state is the one that reaches furthest.
        first, last = results[-1].trajectory.observe(times[[0, -1]])
        self._matrix = linearised_matrix(self.finest, self._sensors, last)
        [coarse] = results[0].trajectory.observe(times[-1:])
        self._coarse_matrix = linearised_matrix(
            results[0].system.discretisation, compiled[0], coarse
        )
        self._last_state = np.abs(first) if self.periodic else last
        sizes = np.abs(readings[-1]).max(axis=0)
        if not self._sensors.given:
            by_point = sizes.reshape(self._sensors.shape[0], -1)
            for field in fields_of(self.finest.unknowns.V):
                by_point[:, field.components] = by_point[:, field.components].max(1, keepdims=True)
        self._sizes = np.abs(readings[-1]) if self.periodic else np.tile(sizes, (len(times), 1))
        self._rounding, self._on_wall = self._scales(np.maximum(np.abs(first), np.abs(last)))
        least = np.maximum(self._rounding / rtol, self.periodic * LEAST_AMPLITUDE * sizes)
        counted = np.maximum(self._sizes, least)
        self._weights = 1 / np.where(counted > 0, counted, np.inf)
        """The reciprocal of the size against which an error counts, by time and reading."""
        self._changes = np.abs(readings[-1] - readings[-2])
        differences = np.diff(readings, axis=0) * self._weights
        self.products = np.einsum("ktq,ltq->qtkl", differences, differences.conj()).real

    def _scales(self, state: Array) -> tuple[Array, Array]:
        """For each reading, its rounding, and whether it reads Dirichlet values alone."""
        unknowns = self.finest.unknowns
        fields = _fields_of_state(self.finest)
        sizes = [largest(unknowns.comm, state[field]) for field in fields] @ fields
        is_free = np.arange(len(sizes)) < len(unknowns.free)
        whole, free = (
            reduce(unknowns.comm, abs(self._matrix) @ s) for s in (sizes, sizes * is_free)
        )
        for row, meter in self._sensors.outflows.items():
            whole[row] = free[row] = meter.turnover(self.results[-1].system, self._last_state)
        return _ROUNDING * whole, free < _ROUNDING * whole

    def doubts(self, rtol: float, time_error: float) -> list[str]:
        """Warnings of readings whose error has not counted against their own size."""
        allowed = max(rtol, _VISIBLE) if self.periodic else rtol
        errors = np.maximum(self._changes, _USUAL_ROUNDING / _ROUNDING * self._rounding)
        # Both solutions share most of their error in time, which is relative to the same floor.
        errors = np.maximum(errors, time_error * self._rounding / rtol)
        is_lost = (errors > allowed * self._sizes) | (self._rounding > self._sizes)
        is_off = is_lost & ~self._on_wall
        messages = []
        for row in np.flatnonzero(is_off.any(axis=0)).tolist():
            if self.periodic:
                messages.append(
                    f"{self._name(row)} at ω = {self.times[is_off[:, row]][0]:g} is below "
                    f"{LEAST_AMPLITUDE:g} of its largest amplitude or at rounding, so its error "
                    "exceeds rtol times its own size; ask for such frequencies separately"
                )
            else:
                messages.append(
                    f"{self._name(row)} is so small beside the field that rounding exceeds "
                    f"rtol={rtol:g}; it is right to within about {self._rounding[row]:.0e}"
                )
        return messages

    def functionals(self) -> Iterator[Functional]:
        """Functionals that sum readings. Each frequency has its own, and all times share theirs."""
        marking = self._marking_times()
        for times in marking[:, None] if self.periodic else [marking]:
            dual_time = times[0] if self.periodic else self.times[-1]
            weights = self._weights[np.searchsorted(self.times, dual_time)]
            for load, boundary, misfit in self._sums(weights):
                yield Functional(load, boundary, times, dual_time, misfit)

    def _sums(self, weights: Array) -> Iterator[tuple[Array, Array, Any]]:
        """The load, boundary values and misfit of a few weighted sums of the readings.

        Random signs and sizes keep a symmetry from hiding anything.
        """
        unknowns = self.finest.unknowns
        count = len(weights)
        groups = min(count, _MOST_DUALS)
        rng = np.random.default_rng(0)
        weights = weights * rng.choice([-1, 1], count) * rng.uniform(1, 1.5, count)
        for group in range(groups):
            chosen = np.where(np.arange(count) % groups == group, weights, 0.0)
            load = (self._matrix.T @ chosen)[: len(unknowns.free)]
            finer = self.embeddings[0].restricted(load)
            misfit = 0 if finer is None else finer - (self._coarse_matrix.T @ chosen)[: len(finer)]
            boundary = np.zeros(len(unknowns.fixed))
            for row, meter in self._sensors.outflows.items():
                if row % groups == group and weights[row]:
                    on_free, on_fixed = meter.sensitivity(self._last_state)
                    load = load + on_free
                    boundary += weights[row] * on_fixed
            yield load, boundary, misfit

    def _name(self, row: int) -> str:
        return self._sensors.names[row]


def compare(results: Sequence[Integrated], times: Array, sensors: Any, rtol: float) -> Comparison:
    """Compare results at the sensors, or in the fields if there are none. Collective."""
    if sensors is None:
        return FieldComparison(results, times)
    return SensorComparison(results, times, sensors, rtol)


def times_with_values(discretisation: Discretisation, times: Array) -> Array:
    """The times, without t = 0 if u(0) is zero or no function, and so has no relative error."""
    initial = discretisation.definition.initial
    is_zero = initial is None or (isinstance(initial, numbers.Real) and not initial)
    if not _is_concentrated(initial) and not (is_zero and times[-1]):
        return times
    if not times[-1]:
        raise ValueError("initial is a measure, so the error in space needs a time after 0")
    return times[times > 0]


def _is_concentrated(data: Any) -> bool:
    if isinstance(data, ufl.Form):
        return any(integral.integral_type() != "cell" for integral in data.integrals())
    return any(map(_is_concentrated, data)) if is_sum(data) else isinstance(data, Measure)


def _fields_of_state(discretisation: Discretisation) -> Array:
    """For each field, a row that is true at its places in a state."""
    return discretisation.all_unknowns.layout.fields[:, discretisation.unknowns.order]

"""The steps of `Adaptive` as a `Timeline`, on which any degree and any finer steps can be had.

The steps were chosen for u, and a derivative of u by a control may need others: u can even be zero.
"""

import bisect
import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.base import SAME_TIME
from dolfrac.methods.stepping.adaptive.equations import SmoothInterval, acts_on_velocity
from dolfrac.methods.stepping.adaptive.history import CollocationHistory, HistoryUpdate
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.scalar.kernels import InitialData, Kernel
from dolfrac.scalar.schemes.collocation import CollocationDerivatives, Radau
from dolfrac.scalar.schemes.scheme import lagrange_weights

if TYPE_CHECKING:
    from dolfrac.methods.stepping.adaptive.run import AdaptiveRun

# The step from a breakpoint is split at these fractions, since a response like tᵅ begins there.
_GRADING = 4.0 ** np.arange(-6, 0)
# A step is not split below this fraction of the time, where floats would blur its stages.
_FINEST = 1e-12


class _Span(NamedTuple):
    """A step, as a part of one that the run has taken."""

    t: float
    length: float
    interval: SmoothInterval
    number: int
    """The place of that step among the run's."""


class _SolvedSpan(NamedTuple):
    """A step that the run has taken, with its polynomial."""

    start: float
    end: float
    history: CollocationHistory
    radau: Radau


class CollocationTimeline(Timeline):
    """The steps of a run, from its start on."""

    def __init__(self, run: "AdaptiveRun") -> None:
        self.system = system = run.system
        self.rtol = run.rtol
        formula = run.formula
        self.start_mask = formula.start_mask
        self.stores_at_start = formula.stores_at_start
        velocity = 0 * system.initial if system.velocity is None else system.velocity
        self.values = [np.array([formula.starts[0], velocity])]
        can_jump = system.algebraic | formula.under_storage
        self._can_jump = np.pad(can_jump, (0, len(velocity) - len(can_jump)))
        self._radau = Radau(run.degree, probed=False)
        self._spans: list[_Span] = []
        self._matrices: dict[tuple[Kernel, ...], list[Array]] = {}
        self._solved: list[_SolvedSpan] = []

    def record(self, run: "AdaptiveRun") -> None:
        """Keep the polynomial of the step that the run has just taken."""
        history = run.current.histories[0].last_step()
        t = self._solved[-1].end if self._solved else 0.0
        self._spans.append(_Span(t, history.length, run.interval_after(t), len(self._solved)))
        self._solved.append(_SolvedSpan(t, run.t, history, run.formula.radau))
        self.values.append(self._states(self._spans[-1]))

    def _states(self, span: _Span) -> Array:
        """The solution at the stages of a step."""
        start, _, history, radau = self._solved[span.number]
        return history.at(
            radau, (span.t - start + span.length * self._radau.stages) / history.length
        )

    def _with(self, spans: list[_Span], degree: int) -> "CollocationTimeline":
        """The same solution, on other steps or with another degree."""
        other = copy.copy(self)
        other._spans, other._radau, other._matrices = spans, Radau(degree, probed=False), {}
        other.values = [self.values[0], *map(other._states, spans)]
        return other

    def elevated(self) -> "CollocationTimeline":
        """The same steps with one more stage."""
        return self._with(self._spans, self._radau.degree + 1)

    def refined(self) -> "CollocationTimeline":
        """The steps in halves, and graded after each breakpoint."""
        parts = [part for span in self._spans for part in _parts(span)]
        return self._with(parts, self._radau.degree)

    def times(self, n: int) -> Array:
        """The times at which step n reads the equation."""
        t, length, interval, _ = self._spans[n - 1]
        return interval.inside(t + length * self._radau.stages)

    def interpolation(self, t: float) -> dict[int, Array]:
        """The weights of the polynomial at t. An unknown that can jump uses the stages alone."""
        before = bisect.bisect_left(self._spans, t / (1 + SAME_TIME), key=lambda s: s.t + s.length)
        n = min(before + 1, self.steps)
        span, stages = self._spans[n - 1], self._radau.stages
        place = min((t - span.t) / span.length, 1.0)
        continuous = lagrange_weights(np.append(0.0, stages), place)
        jumping = np.append(0.0, lagrange_weights(stages, place))
        weights = np.where(self._can_jump, jumping[:, None], continuous[:, None])
        last_stage = np.eye(len(stages) if n > 1 else 1)[:, -1:]
        return {n - 1: last_stage * weights[0], n: weights[1:]}

    def memory(self, kernels: Sequence[Kernel]) -> "_CollocationMemory":
        """A new memory for the derivatives with these kernels."""
        on_velocity = np.array([*map(acts_on_velocity, kernels)])
        groups = []
        for numbers in map(np.flatnonzero, (~on_velocity, on_velocity)):
            group = tuple(kernels[k] for k in numbers.tolist())
            if group and group not in self._matrices:
                self._matrices[group] = list(_step_matrices(self._radau, self._spans, group))
            groups += [(numbers, self._matrices[group])] if group else []
        return _CollocationMemory(len(kernels), self._radau.degree, groups)


def _parts(span: _Span) -> list[_Span]:
    """A step in parts, of which each multiplies the age of its interval by the same factor."""
    t, length, interval, _ = span
    age = t - interval.start
    cuts = np.array([np.sqrt(age * (age + length)) - age]) if age > 0 else length * _GRADING
    is_resolved = np.minimum(cuts, length - cuts) > _FINEST * t
    edges = [t, *(t + cuts[is_resolved]).tolist(), t + length]
    return [span._replace(t=a, length=b - a) for a, b in itertools.pairwise(edges)]


def _step_matrices(
    radau: Radau, spans: list[_Span], kernels: tuple[Kernel, ...]
) -> Iterator[Array]:
    """For each step, the matrix from the rows (z, yₙ) to the derivatives and the next z.

    z holds yₙ₋₁ at its last stage, the start and the present value of the variable that has the
    history, and the rows of that. The matrix is what the code of a step makes of the identity.
    """
    on_velocity = acts_on_velocity(kernels[0])
    derivatives = CollocationDerivatives(radau, kernels, on_velocity)
    unused_start = InitialData.VELOCITY if on_velocity else InitialData.VALUE
    history = CollocationHistory.at_start(np.empty(0), radau)
    for number, (t, length, interval, _) in enumerate(spans):
        identity = np.eye(3 + len(history.rows) + radau.degree)
        if not number:
            # z is then y(0) and its velocity.
            identity = np.eye(2 + radau.degree)
            first = identity[[0, on_velocity * 1, on_velocity * 1]]
            identity = np.vstack([first, 0 * identity[[0] * len(history.rows)], identity[2:]])
        (previous, start, value), rows, y = np.vsplit(identity, [3, -radau.degree])
        history = history._replace(value=value, rows=rows)
        increments = radau.slopes / length @ (y - previous) - value if on_velocity else y - previous
        times = interval.inside(t + length * radau.stages)
        update = HistoryUpdate(history, derivatives, radau, t, length, times)
        rates = derivatives.local(length, times) @ increments + update.known
        for k, kernel in enumerate(kernels):
            if kernel.start < unused_start:
                rates[k] += np.outer(derivatives.memory(k, t + length * radau.stages), start)
        history = update.completed(increments, start)
        yield np.vstack([*rates, y[-1], start, history.value, history.rows])


class _CollocationMemory:
    """The `Memory` for some groups of kernels, each with their numbers and `_step_matrices`."""

    def __init__(self, kernels: int, stages: int, groups: list[tuple[Array, list[Array]]]) -> None:
        self._shape = kernels, stages
        self._groups = groups
        self._rows: dict[int, Array] = {}
        """For each group its z, or in a backward pass the gradient by z."""

    def weights(self, n: int) -> Array:
        stages = self._shape[1]
        weights = np.empty((*self._shape, stages))
        for numbers, matrices in self._groups:
            weights[numbers] = matrices[n - 1][: len(numbers) * stages, -stages:].reshape(
                -1, stages, stages
            )
        return weights

    def forward(self, n: int, previous: Array) -> Array:
        stages = self._shape[1]
        past = np.empty((*self._shape, previous.shape[1]))
        for group, (numbers, matrices) in enumerate(self._groups):
            count = len(numbers) * stages
            z = previous
            if n > 1:
                z = matrices[n - 2][count:] @ np.vstack([self._rows[group], previous])
            self._rows[group] = z
            past[numbers] = (matrices[n - 1][:count, :-stages] @ z).reshape(
                len(numbers), *past.shape[1:]
            )
        return past

    def backward(self, n: int, multipliers: Array) -> Array:
        stages = self._shape[1]
        gradients = []
        for group, (numbers, matrices) in enumerate(self._groups):
            count = len(numbers) * stages
            mu = multipliers[numbers].reshape(count, multipliers.shape[2])
            of_rows = matrices[n - 1][:count, :-stages].T @ mu + self._rows.get(group, 0.0)
            if n > 1:
                self._rows[group], of_rows = np.vsplit(
                    matrices[n - 2][count:].T @ of_rows, [-stages]
                )
            gradients.append(of_rows)
        return np.sum(gradients, axis=0)

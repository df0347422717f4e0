"""The equation of each step, linearised at the solution. All calls are collective."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.algebra.system import TimeLevel
from dolfrac.checks import Array
from dolfrac.methods.stepping.step import Slopes, StepJacobian
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.scalar.kernels import Kernel
from dolfrac.sensitivity.maps import Map, total
from dolfrac.sensitivity.steps.changes import EquationChanges

_Rates = Callable[[int, Kernel], Array]
"""From the number of a term and a kernel to that derivative of the term's variable, by stage."""


class LinearisedStage(NamedTuple):
    """The linearised equation at one stage, with the Dirichlet columns of its matrices."""

    operators: list[SplitMatrix]
    """N', and the derivative by u of each B(u) times its rate."""
    matrices: list[SplitMatrix]
    """Bₖ for a term that acts on u, and yₖ' for a storage."""
    factors: list[float]
    of_controls: Map | None
    """The change of the residual with the controls, apart from that of the storages."""
    of_storages: list[Map | None]
    """The change with the controls of each of `EquationChanges.stored`."""
    of_boundary: Map | None


class LinearisedStep:
    """The linearised stages of a step that has these weights, by kernel and two stages."""

    def __init__(
        self, stages: list[LinearisedStage], weights: Array, changes: EquationChanges
    ) -> None:
        self.stages = stages
        self.weights = weights
        slopes = []
        for (first, *others), matrices, factors, *_ in stages:
            operator = first.free.plus([(1.0, A.free) for A in others]) if others else first.free
            slopes.append(Slopes(operator, [A.free for A in matrices], np.array(factors)))
        self.jacobian = StepJacobian(changes.system, slopes, weights, changes.acts_on_u)

    @functools.cached_property
    def transposed(self) -> StepJacobian:
        """The transpose of the `jacobian`."""
        return self.jacobian.transposed()


class LinearisedRun:
    """Linearises the steps of a timeline, and remembers the last for others who need it."""

    def __init__(self, timeline: Timeline, changes: EquationChanges) -> None:
        self.timeline = timeline
        self.changes = changes
        self._system = timeline.system
        self._last: tuple[Any, LinearisedStep] | None = None
        self._rates: dict[tuple[int, Kernel], list[Array]] = {}
        """By variable and kernel, the derivative of the solution at each step."""
        by_variable: dict[int, list[Kernel]] = {}
        for number, kernel in changes.needed_rates:
            by_variable.setdefault(self._variable(number), []).append(kernel)
        for variable, kernels in by_variable.items():
            rates = timeline.rates(kernels, self._values(variable))
            for place, kernel in enumerate(kernels):
                self._rates[variable, kernel] = [rows[place : place + 1] for rows in rates]

    def _variable(self, number: int) -> int:
        """The place among the storages of a term's variable, or -1 for u."""
        return -1 if self.changes.acts_on_u[number] else number - self._system.linear_terms

    def _values(self, variable: int) -> list[Array]:
        """The values of a variable, laid out as those of u in the timeline."""
        timeline, system = self.timeline, self._system
        if variable < 0:
            return timeline.values
        start = timeline.stores_at_start * system.storages[variable].stored(timeline.values[0][0])
        values = [np.array([start, 0 * start])]
        for n in range(1, timeline.steps + 1):
            terms = [system.at(t).storages[variable] for t in timeline.times(n).tolist()]
            pairs = zip(terms, timeline.values[n], strict=True)
            values.append(np.array([S.stored(u) for S, u in pairs]))
        return values

    def step(self, n: int, weights: Array, is_trial: bool) -> LinearisedStep:
        """Step n with these weights, or the trial step before the first."""
        if self._last is None or self._last[0] != (n, is_trial):
            self._last = None
            timeline = self.timeline
            states: Any = [timeline.trial] if is_trial else timeline.values[n]
            rates = self._trial_rates if is_trial else functools.partial(self._step_rates, n)
            pairs = enumerate(zip(timeline.times(n).tolist(), states, strict=True))
            stages = [self._stage(i, t, state, rates) for i, (t, state) in pairs]
            self._last = (n, is_trial), LinearisedStep(stages, weights, self.changes)
        return self._last[1]

    def _step_rates(self, n: int, number: int, kernel: Kernel) -> Array:
        return self._rates[self._variable(number), kernel][n][0]

    def _trial_rates(self, number: int, kernel: Kernel) -> Array:
        timeline = self.timeline
        states: Sequence[Any] = timeline.trial, timeline.values[1][0]
        if (variable := self._variable(number)) >= 0:
            term = self._system.at(float(timeline.times(1)[0])).storages[variable]
            states = [term.stored(state) for state in states]
        [weight] = timeline.memory([kernel]).weights(1)
        return self._step_rates(1, number, kernel) + weight * (states[0] - states[1])

    def _stage(self, stage: int, t: float, state: Array, rates: _Rates) -> LinearisedStage:
        system, changes = self._system, self.changes
        now = system.at(t)
        terms: list[Any] = [*[t] * system.linear_terms, *now.storages]
        operators = [linearised_operator(now, state)]
        for k in changes.capacities:
            change = terms[k].change_of_load(state, rates(k, system.kernels[k])[stage])
            operators += [change] if change else []
        of_rates = [
            c.at(terms[c.number], state, rates(c.number, c.kernel)[stage]) for c in changes.of_rates
        ]
        return LinearisedStage(
            operators=operators,
            matrices=[*now.matrices, *(S.linearised(state) for S in terms[system.linear_terms :])],
            factors=[1.0] * system.linear_terms + [S.factor for S in now.storages],
            of_controls=total([changes.of_data(t, state), *of_rates]),
            of_storages=[stored.at(terms[stored.number], state) for stored in changes.stored],
            of_boundary=changes.of_boundary(t),
        )


def linearised_operator(now: TimeLevel, state: Array) -> SplitMatrix:
    """N'(state), with its Dirichlet columns."""
    operator: Any = now.operator
    return operator if isinstance(operator, SplitMatrix) else operator.linearised(state)

"""The steps of a run, differentiated by the controls, as a linear recurrence.

With δb for the change of the Dirichlet values and G for that of the equation, step n solves

    F' δx = -(Σₖ Bₖ (Wₖ yₖ' δb + Wₖ ∂yₖ + δpastₖ) + N' δb + G),    δu = δb + δx,

and then adds δyₖ = yₖ' δu + ∂yₖ to the history of each storage.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.checks import Array
from dolfrac.methods.stepping.fixed.run import NEAR_ZERO
from dolfrac.methods.stepping.fixed.step_solver import Predictor
from dolfrac.methods.stepping.linearised import LinearisedSolver
from dolfrac.methods.stepping.step import StepJacobian
from dolfrac.methods.stepping.timeline import Memory
from dolfrac.sensitivity import maps
from dolfrac.sensitivity.maps import MINUS, Map, chain, total
from dolfrac.sensitivity.steps.linearisation import (
    LinearisedRun,
    LinearisedStep,
    linearised_operator,
)
from dolfrac.sensitivity.steps.recurrence import CONTROLS, Assignment, Key

_SAME = maps.times(1.0)

_Terms = list[tuple[Key, Map | None]]


def state_at(index: int) -> Key:
    """The key of the change of u at one of the requested times."""
    return ("state", index), -1


class Starts(NamedTuple):
    """The maps from the controls to the initial value and to the velocity, as states."""

    value: Map | None
    velocity: Map | None


class TangentSteps:
    """The `Steps` of one vector over a run, for the states at some times. Collective.

    The variables with a history are "u", and each of `EquationChanges.stored` by its place.
    """

    def __init__(
        self, run: LinearisedRun, solver: LinearisedSolver, starts: Starts, times: Array
    ) -> None:
        self._run = run
        self._solver = solver
        self._starts = starts
        self._timeline = timeline = run.timeline
        self._changes = changes = run.changes
        self._system = system = timeline.system
        self._free, self._size = system.mass.free.rows, system.mass.size
        self._is_free = np.arange(self._size) < self._free
        self._predictor = Predictor(self._free)
        self._guess: Array | None = None
        self._on_u = np.flatnonzero(changes.acts_on_u).tolist()
        kernels: dict[Any, Any] = {i: [stored.kernel] for i, stored in enumerate(changes.stored)}
        if self._on_u:
            kernels["u"] = [system.kernels[k] for k in self._on_u]
        self._memories = {name: timeline.memory(own) for name, own in kernels.items()}
        self._readings: dict[int, list[Assignment]] = {}
        for index, t in enumerate(times.tolist()):
            weights = timeline.interpolation(t) if t else {}
            terms: _Terms = [(("shown", n), _weighted_sum(w)) for n, w in weights.items()]
            reading = Assignment(state_at(index), terms or [(("initial", 0), _SAME)])
            self._readings.setdefault(max(weights, default=0), []).append(reading)

    def __call__(self, n: int) -> list[Assignment]:
        """The assignments of step n, where step 0 is the start."""
        return (self._step(n) if n else self._start()) + self._readings.get(n, [])

    def _start(self) -> list[Assignment]:
        timeline, size = self._timeline, self._size
        # Every pass must reach the histories, even if no control is in the start.
        nothing = Map(lambda _: np.zeros(size), lambda _: np.zeros(self._changes.size))
        velocity = chain(self._starts.velocity, _row(1))
        assignments = [
            Assignment(("initial", 0), [(CONTROLS, self._starts.value or nothing)]),
            Assignment(("start", 0), [(("initial", 0), maps.times(timeline.start_mask))]),
            Assignment(("u", 0), [(("start", 0), _row(0)), (CONTROLS, velocity)]),
        ]
        state = timeline.start_mask * self._system.initial
        in_first_row = maps.times(float(timeline.stores_at_start)), _row(0)
        for place, stored in enumerate(self._changes.stored):
            term: Any = self._system.storages[stored.number - self._system.linear_terms]
            slope = maps.on_states(term.linearised(state)) if stored.is_storage else None
            terms = [
                (("start", 0), chain(slope, *in_first_row)),
                (CONTROLS, chain(stored.at(term, state), *in_first_row)),
            ]
            assignments.append(Assignment((place, 0), terms))
        if timeline.trial is None:
            assignments.append(Assignment(("shown", 0), [(("start", 0), _ONE_STAGE)]))
        return assignments

    def _step(self, n: int) -> list[Assignment]:
        timeline = self._timeline
        assignments = [
            Assignment((("past", name), n), [((name, n - 1), _past(memory, n))])
            for name, memory in self._memories.items()
        ]
        if n == 1 and timeline.trial is not None:
            assignments += self._trial_step()
        corrections = timeline.corrections[n - 1] if n <= len(timeline.corrections) else ()
        if corrections:
            [t] = timeline.times(n).tolist()
            assignments += [self._data(0, NEAR_ZERO[0] * t)] if n == 1 else []
            assignments.append(self._data(n, t))
        step = self._linearised(n, is_trial=False)
        assignments += self._solution(step, "", n, corrections)
        for place, stored in enumerate(self._changes.stored):
            slopes = _stagewise([stage.matrices[stored.number] for stage in step.stages])
            terms: _Terms = [(("u", n), slopes if stored.is_storage else None)]
            assignments.append(Assignment((place, n), [*terms, ((f"direct {place}", n), _SAME)]))
        # The user sees the true Dirichlet values, and not the corrected ones.
        shown = [(("u", n), maps.times(1.0 * self._is_free)), (("true walls", n), _SAME)]
        return [*assignments, Assignment(("shown", n), shown)]

    def _linearised(self, n: int, is_trial: bool) -> LinearisedStep:
        stages = len(self._timeline.times(n))
        weights = np.empty((len(self._system.kernels), stages, stages))
        if self._on_u:
            weights[self._on_u] = self._memories["u"].weights(n)
        for place, stored in enumerate(self._changes.stored):
            if stored.is_storage:
                weights[stored.number] = self._memories[place].weights(n)
        return self._run.step(n, weights, is_trial)

    def _trial_step(self) -> list[Assignment]:
        """The uncorrected first step, from which the algebraic unknowns take their start."""
        algebraic = np.pad(self._system.algebraic, (0, self._size - self._free))
        terms = [
            (("start", 0), chain(maps.times(1.0 * ~algebraic), _ONE_STAGE)),
            (("trial u", 1), maps.times(1.0 * algebraic)),
        ]
        solution = self._solution(self._linearised(1, is_trial=True), "trial ", 1, ())
        return [*solution, Assignment(("shown", 0), terms)]

    def _data(self, number: int, t: float) -> Assignment:
        """The change of what BDF corrects: f - N(u₀) and then the Dirichlet values less u₀'s."""
        start = self._timeline.values[0][0]
        in_state = maps.embed(slice(self._free), self._size)
        operator = maps.on_states(linearised_operator(self._system.at(t), start))
        of_start = total([chain(operator, in_state), maps.times(1.0 * ~self._is_free)])
        assert of_start is not None
        of_equation = chain(self._changes.of_data(t, start), in_state, MINUS)
        terms = [
            (("shown", 0), chain(Map(*_ONE_STAGE[::-1]), of_start, MINUS)),
            (CONTROLS, total([of_equation, self._changes.of_boundary(t)])),
        ]
        return Assignment(("data", number), terms)

    def _solution(
        self, step: LinearisedStep, label: str, n: int, corrections: Sequence[float]
    ) -> list[Assignment]:
        """The assignments that give δu at step n. Their names begin with the `label`."""
        free, size, stages = self._free, self._size, step.stages
        true_walls, walls, residual = ((label + name, n) for name in ("true walls", "walls", "F"))
        of_boundary = _by_stage([stage.of_boundary for stage in stages], size)
        of_walls: _Terms = [(true_walls, _SAME)]
        terms: _Terms = [(CONTROLS, _by_stage([stage.of_controls for stage in stages], free))]
        for i, c in enumerate(corrections):
            of_walls.append((("data", i), chain(maps.times(c * ~self._is_free), _ONE_STAGE)))
            in_equation = chain(maps.select(slice(free), size), maps.times(-c), _ONE_STAGE)
            terms.append((("data", i), in_equation))
        assignments = [
            Assignment(true_walls, [(CONTROLS, of_boundary)]),
            Assignment(walls, of_walls),
        ]
        if of_boundary or corrections:
            terms += [(walls, columns) for columns in _dirichlet_columns(step)]
        for place, k in enumerate(self._on_u):
            matrices = _stagewise([stage.matrices[k] for stage in stages])
            terms.append(((("past", "u"), n), chain(_of_kernel(place, len(self._on_u)), matrices)))
        for place, stored in enumerate(self._changes.stored):
            factors = maps.times(np.array([[stage.factors[stored.number]] for stage in stages]))
            direct = f"{label}direct {place}", n
            change = _by_stage([stage.of_storages[place] for stage in stages], free)
            assignments.append(Assignment(direct, [(CONTROLS, change)]))
            terms.append(((("past", place), n), chain(_of_kernel(0, 1), factors)))
            terms.append((direct, chain(_mixing(self._memories[place].weights(n)[0]), factors)))
        solution = [(residual, self._inverse(step)), (walls, _SAME)]
        return [*assignments, Assignment(residual, terms), Assignment((label + "u", n), solution)]

    def _inverse(self, step: LinearisedStep) -> Map:
        """-F'⁻¹, from residuals to states with zero Dirichlet values."""

        def solved(jacobian: StepJacobian, loads: Array) -> Array:
            values = self._solver.solve(jacobian, -loads, self._guess)
            self._guess = self._predictor.after(values[0]) if len(values) == 1 else None
            return values

        def forward(residuals: Array) -> Array:
            states = np.zeros((len(residuals), self._size))
            states[:, : self._free] = solved(step.jacobian, residuals)
            return states

        return Map(forward, lambda y: solved(step.transposed, y[:, : self._free]))


def _dirichlet_columns(step: LinearisedStep) -> list[Map | None]:
    """The terms of the map from the Dirichlet values at the stages to the residual."""
    stages = step.stages
    by_term = zip(*(stage.operators for stage in stages), strict=True)
    terms: list[Map | None] = [_stagewise(list(matrices)) for matrices in by_term]
    for k, weights in enumerate(step.weights):
        matrices = _stagewise([stage.matrices[k] for stage in stages])
        factors = maps.times(np.array([[stage.factors[k]] for stage in stages]))
        if k in step.jacobian.storages:
            terms.append(chain(matrices, _mixing(weights), factors))
        else:
            terms.append(chain(_mixing(weights), matrices))
    return terms


_ONE_STAGE = Map(lambda x: x[None], lambda y: y[0])


def _past(memory: Memory, n: int) -> Map:
    return Map(functools.partial(memory.forward, n), functools.partial(memory.backward, n))


def _row(place: int) -> Map:
    """The map from a vector to the two rows of a start, of which the other is zero."""
    unit = np.eye(2)[place]
    return Map(lambda x: np.outer(unit, x), lambda y: y[place])


def _of_kernel(place: int, count: int) -> Map:
    """The map that picks one kernel's part of an array."""
    unit = np.eye(count)[place]
    return Map(lambda x: x[place], lambda y: unit[:, None, None] * y)


def _mixing(weights: Array) -> Map:
    """The map that combines the stages by a matrix."""
    return Map(weights.__matmul__, weights.T.__matmul__)


def _weighted_sum(weights: Array) -> Map:
    """The map from the stages to their sum with weights by stage and unknown."""
    return Map(lambda x: (weights * x).sum(axis=0), lambda y: weights * y)


def _stagewise(matrices: list[SplitMatrix]) -> Map:
    """The map that multiplies the state at each stage by that stage's matrix."""
    products = [maps.on_states(matrix) for matrix in matrices]
    return Map(
        lambda x: np.array([A.forward(row) for A, row in zip(products, x, strict=True)]),
        lambda y: np.array([A.backward(row) for A, row in zip(products, y, strict=True)]),
    )


def _by_stage(changes: list[Map | None], length: int) -> Map | None:
    """The map from the controls to a row for each stage, from a map or None for each."""
    if not any(changes):
        return None
    return Map(
        lambda x: np.array([c.forward(x) if c else np.zeros(length) for c in changes]),
        lambda y: np.sum([c.backward(row) for c, row in zip(changes, y, strict=True) if c], axis=0),
    )

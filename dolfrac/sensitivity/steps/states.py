"""The derivative of the states of a stepping method by the controls."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, warn
from dolfrac.methods.stepping.linearised import LinearisedSolver
from dolfrac.methods.stepping.snapshots import Snapshots
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.model.discretisation import AssembledSystem
from dolfrac.parallel import anywhere, largest
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.data import require_fixed_switches
from dolfrac.sensitivity.steps.changes import EquationChanges
from dolfrac.sensitivity.steps.linearisation import LinearisedRun
from dolfrac.sensitivity.steps.recurrence import run_backward, run_forward
from dolfrac.sensitivity.steps.tangent import Starts, TangentSteps, state_at
from dolfrac.sensitivity.switches import require_finite_slopes, require_no_jump, state_switches
from dolfrac.sensitivity.tangent import start_changes

# Fixed steps are differentiated to this relative error in each linear solve.
_EXACT = 1e-10
# With a tolerance, each step is solved to this fraction of it.
_ITERATION_FRACTION = 0.03
# A derivative of the next degree may differ by this many tolerances. It is the better by far.
_AGREEMENT = 30.0
# The steps are halved at most this often.
_MOST_REFINEMENTS = 5


_Product = Callable[[list[Any], int], tuple[Array, Array]]
"""From the `Steps` of each vector and their number to the products, and their terms' moduli."""


class StateJacobian:
    """The map from the controls to the states at some stored times. All calls are collective.

    After fixed steps it is the derivative of those steps. After `Adaptive`, its first product is
    compared with that of the next degree, and the steps are refined until the two agree.
    """

    def __init__(
        self, system: AssembledSystem, snapshots: Snapshots, controls: Controls, times: Array
    ) -> None:
        self._system = system
        self._controls = controls
        self._times = snapshots.times[snapshots.places(times)]
        # Nothing corrects a linearised step afterwards, so the user's rough tolerance would stay.
        self._options = {k: v for k, v in snapshots.options.items() if k != "ksp_rtol"}
        discretisation = system.discretisation
        self._run = None
        with system.parameters.applied():
            for part in discretisation.dependencies:
                if part.variable is None:
                    require_fixed_switches(controls, discretisation.clock, part.value)
            discretisation.clock.set(0.0)
            self._starts = Starts(*start_changes(system, controls))
            if self._times.any():
                require_finite_slopes(system, self._starts.value, controls.size)
                changes = EquationChanges(system, controls)
                timeline = snapshots.timeline(self._times.max(), 1 + len(changes.needed_rates))
                unknowns, forms = discretisation.unknowns, discretisation.equation.forms
                find = functools.partial(state_switches, unknowns, discretisation.u, forms)
                switches = controls.remembered((state_switches, unknowns), find)
                require_no_jump(switches, discretisation.clock, timeline)
                self._run = LinearisedRun(timeline, changes)
        self._is_checked = self._run is None or self._run.timeline.rtol is None

    def forward(self, changes: Array) -> Array:
        """The change of the state at each time, for each of some changes of the controls."""
        size, count = self._system.mass.size, len(self._times)
        if self._run is None:
            start = self._starts.value
            return np.array(
                [[start.forward(c) if start else np.zeros(size)] * count for c in changes]
            )

        def states(steps: list[Any], last: int) -> tuple[Array, Array]:
            results = run_forward(steps, last, changes)
            rows = np.array([[values[state_at(i)] for i in range(count)] for values in results])
            return rows, rows

        fields = [np.pad(field, (0, size - len(field))) for field in self._system.layout.fields]
        return self._checked(states, len(changes), fields)

    def backward(self, loads: Array) -> Array:
        """The gradient of Σ load · state by the controls, for each of some tables of loads."""
        size = self._controls.size
        if self._run is None:
            start = self._starts.value
            return np.array(
                [start.backward(b.sum(axis=0)) if start else np.zeros(size) for b in loads]
            )
        seeds = [{state_at(i): load for i, load in enumerate(table)} for table in loads]
        gradients = functools.partial(run_backward, seeds=seeds, size=size)
        return self._checked(
            gradients, len(loads), [group.place for group in self._controls.groups]
        )

    def _checked(self, product: _Product, vectors: int, places: list[Any]) -> Array:
        """A product, on steps that are fine enough for each of some `places` in its last axis."""
        assert self._run is not None
        comm = self._controls.comm

        def sizes(rows: Array) -> Array:
            return np.array([largest(comm, row[..., place]) for row in rows for place in places])

        result, _ = self._pass(self._run, product, vectors)
        for refinements in range(0 if self._is_checked else _MOST_REFINEMENTS + 1):
            timeline = self._run.timeline
            assert timeline.rtol is not None
            lower = result
            result, moduli = self._pass(self._on(timeline.elevated()), product, vectors)
            allowed = max(_AGREEMENT * timeline.rtol, _EXACT) * sizes(moduli)
            if (sizes(result - lower) <= allowed).all():
                self._is_checked = bool(allowed.any())
                break
            if refinements == _MOST_REFINEMENTS:
                warn(
                    "a derivative through the steps of Adaptive has not settled to its rtol, as "
                    "where the solution has a kink in time or the derivative is zero"
                )
                self._is_checked = True
                break
            self._run = self._on(timeline.refined())
            result, _ = self._pass(self._run, product, vectors)
        if anywhere(comm, not np.isfinite(result).all()):
            raise ValueError("the solution has no finite derivative by the controls here")
        return result

    def _on(self, timeline: Timeline) -> LinearisedRun:
        assert self._run is not None
        with self._system.parameters.applied():
            return LinearisedRun(timeline, self._run.changes)

    def _pass(self, run: LinearisedRun, product: _Product, vectors: int) -> tuple[Array, Array]:
        rtol = max(_ITERATION_FRACTION * (run.timeline.rtol or 0.0), _EXACT)
        solver = LinearisedSolver(self._system, self._options, rtol)
        steps = [TangentSteps(run, solver, self._starts, self._times) for _ in range(vectors)]
        try:
            with self._system.parameters.applied():
                return product(steps, run.timeline.steps)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"the steps have no derivative, since their Jacobian cannot be solved: {error}"
            ) from error
        finally:
            solver.release()

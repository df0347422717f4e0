"""The derivative of the readings by the controls, as products that take no further solve."""

from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.adjoint.responses import sensor_responses
from dolfrac.methods.stepfree.expansion import Expansion
from dolfrac.methods.stepping.snapshots import Snapshots
from dolfrac.model.discretisation import AssembledSystem
from dolfrac.parallel import reduce
from dolfrac.readings.sensors import Sensors
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.data import term_change
from dolfrac.sensitivity.maps import Map, total
from dolfrac.sensitivity.steps.states import StateJacobian
from dolfrac.sensitivity.tangent import TangentProblem


def require_adjoint(sensors: Sensors, what: str) -> None:
    """Refuse sensors that have no adjoint."""
    if sensors.outflows:
        raise ValueError(
            f"{what} needs an adjoint, and an Outflow has none yet; write the flux as a form, or "
            "use fit with Constants alone"
        )


class Jacobian:
    """The Jacobian of the readings by the controls, as products. All calls are collective.

    Readings have a row for each time. With a `mixture`, they are its rows times the readings of
    the sensors.
    """

    def __init__(
        self,
        system: AssembledSystem,
        trajectory: Expansion,
        controls: Controls,
        sensors: Sensors,
        times: Array,
        mixture: Array | None = None,
    ) -> None:
        unknowns = system.discretisation.unknowns
        self._comm = system.discretisation.unknowns.comm
        self._size = controls.size
        with system.parameters.applied():
            system.discretisation.clock.set(0.0)
            self._probe = sensors.matrix()
            self._mixture = np.eye(len(sensors.names)) if mixture is None else mixture
            sources = TangentProblem(system, trajectory.ivp, controls, times)
            loads = [(self._probe.T @ row)[: len(unknowns.free)] for row in self._mixture]
            temporals = [source.temporal for source in sources.all]
            self._responses = sensor_responses(trajectory, loads, times, temporals)
            changes = [source.loads(self._responses.state_basis) for source in sources.all]
            self._of_sensors = sensor_changes(system, controls, sensors)
        pairs = zip(self._responses.tables, changes, strict=True)
        self._sources = [(table, change) for table, change in pairs if change is not None]
        self._direct = [(factors, state) for factors, state in sources.direct if state]
        self.transposed_problems = len(loads)
        self._shape = (len(times), len(loads))
        self._free = len(unknowns.free)
        self._states = np.empty((len(times), 0))
        if self._of_sensors:
            self._states = trajectory.observe(times)[:, np.argsort(unknowns.order)]

    def forward(self, change: Array) -> Array:
        """The change of the readings for a change of the controls, to first order."""
        responses = self._responses
        readings = np.zeros(self._shape)
        for table, loads in self._sources:
            vectors = loads.forward(change).reshape(table.shape[1], self._free)
            for sensor, (basis, own) in enumerate(
                zip(responses.bases, responses.columns, strict=True)
            ):
                readings[:, sensor] += np.tensordot(table[..., own], vectors @ basis.T)
        for factors, state in self._direct:
            readings += np.outer(factors, self._mixture @ (self._probe @ state.forward(change)))
        for row, load in self._of_sensors:
            readings += np.outer(self._states @ load.forward(change), self._mixture[:, row])
        return reduce(self._comm, readings)

    def backward(self, weights: Array) -> Array:
        """The gradient of the sum of the readings with these weights."""
        responses = self._responses
        gradient = np.zeros(self._size)
        for table, loads in self._sources:
            adjoints = np.zeros((table.shape[1], self._free))
            for basis, own, weight in zip(
                responses.bases, responses.columns, weights.T, strict=True
            ):
                adjoints += np.tensordot(weight, table[..., own], axes=1) @ basis
            gradient += loads.backward(adjoints.ravel())
        for factors, state in self._direct:
            gradient += state.backward(self._probe.T @ (factors @ weights @ self._mixture))
        for row, load in self._of_sensors:
            gradient += load.backward(weights @ self._mixture[:, row] @ self._states)
        return gradient


class SteppedJacobian:
    """The Jacobian of the readings after a stepping method. All calls are collective.

    Each product takes one pass over the steps, whatever the number of sensors.
    """

    transposed_problems = 1

    def __init__(
        self,
        system: AssembledSystem,
        trajectory: Snapshots,
        controls: Controls,
        sensors: Sensors,
        times: Array,
    ) -> None:
        self._comm = controls.comm
        self._states = StateJacobian(system, trajectory, controls, times)
        with system.parameters.applied():
            system.discretisation.clock.set(0.0)
            self._probe = sensors.matrix()
            self._of_sensors = sensor_changes(system, controls, sensors)
        if self._of_sensors:
            order = system.discretisation.unknowns.order
            self._values = trajectory.observe(times)[:, np.argsort(order)]

    def forward(self, change: Array) -> Array:
        """The change of the readings for a change of the controls, to first order."""
        readings = (self._probe @ self._states.forward(change[None])[0].T).T
        for row, load in self._of_sensors:
            readings[:, row] += self._values @ load.forward(change)
        return reduce(self._comm, readings)

    def backward(self, weights: Array) -> Array:
        """The gradient of the sum of the readings with these weights."""
        gradient = self._states.backward((self._probe.T @ weights.T).T[None])[0]
        for row, load in self._of_sensors:
            gradient = gradient + load.backward(weights[:, row] @ self._values)
        return gradient


def sensor_changes(
    system: AssembledSystem, controls: Controls, sensors: Sensors
) -> list[tuple[int, Map]]:
    """For each sensor that holds a control, its row and the change of its load on all unknowns."""
    whole = system.discretisation.all_unknowns
    changes = {
        row: total(term_change(whole, controls, term) for term in terms)
        for row, terms in sensors.terms.items()
    }
    return [(row, change) for row, change in changes.items() if change is not None]


def gradient(
    system: AssembledSystem,
    trajectory: Any,
    controls: Controls,
    sensors: Sensors,
    times: Array,
    weights: Array,
) -> list[Any]:
    """For each control, the derivative of Σ weights · readings. Collective."""
    weights = weights.reshape(len(times), -1)
    if isinstance(trajectory, Snapshots):
        vector = SteppedJacobian(system, trajectory, controls, sensors, times).backward(weights)
        return [control.shaped(vector) for control in controls.members]
    used = np.flatnonzero(weights.any(axis=0))
    # One transposed problem for each sensor, or for each time, whichever are fewer.
    if len(times) < len(used):
        mixture = weights
        weights = np.eye(len(times))
    else:
        mixture = np.eye(weights.shape[1])[used]
        weights = weights[:, used]
    vector = Jacobian(system, trajectory, controls, sensors, times, mixture).backward(weights)
    return [control.shaped(vector) for control in controls.members]

"""How readings change with the state and with the controls. All calls are collective."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from dolfrac.checks import Array
from dolfrac.methods.base import Trajectory
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.readings.nonlinear import NonlinearSensor
from dolfrac.readings.sensors import Sensors
from dolfrac.sensitivity.actions import LoadAction
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.data import term_change
from dolfrac.sensitivity.maps import Map, total
from dolfrac.sensitivity.switches import require_no_jump_in_sensor


class LinearisedReadings:
    """δreadings(t) = P(t) δu(t) + D(t) δc, for the controls c.

    Tables have a row for each time. Those of readings have a column for each sensor.

    Attributes:
        probe: This rank's part of the rows of P that belong to linear sensors. The others are zero.
        slopes: For each nonlinear sensor by its position, its row of P at each time.
    """

    def __init__(
        self,
        system: AssembledSystem,
        trajectory: Trajectory,
        controls: Controls,
        sensors: Sensors,
        times: Array,
    ) -> None:
        self._system = system
        self._controls = controls
        self._shape = len(times), len(sensors.names)
        discretisation = system.discretisation
        self._order = discretisation.unknowns.order
        with system.parameters.applied():
            discretisation.clock.set(0.0)
            self.probe = sensors.matrix()
            self._of_linear = sensor_changes(system, controls, sensors)
            needs_states = self._of_linear or sensors.nonlinear
            self._states: Array = trajectory.observe(times) if needs_states else np.empty(0)
            self.slopes = {}
            for row, sensor in sensors.nonlinear.items():
                require_no_jump_in_sensor(discretisation.unknowns, sensor, self._states)
                self.slopes[row] = slopes_of(discretisation, sensor, self._states)
        self._of_nonlinear = {
            row: _SensorChange(sensor, controls)
            for row, sensor in sensors.nonlinear.items()
            if any(controls.within(term.rest) for term in sensor.terms)
        }

    def of_states(self, changes: Array) -> Array:
        """P δu, for a table of δu."""
        readings = (self.probe @ changes.T).T
        for row, slopes in self.slopes.items():
            readings[:, row] = (slopes * changes).sum(axis=1)
        return reduce(self._controls.comm, readings)

    def loads(self, weights: Array) -> Array:
        """Pᵀw, for a table of weights w."""
        loads = (self.probe.T @ weights.T).T
        for row, slopes in self.slopes.items():
            loads += weights[:, row, None] * slopes
        return loads

    def of_controls(self, change: Array) -> Array:
        """D δc, as a table."""
        readings = np.zeros(self._shape)
        for row, load in self._of_linear:
            readings[:, row] = self._states @ load.forward(change)[self._order]
        with self._system.parameters.applied():
            for row, own in self._of_nonlinear.items():
                readings[:, row] = [own.forward(state, change) for state in self._states]
        return reduce(self._controls.comm, readings)

    def gradient(self, weights: Array) -> Array:
        """Dᵀw, for a table of weights w."""
        gradient = np.zeros(self._controls.size)
        for row, load in self._of_linear:
            gradient += load.backward((weights[:, row] @ self._states)[np.argsort(self._order)])
        with self._system.parameters.applied():
            for row, own in self._of_nonlinear.items():
                for weight, state in zip(weights[:, row], self._states, strict=True):
                    gradient += weight * own.gradient(state) if weight else 0
        return gradient


class _SensorChange:
    """The derivative of a nonlinear sensor by some controls, at any state."""

    def __init__(self, sensor: NonlinearSensor, controls: Controls) -> None:
        self._sensor = sensor
        self._controls = controls
        forms = [term.rest for term in sensor.terms if term.measure is None]
        self._actions = [LoadAction(sensor.hats, controls.derivatives(form, 1)) for form in forms]

    def _at(self, state: Array) -> Map | None:
        sensor = self._sensor
        prepare = functools.partial(sensor.move_to, state)
        prepare()
        measures = (term for term in sensor.terms if term.measure is not None)
        changes = [term_change(sensor.hats, self._controls, term) for term in measures]
        return total([*changes, *(action.at(prepare) for action in self._actions)])

    def forward(self, state: Array, change: Array) -> float:
        """This rank's part of the change of the reading."""
        linear = self._at(state)
        return float(linear.forward(change).sum()) if linear else 0.0

    def gradient(self, state: Array) -> Array:
        """The gradient of the reading by the controls."""
        linear, ones = self._at(state), np.ones(len(self._sensor.hats.free))
        return linear.backward(ones) if linear else np.zeros(self._controls.size)


def slopes_of(
    discretisation: Discretisation, sensor: NonlinearSensor, states: Array, rate: Any = None
) -> Array:
    """For each of some states, the derivative of a reading by u, or by one of its `rates`."""
    unknowns = discretisation.unknowns
    by_state = _SensorChange(sensor, Controls(unknowns.comm, [sensor.u if rate is None else rate]))
    rows = np.array([by_state.gradient(state)[unknowns.order] for state in states])
    if anywhere(unknowns.comm, not np.isfinite(rows).all()):
        raise ValueError(f"{sensor.name} has no finite derivative at this solution")
    return rows


def linearised_matrix(discretisation: Discretisation, sensors: Sensors, state: Array) -> Any:
    """`Sensors.matrix`, with the rows of the nonlinear sensors linearised at a state.

    A derivative in time counts as that multiple of u which it was at the last reading.
    """
    if not sensors.nonlinear:
        return sensors.matrix()
    matrix = sparse.lil_array(sensors.matrix())
    for row, sensor in sensors.nonlinear.items():
        slopes = slopes_of(discretisation, sensor, state[None])
        for rate in sensor.rates.values():
            comm = discretisation.unknowns.comm
            ratio = largest(comm, rate.x.array) / (largest(comm, state) or 1.0)
            slopes += ratio * slopes_of(discretisation, sensor, state[None], rate)
        matrix[[row]] = slopes
    return sparse.csr_array(matrix)


def sensor_changes(
    system: AssembledSystem, controls: Controls, sensors: Sensors
) -> list[tuple[int, Map]]:
    """For each linear sensor that holds a control, its row and the change of its load.

    The load is on all unknowns.
    """
    whole = system.discretisation.all_unknowns
    changes = {
        row: total(term_change(whole, controls, term) for term in terms)
        for row, terms in sensors.terms.items()
    }
    return [(row, change) for row, change in changes.items() if change is not None]

"""The derivative of readings by the controls, after any method. All calls are collective.

A table of readings or of their weights has a row for each time, and a column for each sensor. A
table of loads has a state for each time. Products take several vectors or tables at once.
"""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepping.snapshots import Snapshots
from dolfrac.model.discretisation import AssembledSystem
from dolfrac.parallel import anywhere, reduce
from dolfrac.readings.sensors import Sensors
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.readings import LinearisedReadings
from dolfrac.sensitivity.responses import ResponseJacobian
from dolfrac.sensitivity.steps.states import StateJacobian

# Rows span another if they leave less than this fraction of it, which no method resolves.
_SPANNED = 1e-12


def require_adjoint(sensors: Sensors, what: str) -> None:
    """Refuse sensors that have no adjoint."""
    for sensor in sensors.without_adjoint:
        raise ValueError(
            f"{what} needs an adjoint, and {sensor} has none yet; write the flux as a form in u "
            "alone, or use fit with Constants alone"
        )


class FieldJacobian:
    """The Jacobian of the states at some times.

    Attributes:
        steps: After a stepping method, its derivative. Only then is there a tangent.
        transposed_problems: How many have been solved so far.
    """

    def __init__(
        self, system: AssembledSystem, trajectory: Any, controls: Controls, times: Array
    ) -> None:
        self._solved = system, trajectory, controls
        self._comm = controls.comm
        self._times = times
        has_steps = isinstance(trajectory, Snapshots)
        self.steps = StateJacobian(*self._solved, times) if has_steps else None
        self.transposed_problems = 0

    def responses(self, loads: Any) -> ResponseJacobian:
        """Without steps: the Jacobian of load · state, for each of some loads."""
        self.transposed_problems += len(loads)
        return ResponseJacobian(*self._solved, loads, self._times)

    def backward(self, loads: Array) -> Array:
        """For each table of loads, the gradient of Σ load · state."""
        if self.steps is not None:
            self.transposed_problems += len(loads)
            return self.steps.backward(loads)
        coordinates, basis = _spanning_rows(self._comm, np.concatenate(loads))
        responses = self.responses(basis)
        return np.array([*map(responses.backward, np.split(coordinates, len(loads)))])


class Jacobian:
    """The Jacobian of the readings of some sensors.

    After a stepping method, each product takes one pass over the steps. After another, `forward`
    solves the transposed problems of all sensors once, and all products are cheap from then on.
    """

    def __init__(
        self,
        system: AssembledSystem,
        trajectory: Any,
        controls: Controls,
        sensors: Sensors,
        times: Array,
    ) -> None:
        self._comm = controls.comm
        self._readings = LinearisedReadings(system, trajectory, controls, sensors, times)
        self.of_field = FieldJacobian(system, trajectory, controls, times)
        self._whole: tuple[ResponseJacobian, list[Array]] | None = None
        """The responses to loads that span all sensors, and each sensor's coordinates by time."""

    def complete(self) -> None:
        """Solve the transposed problems of all sensors, unless there are steps."""
        if self._whole is not None or self.of_field.steps is not None:
            return
        readings = self._readings
        loads, coordinates = [], []
        for row in range(readings.probe.shape[0]):
            if row in readings.slopes:
                own, basis = _spanning_rows(self._comm, readings.slopes[row])
            else:
                own, basis = np.ones((1, 1)), readings.probe[[row]].toarray()
            loads += list(basis)
            coordinates.append(own)
        self._whole = self.of_field.responses(loads), coordinates

    def forward(self, changes: Array) -> Array:
        """For each change of the controls, the table of the changes of the readings."""
        readings = self._readings
        if self.of_field.steps is not None:
            tables = [*map(readings.of_states, self.of_field.steps.forward(changes))]
        else:
            tables = [*map(self._through_responses, changes)]
        return self._finite(tables + np.array([*map(readings.of_controls, changes)]))

    def _through_responses(self, change: Array) -> Array:
        self.complete()
        assert self._whole is not None
        responses, coordinates = self._whole
        ends = np.cumsum([own.shape[1] for own in coordinates])
        parts = np.split(responses.forward(change), ends[:-1], axis=1)
        pairs = zip(parts, coordinates, strict=True)
        return np.column_stack([(part * own).sum(axis=1) for part, own in pairs])

    def backward(self, weights: Array) -> Array:
        """For each table of weights, the gradient of the weighted sum of the readings."""
        readings = self._readings
        if self._whole is not None:
            responses, coordinates = self._whole
            tables = (
                np.hstack([w[:, None] * own for w, own in zip(table.T, coordinates, strict=True)])
                for table in weights
            )
            gradients = np.array([*map(responses.backward, tables)])
        elif self.of_field.steps is not None or readings.slopes:
            gradients = self.of_field.backward(np.array([*map(readings.loads, weights)]))
        else:
            gradients = self._through_mixtures(weights)
        return self._finite(gradients + np.array([*map(readings.gradient, weights)]))

    def _through_mixtures(self, weights: Array) -> Array:
        """The gradients by one transposed problem for each independent row of the weights."""
        rows = np.concatenate(weights)
        sizes = np.abs(rows).max(axis=0)
        used = np.flatnonzero(sizes)
        coordinates, mixtures = self._comm.bcast(
            _spanning_rows(MPI.COMM_SELF, rows[:, used] / sizes[used])
        )
        if len(mixtures) < len(used):
            mixtures = mixtures * sizes[used]
        else:
            coordinates, mixtures = rows[:, used], np.eye(len(used))
        responses = self.of_field.responses((self._readings.probe[used].T @ mixtures.T).T)
        return np.array([*map(responses.backward, np.split(coordinates, len(weights)))])

    def _finite(self, products: Array) -> Array:
        if anywhere(self._comm, not np.isfinite(products).all()):
            raise ValueError("the readings have no finite derivative by the controls here")
        return products


def _spanning_rows(comm: MPI.Intracomm, rows: Array) -> tuple[Array, Array]:
    """Coordinates and a few rows whose product is the given distributed rows, by their SVD."""
    sizes = reduce(comm, np.abs(rows).max(axis=1, initial=0.0), MPI.MAX)[:, None]
    scaled = rows / np.where(sizes > 0, sizes, 1)
    # The triangular factors of all ranks have the same inner products as the rows.
    factors = comm.gather(np.linalg.qr(scaled.T, mode="r"))
    svd = np.linalg.svd(np.vstack(factors).T, full_matrices=False)[:2] if factors else None
    left, values = comm.bcast(svd)
    left = left[:, values > _SPANNED]
    return sizes * left, left.T @ scaled

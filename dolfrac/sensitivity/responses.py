"""The derivative of load · u(t) by the controls, after `Krylov` or `Eigen`."""

from collections.abc import Sequence

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.adjoint.responses import sensor_responses
from dolfrac.methods.stepfree.expansion import Expansion
from dolfrac.model.discretisation import AssembledSystem
from dolfrac.parallel import reduce
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.tangent import TangentProblem


class ResponseJacobian:
    """It solves a transposed problem for each load, and its products take no further solve.

    Tables have a row for each time and a column for each load. All calls are collective.
    """

    def __init__(
        self,
        system: AssembledSystem,
        trajectory: Expansion,
        controls: Controls,
        loads: Sequence[Array],
        times: Array,
    ) -> None:
        self._comm = controls.comm
        self._size = controls.size
        self._free = len(system.discretisation.unknowns.free)
        self._loads = np.reshape(loads, (len(loads), system.mass.size))
        self._shape = (len(times), len(loads))
        with system.parameters.applied():
            system.discretisation.clock.set(0.0)
            sources = TangentProblem(system, trajectory.ivp, controls, times)
            temporals = [source.temporal for source in sources.all]
            on_free = [load[: self._free] for load in self._loads]
            self._responses = sensor_responses(trajectory, on_free, times, temporals)
            changes = [source.loads(self._responses.state_basis) for source in sources.all]
        pairs = zip(self._responses.tables, changes, strict=True)
        self._sources = [(table, change) for table, change in pairs if change is not None]
        self._direct = [(factors, state) for factors, state in sources.direct if state]

    def forward(self, change: Array) -> Array:
        """The change of the table for a change of the controls, to first order."""
        responses = self._responses
        readings = np.zeros(self._shape)
        for table, loads in self._sources:
            vectors = loads.forward(change).reshape(table.shape[1], self._free)
            for sensor, (basis, own) in enumerate(
                zip(responses.bases, responses.columns, strict=True)
            ):
                readings[:, sensor] += np.tensordot(table[..., own], vectors @ basis.T)
        for factors, state in self._direct:
            readings += np.outer(factors, self._loads @ state.forward(change))
        return reduce(self._comm, readings)

    def backward(self, weights: Array) -> Array:
        """The gradient of the sum of the table with these weights."""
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
            gradient += state.backward(factors @ weights @ self._loads)
        return gradient

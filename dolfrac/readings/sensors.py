"""Sensors as users give them: points, or a list of forms, measures, outflows and functions."""

import zlib
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from scipy import sparse

from dolfrac.checks import Array, brief
from dolfrac.geometry.points import coordinates
from dolfrac.methods.base import Trajectory
from dolfrac.model.data.loads import DataTerm, LoadBuilder, dependencies
from dolfrac.model.data.measures import Measure
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.space.evaluation import sensor_matrix
from dolfrac.model.symbolic.expressions import is_python_callable
from dolfrac.parallel import anywhere, collective, reduce, require_same
from dolfrac.readings.expression import states_and_rates
from dolfrac.readings.nonlinear import NonlinearSensor
from dolfrac.readings.outflow import Outflow, OutflowMeter, moved_outflow

_INTEGRALS = (ufl.Form, Measure, Outflow)


class Sensors:
    """Compiled sensors. All calls are collective.

    Attributes:
        shape: That of the readings at one time.
        names: One for each flat reading.
        terms: For each linear form or measure by its position, its terms on all unknowns.
        nonlinear: Each function of u by its position.
    """

    def __init__(self, discretisation: Discretisation, given: Any) -> None:
        self._unknowns = unknowns = discretisation.unknowns
        self.terms: dict[int, list[DataTerm]] = {}
        self.outflows: dict[int, OutflowMeter] = {}
        self.nonlinear: dict[int, NonlinearSensor] = {}
        self._point_matrix: Any = None
        self.as_written = listed = _integrals_in(discretisation, given)
        """The forms, measures, outflows and functions of u."""
        self.given = [_moved(discretisation, sensor) for sensor in self.as_written]
        """The same on the space of the discretisation, with each function of u written out."""
        self.shape: tuple[int, ...]
        if listed:
            self._compile_integrals(discretisation)
            self.shape = (len(listed),)
            self.names = [
                f"{'outflow' if row in self.outflows else 'sensor'}{row}"
                for row in range(len(listed))
            ]
        else:
            V = unknowns.V
            x = coordinates(V.mesh, "points", given)
            self._point_matrix = sensor_matrix(unknowns, x)
            self.shape = (len(x), *V.value_shape)
            fields = [f"u{i}" for i in range(np.prod(V.value_shape))] if V.value_shape else ["u"]
            places = [" ".join(map(repr, point)) for point in x.tolist()]
            self.names = [f"{u}({place})" for place in places for u in fields]

    def _compile_integrals(self, discretisation: Discretisation) -> None:
        clock = discretisation.clock.for_callables_at_rest()
        for row, sensor in enumerate(self.given):
            name = f"sensors[{row}]"
            with collective(self._unknowns.comm):
                if not (isinstance(sensor, _INTEGRALS) or _is_function_of_u(sensor)):
                    raise TypeError(
                        f"{name} must be a linear form, a measure, an Outflow or a function of u, "
                        f"got {brief(sensor)}; {_advice(sensor)}"
                    )
            if isinstance(sensor, Outflow):
                self.outflows[row] = OutflowMeter(discretisation, name, sensor)
                continue
            if isinstance(sensor, _INTEGRALS):
                terms = LoadBuilder(discretisation.all_unknowns, clock, name).terms(sensor)
                self.terms[row] = terms
            else:
                self.nonlinear[row] = NonlinearSensor(discretisation, name, sensor)
                self.given[row], terms = self.nonlinear[row].stated, self.nonlinear[row].terms
            if any(term.moving or clock.appears_in(term.g) for term in terms):
                raise ValueError(f"{name} must not depend on time; scale its readings afterwards")

    @property
    def without_adjoint(self) -> list[str]:
        """Words for the sensors that have no adjoint: outflows, and those that hold `Dt`."""
        with_rates = [f"Dt in {sensor.name}" for sensor in self.nonlinear.values() if sensor.rates]
        return ["an Outflow"] * len(self.outflows) + with_rates

    def require_linear(self, what: str) -> None:
        """Refuse functions of u. Not collective."""
        for sensor in self.nonlinear.values():
            raise ValueError(f"{what} needs linear sensors, and {sensor.name} is a function of u")

    def like_readings(self, name: str, array: Array, count: int, exact: bool = False) -> Array:
        """An array with an entry for each reading at `count` times, shaped as `read` returns.

        Unless it must be `exact`, axes of length 1 may be left out. Not collective.
        """
        shape = (count, *self.shape)
        if array.shape == shape or (not exact and _squeezed(array.shape) == _squeezed(shape)):
            return array.reshape(shape)
        advice = "; transpose it, to a row for each time" if array.shape[::-1] == shape else ""
        raise ValueError(
            f"{name} must have the shape {shape} that sample returns for these times and sensors, "
            f"got {array.shape}{advice}"
        )

    def matrix(self) -> Any:
        """This rank's fraction of the matrix from states to the readings of linear sensors."""
        if self._point_matrix is not None:
            return self._point_matrix
        order = self._unknowns.order
        loads = (
            sum((term.load() for term in self.terms.get(row, [])), np.zeros(len(order)))
            for row in range(len(self.names))
        )
        return sparse.csr_array(sparse.vstack([sparse.csr_array(b[None, order]) for b in loads]))

    def read(self, system: AssembledSystem, trajectory: Trajectory, times: Array) -> Array:
        """The readings at some times, on every rank."""
        values = trajectory.observe(times, self.matrix())
        if self.nonlinear:
            with system.parameters.applied():
                moments = states_and_rates(system, trajectory, times, self.nonlinear.values())
                for index, (t, state, rates) in enumerate(moments):
                    for row, sensor in self.nonlinear.items():
                        sensor.take_rates(system, rates)
                        values[index, row] = sensor.read(t, state)
        values = reduce(self._unknowns.comm, values)
        for row, meter in self.outflows.items():
            values[:, row] = meter.read(system, trajectory, times)
        return values.reshape(len(times), *self.shape)


_latest: WeakKeyDictionary[Discretisation, tuple[Any, Sensors]] = WeakKeyDictionary()


def compiled_sensors(discretisation: Discretisation, given: Any) -> Sensors:
    """Compiled sensors, which are kept for a loop that asks for the same again. Collective."""
    mesh = discretisation.unknowns.V.mesh
    integrals = _integrals_in(discretisation, given)
    # The compiled sensors hold the integrals, so no other object can get their ids.
    identity = list(map(id, integrals)) or coordinates(mesh, "points", given).tobytes()
    key = identity, zlib.crc32(mesh.geometry.x)
    known, sensors = _latest.get(discretisation, (None, None))
    # A Python function may return other values each time.
    has_callables = any(part.variable for part in dependencies(integrals))
    if anywhere(discretisation.unknowns.comm, known != key or has_callables) or sensors is None:
        sensors = Sensors(discretisation, given)
        _latest[discretisation] = key, sensors
    discretisation.follow_originals()
    return sensors


def _integrals_in(discretisation: Discretisation, given: Any) -> list[Any]:
    """The sensors as a list, or an empty one if they are points. Collective."""
    listed = [given] if _is_no_point(given) else given
    integrating = isinstance(listed, list | tuple) and any(map(_is_no_point, listed))
    require_same(discretisation.unknowns.comm, "sensors", len(listed) if integrating else 0)
    return list(listed) if integrating else []


def _is_no_point(sensor: Any) -> bool:
    """UFL expressions are callable too."""
    return isinstance(sensor, _INTEGRALS) or callable(sensor)


def _is_function_of_u(sensor: Any) -> bool:
    return is_python_callable(sensor) and not isinstance(sensor, ufl.Measure)


def _advice(sensor: Any) -> str:
    if callable(sensor):
        return "write a reading as a form in v = TestFunction(V), such as weight * v * dx"
    return "for a point among those, pass PointDelta([point])"


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _moved(discretisation: Discretisation, sensor: Any) -> Any:
    """A sensor that may have been written for the space on which a problem was first stated."""
    transfer = discretisation.definition.transfer
    if transfer is None:
        return sensor
    transfer.update()
    if isinstance(sensor, Outflow):
        return moved_outflow(sensor, transfer)
    return transfer.from_any_space(sensor)

"""One problem, solved once for all the experiments that read it in time, or all its spectra."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfrac.algebra.options import parse_options
from dolfrac.checks import Array
from dolfrac.errors import refusing_deep_expressions
from dolfrac.geometry.points import coordinates
from dolfrac.integration import integrate, respond
from dolfrac.inverse.experiment import Experiment, abscissae_of, fields_in
from dolfrac.inverse.fields import FieldData
from dolfrac.methods.base import Method, SteppingMethod
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.model.data.measures import PointDelta
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.problem import Problem, discretisation_of, restated_problem
from dolfrac.parallel import largest
from dolfrac.readings.sensors import Sensors
from dolfrac.refinement.time_error import FrequencySolver, TimeSolver
from dolfrac.sensitivity.constants import ConstantJacobian
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.jacobian import FieldJacobian, Jacobian
from dolfrac.solution import Solution

# A difference of two solves by `Krylov` keeps most digits if they differ by about this fraction.
_DIFFERENCE = 1e-5
# A step for such a difference is taken again if its effect is off by more than this factor.
_STEP_TOLERANCE = 100.0


class Prediction(NamedTuple):
    """The readings that one solve predicts, with the solution and the method behind them."""

    solution: Solution | None
    """The solution in time, or None for spectra."""
    method: Method
    readings: list[Array]
    """The readings of each experiment, in the shape of `sample`."""
    solved: tuple[AssembledSystem, Any] | None
    """The system and its trajectory, from which derivatives follow."""

    def readings_alone(self) -> "Prediction":
        """A copy without the solution, the system and the trajectory, which take memory."""
        return self._replace(solution=None, solved=None)


class ForwardModel:
    """A problem with its experiments, all in time or all spectra. All calls are collective.

    `problem` is the experiments' own, or its restatement on a finer space. A spectrum takes
    `method` only if it is `Krylov`.
    """

    def __init__(
        self,
        problem: Problem,
        experiments: Sequence[Experiment],
        method: Method | None,
        petsc_options: Any,
    ) -> None:
        self.problem = problem
        self.experiments = experiments
        self.periodic = experiments[0].times is None
        self.method = None if self.periodic and not isinstance(method, Krylov) else method
        self._petsc_options = petsc_options
        self.discretisation = discretisation_of(problem)
        self._readers = [
            fields_in(each) or Sensors(self.discretisation, each.sensors) for each in experiments
        ]
        self.sensors = [reader for reader in self._readers if isinstance(reader, Sensors)]
        """Those of each experiment whose data are not whole fields."""
        self.has_fields = len(self.sensors) < len(experiments)
        self.integrals = [sensor for compiled in self.sensors for sensor in compiled.given]
        """The forms, measures and outflows among the sensors, on the space of `problem`."""
        self.abscissae = np.unique(np.concatenate([*map(abscissae_of, experiments)]))
        """The distinct times or frequencies of all experiments, sorted."""

    def predict(self, keeps_steps: bool = False) -> Prediction:
        """The readings for the present controls. `keeps_steps` saves time in their derivatives."""
        options = parse_options(self._petsc_options)
        solution = None
        with refusing_deep_expressions():
            if self.periodic:
                method = self.method if isinstance(self.method, Krylov) else Krylov()
                result = respond(self.discretisation, self.abscissae, method, options)
            else:
                started = time.perf_counter()
                result = integrate(
                    self.discretisation,
                    self.abscissae,
                    self.method,
                    options,
                    keeps_steps=keeps_steps,
                )
                seconds = time.perf_counter() - started - result.assembly_seconds
                timings = {"assembly": result.assembly_seconds, "solve": seconds}
                solution = Solution(self.problem, result, self.abscissae, options, timings)
        solved = result.system, result.trajectory
        pairs = zip(self._readers, map(abscissae_of, self.experiments), strict=True)
        readings = [reader.read(*solved, at) for reader, at in pairs]
        return Prediction(solution, result.method, readings, solved)

    def jacobians(self, prediction: Prediction, controls: Controls) -> list[Any]:
        """For each experiment, the `Jacobian` of its readings or one with the same products."""
        assert prediction.solved is not None
        return [
            Jacobian(*prediction.solved, controls, reader, abscissae_of(self.experiments[place]))
            if isinstance(reader, Sensors)
            else _JacobianOfFields(self, place, reader, prediction, controls)
            for place, reader in enumerate(self._readers)
        ]

    def derivatives(self, prediction: Prediction, controls: Controls) -> list[Array]:
        """The derivatives of each experiment's readings, by time, sensor and Constant entry."""
        assert prediction.solved is not None
        if isinstance(prediction.method, SteppingMethod):
            units = np.eye(controls.comm.bcast(controls.size))[:, : controls.size]
            jacobians = self.jacobians(prediction, controls)
            return [np.moveaxis(jacobian.forward(units), 0, -1) for jacobian in jacobians]
        whole = ConstantJacobian(*prediction.solved, controls, self.sensors, self.abscissae).array
        ends = np.cumsum([len(sensors.names) for sensors in self.sensors])
        return [
            part[np.searchsorted(self.abscissae, abscissae_of(experiment))]
            for part, experiment in zip(
                np.split(whole, ends[:-1], 1), self.experiments, strict=True
            )
        ]

    def restated(self, discretisation: Discretisation, method: Method) -> "ForwardModel":
        """The forward model of the same experiments on a finer space."""
        problem = restated_problem(self.problem, discretisation)
        return ForwardModel(problem, self.experiments, method, self._petsc_options)

    def solver(self, rtol: float) -> TimeSolver:
        """A solver of the problem on any space, for a tolerance on the true error."""
        options = parse_options(self._petsc_options)
        if self.periodic:
            return FrequencySolver(self.discretisation, self.abscissae, rtol, options)
        return TimeSolver(self.discretisation, self.abscissae, rtol, self.method, None, options)

    def all_sensors(self) -> Any:
        """The sensors of all experiments, as `sample` takes them. Points may become measures."""
        V = self.problem.V
        points = [
            coordinates(V.mesh, "points", experiment.sensors)
            for experiment, compiled in zip(self.experiments, self.sensors, strict=True)
            if not compiled.given
        ]
        integrals = [sensor for compiled in self.sensors for sensor in compiled.as_written]
        if not integrals:
            return np.concatenate(points)
        units = np.eye(int(np.prod(V.value_shape))).reshape(-1, *V.value_shape)
        return integrals + [
            PointDelta([x], unit) for part in points for x in part for unit in units
        ]


class _JacobianOfFields:
    """The Jacobian of the experiment at a `place` in a model, whose data are whole fields.

    `Krylov` has no tangent of a whole field, so a difference of two solves stands in for that. The
    controls must have the values of the prediction. All calls are collective.
    """

    def __init__(
        self,
        model: ForwardModel,
        place: int,
        data: FieldData,
        prediction: Prediction,
        controls: Controls,
    ) -> None:
        assert prediction.solved is not None
        self._model = model
        self._place = place
        self._data = data
        self._controls = controls
        self._readings = prediction.readings[place]
        times = abscissae_of(model.experiments[place])
        self.of_field = FieldJacobian(*prediction.solved, controls, times)

    def forward(self, changes: Array) -> Array:
        if self.of_field.steps is None:
            return np.array([*map(self._difference, changes)])
        return np.array([*map(self._data.of_states, self.of_field.steps.forward(changes))])

    def backward(self, tables: Array) -> Array:
        return self.of_field.backward(np.array([*map(self._data.loads, tables)]))

    def _difference(self, change: Array) -> Array:
        controls = self._controls
        x, comm = controls.vector(), controls.comm
        places = [member.place for member in controls.members]
        pace = max(largest(comm, change[p]) / (largest(comm, x[p]) or 1.0) for p in places)
        if not pace:
            return np.zeros(self._readings.shape)
        slopes = self._quotient(x, change, _DIFFERENCE / pace)
        effect = largest(comm, slopes) / pace / (largest(comm, self._readings) or np.inf)
        if not effect or 1 / _STEP_TOLERANCE < effect < _STEP_TOLERANCE:
            return slopes
        return self._quotient(x, change, _DIFFERENCE / pace * min(1 / effect, _STEP_TOLERANCE))

    def _quotient(self, x: Array, change: Array, step: float) -> Array:
        """A difference quotient, backward if the problem is invalid ahead."""

        def after(step: float) -> Array:
            self._controls.assign(x + step * change)
            return (self._model.predict().readings[self._place] - self._readings) / step

        try:
            return after(step)
        except ValueError:
            return after(-step)
        finally:
            self._controls.assign(x)

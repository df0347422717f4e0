"""One problem, solved once for all the experiments that read it in time, or all its spectra."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfrac.algebra.options import parse_options
from dolfrac.checks import Array
from dolfrac.driver import solve
from dolfrac.errors import refusing_deep_expressions
from dolfrac.geometry.points import coordinates
from dolfrac.integration import respond
from dolfrac.inverse.experiment import Experiment, abscissae_of
from dolfrac.methods.base import Method
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.model.data.measures import PointDelta
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.problem import Problem, discretisation_of, restated_problem
from dolfrac.readings.sensors import Sensors
from dolfrac.refinement.time_error import FrequencySolver, TimeSolver
from dolfrac.sensitivity.constants import ConstantJacobian
from dolfrac.sensitivity.controls import Controls
from dolfrac.solution import Solution, inside_of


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
        self.sensors = [Sensors(self.discretisation, each.sensors) for each in experiments]
        self.integrals = [sensor for compiled in self.sensors for sensor in compiled.given]
        """The forms, measures and outflows among the sensors, on the space of `problem`."""
        self.abscissae = np.unique(np.concatenate([*map(abscissae_of, experiments)]))
        """The distinct times or frequencies of all experiments, sorted."""

    def predict(self) -> Prediction:
        """The readings for the present controls."""
        pairs = list(zip(self.sensors, map(abscissae_of, self.experiments), strict=True))
        if not self.periodic:
            solution = solve(
                self.problem,
                self.abscissae,
                self.method,
                petsc_options=self._petsc_options,
                progress=False,
            )
            readings = [solution.sample(*pair) for pair in pairs]
            return Prediction(solution, solution.method, readings, inside_of(solution))
        method = self.method if isinstance(self.method, Krylov) else Krylov()
        options = parse_options(self._petsc_options)
        with refusing_deep_expressions():
            system, spectrum, *_ = respond(self.discretisation, self.abscissae, method, options)
        readings = [sensors.read(system, spectrum, at) for sensors, at in pairs]
        return Prediction(None, method, readings, (system, spectrum))

    def derivatives(self, prediction: Prediction, controls: Controls) -> list[Array]:
        """The derivatives of each experiment's readings, by time, sensor and Constant entry."""
        assert prediction.solved is not None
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

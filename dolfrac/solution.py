"""The result of `solve`."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfrac import checks
from dolfrac.algebra.options import Options
from dolfrac.checks import Array, brief
from dolfrac.errors import refusing_deep_expressions
from dolfrac.integration import Integrated, integrate
from dolfrac.methods.base import Method, Trajectory
from dolfrac.methods.stepfree.expansion import Expansion
from dolfrac.methods.stepfree.krylov import with_kernels
from dolfrac.methods.stepfree.lanczos.arnoldi import Modes
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.equation.orders import Order
from dolfrac.model.problem import Problem, discretisation_of
from dolfrac.model.space.fields import degree_of, unknowns_of
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.readings.derived import DerivedField
from dolfrac.readings.expression import states_and_rates
from dolfrac.readings.sensors import Sensors, compiled_sensors
from dolfrac.refinement.estimate import space_error
from dolfrac.sensitivity.controls import Controls, validate_controls
from dolfrac.sensitivity.jacobian import Jacobian, require_adjoint


def checked_times(V: fem.FunctionSpace, name: str, value: npt.ArrayLike) -> Array:
    """One or more times, valid and equal on all ranks. Collective."""
    with collective(V.mesh.comm):
        times = checks.time_array(name, value)
    require_same(V.mesh.comm, name, times)
    return times


class Solution:
    """What `solve` returns. Later changes to the problem's Constants and Functions leave it alone.

    After `Krylov` or `Eigen`, t = 0 and every time from the least to the greatest positive one in
    `times` cost no linear solve. Other times, and times just after a jump in the source, extend
    the basis if `rtol` needs that. After a stepping method, t = 0 and `times` are all there is.

    Attributes:
        problem: The problem that was solved. After `Refine` it is the same problem on the final
            mesh and degree, which still follows the user's Constants and Functions.
        method: The method that was used.
        times: The requested times, sorted and without repeats.
        error_estimate: The largest estimated relative L2 error in time, of any field. After
            `Krylov` or `Eigen` it covers `times` and every time read since. For `L1` and `BDF`
            it is None unless `solve` was given `estimate_error=True`.
        timings: Wall-clock seconds on this rank, under `"assembly"` and `"solve"`. Assembly
            includes building the `Problem`, for the first solve that uses it. After `Refine`,
            all rounds count under `"solve"`.
    """

    def __init__(
        self,
        problem: Problem,
        result: Integrated,
        times: Array,
        options: Options,
        timings: dict[str, float],
        true_error: float | None = None,
    ) -> None:
        self._system = result.system
        self._unknowns = result.system.discretisation.unknowns
        self._trajectory = result.trajectory
        self._options = options
        self._true_error = true_error
        self.problem = problem
        self.method = result.method
        self.times = times
        self.error_estimate = result.error_estimate
        self.timings = timings

    def __call__(self, t: float) -> fem.Function:
        """u(t) as a new Function with its ghosts up to date. Collective."""
        if np.ndim(t):
            raise TypeError(f"t must be one number, got {brief(t)}")
        times = checked_times(self.V, "t", t)
        with self._reading():
            return self._unknowns.function(self._trajectory.observe(times)[0])

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with one_blas_thread():
                yield
        finally:
            self.error_estimate = self._trajectory.error_estimate

    def field(self, expression: Callable[[Any], Any], t: float) -> fem.Function:
        """A field that derives from u(t), such as a stress or a flux. Collective.

        Args:
            expression: A function of u that returns UFL. For t > 0 it may hold `Dt` of anything
                that is linear in u, with an order that stands in the equation. The problem's
                Constants and Functions have the values of the solve, and its `time` is t.
            t: The time.

        Returns:
            A new discontinuous Function. It holds a polynomial exactly, and anything else as its
            projection onto one degree more than u has.
        """
        if np.ndim(t):
            raise TypeError(f"t must be one number, got {brief(t)}")
        times = checked_times(self.V, "t", t)
        compiled = DerivedField(self._system.discretisation, "expression", expression)
        [[function]] = derived_fields(self, [compiled], times)
        return function

    def sample(
        self, sensors: Any = None, times: npt.ArrayLike | None = None, *, points: Any = None
    ) -> Array:
        """The readings of sensors over many times. Collective.

        Args:
            sensors: Points of shape (n, gdim) or (n, 3), the same on every rank. Or a list of n
                linear forms, measures, `Outflow` objects and functions of u. A linear form reads
                its value at v = u. A function returns a form without arguments, or a measure times
                an expression. It may hold `Dt`, as in `field`.
            times: In any order. Default: `self.times`.
            points: Another name for `sensors`.

        Returns:
            On every rank, an array of shape (times, n). Points on a vector-valued or mixed space
            give (times, n, components).
        """
        if (sensors is None) == (points is None):
            raise TypeError("sample takes sensors once, as its first argument")
        times = self.times if times is None else checked_times(self.V, "times", times)
        compiled = sensors_for(self, points if sensors is None else sensors)
        with self._reading():
            return compiled.read(self._system, self._trajectory, times)

    def space_error(self, sensors: Any = None) -> float:
        """Estimate the relative error in space, against the solution of the equation. Collective.

        It is the distance from a solution that is refined until it has half that error, so it costs
        many times what the solve did. It is within a factor 3 of the true error, or else it warns.

        Args:
            sensors: As for `sample`.

        Returns:
            Without sensors, the largest L2 error of any field at any of `times`. With them, the
            largest error of any sensor over `times`, divided by that sensor's largest reading.

        Raises:
            ValueError: If a sensor lies on a point source, or the problem cannot be moved.
            MemoryError: If the next degree cannot fit in memory.
        """
        system, trajectory = self._system, self._trajectory
        if discretisation_of(self.problem) is not system.discretisation:
            raise ValueError("the mesh has been moved since the solve; solve again")

        def solve(discretisation: Discretisation, method: Method) -> Integrated:
            result = integrate(discretisation, self.times, method, self._options)
            if not system.other_orders:
                return result
            assert isinstance(result.trajectory, Expansion)
            return result._replace(
                system=dataclasses.replace(result.system, other_orders=system.other_orders),
                trajectory=with_kernels(result.trajectory, system.other_orders),
            )

        result = Integrated(system, trajectory, self.method, self.error_estimate, 0.0)
        with self._reading(), system.parameters.applied(), refusing_deep_expressions():
            return space_error(result, self.times, sensors, solve)

    def gradient(
        self,
        controls: Sequence[Any],
        sensors: Any,
        times: npt.ArrayLike | None,
        weights: npt.ArrayLike,
    ) -> list[Any]:
        """The derivatives of Σ `weights` · `sample(sensors, times)`, by adjoints. Collective.

        It holds at the values that the controls had in the solve. After `Krylov` or `Eigen` it
        costs one transposed problem for each sensor or each time, whichever are fewer. After a
        stepping method it takes the steps again, keeps their states, and goes back through them.

        Args:
            controls: A list of the problem's own Constants, Functions and `PiecewiseLinear`.
            sensors: As for `sample`, but with no `Outflow` and no `Dt`.
            times: As for `sample`.
            weights: An array of the shape that `sample` returns.

        Returns:
            For each Constant a float or an array. For each Function a new one, whose entries are
            the partial derivatives by its entries. For each `PiecewiseLinear` an array like its
            `values`, or a list of such Functions.
        """
        comm = self._unknowns.comm
        system = self._system
        times = self.times if times is None else checked_times(self.V, "times", times)
        transfer = system.discretisation.definition.transfer
        chosen = Controls(comm, controls, transfer, mesh=self.V.mesh)
        compiled = sensors_for(self, sensors)
        require_adjoint(compiled, "gradient")
        if system.other_orders:
            raise ValueError(
                "gradient needs an adjoint, and there is none yet after with_alpha; make the order "
                "a Constant, and solve again"
            )
        with collective(comm):
            weights = checks.real_array("weights", checks.unmasked("weights", weights)[0])
            weights = compiled.like_readings("weights", weights, len(times), exact=True)
        require_same(comm, "weights", weights)
        validate_controls(chosen, system.discretisation, compiled, times)
        with self._reading():
            jacobian = Jacobian(system, self._trajectory, chosen, compiled, times)
            [vector] = jacobian.backward(weights.reshape(1, len(times), -1))
        return chosen.as_given([member.shaped(vector) for member in chosen.members])

    def with_alpha(self, alpha: Any) -> "Solution":
        """The solution of the same problem with another order, or sum of orders. Collective.

        It needs a `Krylov` or `Eigen` solution of an equation with one derivative, of u itself.
        Between Caputo orders up to 1 it reuses the basis, and extends it if `rtol` needs that.
        """
        if not isinstance(self._trajectory, Expansion):
            raise ValueError(f"with_alpha needs a solution by Krylov or Eigen, not {self.method}")
        started = time.perf_counter()
        comm = self._unknowns.comm
        with collective(comm):
            order = Order.parse("alpha", alpha, self._system.discretisation.clock.time)
            if order.varies or order.time is not None:
                raise ValueError(
                    "with_alpha takes no order that varies in space or time; solve again"
                )
            kernels = order.kernels(self.method.frequencies(self.times))
        require_same(comm, "alpha", repr([kernel.identity() for kernel in kernels]))
        with one_blas_thread():
            other = with_kernels(self._trajectory, kernels)
        timings = {"assembly": 0.0, "solve": time.perf_counter() - started}
        system = dataclasses.replace(self._system, other_orders=tuple(kernels))
        result = Integrated(system, other, self.method, other.error_estimate, 0.0)
        return Solution(self.problem, result, self.times, self._options, timings)

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._unknowns.V

    @property
    def solves(self) -> int:
        """The number of linear solves so far, apart from projections and tests of the matrices."""
        return self._trajectory.solves

    @property
    def factorisations(self) -> int:
        """The number of factorisations or multigrid set-ups so far, apart from the same."""
        return self._trajectory.factorisations

    @property
    def eigenvalues(self) -> Array:
        """After `Eigen`: the eigenvalues in ascending order, with multiplicity."""
        return self._modes().values.copy()

    def mode(self, index: int) -> fem.Function:
        """After `Eigen`: the M-normalised eigenfunction of `eigenvalues[index]`. Collective."""
        vector = self._modes().vectors[index]
        return self._unknowns.function(np.pad(vector, (0, len(self._unknowns.fixed))))

    def _modes(self) -> Modes:
        if not isinstance(self._trajectory, Expansion) or self._trajectory.modes is None:
            raise AttributeError(f"only Eigen computes eigenvalues and modes, not {self.method}")
        return self._trajectory.modes

    def __repr__(self) -> str:
        error = "not estimated" if self.error_estimate is None else f"{self.error_estimate:.1e}"
        text = f"{self.solves} linear solves, error in time {error}"
        if self._true_error is not None:
            text += (
                f", true error {self._true_error:.1e} on the mesh's domain, with "
                f"{unknowns_of(self.V)} unknowns of degree {degree_of(self.V)}"
            )
        seconds = sum(self.timings.values())
        return f"<Solution by {self.method} to t = {self.times[-1]:g}: {text}, {seconds:.3g} s>"


def sensors_for(solution: Solution, sensors: Any) -> Sensors:
    """Sensors compiled for a solution, unless they are already. Collective."""
    discretisation = solution._system.discretisation
    return sensors if isinstance(sensors, Sensors) else compiled_sensors(discretisation, sensors)


def derived_fields(
    solution: Solution, fields: list[DerivedField], times: Array
) -> Iterator[list[fem.Function]]:
    """For each of some times, the Function of each derived field. Collective."""
    system = solution._system
    expressions = [field.expression for field in fields]
    moments = states_and_rates(system, solution._trajectory, times, expressions)
    for _ in times:
        with solution._reading(), system.parameters.applied():
            moment = next(moments)
            functions = [field.at(system, *moment) for field in fields]
        yield functions


def inside_of(solution: Solution) -> tuple[AssembledSystem, Trajectory]:
    """The system that was solved, and its trajectory."""
    return solution._system, solution._trajectory

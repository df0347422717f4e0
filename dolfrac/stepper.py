"""Time stepping in the user's own loop."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from dolfrac import checks
from dolfrac.algebra.options import parse_options
from dolfrac.checks import brief
from dolfrac.methods.base import Run, SteppingMethod
from dolfrac.model.discretisation import AssembledSystem, Discretisation, ParameterSnapshot
from dolfrac.model.problem import Problem, definition_of, discretisation_of
from dolfrac.output import checkpoint
from dolfrac.parallel import anywhere, collective, one_blas_thread, require_same
from dolfrac.readings.derived import DerivedField
from dolfrac.scalar.schemes.scheme import SAME_STEP


class Stepper:
    """Takes the steps of `Adaptive`, `L1` or `BDF` one at a time. All calls are collective.

    Each step reads the problem's Constants and Functions as they are then, so a loop may change
    sources, coefficients and boundary values as it goes. Python callables are called again for each
    step. If a coefficient under `Dt` changes, what is stored is conserved. The mesh and the orders
    must stay as they are. The problem's `time` follows `t`. A call that raises leaves the stepper
    where it was.

    Iterating takes the remaining steps, and yields `t` after each.

    Args:
        problem: The problem.
        method: `Adaptive`, `L1` or `BDF`. `Adaptive` warns if it misses its tolerance, at any
            time but those within `end`/10,000 of the start or of a jump.
        end: The final time. With `L1(grid=...)` the grid decides, and it can be left out.
        petsc_options: As for `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        method: SteppingMethod,
        end: float | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        definition = definition_of(problem)
        comm = definition.comm
        with collective(comm):
            if not isinstance(method, SteppingMethod):
                raise TypeError(
                    f"method must be Adaptive, L1 or BDF, got {brief(method)}; see solve"
                )
            end = None if end is None else checks.real_number("end", end)
            options = parse_options(petsc_options)
        require_same(comm, "method and end", repr((method, end)), getattr(method, "grid", 0) or 0)

        self._clock = definition.clock
        self._method = method
        self._options = options
        with one_blas_thread(), self._clock.restored():
            system = discretisation_of(problem).assemble(method.frequencies_up_to(end))
            system.discretisation.check_walls()
            self._unknowns = system.discretisation.unknowns
            self._run = method.start(system, end, options)
        self._stepped: Run | None = None
        """The run that has taken the last step, and so knows its derivatives."""
        self._discretisation = system.discretisation
        under_derivatives = system.discretisation.equation.under_derivatives
        self._coefficients = ParameterSnapshot(under_derivatives, self._clock)
        """The values under `Dt` to which the history of u belongs."""
        self._clock.set(0.0)
        self._coordinates = problem.V.mesh.geometry.x
        self._first_coordinates = self._coordinates.tobytes()

    def _new_run(self, discretisation: Discretisation, method: SteppingMethod, end: float) -> Run:
        """A run from the same initial data."""
        before = self._run.system
        system = discretisation.assemble(method.frequencies_up_to(end))
        system = dataclasses.replace(system, start=before.start, velocity=before.velocity)
        return method.start(system, end, self._options)

    def _go_on_with(self, run: Run) -> None:
        if run is not self._run:
            self._run.solver.release()
        self._run = run

    @property
    def _current_discretisation(self) -> Discretisation:
        system = self._run.system
        assert isinstance(system, AssembledSystem)
        return system.discretisation

    def _follow_coefficients(self) -> None:
        """Once a coefficient under `Dt` changes, keep the history of its product with u."""
        original = self._discretisation
        if (
            original.equation.conserving
            and self._current_discretisation is original
            and anywhere(self._unknowns.comm, self._coefficients.changed())
        ):
            with self._coefficients.applied():
                run = self._new_run(original.conserving, self._method, self._run.end)
                run.take_over(self._run)
            self._go_on_with(run)

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._run.step

    @property
    def steps(self) -> int | None:
        """The number of steps to the end. For `Adaptive` it is None until that is reached."""
        return self._run.steps

    @property
    def finished(self) -> bool:
        """Whether the last step has been taken."""
        return self.step == self.steps

    @property
    def t(self) -> float:
        """The present time."""
        return self._run.t

    @property
    def u(self) -> fem.Function:
        """The solution at `t`, as a new Function with its ghosts up to date."""
        return self._unknowns.function(self._run.state)

    @property
    def error_estimate(self) -> float | None:
        """For `Adaptive`, the largest measured relative error so far. Otherwise None."""
        return self._run.error_estimate

    @property
    def history_vectors(self) -> int:
        """How many vectors the history holds. `Adaptive` has as many again to measure its error."""
        return self._run.history_vectors

    def advance(self) -> float:
        """Take one step, and return the new `t`."""
        if self.finished:
            raise RuntimeError(
                f"all {self.steps} steps to the end t = {self.t:g} are taken; test "
                "stepper.finished, or call extend with a later end"
            )
        self._require_same_mesh()
        self._clock.new_solve()
        try:
            with one_blas_thread():
                self._follow_coefficients()
                self._run.keeps_rates = True
                self._run.advance()
                self._stepped = self._run
        finally:
            self._clock.set(self.t)
        if self.finished:
            self._run.solver.release()
        return self.t

    def extend(self, end: float) -> None:
        """Move the end to any later time, before or after it is reached.

        `L1` and `BDF` need a uniform grid, and an end that is a whole number of its steps.
        """
        run = self._run
        comm = self._unknowns.comm
        with collective(comm):
            end = checks.real_number("end", end)
            if not end > run.end:
                raise ValueError(f"end must be later than the present end {run.end:g}, got {end:g}")
            method = self._method.continued(run.end, end)
        require_same(comm, "end", end)
        self._require_same_mesh()
        with one_blas_thread(), self._clock.restored():
            if run.system.frequencies is None:
                longer = method.start(run.system, end, self._options)
            elif run.system.storages:
                raise ValueError(
                    "the history of a storage whose order varies smoothly holds up to one end "
                    "alone; start a stepper with the last end that you need"
                )
            else:
                with self._coefficients.applied():
                    # This refuses an order that has changed.
                    run.system.at(run.end)
                    longer = self._new_run(self._discretisation, method, end)
            longer.take_over(run)
        self._go_on_with(longer)
        self._method = method

    def _require_same_mesh(self) -> None:
        # This compares the bytes in place, in a quarter of the time that NumPy takes.
        moved = not self._first_coordinates.startswith(self._coordinates.data)
        if anywhere(self._unknowns.comm, moved):
            raise ValueError(
                "the mesh has moved since the stepper was made, and its history belongs to the old "
                "one; move it back, or start a new stepper"
            )

    def __repr__(self) -> str:
        step = f"step {self.step}" if self.steps is None else f"step {self.step} of {self.steps}"
        return f"<Stepper by {self._method} at t = {self.t:g} of {self._run.end:g}, {step}>"

    def __iter__(self) -> Iterator[float]:
        while not self.finished:
            yield self.advance()

    def at(self, t: float) -> fem.Function:
        """U at a time within the last step, interpolated to the order of the method."""
        return self._unknowns.function(self._run.state_at(self._in_last_step(t)))

    def field(self, expression: Callable[[Any], Any], t: float | None = None) -> fem.Function:
        """A field that derives from u, now or at a time within the last step.

        It is as `Solution.field`, but with the present Constants and Functions. One that holds `Dt`
        needs a step since the stepper was made or loaded.
        """
        t = self.t if t is None else self._in_last_step(t)
        run = self._stepped or self._run
        system = run.system
        assert isinstance(system, AssembledSystem)
        compiled = DerivedField(system.discretisation, "expression", expression)
        rates = None
        if compiled.expression.rates:
            if self._stepped is None:
                raise ValueError("expression holds Dt, which needs a step; call advance first")
            compiled.expression.require_rates(system, np.array([t]))
            rates = run.rates_at(t)
        return compiled.at(system, t, run.state_at(t), rates)

    def _in_last_step(self, t: float) -> float:
        with collective(self._unknowns.comm):
            t = checks.real_number("t", t)
            before = self._run.before
            if not before - SAME_STEP * self.t <= t <= self.t * (1 + SAME_STEP):
                raise ValueError(f"t must lie in the last step [{before:g}, {self.t:g}], got {t:g}")
        return t

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An older file at `path` is replaced only by a complete new one."""
        self._require_same_mesh()
        with self._clock.restored():
            checkpoint.save(path, self._unknowns, self._run)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Resume from a checkpoint, written on any number of ranks.

        The stepper must have the same mesh, space, Dirichlet unknowns, orders and method as the
        one that saved it, and the same grid or more of the same uniform steps. `Adaptive` may have
        any end and any tolerance. Another initial value, mass matrix or operator draws a warning.
        """
        self._require_same_mesh()
        with self._clock.restored():
            self._go_on_with(checkpoint.load(path, self._unknowns, self._run_with))
        self._stepped = None
        self._clock.set(self.t)

    def _run_with(self, storages: int) -> Run:
        """The run for a checkpoint, before which a coefficient under `Dt` may have changed."""
        original = self._discretisation
        present = len(self._run.system.storages)
        if storages == present or not original.equation.conserving:
            return self._run
        discretisation = original.conserving if storages > present else original
        with self._coefficients.applied():
            return self._new_run(discretisation, self._method, self._run.end)

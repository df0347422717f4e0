"""Running a stepping method, and what is kept of the run."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import without_warnings
from dolfrac.methods.base import SAME_TIME, RowsAt, Run, SteppingMethod
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.parallel import reduce, require_memory
from dolfrac.progress import progress_bar
from dolfrac.scalar.schemes.scheme import SAME_STEP

_BAR_OF_TIME = "{l_bar}{bar}| t = {n:.3g}/{total:.3g} [{elapsed}]"


class Snapshots:
    """The `Trajectory` of a stepping method, at 0 and at some sorted times. Calls are collective.

    It steps up to the last time, as often as the method needs to. The derivatives are kept at once
    if there are storages, whose outflow needs them, and all steps are kept with `keeps_steps`.
    Otherwise the steps are taken again for either. `Adaptive` then holds the derivatives to its
    tolerance too.
    """

    def __init__(
        self,
        system: System,
        method: SteppingMethod,
        times: Array,
        options: Options,
        progress: bool,
        keeps_steps: bool = False,
    ) -> None:
        self.times = np.union1d(0.0, times)
        self.states = [system.initial]
        """The state at each of `times`."""
        self.solves = self.factorisations = 0
        self.error_estimate = method.error_at_start
        self.options = options
        self._system = system
        self._steps = 0
        self._timeline: Timeline | None = None
        self._name = type(method).__name__
        self._rates: list[Array] = []
        """What `Run.rates_at` gives at each of `times`. At t = 0 it is extrapolated."""
        self._rates_are_resolved = method.error_at_start is None
        """Whether `_rates` are as accurate as the method can give them."""
        self._restarted: Callable[..., Run] | None = None
        if times[-1] == 0:
            return
        self._require_memory(with_rates=bool(system.storages))
        run: Run | None = method.start(system, float(times[-1]), options, self.times[1:])
        while run is not None:
            run.keeps_rates = bool(system.storages)
            self._timeline = self._new_timeline(run, run.steps or 0) if keeps_steps else None
            self.states, self._rates = self._record(run, progress, self._timeline)
            self.error_estimate = run.error_estimate
            self._restarted = run.restarter()
            self._steps = run.step
            if run := run.repetition():
                del self.states[1:], self._rates[:]

    def _require_memory(self, with_rates: bool) -> None:
        system, count = self._system, len(self.times) - 1
        size = 8.0 * count * len(system.initial) * (2 + system.linear_terms if with_rates else 1)
        advice = "ask for fewer, or use a Stepper"
        require_memory(system.layout.comm, size, f"storing {count} times", advice)

    def _record(
        self, run: Run, progress: bool, timeline: Timeline | None = None
    ) -> tuple[list[Array], list[Array]]:
        """Take all steps of a run, and return its states and any rates at `times`."""
        style: Any = {"unit": "step"} if run.steps else {"bar_format": _BAR_OF_TIME}
        comm = self._system.layout.comm
        bar = progress_bar(comm, self._name, progress, total=run.steps or run.end, **style)
        states = [self._system.initial]
        rates = []
        try:
            for t in self.times[1:]:
                while run.step != run.steps and run.t * (1 + SAME_TIME) < t:
                    run.advance()
                    if timeline is not None:
                        timeline.record(run)
                    if timeline is not None and not run.steps and run.step.bit_count() == 1:
                        # The number of steps is not known, so each doubling is checked before.
                        self._require_room_for_steps(run, run.step)
                    bar.update(1 if "unit" in style else run.t - bar.n)
                    if run.keeps_rates and run.step == 1:
                        rates.append(run.rates_at(0.0))
                states.append(run.state_at(t))
                if run.keeps_rates:
                    rates.append(run.rates_at(t))
        finally:
            bar.close()
            run.solver.release()
        self.solves += run.solver.solves
        self.factorisations += run.solver.factorisations
        return states, rates

    @property
    def has_derivatives(self) -> bool:
        """Whether `derivatives` needs no further steps."""
        return bool(self._rates)

    def derivatives(self, times: Array, rows: RowsAt, test: Array) -> Array:
        """Σⱼ rowⱼ · Pⱼ(∂ₜ)u + test · (the terms of the storages), at each of some times.

        The Constants and Functions must have the values that they had in the solve.
        """
        pairs = zip(times.tolist(), self._rates_at(times), strict=True)
        sums = [np.vdot(np.array([*rows(t), test]), rates) for t, rates in pairs]
        return reduce(self._system.layout.comm, sums)

    def rates(self, times: Array) -> Iterator[Array]:
        """For each of some times, Pⱼ(∂ₜ)u by matrix. The same holds as for `derivatives`."""
        if not self._rates_are_resolved:
            self._rates = []
        return (rates[:-1] for rates in self._rates_at(times))

    def _rates_at(self, times: Array) -> list[Array]:
        places = self.places(times)
        if self._restarted is None:
            raise ValueError("a derivative in time needs a solve to a time after 0")
        if not self._rates:
            self._require_memory(with_rates=True)
            run: Run | None = self._restarted()
            while run is not None:
                run.keeps_rates = run.resolves_rates = True
                _, rates = self._record(run, progress=False)
                estimate, run = run.error_estimate, run.repetition()
            self._rates, self._rates_are_resolved = rates, True
            if estimate is not None:
                self.error_estimate = max(estimate, self.error_estimate or 0.0)
        return [self._rates[i] for i in places]

    def timeline(self, last: float, variables: int) -> Timeline:
        """All steps up to a positive time, if that many variables at them fit in memory.

        The Constants and Functions must have the values that they had in the solve.
        """
        assert self._restarted is not None
        if self._timeline is not None:
            return self._timeline
        run = self._restarted(retraces=True)
        timeline = self._new_timeline(run, self._steps * variables)
        try:
            with without_warnings():
                while run.step != run.steps and run.t * (1 + SAME_TIME) < last:
                    run.advance()
                    timeline.record(run)
        finally:
            run.solver.release()
        return timeline

    def _new_timeline(self, run: Run, steps: int) -> Timeline:
        self._require_room_for_steps(run, steps)
        return run.timeline()

    def _require_room_for_steps(self, run: Run, steps: int) -> None:
        size = 8.0 * steps * run.states_per_step * len(self._system.initial)
        what, advice = "keeping all steps for a derivative", "take fewer steps, or use more nodes"
        require_memory(self._system.layout.comm, size, what, advice)

    def observe(self, times: Array, probe: Any = None) -> Array:
        """A row for each time: the state, or `probe @ state`."""
        states = (self.states[i] for i in self.places(times))
        return np.array([state if probe is None else probe @ state for state in states])

    def places(self, times: Array) -> Array:
        """The index of each of some times."""
        after = np.searchsorted(self.times, times).clip(max=len(self.times) - 1)
        before = (after - 1).clip(min=0)
        nearest = np.where(times - self.times[before] <= self.times[after] - times, before, after)
        missing = np.flatnonzero(np.abs(self.times[nearest] - times) > SAME_STEP * times)
        if len(missing):
            raise ValueError(
                f"t = {times[missing[0]]:.15g} was not stored, and the nearest time that was is "
                f"{self.times[nearest[missing[0]]]:.15g}: a stepping method keeps only t = 0 and "
                "the times given to solve; add it to times"
            )
        return nearest

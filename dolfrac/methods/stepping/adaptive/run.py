"""Step size control for the collocation method.

A step is accepted if its local error is within what it is allowed, and the next has the length
h · safety · (allowed / error)^(1/(s + 1)), for the degree s. Steps end on the breakpoints of the
data. A companion solution measures the global error, and a solve that misses rtol is repeated.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, warn
from dolfrac.methods.base import SAME_TIME
from dolfrac.methods.compatibility import require_compatible_step
from dolfrac.methods.stepping.adaptive.equations import (
    CollocationScheme,
    CollocationStep,
    SmoothInterval,
)
from dolfrac.methods.stepping.adaptive.global_error import Companion
from dolfrac.methods.stepping.adaptive.history import CollocationHistory
from dolfrac.methods.stepping.adaptive.local_error import ErrorScales, Forecast, LocalError
from dolfrac.methods.stepping.adaptive.rates import (
    length_for_rates,
    rate_error,
    rates_between,
    short_step,
)
from dolfrac.methods.stepping.adaptive.relaxation import ToleranceRelaxation, is_local
from dolfrac.methods.stepping.adaptive.stalls import StallDetector, reason_for_vanishing
from dolfrac.methods.stepping.adaptive.step_length import StepLength
from dolfrac.methods.stepping.adaptive.timeline import CollocationTimeline
from dolfrac.methods.stepping.adaptive.tolerance import Tolerance
from dolfrac.methods.stepping.convergence import Accuracy
from dolfrac.methods.stepping.norms import FieldNorms, root_mean_square
from dolfrac.methods.stepping.preconditioners import Linearisation
from dolfrac.methods.stepping.solver import STORAGE_ADVICE, NoSolutionError, Root, StepSolver
from dolfrac.parallel import anywhere

# Where any time may be read, errors count from this fraction of the end after a singularity on.
_SOON = 1e-4
# The iteration may leave this fraction of the error that a step is allowed.
_ITERATION_FRACTION = 0.07
# One set of factors serves about this many solves.
_EXPECTED_SOLVES = 100
# A shorter step is cheaper than more steps in pseudo-time than this.
_MOST_PSEUDO_STEPS = 60
# A companion must measure what the iteration has left, however far that is below the tolerance. So
# it aims at this fraction of the last correction of the solution.
_BEYOND_SOLUTION = 0.05

# The companion sees little of the error at a singularity, so that step is this much stricter.
_SINGULAR_STRICTNESS = 20.0
# A field without a derivative is zero if the first step leaves this fraction of its first guess.
_VANISHED = 1e-12
# The step of a forecast is solved to this relative error.
_FORECAST_TOLERANCE = 0.03
# Where that step has no solution, these fractions of it are tried.
_FORECAST_FRACTIONS = (1.0, 1e-1, 1e-3, 1e-6)
# A forecast looks beyond a breakpoint if a field grows by this factor in the next interval too.
_RISING = 5.0
# From this relative error on, the companion no longer keeps to steps that suit the solution.
_LOST = 0.1
# The last piece predicts the next if that is at most this many times as long.
_MOST_EXTRAPOLATION = 1.5


class AdaptiveState(NamedTuple):
    """Everything that the next steps depend on, apart from the factors."""

    step: int
    t: float
    histories: list[CollocationHistory]
    """The histories of u, perhaps of its velocity, and of each storage."""
    companion: list[CollocationHistory]
    """The histories of the companion solution."""
    proposal: float
    """The length of the next step, or 0 before the first."""
    forecast: Forecast
    error_estimate: float


class _SolvedStep(NamedTuple):
    error: LocalError
    """The local error, which holds the step and its increments."""
    accuracy: Accuracy
    root: Root
    jump: Array | float = 0.0
    """By how much the step's start differs from the end of the last step."""


class _TakenStep(NamedTuple):
    """What the controller has decided for one step."""

    length: float
    forecast: Forecast
    tolerance: float
    """That of the iteration."""
    jumps: bool
    """Whether the unknowns without a derivative were allowed to jump."""


class AdaptiveRun:
    """The `Run` of `Adaptive`. `times` are those that will be read, or None if any may be.

    With `retraces`, it takes the `taken` steps of another run, and measures no error.
    """

    def __init__(
        self,
        system: System,
        end: float,
        times: Array | None,
        tolerance: Tolerance,
        options: Options,
        taken: Sequence[_TakenStep] = (),
        retraces: bool = False,
    ) -> None:
        self.system = system
        self._retraces = retraces
        self._taken = list(taken) if retraces else []
        self.end = end
        self._times = times
        self._tolerance = tolerance
        self._options = options
        self._norms = FieldNorms(system, tolerance.atol / tolerance.rtol)
        self._use_degree(tolerance.degree(waves=system.highest > 1))
        self.stages = StepSolver(system, options, _MOST_PSEUDO_STEPS, _EXPECTED_SOLVES)
        self.solver = self.stages.linear
        self._stalls = StallDetector(self._norms, end, tolerance.of_step(0))
        self._relaxation = ToleranceRelaxation()
        self._reducible_error = 0.0
        """The part of `error_estimate` that is not rounding."""
        self.keeps_rates = self.resolves_rates = False
        self._rates = np.empty(0)
        """The `derivative_terms` of the last step."""
        histories = [
            CollocationHistory.at_start(value, self.formula.radau) for value in self.formula.starts
        ]
        self.current = AdaptiveState(
            step=0,
            t=0.0,
            histories=histories,
            companion=self.companion.copy_of(histories),
            proposal=0.0,
            forecast=Forecast(0.0, 0.0, np.zeros(len(system.layout.fields))),
            error_estimate=0.0,
        )

    def _use_degree(self, degree: int) -> None:
        self.degree = degree
        self.formula = CollocationScheme(self.system, degree)
        self.companion = Companion(self.formula, self._norms)

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self.current.step

    @property
    def t(self) -> float:
        """The present time."""
        return self.current.t

    @property
    def before(self) -> float:
        """The start of the last step."""
        return max(self.t - self.current.histories[0].length, 0.0)

    @property
    def state(self) -> Array:
        """U at the present time."""
        return self.current.histories[0].value if self.step else self.system.initial

    @property
    def steps(self) -> int | None:
        """The number of steps to the end, once that is reached."""
        return self.step if self.t >= self.end else None

    @property
    def history_vectors(self) -> int:
        """How many vectors the history of the solution holds now. The companion has as many."""
        return sum(len(history.rows) for history in self.current.histories)

    @property
    def states_per_step(self) -> int:
        """The states of the polynomial, and of a timeline of its own degree and of the next."""
        return 3 * (self.degree + 1)

    @property
    def rtol(self) -> float:
        """The relative error that the user allows."""
        return self._tolerance.rtol

    @property
    def error_estimate(self) -> float:
        """The largest relative error so far."""
        return self.current.error_estimate

    def take_over(self, shorter: "AdaptiveRun") -> None:
        """Go on from where a run with no later end stands."""
        known = len(shorter.system.storages)
        added = self.system.storages[known:]

        def with_storages(histories: list[CollocationHistory]) -> list[CollocationHistory]:
            """The histories, and for each added linear storage that of u times its matrix."""
            u = histories[0]
            return histories + [
                u._replace(value=S.stored(u.value), rows=np.array([*map(S.stored, u.rows)]))
                for S in added
            ]

        current, self.resolves_rates = shorter.current, shorter.resolves_rates
        histories, companion = map(with_storages, (current.histories, current.companion))
        self.resume(
            current._replace(histories=histories, companion=companion),
            None if added else shorter.stages.linearisation,
            shorter.solver.wasted,
            shorter.stored_at_start + self.stored_at_start[known:],
        )

    @property
    def stored_at_start(self) -> list[Array]:
        """What each storage held at t = 0."""
        return self.formula.starts[self.formula.storages]

    def resume(
        self,
        current: AdaptiveState,
        linearisation: Linearisation | None,
        wasted: float,
        stored_at_start: list[Array],
    ) -> None:
        """Go on from a state, with the degree of its polynomials.

        A state without a companion gets one that agrees with the solution.
        """
        if (degree := len(current.histories[0].increments)) != self.degree:
            self._use_degree(degree)
        companion = current.companion or self.companion.copy_of(current.histories)
        self.current = current._replace(companion=companion)
        # The kernels of a varying order can have been others.
        fits = linearisation is not None and len(linearisation.shifts) == len(self.system.kernels)
        self.stages.resume(linearisation if fits else None, wasted)
        for formula in self.formula, self.companion.formula:
            formula.starts[formula.storages] = stored_at_start

    def state_at(self, t: float) -> Array:
        """U at a time in the last step."""
        history = self.current.histories[0]
        if t >= self.t or not self.step:
            return self.state
        return history.at(self.formula.radau, np.array([1 - (self.t - t) / history.length]))[0]

    def rates_at(self, t: float) -> Array:
        """The `derivative_terms` at a time in the last step, by interpolation."""
        length = self.current.histories[0].length
        if self._times is None and not self.resolves_rates:
            self.resolves_rates = True
            if length > self._longest_for_rates(self.before):
                warn(
                    "the last step was not chosen to give Dt to rtol, as all later ones will be; "
                    "ask for the field once after the first step"
                )
        return rates_between(self.formula, self._rates, max(1 - (self.t - t) / length, 0))

    def _longest_for_rates(self, t: float) -> float:
        """The longest step from t that gives the derivatives to rtol, wherever errors count."""
        age = t - self.interval_after(t).start
        tolerance = self._tolerance.of_step(0)
        return max(short_step(age, self.degree, tolerance), _SOON * self.end / 2 - age)

    def restarter(self) -> Callable[..., "AdaptiveRun"]:
        """What starts a run with the same steps."""
        arguments = self.system, self.end, self._times, self._tolerance, self._options
        return functools.partial(AdaptiveRun, *arguments, self._taken)

    def timeline(self) -> CollocationTimeline:
        """An empty record for the steps of this run."""
        return CollocationTimeline(self)

    def repetition(self) -> "AdaptiveRun | None":
        """A tighter run, if this one has missed rtol and that may help."""
        if self.error_estimate <= self._tolerance.rtol:
            return None
        if tighter := self._tolerance.tightened(self._reducible_error):
            return AdaptiveRun(self.system, self.end, self._times, tighter, self._options)
        warn(
            f"Adaptive misses rtol={self._tolerance.rtol:g}, and shorter steps do not help: "
            "rounding stands in the way, or the equation amplifies errors too much; see "
            "error_estimate, and give an atol if a field is zero"
        )
        return None

    def advance(self) -> None:
        """Take one step."""
        if self._times is not None:
            self._stalls.check_pace(self.step, self.t)
        try:
            with np.errstate(all="ignore"):
                after = self._retraced_step() if self._retraces else self._accepted_step()
        except ConvergenceError as error:
            if not self.system.storages:
                raise
            raise ConvergenceError(f"{error}. {STORAGE_ADVICE}") from error
        if (
            self._times is None
            and after.error_estimate > self._tolerance.rtol >= self.error_estimate
        ):
            warn(
                f"Adaptive has missed rtol={self._tolerance.rtol:g}, and a Stepper cannot go back; "
                "see error_estimate, and lower rtol, or give an atol if a field is zero"
            )
        self.current = after

    def _retraced_step(self) -> AdaptiveState:
        """The state after the next of the steps that another run has taken."""
        length, forecast, tolerance, jumps = self._taken[self.step]
        state, interval = self.current._replace(forecast=forecast), self.interval_after(self.t)
        solved = self._solved(state, length, interval, tolerance, after_failure=True)
        error = (self._with_smooth_constraints(solved) if jumps else solved).error
        histories = error.step.completed(error.increments)
        t = interval.reached(state.t, length)
        return state._replace(step=state.step + 1, t=t, histories=histories)

    def _accepted_step(self) -> AdaptiveState:
        """The state after the first attempt at the next step that the controller accepts."""
        state = self.current
        t = state.t
        interval = self.interval_after(t)
        reading = self._next_reading()
        tolerance = self._tolerance.of_step(state.step)
        control = StepLength(self.formula, t, interval, reading, self.end, tolerance)
        length = control.fitted(state.proposal or control.first)
        if self.resolves_rates and self._times is None:
            length = control.fitted(min(length, self._longest_for_rates(t)))
        elif self.resolves_rates:
            ahead, age = reading - t, reading - interval.start
            length = control.fitted(length_for_rates(length, ahead, age, self.degree, tolerance))
        failure: NoSolutionError | None = None
        at_front = False
        while True:
            if control.singular and state is self.current and state.forecast.end <= t:
                state = state._replace(forecast=self._forecast(reading))
                control.forget_error()
            allowed = tolerance / (_SINGULAR_STRICTNESS if control.singular else 1)
            relaxed = self._relaxation.factor(length, reading - t)
            try:
                solved = self._solved(
                    state, length, interval, _ITERATION_FRACTION * allowed, failure is not None
                )
                may_jump = control.singular or self._follows_singularity
                jumps = self.formula.constrained and (may_jump or solved.error.step.storage_jumps())
                if jumps:
                    solved = self._with_smooth_constraints(solved)
                excess = solved.error.excess(allowed, control.singular) / relaxed
                if control.accepts(length, excess):
                    after = self._completed(solved, interval, state.forecast)
                    break
                at_front = at_front or is_local(self.system.layout, solved.error.responses)
            except NoSolutionError as error:
                excess = np.inf
                failure = error
                if t > interval.start:
                    self._stalls.count_failure(t, self.state, failure)
            if control.has_vanished(length):
                last_step = None if self._follows_singularity else state.histories[0]
                raise ConvergenceError(
                    f"Adaptive stopped at t = {t:.15g}, where the step has shrunk to {length:.1e}: "
                    + reason_for_vanishing(self._norms, last_step, failure)
                ) from failure
            length = control.after_rejection(length, excess)

        if self._times is not None:
            self._taken.append(_TakenStep(length, state.forecast, solved.accuracy.rtol, jumps))
        if self.keeps_rates:
            self._rates = solved.error.step.derivative_terms(solved.error.increments)
        estimate = after.error_estimate
        if excess > 1:
            self._stalls.count_failure(t, self.state, failure)
            if control.has_vanished(length) if t == 0 else solved.error.step.has_singular_source():
                # The floats do not resolve the singularity, so the companion misses as much of it.
                estimate = max(estimate, excess * allowed)
        self._relax(after, met_kink=at_front and control.singular and t > interval.start)
        proposal = control.proposal(length, excess, state.forecast.start, steadily=relaxed > 1)
        return after._replace(proposal=proposal, error_estimate=estimate)

    def _relax(self, after: AdaptiveState, met_kink: bool) -> None:
        """Learn from a step how errors last. Only the first run of a `solve` can take that risk."""
        if self._times is None or self._tolerance.repeats:
            return
        if met_kink or self._relaxation != ToleranceRelaxation():
            [errors] = self.companion.errors(after.histories[0], after.companion[0], np.ones(1))
            [sizes] = self._norms(after.histories[0].value[None]) + self._norms.floor
            error = self._norms.comm.bcast((errors / sizes).max() / self._tolerance.of_step(0))
            self._relaxation = self._relaxation.after_step(met_kink, error)

    def _next_reading(self) -> float:
        if self._times is None:
            return self.t + _SOON * self.end
        following = np.searchsorted(self._times, self.t * (1 + SAME_TIME), side="right")
        return float(self._times[min(int(following), len(self._times) - 1)])

    def interval_after(self, t: float) -> SmoothInterval:
        """The times between the breakpoints on both sides of the step from t."""
        first_reading = _SOON * self.end if self._times is None else float(self._times[0])
        return SmoothInterval.after(t, self.system.breakpoints(first_reading, self.end), self.end)

    def _forecast(self, reading: float) -> Forecast:
        """The forecast from one rough step towards a reading, or more while a pulse is rising."""
        state = self.current
        forecast = Forecast(self.t, self.t, 0 * state.forecast.sizes)
        [before] = self._norms(state.histories[0].value[None])
        # One step from the end of a pulse holds for no longer than the pulse has lasted.
        horizon = min(reading, self.end, self.t + self.interval_after(self.t).age)
        was_rising = False
        while (rough := self._rough_step(state, horizon)) is not None:
            [sizes] = self._norms(rough.histories[0].value[None])
            rising = self._norms.comm.bcast((sizes > _RISING * before).any())
            if rising or state is self.current:
                end = min(horizon, self.interval_after(state.t).end)
                # A step that had to be shorter shows only a part of the growth, at order 1 a tenth.
                shortfall = min((end - state.t) / (rough.t - state.t), 1 / _FORECAST_FRACTIONS[1])
                expected = sizes + np.maximum(sizes - before, 0) * (shortfall - 1)
                forecast = Forecast(self.t, end, expected, self._per_stored(rough, sizes))
            # The step onto the foot of a pulse overshoots, so the next one can seem not to rise.
            if (
                not (rising or was_rising)
                or not self.interval_after(state.t).end <= rough.t < horizon
            ):
                break
            state = rough
            before = sizes
            was_rising = rising
        return forecast

    def _per_stored(self, state: AdaptiveState, sizes: Array) -> Array:
        amounts = [history.value for history in state.histories[self.formula.storages]]
        if not amounts:
            return np.empty(0)
        return np.nan_to_num(sizes / self._norms.of_loads(amounts), posinf=0.0)

    def _rough_step(self, state: AdaptiveState, horizon: float) -> AdaptiveState | None:
        interval = self.interval_after(state.t)
        longest = min(horizon, interval.end) - state.t
        state = state._replace(forecast=state.forecast._replace(end=0.0))
        for fraction in _FORECAST_FRACTIONS:
            length = fraction * longest
            with contextlib.suppress(NoSolutionError):
                error = self._solved(
                    state, length, interval, _FORECAST_TOLERANCE, fraction < 1
                ).error
                t = interval.reached(state.t, length)
                return state._replace(t=t, histories=error.step.completed(error.increments))
        return None

    def _solved(
        self,
        state: AdaptiveState,
        length: float,
        interval: SmoothInterval,
        tolerance: float,
        after_failure: bool,
    ) -> _SolvedStep:
        """A step whose iteration meets a relative tolerance."""
        step = CollocationStep(self.formula, state.histories, state.t, length, interval)
        scales = ErrorScales(step, self._norms, state.forecast, self.end)
        accuracy = Accuracy(functools.partial(scales.sizes, step.start), tolerance, loss=tolerance)
        at_rest = step.with_free(np.zeros((step.stages, step.free)))
        guess = _guess(step, state.histories[0], interval)
        # A shorter step is the cheapest remedy, but not for a first guess or a storage's kink.
        starts_constraints = self.formula.constrained and not state.step
        by_newton = after_failure or starts_constraints or self.system.storages
        root = self.stages.solve(step, guess, at_rest if by_newton else None, accuracy)
        if starts_constraints:
            start = self._without_vanished_guesses(step, root.increments)
            if anywhere(self._norms.comm, (start != step.start).any()):
                histories = [state.histories[0]._replace(value=start), *state.histories[1:]]
                return self._solved(
                    state._replace(histories=histories), length, interval, tolerance, after_failure
                )
        return _SolvedStep(LocalError(step, root.increments, root.factors, scales), accuracy, root)

    def _without_vanished_guesses(self, step: CollocationStep, increments: Array) -> Array:
        """The start of the first step, with zero for each first guess that it has reduced to zero.

        Otherwise such a field would hold the rounding of its guess, and steps would resolve that.
        """
        guessed, *found = self._norms(np.vstack([step.start, step.start + increments]))
        has_vanished = np.max(found, axis=0) < _VANISHED * guessed
        start = step.start.copy()
        start[: step.free][(has_vanished @ self.system.layout.fields) & self.system.algebraic] = 0
        return start

    @property
    def _follows_singularity(self) -> bool:
        return self.t - self.current.forecast.start < 2 * self.current.histories[0].length

    def _with_smooth_constraints(self, solved: _SolvedStep) -> _SolvedStep:
        """Let the unknowns without a derivative jump, to where their stages point back at."""
        old, increments = solved.error.step, solved.error.increments
        extrapolated = self.formula.radau.stages_to_start @ increments
        step = old.with_algebraic_start(old.start + extrapolated, extrapolated)
        jump = step.start - old.start
        return solved._replace(error=solved.error.restarted(step, increments - jump), jump=jump)

    def _completed(
        self, solved: _SolvedStep, interval: SmoothInterval, forecast: Forecast
    ) -> AdaptiveState:
        """The state after a step, which the companion takes too."""
        error, accuracy, root, jump = solved
        step, increments = error.step, error.increments
        require_compatible_step(step, increments)
        histories = step.completed(increments)
        other = CollocationStep(
            self.companion.formula, self.current.companion, step.t, step.length, interval
        )
        if self.formula.constrained:
            other = other.with_algebraic_start(step.start, jump + 0 * step.start)
        guess = self.companion.increments(increments)
        guess[:, other.free :] = other.boundary
        accuracy = accuracy._replace(
            sizes=functools.partial(error.scales.sizes, other.start),
            aim=_BEYOND_SOLUTION * root.size,
        )
        nearby: Root | None
        try:
            nearby = self.stages.solve_nearby(other, guess, accuracy, root)
            companion = other.completed(nearby.increments)
        except NoSolutionError:
            if self.error_estimate < _LOST:
                raise
            nearby, companion = None, self.companion.copy_of(histories)
        after = self.current._replace(
            step=self.step + 1,
            t=interval.reached(step.t, step.length),
            histories=histories,
            companion=companion,
            forecast=forecast,
        )
        estimate = max(self.error_estimate, self._error(after, solved))
        if self.resolves_rates and self._times is not None and nearby is not None:
            estimate = max(estimate, self._error_of_rates(after, solved, other, nearby.increments))
        return after._replace(error_estimate=estimate)

    def _readings_in(self, after: AdaptiveState) -> tuple[Array, Array]:
        """The times that will be read in the step that leads to a state, and their places in it."""
        assert self._times is not None
        limits = np.array([self.t, after.t]) * (1 + SAME_TIME)
        times = self._times[slice(*np.searchsorted(self._times, limits, side="right"))]
        return times, np.minimum(1 - (after.t - times) / after.histories[0].length, 1)

    def _error_of_rates(
        self, after: AdaptiveState, solved: _SolvedStep, other: CollocationStep, increments: Array
    ) -> float:
        """The largest error of a derivative at the readings in a step, by the companion's."""
        times, places = self._readings_in(after)
        if not len(times):
            return 0.0
        own = solved.error.step.derivative_terms(solved.error.increments)
        better = other.derivative_terms(increments)
        states = after.histories[0].at(self.formula.radau, places)
        error = max(
            rate_error(
                self.formula,
                self._norms,
                t,
                u,
                rates_between(self.formula, own, x),
                rates_between(other.formula, better, x),
            )
            for t, x, u in zip(times, places, states, strict=True)
        )
        error = self._norms.comm.bcast(error)
        self._reducible_error = max(self._reducible_error, error)
        return error

    def _error(self, after: AdaptiveState, solved: _SolvedStep) -> float:
        """The largest relative error of a field, at the times of a step that count."""
        history = after.histories[0]
        radau = self.formula.radau
        if self._times is None:
            places = radau.points[-2:]
            places = places[after.t - (1 - places) * history.length >= after.forecast.end]
        else:
            _, places = self._readings_in(after)
        if not len(places):
            return 0.0
        errors = self.companion.errors(history, after.companion[0], places)
        if self.formula.waves and self._times is not None:
            # The distance of two waves passes through zero at other times than their errors do.
            at_start = self.companion.errors(history, after.companion[0], np.zeros(1))
            errors = np.maximum(errors, at_start)
        if self._times is None:
            # An oscillation passes through zero, where no relative error can be small.
            sizes = root_mean_square(self._norms(history.at(radau, radau.stages)))
        else:
            sizes = self._norms(history.at(radau, places))
        relative = errors / (sizes + self._norms.floor)
        largest = self._norms.comm.bcast(float(relative.max()))
        if largest > self._tolerance.rtol:
            reducible = errors > solved.error.rounding()
            if self._tolerance.repeats:
                # A field that a second run cannot tell from zero is taken to be zero.
                tolerance = self._tolerance.of_step(self.step)
                reducible &= sizes > solved.error.effect_of_others(tolerance)
            error = self._norms.comm.bcast(float(relative[reducible].max(initial=0.0)))
            self._reducible_error = max(self._reducible_error, error)
        return largest


def _guess(step: CollocationStep, history: CollocationHistory, interval: SmoothInterval) -> Array:
    """The increments of the last polynomial, where that may be continued."""
    radau = step.formula.radau
    guess = np.zeros_like(history.increments)
    is_smooth = 2 * history.length < step.t - interval.start
    if is_smooth and step.length <= _MOST_EXTRAPOLATION * history.length:
        places = 1 + step.length / history.length * radau.stages
        guess = (radau.values(places) - radau.values(np.ones(1))) @ history.increments
    guess[:, step.free :] = step.boundary
    return guess

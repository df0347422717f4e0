"""Taking the steps of L1 or of a convolution quadrature.

Each kernel has a discrete derivative Dₙu = w[n, n] uₙ - (terms of earlier steps), so step n solves

    Σⱼ Aⱼ Dₙ⁽ʲ⁾u + Σₖ gₖ Dₙ⁽ᵏ⁾Sₖ + N(uₙ, tₙ) = fₙ.

Each storage Sₖ has a history of its own, of the vectors Sₖ(uₙ, tₙ).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System, TimeLevel
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.compatibility import require_compatible_step
from dolfrac.methods.stepping.fixed.history import DiscreteDerivatives, History, NewHistory
from dolfrac.methods.stepping.fixed.step_solver import FixedStepSolver
from dolfrac.methods.stepping.fixed.timeline import FixedTimeline
from dolfrac.methods.stepping.step import Step
from dolfrac.parallel import anywhere, largest, require_finite
from dolfrac.scalar.floats import is_finite
from dolfrac.scalar.kernels import Kernel, PowerSum
from dolfrac.scalar.schemes.scheme import Scheme, lagrange_weights

# The data are read at these fractions of the first step, to find their limit at 0.
NEAR_ZERO = (1e-100, 1e-50)
# They have one if they change by less than this fraction between those.
_SETTLED = 0.01
# If all derivatives act on storages, the history of u has this kernel, which has no memory.
_MEMORYLESS = PowerSum(((1.0, 1.0),))


class StorageState(NamedTuple):
    """What the next steps need of a storage."""

    history: History
    start: Array
    value: Array


class FixedStepState(NamedTuple):
    """Everything that the next steps depend on. All arrays are states."""

    history: History
    start: Array
    """u₀."""
    recent: list[Array]
    """The last few uₙ, newest last."""
    carried: Array
    """uₙ as the history knows it: during the first steps, with corrected Dirichlet values."""
    early: list[Array]
    """The data at t₀, t₁, …, for as long as the starting corrections need them."""
    storages: list[StorageState]
    rates: Sequence[Array] = ()
    """With `keeps_rates`, the `derivative_terms` of the last few steps. No step depends on them."""


class FixedStepRun:
    """The `Run` of a scheme."""

    error_estimate = None
    states_per_step = 1

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        new_history: NewHistory,
        options: Options,
        retraces: bool = False,
    ) -> None:
        def with_kernels(*kernels: Kernel) -> Scheme:
            return dataclasses.replace(scheme, kernels=kernels or (_MEMORYLESS,))

        self.system = system
        self.scheme = with_kernels(*scheme.kernels[: system.linear_terms])
        """The scheme of the derivatives of u itself."""
        self.storage_schemes = [with_kernels(P) for P in scheme.kernels[system.linear_terms :]]
        self.steps = scheme.grid.steps
        self.end = scheme.grid.end
        self._new_history = new_history
        self._free = system.mass.free.rows
        self._of_u = DiscreteDerivatives(self.scheme, new_history, system.velocity)
        self._of_storages = [DiscreteDerivatives(own, new_history) for own in self.storage_schemes]
        self._step_solver = FixedStepSolver(system, scheme.grid, options, retraces)
        self.solver = self._step_solver.linear
        self._algebraic = anywhere(system.layout.comm, system.algebraic.any())
        self._options = options
        self.trial: Array | None = None
        """The state after the trial step that gave the algebraic unknowns their start, if any."""
        self.keeps_rates = self.resolves_rates = False
        self.current = self._at_start(system, scheme.grid.shortest_step(0))

    def _at_start(self, system: System, tau: float) -> FixedStepState:
        start = system.initial
        history = self._empty_history(self.scheme)
        amounts = zip(self.storage_schemes, system.stored_at_start(start), strict=True)
        return FixedStepState(
            history,
            start,
            recent=[start],
            carried=start,
            early=[data_at_start(system, tau)] if self.scheme.corrections else [],
            storages=[StorageState(self._empty_history(own), S, S) for own, S in amounts],
        )

    def _empty_history(self, scheme: Scheme) -> History:
        return self._new_history(scheme, self.system.layout.comm, len(self.system.initial))

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self.current.history.step

    @property
    def t(self) -> float:
        """The present time."""
        return float(self.scheme.grid.time(self.step))

    @property
    def before(self) -> float:
        """The start of the last step."""
        return float(self.scheme.grid.time(max(self.step - 1, 0)))

    @property
    def state(self) -> Array:
        """U at the present time."""
        return self.current.recent[-1]

    @property
    def history_vectors(self) -> int:
        """How many vectors the history holds."""
        of_storages = sum(len(storage.history.rows) for storage in self.current.storages)
        return len(self.current.history.rows) + of_storages

    def repetition(self) -> None:
        """No run replaces this one, since fixed steps have no tolerance."""

    def restarter(self) -> Callable[..., "FixedStepRun"]:
        """What starts a run with the same steps."""
        scheme = dataclasses.replace(self.scheme, kernels=self.system.kernels)
        return functools.partial(
            FixedStepRun, self.system, scheme, self._new_history, self._options
        )

    def timeline(self) -> FixedTimeline:
        """An empty record for the steps of this run."""
        return FixedTimeline(self)

    def take_over(self, shorter: "FixedStepRun") -> None:
        """Go on from where a run with no more of the same steps stands."""
        self.current = self.lengthened(self._with_storages(shorter.current))

    def _with_storages(self, current: FixedStepState) -> FixedStepState:
        """Add the missing storages. Each is linear, with the history of u times its matrix."""
        storages = list(current.storages)
        terms = list(zip(self.storage_schemes, self.system.storages, strict=True))
        for scheme, term in terms[len(storages) :]:
            history = self._empty_history(scheme)
            history.take_over(current.history)
            for row in history.used:
                row[:] = term.stored(row)
            start, value = map(term.stored, (current.start, current.carried))
            storages.append(StorageState(history, start, value))
        return current._replace(storages=storages, rates=())

    def lengthened(self, current: FixedStepState) -> FixedStepState:
        """The state of a shorter run, with histories that last for this one."""

        def longer(scheme: Scheme, shorter: History) -> History:
            history = self._empty_history(scheme)
            history.take_over(shorter)
            return history

        storages = [
            storage._replace(history=longer(scheme, storage.history))
            for scheme, storage in zip(self.storage_schemes, current.storages, strict=True)
        ]
        return current._replace(history=longer(self.scheme, current.history), storages=storages)

    def advance(self) -> None:
        """Take one step."""
        n = self.step + 1
        t = float(self.scheme.grid.time(n))
        try:
            self._advance(self._consistent(t) if n == 1 else self.current, n, self.system.at(t))
        except ConvergenceError as error:
            raise ConvergenceError(f"step {n} to t = {t:g} failed: {error}") from error

    def _advance(self, current: FixedStepState, n: int, now: TimeLevel) -> None:
        free = self._free
        corrections = self.scheme.corrections
        load = now.load
        boundary = now.boundary
        early = current.early
        if n <= len(corrections):
            early = [*early, _data(now, current.start)]
            correction = np.dot(corrections[n - 1], early[: len(corrections[n - 1])])
            load = correction[:free] if load is None else load + correction[:free]
            boundary = boundary + correction[free:]
        step = self._equations(current, now._replace(load=load, boundary=boundary))
        values = self._solved(step, current)
        require_compatible_step(step, values)
        [u], amounts = values, step.stored(values)[:, 0]
        current.history.push(u, current.carried)
        for storage, amount in zip(current.storages, amounts, strict=True):
            storage.history.push(amount, storage.value)
        rates = step.derivative_terms(values) if self.keeps_rates else ()
        # The user sees the true Dirichlet values, and not the corrected ones.
        shown = u if boundary is now.boundary else np.concatenate([u[:free], now.boundary])
        self.current = FixedStepState(
            current.history,
            current.start,
            recent=[*current.recent[-self.scheme.degree :], shown],
            carried=u,
            early=early if n < len(corrections) else [],
            storages=[s._replace(value=S) for s, S in zip(current.storages, amounts, strict=True)],
            rates=[*current.rates[-self.scheme.degree :], *rates],
        )

    def _consistent(self, t: float) -> FixedStepState:
        """The state before the first step, with starting values for the algebraic unknowns.

        They come from a trial step. The corrections would take any others for a jump.
        """
        system = self.system
        current = self.current
        if not (self._algebraic and self.scheme.corrections):
            return current
        now = system.at(t)
        start = current.start.copy()
        [trial] = self._solved(self._equations(current, now), current)
        self.trial = trial
        np.copyto(start[: self._free], trial[: self._free], where=system.algebraic)
        early = [data_at_start(dataclasses.replace(system, start=lambda: start), t)]
        return current._replace(start=start, recent=[start], carried=start, early=early)

    def _equations(self, current: FixedStepState, now: TimeLevel) -> Step:
        """The next step. It starts from zero, so its increments are uₙ and each Sₖ themselves."""
        shifts: list[float] = []
        knowns: list[Array] = []
        if now.matrices:
            shifts, knowns = self._of_u.next_step(current.history, current.start, current.carried)
        for derivatives, storage in zip(self._of_storages, current.storages, strict=True):
            shift, known = derivatives.next_step(*storage)
            shifts, knowns = shifts + shift, knowns + known
        return Step(
            self.system,
            times=[self.scheme.grid.time(self.step + 1)],
            levels=[now],
            start=0.0,
            boundary=now.boundary[None],
            weights=np.array(shifts)[:, None, None],
            known=[known[None] for known in knowns],
            stored_at_start=[0.0] * len(current.storages),
        )

    def _solved(self, step: Step, current: FixedStepState) -> Array:
        values = self._step_solver.next_values(step, self.step + 1, current.carried[: self._free])
        if anywhere(self.system.layout.comm, not is_finite(values)):
            raise ConvergenceError("the solution has grown beyond the floats")
        return values

    def state_at(self, t: float) -> Array:
        """U at a time in the last step, by interpolation through the last few steps."""
        return self._interpolated(self.current.recent, t)

    def rates_at(self, t: float) -> Array:
        """The `derivative_terms` at a time in the last step, by interpolation."""
        return self._interpolated(self.current.rates, t)

    def _interpolated(self, recent: Sequence[Array], t: float) -> Array:
        nodes = self.scheme.grid.time(np.arange(self.step + 1 - len(recent), self.step + 1))
        return np.tensordot(lagrange_weights(nodes, t), recent, axes=1)


class SingularDataError(ValueError):
    """The data have no limit at t = 0."""


def _data(now: TimeLevel, start: Array) -> Array:
    """What drives u - u₀ at one time: f - L u₀, and the change of the Dirichlet values."""
    applied = now.operator.residual(start)
    residual = -applied if now.load is None else now.load - applied
    return np.concatenate([residual, now.boundary - start[len(applied) :]])


def data_at_start(system: System, tau: float) -> Array:
    """The limit of the data as t falls to 0, which a switch at t = 0 can hide. Collective."""
    comm = system.layout.comm
    first = _data(system.at(tau), system.initial)
    require_finite(comm, "the operator applied to the initial data", first)
    singular = SingularDataError(
        "the source or the boundary values are singular at t = 0, where BDF needs their limit; "
        "use Adaptive, or L1 with a graded grid"
    )
    try:
        limit, near = (_data(system.at(tau * fraction), system.initial) for fraction in NEAR_ZERO)
    except ValueError as error:
        raise singular from error
    if not largest(comm, limit - near) <= _SETTLED * max(largest(comm, near), largest(comm, first)):
        raise singular
    return limit

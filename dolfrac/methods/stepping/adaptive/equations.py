"""One step of the collocation method.

On a step from t to t + h, u is a polynomial of degree s, and the equation holds at the stages
tᵢ = t + cᵢh. The weights Wₖ of the `Step` give the derivative Pₖ(∂ₜ) of that polynomial alone. A
storage S is a polynomial too, through the values S(u(tᵢ), tᵢ), and has a history of its own.
"""

import copy
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.system import System, TimeLevel
from dolfrac.checks import Array
from dolfrac.methods.stepping.adaptive.history import CollocationHistory, HistoryUpdate
from dolfrac.methods.stepping.step import Step
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.scalar.floats import ROUNDOFF
from dolfrac.scalar.kernels import ABOVE_ONE, InitialData, Kernel
from dolfrac.scalar.schemes.collocation import CollocationDerivatives, Radau

# Breakpoints are known to a few floats. Data are read this fraction of the time away from them.
_MARGIN = 32 * ROUNDOFF
# Within that margin, a storage that is smooth in time changes by less than this fraction.
_JUMP = 1e-12


class SmoothInterval(NamedTuple):
    """The times between two breakpoints."""

    start: float
    end: float
    age: float
    """How long the data had been smooth before the present time."""

    @classmethod
    def after(cls, t: float, breakpoints: Array, end: float) -> "SmoothInterval":
        """The interval that follows `t`, in a run up to `end`."""
        following = int(np.searchsorted(breakpoints, t * (1 + _MARGIN), side="right"))
        start = min(t, float(breakpoints[following - 1])) if following else 0.0
        last = following == len(breakpoints) or breakpoints[following] > end * (1 - _MARGIN)
        earlier = int(np.searchsorted(breakpoints, t * (1 - _MARGIN)))
        age = t - float(breakpoints[earlier - 1]) if earlier else t or np.inf
        return cls(start, end if last else float(breakpoints[following]), age)

    def inside(self, times: Array) -> Array:
        """The nearest times at which the data surely belong to the interval."""
        return np.clip(times, self.start * (1 + _MARGIN), self.end * (1 - _MARGIN))

    def reached(self, t: float, length: float) -> float:
        """The end of a step, which is that of the interval if only rounding parts them."""
        return self.end if t + length >= self.end * (1 - 2 * ROUNDOFF) else t + length


class CollocationScheme:
    """A system and its polynomials. Kernels above order 1 act on those of the velocity."""

    def __init__(self, system: System, degree: int, probed: bool = True) -> None:
        self.system = system
        self.radau = Radau(degree, probed)
        on_velocity = np.array([*map(acts_on_velocity, system.kernels)])
        linear = system.linear_terms
        self.groups = [np.flatnonzero(~on_velocity[:linear])]
        """The numbers of the kernels that act on u, on its velocity if any, and on each storage."""
        self.start_mask = _start_mask(system)
        self.starts = [self.start_mask * system.initial]
        """The value at t = 0 of u, of its velocity if any, and of each storage."""
        self.waves = bool(on_velocity.any())
        """Whether the velocity is a variable."""
        if self.waves:
            self.groups.append(np.flatnonzero(on_velocity))
            self.starts.append(0 * system.initial if system.velocity is None else system.velocity)
        self.storages = slice(len(self.groups), None)
        """Where the storages stand among the variables."""
        self.groups += [np.array([k]) for k in range(linear, len(system.kernels))]
        self.stores_at_start = any(P.start != InitialData.NOTHING for P in system.kernels)
        self.starts += [self.stores_at_start * S for S in system.stored_at_start(self.starts[0])]
        self.derivatives = [
            CollocationDerivatives(
                self.radau, [system.kernels[j] for j in group], bool(on_velocity[group].any())
            )
            for group in self.groups
        ]
        self.at_points = self.radau.values(self.radau.points)

        self.may_switch = system.reason_for_stepping is not None
        """Whether the equation can jump or kink at other times than the breakpoints."""
        columns = np.array([A.free.used_columns for A in system.matrices])
        self.under_storage = columns[linear:].any(axis=0) & ~columns[:linear].any(axis=0)
        """True at the free unknowns that only storages read. Those are continuous, and u is not."""
        self.constrained = anywhere(
            system.layout.comm, (system.algebraic | self.under_storage).any()
        )
        """Whether some unknowns have no derivative of their own, and so can jump."""
        self.has_velocity = columns[on_velocity].any(axis=0)
        """True at the free unknowns on which an order above 1 acts."""
        counts = columns @ system.layout.fields.T
        self.acts_on_field = reduce(system.layout.comm, np.array(counts, dtype=int)) > 0

    def persistence(self, length: float, span: float) -> Array:
        """For each field, the most that is left of a step's error after a span of time.

        A defect is a source of duration h. After a time Δ its effect has changed by the factor
        (h/Δ) · P(1/h)/P(1/Δ), which is (h/Δ)^(1 - α) for one order. The highest order counts.
        """
        span = max(span, length)
        z = np.array([1 / length, 1 / span], dtype=complex)
        short, long = np.abs([P.symbol(z) for P in self.system.kernels]).T
        ratios = np.where(self.acts_on_field, (short / long)[:, None], 1)
        return length / span * np.fmax.reduce(ratios, axis=0, initial=1)


def acts_on_velocity(kernel: Kernel) -> bool:
    """Whether a kernel is taken as one of a lower order, which acts on ∂ₜu."""
    return kernel.highest > ABOVE_ONE or kernel.start == InitialData.VELOCITY


def _start_mask(system: System) -> Array:
    """1 where u starts from u(0), and 0 where only Riemann-Liouville derivatives act. Collective.

    They take no initial value, and the polynomial would have to jump away from it. Where no
    derivative acts, it is only a guess, which a linear system does not need.
    """
    free = system.mass.free.rows
    under_caputo = np.zeros(free, dtype=bool)
    under_riemann_liouville = np.zeros(free, dtype=bool)
    for kernel, matrix in zip(system.kernels, system.matrices, strict=True):
        if kernel.start == InitialData.NOTHING:
            under_riemann_liouville |= matrix.free.used_columns
        else:
            under_caputo |= matrix.free.used_columns
    unused = under_riemann_liouville & ~under_caputo
    if system.linear:
        unused |= system.algebraic
    start = np.ones(len(system.initial))
    if system.storages and not anywhere(system.layout.comm, under_caputo.any()):
        # The polynomials are those of the storages, which may have no value at u = 0.
        return start
    start[:free][unused] = 0
    if all(kernel.start == InitialData.NOTHING for kernel in system.kernels):
        start[free:] = 0
    return start


def _sees_jump(system: System, kernel: Kernel, on_velocity: bool) -> bool:
    """Whether a kernel leaves the start of its variable in, which then acts as a jump at t = 0."""
    if on_velocity:
        return kernel.start != InitialData.VELOCITY and system.velocity is not None
    return kernel.start == InitialData.NOTHING


class CollocationStep(Step):
    """The step from `t` on, with what is needed to judge and to keep it. Calls are collective."""

    start: Array
    stored_at_start: list[Array]

    def __init__(
        self,
        formula: CollocationScheme,
        histories: list[CollocationHistory],
        t: float,
        length: float,
        interval: SmoothInterval,
    ) -> None:
        system, radau = formula.system, formula.radau
        self.formula = formula
        self.t = t
        self.length = length
        self._interval = interval
        self.velocity = histories[1].value if formula.waves else 0.0
        self._slopes = radau.slopes / length
        start = histories[0].value
        weights = np.empty((len(system.kernels), *radau.slopes.shape))
        knowns = np.empty((*weights.shape[:2], len(start)))
        times = interval.inside(t + length * radau.points)
        self._updates = []
        for number, (group, derivatives) in enumerate(
            zip(formula.groups, formula.derivatives, strict=True)
        ):
            self._updates.append(
                HistoryUpdate(histories[number], derivatives, radau, t, length, times)
            )
            local = derivatives.local(length, times)
            known = self._updates[-1].known
            on_velocity = formula.waves and number == 1
            if on_velocity:
                known -= local.sum(axis=2)[..., None] * histories[number].value
                local = local @ self._slopes[: radau.degree]
            for i, j in enumerate(group):
                if _sees_jump(system, system.kernels[j], on_velocity):
                    memory = derivatives.memory(i, t + length * radau.points)
                    known[i] += np.outer(memory, formula.starts[number])
            weights[group] = local
            knowns[group] = known

        levels = [system.at(float(time)) for time in times]
        values = np.array([now.boundary for now in levels[: radau.degree]])
        boundary = values - start[system.mass.free.rows :]
        stored = [history.value for history in histories[formula.storages]]
        super().__init__(system, times, levels, start, boundary, weights, knowns, stored)

    def with_algebraic_start(self, values: Array, jump: Array) -> "CollocationStep":
        """A copy of the step in which unknowns without a derivative start from other values.

        Those under a storage start from their own plus a jump. The stages of both kinds do not
        depend on the start, but their polynomial between the stages does.
        """
        step = copy.copy(self)
        step.start = self.start.copy()
        free = step.start[: self.free]
        np.copyto(free, values[: self.free], where=self.system.algebraic)
        free += jump[: self.free] * self.formula.under_storage
        step._last_stored = None
        return step

    def defect(self, increments: Array) -> Array:
        """The residual at the probe, with the true Dirichlet values there."""
        rates = [rate for [rate] in self.rates(increments, slice(-1, None))]
        return self.residual_at(self.levels[-1], self._at_probe(increments), rates)

    def defect_of_storages(self, increments: Array) -> Array:
        """How far each S(u) is from its polynomial at the probe, times its g and its shift."""
        state = self._at_probe(increments)
        polynomials = self.stored_at_start + self.formula.at_points[-1] @ self.stored(increments)
        shifts = self.shifts[self.system.linear_terms :]
        parts = zip(self.levels[-1].storages, shifts, polynomials, strict=True)
        misfits = [term.load(state, shift * (term.stored(state) - p)) for term, shift, p in parts]
        return np.sum(misfits, axis=0)[: self.free]

    def _at_probe(self, increments: Array) -> Array:
        state = self.start + self.formula.at_points[-1] @ increments
        state[self.free :] = self.levels[-1].boundary
        return state

    def storage_jumps(self) -> bool:
        """Whether a storage has changed at the start, with u as it was. Then u must jump."""
        if not self.stored_at_start or not self.t:
            return False
        comm = self.system.layout.comm
        now = self.system.at(float(self._interval.inside(np.array(self.t))))
        changes = [
            largest(comm, term.stored(self.start) - before) > _JUMP * largest(comm, before)
            for term, before in zip(now.storages, self.stored_at_start, strict=True)
        ]
        return any(changes)

    def defect_at_start(self, increments: Array, singular: bool) -> Array:
        """How far F at the start is from what the points suggest, if the derivatives are held.

        It reveals a switch anywhere in the step, even before the first stage. Data are not read
        at a breakpoint where the solution is `singular`, since they may be so too.
        """
        if singular and self.t == self._interval.start:
            levels = [self.levels[0]] * (1 + len(self.levels))
        else:
            time = float(self._interval.inside(np.array(self.t)))
            levels = [self.system.at(time), *self.levels]
        states = [self.start, *(self.start + self.formula.at_points @ increments)]
        rates = [rate for [rate] in self.rates(increments, slice(1))]

        def terms_in_u(now: TimeLevel, state: Array) -> Array:
            return self.residual_at(now._replace(matrices=()), state, rates[len(now.matrices) :])

        first, *others = map(terms_in_u, levels, states)
        return self.formula.radau.points_to_start @ (first - np.array(others))

    def has_singular_source(self) -> bool:
        """Whether the step starts at a breakpoint, from which the load falls to less than half."""
        if self.t > self._interval.start:
            return False
        first, last = self.levels[0].load, self.levels[self.stages - 1].load
        comm = self.system.layout.comm
        return (
            first is not None
            and last is not None
            and largest(comm, first) > 2 * largest(comm, last)
        )

    def slip(self, increments: Array) -> Array:
        """How far u' is from the velocity at the probe, as a change of u over one stage."""
        slopes = self._slopes @ increments
        velocity = self.velocity + self.formula.at_points[-1] @ (slopes[:-1] - self.velocity)
        slip = (slopes[-1] - velocity) * self.length / (self.stages + 1)
        return slip[: self.free] * self.formula.has_velocity

    def completed(self, increments: Array) -> list[CollocationHistory]:
        """The histories after the step."""
        changes = [increments]
        if self.formula.waves:
            changes.append(self._slopes[: self.stages] @ increments - self.velocity)
        if self.stored_at_start:
            changes.extend(self.stored(increments))
        parts = zip(self._updates, changes, self.formula.starts, strict=True)
        first, *others = (update.completed(change, start) for update, change, start in parts)
        return [first._replace(value=self.start + increments[-1]), *others]

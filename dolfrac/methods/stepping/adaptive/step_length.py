"""The lengths of the attempts at one step, and of the step after it.

Two attempts show the order with which the error falls. It is s + 1 where the solution is smooth,
low at a singularity, and zero where the solution jumps.
"""

import numpy as np

from dolfrac.methods.stepping.adaptive.equations import CollocationScheme, SmoothInterval

# A new step is this fraction of what the error suggests, so that few are rejected.
_SAFETY = 0.8
# One estimate is trusted to change the step within these factors.
_MOST_GROWTH = 10.0
_MOST_SHRINKING = 1e-6
# A step whose equations were not solved has no estimate, and shrinks by this factor.
_AFTER_FAILURE = 0.25
# After a singularity steps grow like its age to this power, which is 1 less a margin.
_AGEING = 0.7
# No step is longer than this fraction of the run, so that Python callables are sampled throughout.
_LONGEST = 0.125
# The first step is the tolerance to this power, times the time to the first reading.
_FIRST_POWER = 0.6
# Every step has an order of at least 3, so one below this marks a singularity.
_SINGULAR_ORDER = 2.0
# So does an error this many times what is allowed, which the last step gave no hint of.
_ABRUPT = 1e3
# The error is taken for that of a jump if not even the shortest step would cut it by this factor.
_WORTHWHILE = 10.0
# A lower order, or a negative one, shrinks a step as this one does.
_LEAST_ORDER = 0.02
# A step passes over a jump once it is this fraction of the tolerance, times the next reading.
_BRIEF = 0.3
# A step has vanished below this fraction of the time, where floats no longer tell its stages apart.
_SHORTEST = 1e-15
# At a breakpoint, they must also be told from that.
_SHORTEST_AT_BREAKPOINT = 1e-12
# The few steps within this fraction of the time after one cannot resolve its jump either.
_NEAR_BREAKPOINT = 1e-9
# Near t = 0 the limit is this to the power 2/α, below which the weights overflow.
_TINY = 1e-140
# An order that varies in space is interpolated, and holds down to this over its highest frequency.
_BEYOND_FREQUENCIES = 1e-7


class StepLength:
    """For a step from `t`, before the next `reading` in a run up to `end`. Not collective."""

    def __init__(
        self,
        formula: CollocationScheme,
        t: float,
        interval: SmoothInterval,
        reading: float,
        end: float,
        tolerance: float,
    ) -> None:
        system = formula.system
        self._t = t
        self._left = interval.end - t
        self._smooth_order = formula.radau.degree + 1.0
        self._at_breakpoint = t - interval.start <= _NEAR_BREAKPOINT * t

        if system.frequencies is None:
            tiny = _TINY ** (2 / max(system.highest, 1)) * max(end, 1)
        else:
            tiny = _BEYOND_FREQUENCIES / system.frequencies.high
        resolution = _SHORTEST_AT_BREAKPOINT if self._at_breakpoint else _SHORTEST
        self._shortest = max(resolution * t, tiny)
        self._longest = max(_LONGEST * end, self._shortest)
        self._brief = max(_BRIEF * tolerance * reading, _SHORTEST_AT_BREAKPOINT * t, tiny)
        self.first = reading * tolerance**_FIRST_POWER
        """A length for the step from t = 0."""
        self.singular = t == 0
        """Whether the solution is known not to be smooth here."""
        self._rejected: tuple[float, float] | None = None
        """The length and the excess of the last attempt."""

    def fitted(self, length: float) -> float:
        """A length near this one that leaves no sliver of the interval."""
        length = min(max(length, self._shortest), self._longest)
        if self._left < 2 * length:
            whole = self._left <= length / _SAFETY**0.5 or length == self._shortest
            length = self._left if whole else self._left / 2
        return float((self._t + length) - self._t)

    def forget_error(self) -> None:
        """Do not compare the next attempt with the last, since errors now count differently."""
        self._rejected = self._rejected and (self._rejected[0], np.inf)

    def has_vanished(self, length: float) -> bool:
        """Whether no attempt can be much shorter."""
        return length <= 2 * self._shortest

    def accepts(self, length: float, excess: float) -> bool:
        """Whether to take an attempt whose error is `excess` times what is allowed."""
        if excess <= 1:
            return True
        if self._at_breakpoint and self.has_vanished(length):
            return excess < np.inf
        order = self._order(length, excess)
        if order is None or length > 2 * self._brief or self.has_vanished(length):
            return False
        return bool(order * np.log(length / self._shortest) < np.log(_WORTHWHILE))

    def _order(self, length: float, excess: float) -> float | None:
        """The order in h that this attempt and the last show, if both have an error."""
        if self._rejected is None or not 0 < self._rejected[1] * excess < np.inf:
            return None
        longer, larger = self._rejected
        return float(np.log(larger / excess) / np.log(longer / length))

    def after_rejection(self, length: float, excess: float) -> float:
        """The length of the next attempt."""
        order = self._order(length, excess)
        self.singular |= _ABRUPT < excess < np.inf or (order or np.inf) < _SINGULAR_ORDER
        if np.isinf(excess):
            factor = _AFTER_FAILURE if self._rejected is None else _AFTER_FAILURE**2
        else:
            expected = _SINGULAR_ORDER if self._at_breakpoint else self._smooth_order
            used = np.clip(expected if order is None else order, _LEAST_ORDER, self._smooth_order)
            factor = max((_SAFETY**self._smooth_order / excess) ** (1 / used), _MOST_SHRINKING)
            if order is None or length > self._brief / 2:
                # A jump shows in two attempts near that length. Shorter ones would add rounding.
                factor = max(factor, min(self._brief / length, _AFTER_FAILURE))
        self._rejected = length, excess
        return self.fitted(factor * length)

    def proposal(self, length: float, excess: float, singularity: float, steadily: bool) -> float:
        """The length of the step after an accepted one.

        After a singularity the solution looks alike on all scales, so steps grow with its age. They
        grow anew after a brief pulse too, whose memory fades too fast for one long step to see.
        Between kinks they grow `steadily`, since the error of one step says little of the next.
        """
        age = self._t - singularity
        ageing = (age + 1.5 * length) / (age + 0.5 * length)
        by_error = _SAFETY * np.clip(excess, 1e-30, 1) ** (-1 / self._smooth_order)
        growth = min(by_error * ageing**_AGEING, 1 / _SAFETY if steadily else _MOST_GROWTH)
        may_grow = self._rejected is None or self.singular
        return float(length * (growth if may_grow else min(growth, 1)))

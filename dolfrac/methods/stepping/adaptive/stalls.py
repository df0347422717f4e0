"""Telling when and why `Adaptive` makes no headway."""

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.adaptive.history import CollocationHistory
from dolfrac.methods.stepping.norms import FieldNorms

# Crossing a switch costs a few failed attempts. This many mean that the solution stays on it,
_MOST_FAILURES = 30
# unless it has changed by this many tolerances meanwhile,
_HEADWAY_IN_TOLERANCES = 300.0
# or it or the time has moved on by this fraction.
_HEADWAY = 0.01
# A change within this fraction of the time is no headway, but what rounding makes of such steps.
_INSTANT = 1e-12
# The pace of a solve is taken over this many steps.
_PACE_STEPS = 5000
# A solve stops if at its pace it would need more steps than this, which take days.
_MOST_STEPS = 1e8
# A vanishing step in which a field grows by this fraction belongs to a blow-up.
_BLOW_UP_GROWTH = 1e-4
# The squares of a field overflow from about this norm on.
_HUGE = 1e150


class StallDetector:
    """Watches the steps of a run up to `end`. All calls are collective."""

    def __init__(self, norms: FieldNorms, end: float, tolerance: float) -> None:
        self._norms = norms
        self._end = end
        self._headway = min(_HEADWAY_IN_TOLERANCES * tolerance, _HEADWAY)
        self._failures = 0
        self._first_failure = 0.0, np.empty(0)
        """The time and the state at the first of the counted failures."""
        self._pace_start = 0.0

    def count_failure(self, t: float, state: Array, cause: ConvergenceError | None) -> None:
        """Note an attempt that found no solution, or whose error does not fall with its length."""
        if not self._failures or self._has_moved_on(t, state):
            self._failures = 0
            self._first_failure = t, state
        self._failures += 1
        if self._failures > _MOST_FAILURES:
            self._failures = 0
            raise ConvergenceError(
                f"Adaptive makes no headway at t = {t:.15g}, where {cause or 'u keeps jumping'} in "
                "one step after another. That happens where the solution stays on a switch in u, "
                "as under a thermostat; smooth the switch, for example with tanh"
            ) from cause

    def _has_moved_on(self, t: float, state: Array) -> bool:
        then, old_state = self._first_failure
        change, size = self._norms(np.array([state - old_state, state]))
        moved = (change > self._headway * (size + self._norms.floor)).all()
        return (bool(moved) and t - then > _INSTANT * t) or t - then > _HEADWAY * self._end

    def check_pace(self, step: int, t: float) -> None:
        """Refuse to go on with a solve that would never end."""
        if step % _PACE_STEPS:
            return
        mean_length = (t - self._pace_start) / _PACE_STEPS
        self._pace_start = t
        if step and self._end - t > _MOST_STEPS * mean_length:
            raise ConvergenceError(
                f"Adaptive has reached t = {t:.3g} in {step} steps, and at that pace would need "
                f"more than {_MOST_STEPS:.0e} up to t = {self._end:g}; ask for an earlier time, or "
                "use a Stepper, which has no such limit"
            )


def reason_for_vanishing(
    norms: FieldNorms, history: CollocationHistory | None, failure: ConvergenceError | None
) -> str:
    """Why no step is short enough. `history` is None just after a jump. Collective."""
    if history is not None:
        before, now = norms(np.array([history.value - history.increments[-1], history.value]))
        if (now > (1 + _BLOW_UP_GROWTH) * before).any() or now.max() > _HUGE:
            return "the solution blows up"
    if failure is not None:
        return (
            f"{failure}. The equation may have no solution beyond that time, or a field without a "
            "derivative may need a better first guess in initial"
        )
    return "the solution or the data are too singular there for double precision"

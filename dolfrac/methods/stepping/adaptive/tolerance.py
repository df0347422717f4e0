"""What the user's tolerance means for each step, and for a run that is repeated."""

from typing import NamedTuple

import numpy as np

# Measured on random equations, the lowest degree is cheapest for up to about five digits, and the
# highest from seven on.
_LOWEST_DEGREE = 3
_HIGHEST_DEGREE = 6
_DIGITS_OF_LOWEST = 4.4
_DEGREES_PER_DIGIT = 1.2
# A step of a solve may have this fraction of rtol as its error. The estimate of a step is that
# within it, and far less is left at its end.
FIRST_FRACTION = 2.5
# A Stepper cannot be repeated, so it starts stricter.
STEPPER_FRACTION = 0.25
# Errors can add up. So the tolerance halves after this many steps, and goes on falling like 1/n.
_HALVING_STEPS = 50
# A repeated run aims at this fraction of rtol.
_AIM = 0.25
# An error that is this large may have saturated, and says little of how much is to be gained.
_SATURATED = 0.1
# A repetition tightens by no more than this factor.
_MOST_TIGHTENING = 1e-5
# Below this, steps would only chase rounding.
_LEAST_TOLERANCE = 1e-14
# Tightening has helped if it has cut the error to this fraction.
_HELPED = 0.7
# If not, the steps may have been short for other reasons. The next run tightens by this on top.
_LAST_RESORT = 0.01


class Tolerance(NamedTuple):
    """The tolerances of `Adaptive`, and how strict one run is about them."""

    rtol: float
    atol: float
    fraction: float
    """The local error of the first steps, over rtol."""
    earlier_error: float = np.inf
    """The relative error of the run that this one repeats."""
    stagnated: bool = False
    """Whether some repetition has not helped."""

    @property
    def repeats(self) -> bool:
        """Whether an earlier run has missed rtol."""
        return self.earlier_error < np.inf

    def degree(self, waves: bool) -> int:
        """The degree of the polynomials that takes the fewest solves."""
        digits = -np.log10(self.rtol)
        raised = _LOWEST_DEGREE + _DEGREES_PER_DIGIT * (digits - _DIGITS_OF_LOWEST)
        return int(np.clip(raised, _LOWEST_DEGREE + waves, _HIGHEST_DEGREE))

    def of_step(self, number: int) -> float:
        """The relative local error that a step may have."""
        return self.fraction * self.rtol / (1 + number / _HALVING_STEPS)

    def tightened(self, error: float) -> "Tolerance | None":
        """The tolerance for a run after one with this error, unless that would be no better."""
        least_fraction = _LEAST_TOLERANCE / self.rtol
        stagnates = _HELPED * self.earlier_error < error < _SATURATED
        if error <= self.rtol or (stagnates and self.stagnated) or self.fraction <= least_fraction:
            return None
        factor = _AIM * self.rtol / error * (_LAST_RESORT if stagnates else 1)
        return self._replace(
            fraction=max(max(factor, _MOST_TIGHTENING) * self.fraction, least_fraction),
            earlier_error=error,
            stagnated=self.stagnated or stagnates,
        )

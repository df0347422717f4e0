"""The adaptive method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from dolfrac import checks
from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import LEAST_RTOL, Array
from dolfrac.errors import warn
from dolfrac.methods.base import SteppingMethod
from dolfrac.methods.stepping.adaptive.run import AdaptiveRun
from dolfrac.methods.stepping.adaptive.tolerance import FIRST_FRACTION, STEPPER_FRACTION, Tolerance
from dolfrac.scalar.kernels import FrequencyRange, PowerSum
from dolfrac.scalar.schemes.scheme import require_end

# The steps that matter are no shorter than this fraction of the first time.
_FINEST = 1e-9
# A run that checks another has tolerances this many times smaller, so its own error is negligible.
_TIGHTER = 100.0


@dataclass(frozen=True)
class Adaptive(SteppingMethod):
    """Steps of its own choice, to a tolerance. It takes every equation.

    The solution is a continuous piecewise polynomial of degree 3 to 6, collocated at Radau points.
    Steps land on the jumps and kinks of the data. Memory grows like the logarithm of the time over
    the step. A second solution of the next higher degree measures the error.

    Args:
        rtol: The relative L2 error of each field at the requested times, against the exact
            solution of the spatially discrete problem. The error is measured, and `solve` repeats
            a run that misses it. Where that does not help, or in a `Stepper`, there is a warning.
        atol: An absolute L2 error that is allowed on top.
    """

    rtol: float = 1e-6
    atol: float = 0
    error_at_start: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        checks.tolerance("rtol", self.rtol)
        if checks.real_number("atol", self.atol) < 0:
            raise ValueError(f"atol must not be negative, got {self.atol}")

    def _order(self, derivative: PowerSum) -> float:
        return float("inf")

    def frequencies_up_to(self, end: float | None) -> FrequencyRange:
        """The |z| on which a run depends."""
        return FrequencyRange(1 / require_end(end), 1 / (_FINEST * require_end(end)))

    def frequencies(self, times: Array) -> FrequencyRange:
        """The |z| on which a solve at these sorted times depends."""
        positive = times[times > 0].tolist() or [1.0]
        return FrequencyRange(1 / positive[-1], 1 / (_FINEST * positive[0]))

    def for_comparison(self) -> "Adaptive":
        """`Adaptive` with tighter tolerances, whose result shows the error of this one."""
        return Adaptive(max(self.rtol / _TIGHTER, LEAST_RTOL), self.atol / _TIGHTER)

    def error_from(self, distance: Callable[[float], float]) -> float:
        """The relative `distance(floor)` to a tighter run. It warns if that exceeds `rtol`."""
        error = distance(self.atol / self.rtol)
        if error > self.rtol:
            warn(
                f"a tighter run shows that rtol={self.rtol:g} was missed, as when the dynamics "
                "amplify errors; see error_estimate, and lower rtol"
            )
        return error

    def start(
        self, system: System, end: float | None, options: Options, times: Array | None = None
    ) -> AdaptiveRun:
        """A run up to `end`."""
        if unused := [name for name in options if name.startswith("snes_")]:
            warn(f"Adaptive has an iteration of its own, and does not use the options {unused}")
        fraction = STEPPER_FRACTION if times is None else FIRST_FRACTION
        tolerance = Tolerance(float(self.rtol), float(self.atol), fraction)
        return AdaptiveRun(system, require_end(end), times, tolerance, options)

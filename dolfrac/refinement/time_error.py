"""The method in time for a tolerance on the true error, and the error that it leaves."""

from typing import Any

from dolfrac.algebra.options import Options
from dolfrac.checks import LEAST_RTOL, Array
from dolfrac.integration import Integrated, integrate, respond
from dolfrac.methods.base import Method
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.methods.stepping.adaptive.method import Adaptive
from dolfrac.model.discretisation import Discretisation
from dolfrac.refinement.comparison import compare, times_with_values
from dolfrac.refinement.singularities import require_finite_readings, require_off_deltas

# The tolerances in time start at these fractions of rtol. A digit costs Adaptive more.
_KRYLOV_FRACTION = 0.01
_ADAPTIVE_FRACTION = 0.1
# A reference is this much tighter.
_REFERENCE_FRACTION = 0.1
# An error in time above this fraction of rtol is cut, to a quarter of that.
_MOST_FRACTION = 0.2


class TimeSolver:
    """Solves on any space, with the user's `method` or `steps` if any. Calls are collective."""

    def __init__(
        self,
        original: Discretisation,
        times: Array,
        rtol: float,
        method: Method | None,
        steps: int | None,
        options: Options,
    ) -> None:
        self.times = times
        self.options = options
        self.is_users = method is not None or steps is not None
        self._method = method
        self._steps = steps
        self._rtol = rtol
        self._kind: Any = Adaptive if original.reason_for_stepping else Krylov
        self._tolerance = rtol * (_KRYLOV_FRACTION if self._kind is Krylov else _ADAPTIVE_FRACTION)

    def _automatic(self, fraction: float) -> Method:
        # It is rounded, since the user sees it.
        return self._kind(max(float(f"{fraction * self._tolerance:.1e}"), LEAST_RTOL))

    def __call__(self, discretisation: Discretisation) -> Integrated:
        """The solution in time."""
        if self.is_users:
            return integrate(
                discretisation, self.times, self._method, self.options, steps=self._steps
            )
        return self._solve(discretisation, self._automatic(1.0))

    def _solve(self, discretisation: Discretisation, method: Any) -> Integrated:
        return integrate(discretisation, self.times, method, self.options)

    def checked_times(self, original: Discretisation, sensors: Any) -> Array:
        """The times at which errors count, if the sensors have finite readings."""
        likely = Adaptive() if original.reason_for_stepping else Krylov()
        require_finite_readings(original.assemble(likely.frequencies(self.times)), sensors)
        return times_with_values(original, self.times)

    def error(self, result: Integrated, times: Array, sensors: Any) -> float:
        """The relative error in time of a result.

        With sensors it takes a second solve, since a method's own estimate covers only the fields.
        """
        if sensors is None and result.error_estimate is not None:
            return result.error_estimate
        method = self._automatic(_REFERENCE_FRACTION)
        reference = self._solve(result.system.discretisation, method)
        return compare([result, reference], times, sensors, self._rtol).difference

    def tighten(self, error: float, rtol: float) -> bool:
        """Lower the tolerance if an error is too large for `rtol`, and that is possible."""
        allowed = _MOST_FRACTION * rtol
        if self.is_users or error <= allowed or self._tolerance <= LEAST_RTOL:
            return False
        self._tolerance *= allowed / (4 * error)
        return True


class FrequencySolver(TimeSolver):
    """Solves for a frequency response on any space. Its `times` are the frequencies."""

    def __init__(
        self, original: Discretisation, frequencies: Array, rtol: float, options: Options
    ) -> None:
        super().__init__(original, frequencies, rtol, None, None, options)

    def _solve(self, discretisation: Discretisation, method: Any) -> Integrated:
        return respond(discretisation, self.times, method, self.options)

    def checked_times(self, original: Discretisation, sensors: Any) -> Array:
        """All frequencies, if the sensors have finite readings."""
        require_off_deltas(original, [original.definition.source], sensors)
        return self.times

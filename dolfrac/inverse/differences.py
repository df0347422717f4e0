"""Finite differences whose steps suit parameters of unknown size."""

from collections.abc import Callable

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError

# A difference step suits if its effect is within this factor of the ideal one.
_STEP_TOLERANCE = 100.0
# If not, it changes by this factor, which cannot jump over that range.
_STEP_FACTOR = 30.0
# This many changes span the units that a parameter may have.
_MOST_CHANGES = 12
# A step stays below this fraction of its parameter's size, if that is known.
_LONGEST = 0.1
# A start tells that size if such a step has at least this effect on the readings.
_NOTICEABLE = 1e-6
# Points as multiples of the step, with their weights. The first valid rule is used.
_RULES = {
    1: [{1: 1.0, 0: -1.0}, {-1: -1.0, 0: 1.0}],
    2: [{1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5, 0: -1.5}, {-1: -2.0, -2: 0.5, 0: 1.5}],
}


class FiniteDifferences:
    """Jacobians by finite differences of a function that is off by `noise` times `size`.

    The function returns None where it is invalid. The size of a parameter is that of its `start`,
    unless that is too small to have an effect.
    """

    def __init__(
        self,
        function: Callable[[Array], Array | None],
        bounds: Array,
        start: Array,
        noise: float,
        size: float,
    ) -> None:
        self._function = function
        self._bounds = bounds
        self._noise = noise
        self._size = size
        self._known = np.zeros(len(start), dtype=bool)
        widths = np.minimum(bounds[1] - bounds[0], 1.0)
        self.typical = np.where(start != 0, np.abs(start), widths)
        """Each parameter's size: its start, or else a change that has an effect of `size`."""

    def __call__(self, x: Array, value: Array, order: int, exact: dict[int, Array]) -> Array:
        """The Jacobian at x, with the `exact` columns given. A column lost in noise is zero."""
        columns = [
            exact[i]
            if i in exact and self._stands_out(x, i, exact[i])
            else self._column(x, value, i, order)
            for i in range(len(x))
        ]
        return np.column_stack(columns)

    def _stands_out(self, x: Array, i: int, column: Array) -> bool:
        """Whether an exact column is clear of the noise. It then tells its parameter's size."""
        slope = float(np.linalg.norm(column)) / self._size
        if not slope * _LONGEST * max(abs(x[i]), self.typical[i]) > max(_NOTICEABLE, self._noise):
            return False
        if not x[i] and not self._known[i]:
            self.typical[i] = min(1 / slope, self._bounds[1, i] - self._bounds[0, i])
        self._known[i] = True
        return True

    def accuracy(self, order: int) -> float:
        """The relative error of a column that has an ordinary size."""
        return self._noise ** (order / (order + 1))

    def _column(self, x: Array, value: Array, i: int, order: int) -> Array:
        fraction = self._noise ** (1 / (order + 1))
        size = max(abs(x[i]), self.typical[i])
        # A parameter can come to rest at a bound of zero, give or take a trace.
        step = fraction * (abs(x[i]) if abs(x[i]) > fraction * size else size)
        if x[i] or self._known[i]:
            change, step, effect = self._suited(x, value, i, order, (step, _LONGEST * size))
            self._known[i] |= effect * _LONGEST * size / step > max(_NOTICEABLE, self._noise)
        if not self._known[i]:
            change, step, effect = self._suited(x, value, i, order, (step, np.inf))
            widest = self._bounds[1, i] - self._bounds[0, i]
            # An effect that levels off, as that of 1/x does, tells nothing of the size.
            is_suited = effect >= max(fraction / _STEP_TOLERANCE, self._noise)
            self.typical[i] = min(step / effect, widest) if is_suited else size
            self._known[i] = True
        return change / step * (effect > self._noise)

    def _suited(
        self, x: Array, value: Array, i: int, order: int, steps: tuple[float, float]
    ) -> tuple[Array, float, float]:
        """Search for a suitable step, from the first and the longest in `steps`.

        Return the change of the function, the step, and the norm of the change over `size`.
        """
        fraction = self._noise ** (1 / (order + 1))
        step, longest = steps
        direction = 0
        found = None
        for _ in range(_MOST_CHANGES):
            change = self._change(x, value, i, step, order)
            effect = np.inf if change is None else float(np.linalg.norm(change)) / self._size
            found = found if change is None else (change, step, effect)
            if effect > _STEP_TOLERANCE * fraction and direction <= 0:
                step = step / _STEP_FACTOR
                direction = -1
            elif effect < fraction / _STEP_TOLERANCE and direction >= 0 and step < longest:
                step = min(step * _STEP_FACTOR, longest)
                direction = 1
            else:
                break
        if found is None:
            raise ConvergenceError(
                f"the problem cannot be solved on either side of {x.tolist()}; give bounds"
            )
        return found

    def _change(self, x: Array, value: Array, i: int, step: float, order: int) -> Array | None:
        """The derivative by parameter i times the step, or None if no difference rule is valid."""
        values: dict[int, Array | None] = {0: value}
        lower, upper = self._bounds[:, i]
        for rule in _RULES[order]:
            if not all(lower <= x[i] + k * step <= upper for k in rule):
                continue
            for k in sorted(rule.keys() - values.keys()):
                values[k] = self._function(x + k * step * np.eye(len(x))[i])
            terms = [weight * part for k, weight in rule.items() if (part := values[k]) is not None]
            if len(terms) == len(rule):
                return np.sum(terms, axis=0)
        return None

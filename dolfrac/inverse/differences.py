"""Jacobians by differences, for a function whose values have a known noise. Not collective."""

from collections.abc import Callable

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError

# A step suits if its effect is within this factor of the ideal one. If not, it changes by the
# second number, at most the third number of times.
_SLACK, _FACTOR, _MOST_CHANGES = 100.0, 30.0, 12
# A step stays below this share of its parameter's size, if that is known.
_LONGEST = 0.1
# Points as multiples of the step, with their weights. The first valid rule is used.
_RULES = {
    1: [{1: 1.0, 0: -1.0}, {-1: -1.0, 0: 1.0}],
    2: [{1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5, 0: -1.5}, {-1: -2.0, -2: 0.5, 0: 1.5}],
}


class Differences:
    """For a function that is None where it is invalid, and is off by `noise` times `size`.

    `typical` has the size of each parameter, or 0 where nothing tells it.
    """

    def __init__(
        self,
        function: Callable[[Array], Array | None],
        bounds: Array,
        typical: Array,
        noise: float,
        size: float,
    ) -> None:
        self._function, self._bounds, self._noise, self._size = function, bounds, noise, size
        self._known = typical > 0
        self.typical = np.where(self._known, typical, 1.0)
        """Unknown sizes become those at which a parameter has an effect of `size`."""

    def __call__(self, x: Array, value: Array, order: int) -> Array:
        """The Jacobian at x. A column that is lost in the noise is zero."""
        return np.column_stack([self._column(x, value, i, order) for i in range(len(x))])

    def accuracy(self, order: int) -> float:
        """The relative error of a column that has an ordinary size."""
        return self._noise ** (order / (order + 1))

    def _column(self, x: Array, value: Array, i: int, order: int) -> Array:
        share = self._noise ** (1 / (order + 1))
        step, direction = share * (abs(x[i]) or self.typical[i]), 0
        longest = _LONGEST * max(abs(x[i]), self.typical[i]) if self._known[i] else np.inf
        found = None
        for _ in range(_MOST_CHANGES):
            change = self._change(x, value, i, step, order)
            effect = np.inf if change is None else np.linalg.norm(change) / self._size
            found = found if change is None else (change, step, effect)
            if effect > _SLACK * share and direction <= 0:
                step, direction = step / _FACTOR, -1
            elif effect < share / _SLACK and direction >= 0 and step < longest:
                step, direction = min(step * _FACTOR, longest), 1
            else:
                break
        if found is None:
            raise ConvergenceError(
                f"the problem cannot be solved on either side of {x.tolist()}; give bounds"
            )
        change, step, effect = found
        if not self._known[i] and effect > self._noise:
            self.typical[i], self._known[i] = step / effect, True
        return change / step * (effect > self._noise)

    def _change(self, x: Array, value: Array, i: int, step: float, order: int) -> Array | None:
        """The derivative times the step."""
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

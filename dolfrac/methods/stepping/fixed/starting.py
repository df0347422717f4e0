"""What the initial value and the initial velocity add to a discrete derivative.

The history gives D(u - u₀). A Riemann-Liouville derivative is that plus D(1) u₀, and a Caputo
derivative above order 1 is that less D(t) u₁.
"""

from collections.abc import Callable

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepping.fixed.history import History
from dolfrac.scalar.schemes.scheme import Scheme


class Monomials:
    """The scheme applied to 1 and to t, which start abruptly and are corrected as all data are.

    `new_history` makes an empty history of two numbers. Nothing here is collective.
    """

    def __init__(self, scheme: Scheme, new_history: Callable[[], History]) -> None:
        self._scheme, self._new_history, self._history = scheme, new_history, new_history()

    def derivatives(self, n: int) -> Array:
        """Dₙ(1) and Dₙ(t), with a row for each kernel."""
        if self._history.step >= n:
            self._history = self._new_history()
        # After a checkpoint was loaded, this takes all earlier steps again.
        while (step := self._history.step) < n - 1:
            self._history.push(self._values(step + 1), self._values(step))
        leading, memory = self._history.next_step()
        return np.outer(leading, self._values(n) - self._values(n - 1)) + memory

    def _values(self, n: int) -> Array:
        time, corrections = self._scheme.grid.time, self._scheme.corrections
        values = np.array([n > 0, time(n)], dtype=float)
        if 0 < n <= len(corrections):
            values += sum(c * np.array([1.0, time(i)]) for i, c in enumerate(corrections[n - 1]))
        return values

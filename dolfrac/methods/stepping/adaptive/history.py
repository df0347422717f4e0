"""The history of a piecewise polynomial on steps of any lengths. Nothing here is collective."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from dolfrac.checks import Array
from dolfrac.scalar.schemes.collocation import CollocationDerivatives, Radau
from dolfrac.scalar.schemes.exponentials import CUTOFF, rebasing

# The ends of the range of the exponentials are powers of this, so that most steps share theirs.
_RANGE_STEP = 8.0
# A rate is above another from this factor on, which leaves room for rounding.
_ABOVE = 1.01
# The mean over a step needs the kernel down to this fraction of the first stage.
_NEAR_START = 1e-9


class CollocationHistory(NamedTuple):
    """One variable up to the time t.

    The row of the rate s is ∫₀ᵗ e^{-s(t-τ)} (u(τ) - u(0)) dτ. Unlike an integral of u', it keeps
    no rounding from a brief, huge value. Rates that forget everything before the last step have no
    row, since that step alone gives it.
    """

    value: Array
    rates: Array
    rows: Array
    """A row for each rate, then the increments of the last step, and then u(t) - u(0)."""
    length: float
    """The length of the last step."""
    horizon: float
    """The longest age that the rates serve."""

    @classmethod
    def at_start(cls, value: Array, radau: Radau) -> "CollocationHistory":
        """The history at t = 0."""
        return cls(value, np.empty(0), np.zeros((radau.degree + 1, len(value))), 0.0, 0.0)

    @property
    def increments(self) -> Array:
        """The increments of the last step."""
        return self.rows[len(self.rates) : -1]

    def last_step(self) -> "CollocationHistory":
        """A copy that holds the polynomial of the last step, and nothing of the earlier ones."""
        return self._replace(rates=np.empty(0), rows=self.rows[len(self.rates) :].copy())

    def with_increments(self, increments: Array) -> "CollocationHistory":
        """A copy of the history, with its last step written for other stages."""
        return self._replace(
            rows=np.vstack([self.rows[: len(self.rates)], increments, self.rows[-1]])
        )

    def at(self, radau: Radau, x: Array) -> Array:
        """A row for each place in the last step, which runs from 0 to 1."""
        weights = radau.values(x)
        weights[:, -1] -= 1
        return self.value + weights @ self.increments


class HistoryUpdate:
    """What a history does during one more step, from `t` on, and what becomes of it."""

    def __init__(
        self,
        history: CollocationHistory,
        derivatives: CollocationDerivatives,
        radau: Radau,
        t: float,
        length: float,
        times: Array,
    ) -> None:
        """`times` are those at which the points of the step read the equation."""
        self._history = history
        self._radau = radau
        self._length = length
        self._horizon = max(history.horizon, _rounded(t + length, np.ceil))
        nearest = radau.stages[0] * (_NEAR_START if derivatives.conservative else 1)
        shortest = _rounded(nearest * length, np.floor)
        self._rates, amplitudes = derivatives.exponentials(shortest, self._horizon, times)
        rates = self._rates[:, None]
        new_rates = self._rates > history.rates.max(initial=0.0) * _ABOVE
        # These two act on the rows. They give the integrals of e^{-s(t-τ)} times u - u(0) and u'.
        of_value = np.zeros((len(rates), len(history.rows)))
        of_value[:, : len(history.rates)] = rebasing(history.rates, self._rates)
        whole = np.zeros(len(history.rows))
        whole[-1] = 1
        of_slope = whole - rates * of_value
        if new_rates.any():
            of_slope[new_rates] = 0
            of_slope[new_rates, len(history.rates) : -1] = radau.uptake(
                self._rates[new_rates] * history.length
            )
            of_value[new_rates] = (whole - of_slope[new_rates]) / rates[new_rates]
        self._of_value = of_value
        decayed = np.exp(-np.outer(length * radau.points, self._rates))
        if derivatives.conservative:
            decayed = radau.with_mean(decayed, exprel(-length * self._rates))
        self.known = amplitudes * decayed @ of_slope @ history.rows
        """The derivatives of the history, by kernel and point."""

    def completed(self, increments: Array, start: Array) -> CollocationHistory:
        """The history after the step, for the variable with this value at t = 0."""
        history = self._history
        length = self._length
        kept = self._rates * self._length < CUTOFF
        decays = self._rates[kept] * length
        value = history.value + increments[-1]
        weights = np.exp(-decays[:, None]) * self._of_value[kept]
        weights[:, -1] += length * exprel(-decays)
        rows = weights @ history.rows + length * self._radau.mean(decays) @ increments
        return CollocationHistory(
            value=value,
            rates=self._rates[kept],
            rows=np.vstack([rows, increments, value - start]),
            length=length,
            horizon=self._horizon,
        )


def _rounded(time: float, direction: np.ufunc) -> float:
    return float(_RANGE_STEP ** direction(np.log(time) / np.log(_RANGE_STEP)))

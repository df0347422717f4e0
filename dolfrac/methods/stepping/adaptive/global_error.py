"""The global error, measured against a companion solution of the next higher degree.

The companion takes the same steps with the same factors, and has a history of its own. So it sees
whatever a user's loop changes, and its distance from the solution grows or fades as errors do.
Since it starts each iteration from the solution's increments, a few sweeps are enough.
"""

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepping.adaptive.equations import CollocationScheme
from dolfrac.methods.stepping.adaptive.history import CollocationHistory
from dolfrac.methods.stepping.norms import FieldNorms

# The companion is taken to have at most half of the solution's error, which it hides.
_SAFETY = 2.0


class Companion:
    """The scheme of the companion to a solution of `formula`."""

    def __init__(self, formula: CollocationScheme, norms: FieldNorms) -> None:
        self._radau = formula.radau
        self._norms = norms
        self.formula = CollocationScheme(formula.system, formula.radau.degree + 1, probed=False)
        self._elevation = formula.radau.values(self.formula.radau.stages)

    def increments(self, increments: Array) -> Array:
        """The companion's increments for the polynomial that has these in the solution."""
        return self._elevation @ increments

    def copy_of(self, histories: list[CollocationHistory]) -> list[CollocationHistory]:
        """The histories of a companion that agrees with the solution so far."""
        return [past.with_increments(self.increments(past.increments)) for past in histories]

    def errors(self, solution: CollocationHistory, other: CollocationHistory, x: Array) -> Array:
        """The error of each field, with a row for each place x in the last step. Collective."""
        distances = solution.at(self._radau, x) - other.at(self.formula.radau, x)
        return _SAFETY * np.nan_to_num(self._norms(distances), nan=np.inf)

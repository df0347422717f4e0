"""What a stepping method keeps of its run."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.scalar.schemes.scheme import SAME_STEP


@dataclass
class Snapshots:
    """The `Trajectory` of a stepping method: `states[i]` belongs to `times[i]`."""

    times: Array
    states: list[Array]
    solves: int = 0
    factorisations: int = 0
    error_estimate: float | None = None
    storage_rates: list[Array] = dataclasses.field(default_factory=list)
    """Σ gₖ Pₖ(∂ₜ)Sₖ at the same times, if there are storages. At t = 0 it is extrapolated."""

    def observe(self, times: Array, probe: Any = None) -> Array:
        """A row for each time: the state, or `probe @ state`."""
        states = (self.states[i] for i in self.places(times))
        return np.array([state if probe is None else probe @ state for state in states])

    def places(self, times: Array) -> Array:
        """The index of each of some times."""
        after = np.searchsorted(self.times, times).clip(max=len(self.times) - 1)
        before = (after - 1).clip(min=0)
        nearest = np.where(times - self.times[before] <= self.times[after] - times, before, after)
        missing = np.flatnonzero(np.abs(self.times[nearest] - times) > SAME_STEP * times)
        if len(missing):
            raise ValueError(
                f"t = {times[missing[0]]:.15g} was not stored, and the nearest time that was is "
                f"{self.times[nearest[missing[0]]]:.15g}: a stepping method keeps only t = 0 and "
                "the times given to solve; add it to times"
            )
        return nearest

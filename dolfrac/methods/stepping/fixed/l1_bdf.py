"""`L1` and `BDF`, the methods on a given grid. Their weights are in `scalar/schemes/`."""

import dataclasses
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfrac import checks
from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.methods.base import SteppingMethod
from dolfrac.methods.stepping.fixed.history import CompressedHistory, FullHistory, History
from dolfrac.methods.stepping.fixed.run import FixedStepRun
from dolfrac.scalar.kernels import ChangingPower, FrequencyRange, Powers, PowerSum
from dolfrac.scalar.schemes.bdf import BDFScheme
from dolfrac.scalar.schemes.l1 import L1Scheme
from dolfrac.scalar.schemes.scheme import SAME_STEP, Grid, Scheme

# No formula turns an oscillation into a difference quotient above this over its step.
_LARGEST_DIFFERENCE = 11.0


class FixedStepMethod(SteppingMethod):
    """A dataclass with a number of `steps`."""

    @abstractmethod
    def scheme(self, system: System, end: float | None) -> Scheme:
        """The formula on its grid up to `end`."""

    @abstractmethod
    def grid_up_to(self, end: float | None) -> Grid:
        """The times of the steps."""

    def new_history(self, scheme: Scheme, comm: MPI.Intracomm, size: int) -> History:
        """Where the formula keeps its history."""
        return CompressedHistory(scheme, comm, size)

    def start(
        self, system: System, end: float | None, options: Options, times: Array | None = None
    ) -> FixedStepRun:
        """A run up to `end`."""
        scheme = self.scheme(system, end)
        run = FixedStepRun(system, scheme, self.new_history, options)
        if times is not None and times[0] < scheme.grid.time(1) * (1 - SAME_STEP):
            warn(
                f"t = {times[0]:g} lies inside the first step, which ends at "
                f"{scheme.grid.time(1):g}, and is not resolved; take more steps, or grade the grid"
            )
        return run

    def frequencies_up_to(self, end: float | None) -> FrequencyRange:
        """The |z| on which a run depends."""
        grid = self.grid_up_to(end)
        return FrequencyRange(1 / grid.end, _LARGEST_DIFFERENCE / grid.shortest_step(0))

    def continued(self, end: float, later: float) -> SteppingMethod:
        """The method that reaches a `later` end with more steps of the same length."""
        grid = self.grid_up_to(end)
        if not grid.uniform:
            raise ValueError("only a uniform grid can be continued; use Adaptive, or no grading")
        steps = round(grid.steps * later / end)
        if not grid.is_start_of(Grid(steps, later)):
            raise ValueError(
                f"end must be a whole number of steps of {end / grid.steps:g}, got {later:g}"
            )
        method: Any = self
        return dataclasses.replace(method, steps=steps)


def halved(steps: int) -> int:
    """The number of steps for an error estimate."""
    if steps < 2:
        raise ValueError("estimate_error needs at least 2 steps")
    return steps // 2


_REFUSAL = "L1 takes no order above 1 and no Symbol; use Adaptive, Krylov or BDF(2, steps)"


@dataclass(frozen=True)
class L1(FixedStepMethod):
    """The L1 scheme, which replaces u by its piecewise linear interpolant in time.

    On the grid tₙ = T (n / steps)^grading its order is min(grading, 2 - α), for rough data too.
    For α = 1 it is backward Euler. It never reads the source at t = 0. It takes Caputo and
    Riemann-Liouville orders up to 1, also those that change in time, and α is the highest of them.

    Args:
        steps: The number of steps to T = `max(times)`. Leave it out if `grid` is given.
        grading: At least 1. The value (2 - α)/α gives order 2 - α at all times.
        history: `"compressed"` keeps a sum of exponentials of size O(log steps), which gives each
            weight to a relative 1e-12. `"full"` keeps every step.
        grid: Your own times, increasing from 0, in place of `steps` and `grading`.
    """

    steps: int | None = None
    grading: float = 1
    history: str = "compressed"
    _: KW_ONLY
    grid: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        checks.choice("history", self.history, ("compressed", "full"))
        if checks.real_number("grading", self.grading) < 1:
            raise ValueError(f"grading must be at least 1, got {self.grading}")
        steps = self.steps
        if self.grid is not None:
            grid = checks.time_array("grid", self.grid)
            if len(grid) < 2 or grid[0] != 0:
                raise ValueError(f"grid must start at 0 and have a step, got {grid[:3]}")
            if (np.diff(grid) <= 0).any():
                n = int(np.argmax(np.diff(grid) <= 0))
                raise ValueError(f"grid must increase, but {grid[n + 1]} follows {grid[n]}")
            if steps not in (None, len(grid) - 1) or self.grading != 1:
                raise ValueError("give either grid, or steps and grading")
            object.__setattr__(self, "grid", tuple(grid.tolist()))
            steps = len(grid) - 1
        object.__setattr__(self, "steps", checks.count("steps", steps))

    def _order(self, derivative: PowerSum) -> float:
        if derivative.highest > 1:
            raise ValueError(_REFUSAL)
        grading = self.grading
        if self.grid is not None and len(self.grid) > 2:
            # The grading of a power-law grid that has the same first step.
            grading = np.log(self.grid[-1] / self.grid[1]) / np.log(len(self.grid) - 1)
        return float(min(grading, 2 - derivative.highest))

    def for_comparison(self) -> "L1":
        """The method with half the steps, whose result shows the error of this one."""
        steps = halved(self.steps or 0)
        if self.grid is None:
            return L1(steps, self.grading, self.history)
        return L1(history=self.history, grid=(*self.grid[: 2 * steps : 2], self.grid[-1]))

    def grid_up_to(self, end: float | None) -> Grid:
        """The times of the steps."""
        assert self.steps is not None
        if self.grid is None:
            return Grid.up_to(end, self.steps, self.grading)
        if end is not None and end > self.grid[-1] * (1 + 1e-13):
            raise ValueError(f"the grid ends at {self.grid[-1]:g}, before the time {end:g}")
        return Grid(self.steps, self.grid[-1], table=np.array(self.grid))

    def scheme(self, system: System, end: float | None) -> Scheme:
        """The formula on its grid up to `end`."""
        if not l1_applies(system):
            raise ValueError(_REFUSAL)
        return L1Scheme(system.kernels, self.grid_up_to(end))

    def new_history(self, scheme: Scheme, comm: MPI.Intracomm, size: int) -> History:
        """Where the formula keeps its history."""
        if self.history == "full":
            return FullHistory(scheme, comm, size)
        return super().new_history(scheme, comm, size)


def l1_applies(system: System) -> bool:
    """Whether L1 has a formula for every derivative."""
    return all(isinstance(P, Powers) and P.highest <= 1 for P in system.kernels)


def bdf_applies(system: System) -> bool:
    """Whether BDF has a formula for every derivative."""
    return not any(isinstance(P, ChangingPower) for P in system.kernels)


# BDF3 and BDF4 are A(θ)-stable with θ = 86° and 73°. Their fractional powers are stable for every
# spectrum in the right half plane only while α (180° - θ) ≤ 90°, and for a positive spectrum up to
# twice that α.
_ALWAYS_STABLE_UP_TO = {3: 0.95, 4: 0.84}


@dataclass(frozen=True)
class BDF(FixedStepMethod):
    """Convolution quadrature on a uniform grid, corrected so that its order holds on rough data.

    The order needs a source and boundary values that are smooth on (0, T] and have a limit at 0.
    With coefficients that depend on time it can fall to 2 + α, and with a nonlinear operator to
    1 + 2α. Memory grows like log(steps).

    Args:
        order: 1, 2, 3 or 4.
        steps: The number of steps to T = `max(times)`.
    """

    order: int
    steps: int

    def __post_init__(self) -> None:
        if checks.count("order", self.order) > 4:
            raise ValueError(f"order must be 1, 2, 3 or 4, got {self.order}")
        checks.count("steps", self.steps)

    def _order(self, derivative: PowerSum) -> float:
        return float(self.order)

    def for_comparison(self) -> "BDF":
        """The method with half the steps, whose result shows the error of this one."""
        return BDF(self.order, halved(self.steps))

    def grid_up_to(self, end: float | None) -> Grid:
        """The times of the steps."""
        return Grid.up_to(end, int(self.steps))

    def scheme(self, system: System, end: float | None) -> Scheme:
        """The formula on its grid up to `end`."""
        if not bdf_applies(system):
            raise ValueError("BDF takes no order α(t); use Adaptive() or L1(steps, grading)")
        limit = _ALWAYS_STABLE_UP_TO.get(self.order, np.inf)
        if system.highest > 2 * limit:
            self._warn("waves", 2 * limit)
        elif system.highest > limit and system.linear and not system.symmetric:
            self._warn("strong advection", limit)
        return BDFScheme(system.kernels, self.grid_up_to(end), int(self.order))

    def _warn(self, cause: str, limit: float) -> None:
        warn(
            f"BDF of order {self.order} can be unstable for {cause} when alpha > {limit}; order 2 "
            "is always stable"
        )

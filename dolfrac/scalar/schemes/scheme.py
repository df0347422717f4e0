"""A time grid, and what every stepping formula on it provides.

Times come from integer step numbers, so they never drift.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.scalar.kernels import Kernel
from dolfrac.scalar.schemes.exponentials import amplitudes_at

SAME_STEP = 1e-12
"""Two computations of one time or step agree to this fraction of it."""


def require_end(end: float | None) -> float:
    """Return the user's `end`, and refuse one that is no positive time."""
    if end is None or end <= 0:
        raise ValueError(f"end must be a positive time, got {end}")
    return end


def lagrange_weights(nodes: Array, x: float) -> Array:
    """The weights with which values at `nodes` give their interpolating polynomial at x."""
    others = (np.delete(nodes, i) for i in range(len(nodes)))
    pairs = zip(nodes, others, strict=True)
    return np.array([np.prod((x - rest) / (node - rest)) for node, rest in pairs])


@dataclass(frozen=True)
class Grid:
    """tₙ = end · (n / steps)^grading for n = 0 … steps, or the entries of `table`."""

    steps: int
    end: float
    grading: float = 1.0
    table: Array | None = None

    def __post_init__(self) -> None:
        if self.shortest_step(0) < 1e-280:
            raise ValueError(
                f"the shortest step of the grid, {self.shortest_step(0):.3g}, is too small for "
                "floating point; lower the grading"
            )

    @classmethod
    def up_to(cls, end: float | None, steps: int, grading: float = 1.0) -> "Grid":
        """The grid for the user's `end`."""
        return cls(steps, require_end(end), float(grading))

    def is_start_of(self, other: "Grid") -> bool:
        """Whether another grid has the same uniform steps, and more of them."""
        same = math.isclose(self.shortest_step(0), other.shortest_step(0), rel_tol=SAME_STEP)
        return same and self.uniform and other.uniform and self.steps < other.steps

    @property
    def uniform(self) -> bool:
        """Whether all steps are equal by construction."""
        return self.table is None and self.grading == 1

    def time(self, n: Any) -> Any:
        """tₙ, for one n or an array of them."""
        if self.table is not None:
            return self.table[n]
        # NumPy's power and Python's can differ in the last bit, and tₙ must be one number.
        return self.end * (
            n / self.steps if self.grading == 1 else np.power(n / self.steps, self.grading)
        )

    def elapsed(self, n: Any, j: Any) -> Any:
        """tₙ - tⱼ. On a uniform grid, equal differences of step numbers give equal floats."""
        if self.uniform:
            return (n - j) * (self.end / self.steps)
        return self.time(n) - self.time(j)

    def shortest_step(self, n: int) -> float:
        """The shortest step after tₙ, for n < steps."""
        if self.table is None:
            return float(self.elapsed(n + 1, n))
        return float(np.diff(self.table[n:]).min())


@dataclass(frozen=True)
class Scheme(ABC):
    """Discrete derivatives Dₙu = Σ_{j=1}^n w[n, j] (uⱼ - uⱼ₋₁) on a grid, for each of `kernels`."""

    kernels: tuple[Kernel, ...]
    grid: Grid

    @abstractmethod
    def weights(self, n: Array, j: Array) -> Array:
        """w[n, j] for arrays that broadcast and have 1 ≤ j ≤ n. A first axis counts the kernels."""

    @abstractmethod
    def exponentials(self, shortest: float) -> tuple[Array, Array]:
        """Rates s and amplitudes c with w[n, j] = Σ c · uptake(s, j) · exp(-s (tₙ - tⱼ)).

        The kernels share the rates, and each has a row of amplitudes. This holds where
        n - j > `lag` and tₙ - tⱼ ≥ `shortest`.
        """

    def amplitudes_at(self, n: Array, amplitudes: Array, shortest: float) -> Array:
        """The `amplitudes` of the exponentials at the steps n, by kernel, step and rate."""
        return amplitudes_at(self.grid.time(n), self.kernels, amplitudes, shortest, self.grid.end)

    def uptake(self, rates: Array, j: Array) -> Array:
        """The fraction of increment j that each exponential takes up, with a row for each rate."""
        return np.ones((len(rates), len(j)))

    @property
    def lag(self) -> int:
        """How many recent increments the exponentials cannot stand for."""
        return 0

    @property
    def degree(self) -> int:
        """The degree of interpolation between steps that keeps the order."""
        return 1

    @property
    def corrections(self) -> tuple[tuple[float, ...], ...]:
        """Row n - 1 holds the multiples of the data at t₀, t₁, … that are added at step n."""
        return ()

"""The steps that a run has taken, as the linear recurrences that its derivatives need.

A scheme gives each derivative of a variable y as Wₙ yₙ + pastₙ, where yₙ has the values at the
stages of step n. pastₙ is linear in the earlier values, so it has a transpose.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.scalar.kernels import Kernel


class Memory(Protocol):
    """The derivatives of one variable. It serves one pass, forward or backward. Not collective.

    y₀ has two rows, which are the value and the velocity at t = 0.
    """

    def weights(self, n: int) -> Array:
        """Wₙ, by kernel and two stages."""

    def forward(self, n: int, previous: Array) -> Array:
        """pastₙ by kernel and stage, from yₙ₋₁. It is called for n = 1, 2, … in turn."""

    def backward(self, n: int, multipliers: Array) -> Array:
        """The gradient of Σₘ multipliersₘ · pastₘ by yₙ₋₁. It is called from the last n down."""


class Timeline(ABC):
    """The times, states and scheme of all steps. Steps count from 1."""

    system: System
    values: list[Array]
    """The state at each stage, by step. Entry 0 has u(0) and its velocity, as the scheme starts."""
    start_mask: Array | float = 1.0
    """1 where the scheme starts from the initial value, and 0 where it starts from zero."""
    stores_at_start: bool = True
    """Whether the storages start from their value at t = 0, and not from zero."""
    corrections: Sequence[Sequence[float]] = ()
    """As in `Scheme.corrections`."""
    trial: Array | None = None
    """The state after a trial step that gave the algebraic unknowns their start, if any did."""
    rtol: float | None = None
    """The tolerance of a method that has one. Without, derivatives are those of the very steps."""

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.values) - 1

    @abstractmethod
    def record(self, run: Any) -> None:
        """Keep the step that the run has just taken. Not collective."""

    @abstractmethod
    def times(self, n: int) -> Array:
        """The times at which step n reads the equation."""

    @abstractmethod
    def memory(self, kernels: Sequence[Kernel]) -> Memory:
        """A new memory for the derivatives with these kernels."""

    @abstractmethod
    def interpolation(self, t: float) -> dict[int, Array]:
        """For some steps, weights by stage and unknown whose products add up to u(t), for t > 0."""

    def elevated(self) -> "Timeline":
        """The same steps with one more stage, for a method that has a tolerance."""
        raise NotImplementedError

    def refined(self) -> "Timeline":
        """Twice as many steps, for a method that has a tolerance."""
        raise NotImplementedError

    def rates(self, kernels: Sequence[Kernel], values: Sequence[Array]) -> list[Array]:
        """The derivatives of a variable that has these `values`, by step, kernel and stage."""
        memory = self.memory(kernels)
        return [np.empty(0)] + [
            memory.forward(n, values[n - 1]) + memory.weights(n) @ values[n]
            for n in range(1, len(values))
        ]

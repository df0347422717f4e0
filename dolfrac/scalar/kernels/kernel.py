"""What every time derivative provides."""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import Any, NamedTuple


class Start(IntEnum):
    """How many terms of its Taylor series at t = 0 are taken from u, before P(∂ₜ) acts."""

    NOTHING = 0
    """The transform is P(z) û, as for Riemann-Liouville."""
    VALUE = 1
    """P(z) (û - u(0)/z), as for Caputo up to order 1."""
    VELOCITY = 2
    """P(z) (û - u(0)/z - ∂ₜu(0)/z²), as for Caputo above order 1."""


class Band(NamedTuple):
    """The range of |z| that a solve depends on: from the inverse of its longest time upward."""

    low: float
    high: float


class Kernel(ABC):
    """A linear, causal operator P(∂ₜ) that does not change with time."""

    start: Start

    @abstractmethod
    def symbol(self, z: Any) -> Any:
        """P(z), for an array of z off the negative axis."""

    @property
    @abstractmethod
    def highest(self) -> float:
        """The least α with |arg P(z)| ≤ απ/2 in the right half plane."""

    @abstractmethod
    def identity(self) -> Any:
        """Lists and numbers that tell this kernel from others, for a checkpoint."""

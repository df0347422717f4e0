"""What every time-stepping formula provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dolfrac.checks import Array
from dolfrac.scalar.kernels.kernel import Kernel
from dolfrac.scalar.schemes.grid import Grid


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

    def uptake(self, rates: Array, j: Array) -> Array:
        """The share of increment j that each exponential takes up, with a row for each rate."""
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

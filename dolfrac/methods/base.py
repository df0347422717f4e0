"""What all methods have in common."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.stepping.history import CompressedHistory, History
from dolfrac.scalar.kernels.powers import Powers
from dolfrac.scalar.schemes.scheme import Scheme


class Trajectory(Protocol):
    """What a method leaves behind. All calls are collective."""

    @property
    def solves(self) -> int:
        """Linear solves so far."""

    @property
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""

    def observe(self, times: Array, probe: Any = None) -> Array:
        """A row for each time: the state, or `probe @ state` for a local sparse matrix."""


class Method(ABC):
    """A way to solve in time: `Krylov`, `Eigen`, `L1` or `BDF`. Methods are immutable values."""

    @abstractmethod
    def _order(self, derivative: Powers) -> float: ...

    def convergence_order(self, alpha: float | dict[float, float]) -> float:
        """The order in 1/steps at a fixed t > 0, for a constant linear operator and rough data.

        It is infinite for a method that takes no steps.
        """
        return self._order(Powers.parse(alpha))


def halved(steps: int) -> int:
    """The number of steps for an error estimate."""
    if steps < 2:
        raise ValueError("estimate_error needs at least 2 steps")
    return steps // 2


class SpectralMethod(Method):
    """A method that evaluates the solution operator, with no time steps."""

    def _order(self, derivative: Powers) -> float:
        return float("inf")

    @abstractmethod
    def _expand(self, system: System, times: Array, options: Options) -> Any:
        """The expansion that meets the tolerance over the window of `times`."""


class SteppingMethod(Method):
    """A method that takes time steps."""

    @abstractmethod
    def _scheme(self, system: System, end: float | None) -> Scheme:
        """The formula on its grid up to `end`."""

    @abstractmethod
    def _coarsened(self) -> "SteppingMethod":
        """The same method with half the steps."""

    def _history(self, scheme: Scheme, system: System) -> History:
        """Where the formula keeps the past."""
        return CompressedHistory(scheme, system.layout.comm, len(system.initial))

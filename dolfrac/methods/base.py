"""What all methods have in common."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.scalar.kernels.powers import Powers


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


class SpectralMethod(Method):
    """A method that evaluates the solution operator, with no time steps."""

    def _order(self, derivative: Powers) -> float:
        return float("inf")

    @abstractmethod
    def expand(self, system: System, times: Array, options: Options) -> Any:
        """The expansion that meets the tolerance over the window of `times`."""

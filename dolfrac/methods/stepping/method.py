"""What the stepping methods have in common."""

from abc import abstractmethod

from mpi4py import MPI

from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.base import Method
from dolfrac.methods.stepping.history import CompressedHistory, History
from dolfrac.scalar.kernels.kernel import Band
from dolfrac.scalar.schemes.grid import Grid
from dolfrac.scalar.schemes.scheme import Scheme

# No formula turns an oscillation into a difference quotient above this over its step.
_LARGEST_DIFFERENCE = 11.0


class SteppingMethod(Method):
    """A method that takes time steps."""

    @abstractmethod
    def scheme(self, system: System, end: float | None) -> Scheme:
        """The formula on its grid up to `end`."""

    @abstractmethod
    def grid_up_to(self, end: float | None) -> Grid:
        """The times of the steps."""

    @abstractmethod
    def coarsened(self) -> "SteppingMethod":
        """The same method with half the steps."""

    def band(self, times: Array) -> Band:
        """The |z| on which a solve at these sorted times depends."""
        return band_of(self.grid_up_to(float(times[-1]))) if times[-1] else Band(1.0, 1.0)

    def new_history(self, scheme: Scheme, comm: MPI.Intracomm, size: int) -> History:
        """Where the formula keeps the past."""
        return CompressedHistory(scheme, comm, size)


def halved(steps: int) -> int:
    """The number of steps for an error estimate."""
    if steps < 2:
        raise ValueError("estimate_error needs at least 2 steps")
    return steps // 2


def band_of(grid: Grid) -> Band:
    """The |z| on which the steps of a grid depend."""
    return Band(1 / grid.end, _LARGEST_DIFFERENCE / grid.shortest_step(0))

"""What the stepping methods have in common."""

from abc import abstractmethod

from dolfrac.algebra.system import System
from dolfrac.methods.base import Method
from dolfrac.methods.stepping.history import CompressedHistory, History
from dolfrac.scalar.schemes.scheme import Scheme


class SteppingMethod(Method):
    """A method that takes time steps."""

    @abstractmethod
    def scheme(self, system: System, end: float | None) -> Scheme:
        """The formula on its grid up to `end`."""

    @abstractmethod
    def coarsened(self) -> "SteppingMethod":
        """The same method with half the steps."""

    def new_history(self, scheme: Scheme, system: System) -> History:
        """Where the formula keeps the past."""
        return CompressedHistory(scheme, system.layout.comm, len(system.initial))


def halved(steps: int) -> int:
    """The number of steps for an error estimate."""
    if steps < 2:
        raise ValueError("estimate_error needs at least 2 steps")
    return steps // 2

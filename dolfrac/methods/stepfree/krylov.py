"""The Krylov method."""

from dataclasses import dataclass

from dolfrac import checks
from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.base import SpectralMethod
from dolfrac.methods.stepfree.lanczos.expansion import Expansion


@dataclass(frozen=True)
class Krylov(SpectralMethod):
    """Shift-and-invert Krylov evaluation of the solution operator, with no time steps.

    It takes linear operators that do not depend on time, symmetric or not, constant Dirichlet
    values, and sources that are sums of terms g(t) × load.

    Args:
        rtol: The relative L2 error at each time, against the exact solution of the spatially
            discrete problem. From 1e-13 to below 1. Reading a time at which rounding does not
            allow it draws a warning.
    """

    rtol: float = 1e-10

    def __post_init__(self) -> None:
        checks.tolerance("rtol", self.rtol)

    def expand(self, system: System, times: Array, options: Options) -> Expansion:
        """The solution to `rtol` over the window of `times`."""
        return Expansion(system, times, float(self.rtol), options)

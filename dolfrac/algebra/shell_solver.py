"""Letting SNES and SLEPc do their linear solves through dolfrac's own checked solver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError


class ShellSolver:
    """Makes `ksp` call `solve`. A failure waits in `error`, since it cannot pass through C.

    A caller that `stops_on_nan` then gets NaN. Any other gets the identity until it is done.
    """

    def __init__(self, ksp: Any, solve: Callable[[Array], Array], stops_on_nan: bool) -> None:
        self._solve, self._stops_on_nan = solve, stops_on_nan
        self.error: ConvergenceError | None = None
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        """PETSc's entry point."""
        try:
            if self.error is None:
                x.array_w[:] = self._solve(b.array_r.copy())
                return
        except ConvergenceError as error:
            self.error = error
        x.array_w[:] = np.nan if self._stops_on_nan else b.array_r

"""Letting SNES and SLEPc do their linear solves through dolfrac's own checked solver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError


class Delegate:
    """Makes `ksp` call `solve`. A failure waits in `error`, since it cannot pass through C."""

    def __init__(self, ksp: Any, solve: Callable[[Array], Array]) -> None:
        self._solve = solve
        self.error: ConvergenceError | None = None
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        """PETSc's entry point."""
        try:
            x.array_w[:] = self._solve(b.array_r.copy())
        except ConvergenceError as error:
            self.error = error
            x.array_w[:] = np.nan

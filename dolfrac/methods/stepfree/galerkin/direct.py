"""The solution of a small system, from a direct solve at each node of the contours."""

import contextlib
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepfree.expansion import InitialValueProblem
from dolfrac.methods.stepfree.galerkin.banded import WholeSpace
from dolfrac.methods.stepfree.galerkin.rational_krylov import GalerkinExpansion
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.methods.stepfree.galerkin.window import ErrorEstimate

# A window settles its contour and its precision within this many estimates.
_MOST_ESTIMATES = 8


class DirectExpansion(GalerkinExpansion):
    """A `GalerkinExpansion` whose basis is complete from the start."""

    def __init__(self, ivp: InitialValueProblem, space: WholeSpace) -> None:
        self.space = space
        self._latest: dict[float, tuple[Array, ErrorEstimate]] = {}
        """For each window, its last times and their estimate. Readings mostly repeat them."""
        super().__init__(ivp)

    @property
    def solves(self) -> int:
        """The number of linear solves, which is 1: those at all nodes count as one."""
        return 1

    @property
    def factorisations(self) -> int:
        """The number of factorisations, which is 1: those at all nodes count as one."""
        return 1

    def _grid(self) -> Array:
        """An empty grid, since there is no basis to build for the times between requested ones."""
        return np.empty(0)

    def _new_subspace(self) -> Any:
        return self.space

    def _improve(self, last: float, times: Array, margin: float) -> ErrorEstimate:
        known, estimate = self._latest.get(last, (np.empty(0), None))
        if estimate is None or not np.isin(times, known).all():
            known = np.unique(times)
            estimate = self._estimated(last, known, margin)
            self._latest[last] = known, estimate
        return estimate.rows(np.searchsorted(known, times))

    def _estimated(self, last: float, times: Array, margin: float) -> ErrorEstimate:
        space: Any = self.space
        if not self._checks.regular:
            self._solve_with(self._first_shift(times))
        if last not in self._windows:
            self._begin(last)
        window = self._windows[last][0]
        for _ in range(_MOST_ESTIMATES):
            estimate = self._estimate(window, space, times, margin)
            if estimate.done and estimate.needs_precision and not space.precise:
                self._use_extended_precision(space)
            elif estimate.done:
                return estimate
        raise ConvergenceError(
            f"Krylov finds no finite solution by t = {times.max():g}; use Adaptive or BDF"
        )


def general_expansion(ivp: InitialValueProblem) -> GalerkinExpansion:
    """The expansion of any linear system: direct if it is small, or else Galerkin. Collective."""
    transform = LaplaceSystem(ivp.system, ivp.forcings)
    if space := WholeSpace.if_small(ivp.system, transform, ivp.options):
        # A basis leaves out the modes that the data do not excite, whose poles can bar a contour.
        with contextlib.suppress(ConvergenceError):
            return DirectExpansion(ivp, space)
    return GalerkinExpansion(ivp)

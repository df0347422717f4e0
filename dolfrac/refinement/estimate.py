"""The error in space of a solution: its distance from one that is refined to be far better."""

import dataclasses
from collections.abc import Callable
from typing import Any

from dolfrac.checks import LEAST_RTOL, Array
from dolfrac.errors import warn, without_warnings
from dolfrac.integration import Integrated
from dolfrac.methods.base import Method
from dolfrac.methods.stepfree.eigen import Eigen
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.methods.stepping.adaptive.method import Adaptive
from dolfrac.model.discretisation import Discretisation, ProblemDefinition
from dolfrac.model.space.fields import unknowns_of
from dolfrac.refinement.comparison import compare
from dolfrac.refinement.features.fitting import Features
from dolfrac.refinement.loop import Refinement
from dolfrac.refinement.refine import Refine
from dolfrac.refinement.spaces import finer, has_symmetric_cells, memory_fraction
from dolfrac.refinement.strategy import Spaces, Strategy
from dolfrac.refinement.time_error import TimeSolver

# The reference may have this fraction of the distance as its error. Then the distance is between
# 2/3 and 2 times the true error.
_REFERENCE_FRACTION = 0.5
# Until a distance is known, features are resolved as for an error of 1%.
_FIRST_RTOL = _REFERENCE_FRACTION / 100
# Below this, differences are those of rounding.
_LEAST_ERROR = 1000 * LEAST_RTOL
# Errors in time disturb the differences unless they are below this fraction of the tolerance.
_TIME_FRACTION = 0.03
# The reference may have this many times the unknowns of the next degree, and these in any case.
_MOST_GROWTH = 5
_FEW_UNKNOWNS = 100_000

Solve = Callable[[Discretisation, Method], Integrated]


def comparable_method(method: Method) -> Method:
    """The method for a finer space. It has the same error in time, which so cancels."""
    return Krylov(method.rtol) if isinstance(method, Eigen) else method


class _SameMethod(TimeSolver):
    """Solves on any space as `result` was solved.

    A tolerance in time that matters is lowered, and `result` is then solved again too.
    """

    def __init__(self, result: Integrated, times: Array, solve: Solve) -> None:
        super().__init__(result.system.discretisation, times, 1.0, result.method, None, {})
        self.result = result
        self._solve_with = solve
        self._comparable = comparable_method(result.method)

    def __call__(self, discretisation: Discretisation) -> Integrated:
        if discretisation is self.result.system.discretisation:
            return self.result
        return self._solve_with(discretisation, self._comparable)

    def error(self, result: Integrated, times: Array, sensors: Any) -> float:
        return 0.0

    def tighten(self, error: float, rtol: float) -> bool:
        wanted = max(_TIME_FRACTION * rtol, LEAST_RTOL)
        if not isinstance(self._comparable, Krylov | Adaptive) or self._comparable.rtol <= wanted:
            return False
        self._comparable = dataclasses.replace(self._comparable, rtol=max(wanted / 10, LEAST_RTOL))
        self.result = self._solve_with(self.result.system.discretisation, self._comparable)
        return True


class _Reference(Refinement):
    """A refinement whose tolerance is a fraction of its distance from a result."""

    def __init__(self, solver: _SameMethod, sensors: Any) -> None:
        original = solver.result.system.discretisation
        refine = Refine(_FIRST_RTOL, sensors=sensors, max_unknowns=_most_unknowns(original))
        self._same_method = solver
        self.distance = 0.0
        super().__init__(original, refine, solver, progress=False)

    def _first_spaces(self) -> Spaces:
        return self._strategy.first(skips_degrees=False)

    def _may_return(self, solved: Any) -> bool:
        return True

    def _follow(self, best: Integrated) -> None:
        pair = [self._same_method.result, best]
        self.distance = compare(pair, self._times, self._refine.sensors, 1.0).difference
        self._rtol = _REFERENCE_FRACTION * min(max(self.distance, _LEAST_ERROR), 1.0)


def better_space(original: Discretisation, sensors: Any, end: float) -> ProblemDefinition | None:
    """The problem on a space of higher degree that resolves the features up to `end`. Collective.

    It has two degrees more if symmetry could make one useless. It is None if there is no memory.
    """
    refine = Refine(_FIRST_RTOL, max_unknowns=_most_unknowns(original))
    strategy = Strategy(original.definition, refine, Features(original, sensors, end))
    space = strategy.first(skips_degrees=False).higher
    if has_symmetric_cells(space.definition.V.mesh):
        space = finer(space.definition) or space
    return space.definition if memory_fraction(space.definition.V) <= 1 else None


def _most_unknowns(original: Discretisation) -> int:
    V = original.unknowns.V
    return int(max(_MOST_GROWTH * 2**V.mesh.topology.dim * unknowns_of(V), _FEW_UNKNOWNS))


def space_error(result: Integrated, times: Array, sensors: Any, solve: Solve) -> float:
    """The largest relative error in space of a result. Collective.

    `solve` does on any space what gave the result.
    """
    with without_warnings():
        reference = _Reference(_SameMethod(result, times, solve), sensors)
        refined = reference.run(must_converge=False)
    if refined.obstacle and refined.error > _LEAST_ERROR:
        warn(
            f"space_error may be too small, since its reference has an error of about "
            f"{refined.error:.1e} itself: {refined.obstacle.reason}"
        )
    return reference.distance

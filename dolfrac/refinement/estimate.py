"""The error in space of a solution, from solutions on finer spaces.

Where the solution is smooth, the difference from the next degree is nearly the whole error. At a
singularity each degree gains little, and the differences of successive degrees have the same shape.
Their ratio then gives the rate, and Richardson's extrapolation adds what is left.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.checks import LEAST_RTOL, Array
from dolfrac.errors import warn, without_warnings
from dolfrac.integration import Integrated
from dolfrac.methods.base import Method
from dolfrac.methods.stepfree.eigen import Eigen
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.methods.stepping.adaptive.method import Adaptive
from dolfrac.model.discretisation import Discretisation
from dolfrac.refinement.comparison import Comparison, compare, times_with_values
from dolfrac.refinement.marking import SLOWEST_RATE
from dolfrac.refinement.singularities import require_finite_readings
from dolfrac.refinement.spaces import (
    Finer,
    finer,
    memory_fraction,
    require_finer,
    tail,
    unknowns_of,
)

# At the last of these rates, extrapolation adds nothing.
_RATES = np.geomspace(SLOWEST_RATE, 20, 200)
# A ratio can be large by chance. If it adds more than this fraction, one more space checks it.
_DOUBTFUL = 0.4
# Errors in time disturb the differences unless they are below this fraction of them.
_TIME_FRACTION = 0.03


def comparable_method(method: Method) -> Method:
    """The one for a finer space. It has the same error in time, which so cancels."""
    return Krylov(method.rtol) if isinstance(method, Eigen) else method


def space_error(
    result: Integrated,
    times: Array,
    sensors: Any,
    solve: Callable[[Discretisation, Method], Integrated],
) -> float:
    """The largest relative error. `solve` does on any space what gave the result. Collective."""
    discretisation = result.system.discretisation
    times = times_with_values(discretisation, times)
    require_finite_readings(result.system, sensors)
    spaces = [require_finer(discretisation.definition)]
    if memory_fraction(spaces[0].definition.V) > 1:
        raise MemoryError(
            f"the error in space needs a solve with {unknowns_of(spaces[0].definition.V)} "
            "unknowns, which does not fit in memory; estimate it on a coarser mesh, or use Refine"
        )
    method = comparable_method(result.method)
    results = [result]

    def solved(discretisation: Discretisation) -> Integrated:
        with without_warnings():
            return solve(discretisation, method)

    def compared() -> Comparison:
        with without_warnings():
            return compare(results, times, sensors)

    def extend() -> bool:
        space = finer(spaces[-1].definition)
        if space is None or memory_fraction(space.definition.V) > 1:
            if space and len(spaces) == 1:
                warn(
                    "space_error has memory for only one finer space, so it can be several times "
                    "too small where materials meet in a point or the degree is high"
                )
            return False
        spaces.append(space)
        results.append(solved(Discretisation(space.definition)))
        return True

    results.append(solved(Discretisation(spaces[0].definition)))
    wanted = max(_TIME_FRACTION * compared().difference, LEAST_RTOL)
    if isinstance(method, Krylov | Adaptive) and wanted < method.rtol:
        method = dataclasses.replace(method, rtol=max(wanted / 10, LEAST_RTOL))
        results[:] = [solved(earlier.system.discretisation) for earlier in results]
    extend()
    comparison = compared()
    error = _extrapolated(comparison, spaces)
    if error > (1 + _DOUBTFUL) * comparison.difference and extend():
        error = _extrapolated(compared(), spaces)
    return error


def _extrapolated(comparison: Comparison, spaces: list[Finer]) -> float:
    """The distance of the first result from the limit, at the fastest rate that the others show."""
    products = comparison.products.sum(axis=1)
    rates = np.zeros(len(products)) if len(spaces) > 1 else np.full(len(products), _RATES[-1])
    for k in range(len(spaces) - 1):
        ratios = products[:, k, k + 1] / products[:, k, k].clip(min=np.finfo(float).tiny)
        ratio_at_rates = tail(_RATES, spaces[k].gain) / (1 + tail(_RATES, spaces[k + 1].gain))
        rates = np.maximum(rates, np.interp(-ratios, -ratio_at_rates, _RATES))
    weights = np.ones((len(products), len(spaces)))
    weights[:, -1] += tail(rates, spaces[-1].gain)
    return float(comparison.norms(weights).max())

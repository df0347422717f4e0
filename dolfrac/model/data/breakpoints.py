"""The times at which any part of a problem may jump, kink or peak."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes

from dolfrac.checks import Array
from dolfrac.model.data.time_factors import Factor
from dolfrac.model.symbolic.cached import Cached
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.separation import space_free


class Breakpoints:
    """Those of the time `factors`, and of the functions of time within `others`. Collective.

    `others` are UFL forms or expressions.
    """

    def __init__(
        self, comm: MPI.Intracomm, clock: Clock, factors: list[Factor], others: list[Any]
    ) -> None:
        self._comm, self._clock, self._given, self._others = comm, clock, factors, others

    @functools.cached_property
    def _factors(self) -> list[Factor]:
        parts = [part for other in self._others for part in _of_time_alone(other, self._clock)]
        inner = [Factor(self._comm, part, self._clock) for part in dict.fromkeys(parts)]
        return [factor for factor in self._given + inner if factor.varies]

    def for_one_run(self) -> Callable[[float, float], Array]:
        """The sorted times for a window. They are found again if a Constant in them changes."""

        @functools.lru_cache(maxsize=1)
        def in_window(first: float, last: float) -> Cached[Array]:
            def find() -> Array:
                found = [factor.breakpoints(first, last) for factor in self._factors]
                times = np.unique(np.concatenate([np.empty(0), *found]))
                return times[times > 0]

            return Cached(self._comm, [read for g in self._factors for read in g.inputs], find)

        return lambda first, last: in_window(first, last)()


def _of_time_alone(expression: Any, clock: Clock) -> list[Any]:
    """The largest scalar parts that depend on time and not on x."""
    is_form = isinstance(expression, ufl.Form)
    waiting = [i.integrand() for i in expression.integrals()] if is_form else [expression]
    parts, seen = [], set()
    while waiting:
        node = waiting.pop()
        if node in seen or node._ufl_is_terminal_ or not clock.appears_in(node):
            continue
        seen.add(node)
        if not space_free(node):
            waiting += node.ufl_operands
        elif isinstance(node, classes.Condition):
            parts.append(ufl.conditional(node, 1, 0))
        elif node.ufl_shape or node.ufl_free_indices:
            waiting += node.ufl_operands
        else:
            parts.append(node)
    return parts

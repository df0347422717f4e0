"""The time factors g(t) of source terms."""

import functools
import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.optimize import brentq
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.stacks import StackDict

from dolfrac.checks import Array
from dolfrac.model.cached import terminals
from dolfrac.model.clock import Clock
from dolfrac.parallel import collective
from dolfrac.scalar.laplace import Signal
from dolfrac.scalar.piecewise import Piecewise, survey_times

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)


def _evaluate(expression: Any, values: dict[Any, Any], component: tuple[int, ...] = ()) -> float:
    try:
        return float(expression.evaluate((), values, component, StackDict()))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def constant_value(expression: Any) -> list[float]:
    """The components of an expression in Constants alone, with nothing compiled."""
    values = {constant: constant.value.tolist() for constant in terminals(expression, fem.Constant)}
    lowered = expand_derivatives(expression)
    return [_evaluate(lowered, values, component) for component in np.ndindex(expression.ufl_shape)]


class Factor:
    """The product of a UFL expression in Constants and of any Python functions of t."""

    def __init__(
        self, expression: Any, clock: Clock, functions: tuple[Callable[[float], Any], ...] = ()
    ) -> None:
        self._expression, self._clock = expand_derivatives(expression), clock
        self._functions = functions
        self._constants = terminals(expression, fem.Constant)
        self.varies = bool(functions) or clock.appears_in(expression)

    def __call__(self, t: float) -> float:
        """g(t), for the current values of the other Constants. Not collective."""
        value = self._at(self._expression, t)
        for function in self._functions:
            value *= float(function(t))
        if not math.isfinite(value):
            raise ValueError(f"source is not finite at t = {t:g}")
        return value

    def signal(self, comm: MPI.Intracomm, first: float, last: float, rtol: float) -> Signal:
        """G as it stands now, for responses between `first` and `last`. Collective."""
        signal = None
        with collective(comm):
            if comm.rank == 0:
                signal = Piecewise(self, first, last, self._kinks(first, last), rtol)
        return comm.bcast(signal)

    def _at(self, expression: Any, t: float) -> float:
        values = {constant: constant.value.tolist() for constant in self._constants}
        values[self._clock.time] = float(t)
        return _evaluate(expression, values)

    def _kinks(self, first: float, last: float) -> Array:
        """Times at which g may switch or peak, however briefly.

        These are the zeros of the comparisons, moduli and sums in g. Inner ones come first and
        join the survey, so |t - 1| < 1e-9 is found, and so is exp(-((t - 1) / 1e-6)²).
        """
        survey, kinks = np.append(0.0, survey_times(first, last)), []
        for node in unique_post_traversal(self._expression):
            if isinstance(node, _COMPARISONS):
                level = node.ufl_operands[0] - node.ufl_operands[1]
            elif isinstance(node, classes.Abs):
                level = node.ufl_operands[0]
            elif isinstance(node, classes.Sum):
                level = node
            else:
                continue
            if level.ufl_shape or level.ufl_free_indices or not self._clock.appears_in(level):
                continue
            zeros = _zeros(functools.partial(self._at, level), survey)
            kinks += zeros
            survey = np.union1d(survey, zeros)
        return np.array(kinks)


def _zeros(function: Callable[[float], float], times: Array) -> list[float]:
    signs = np.sign([function(t) for t in times.tolist()])
    zeros = [
        brentq(function, times[i], times[i + 1], xtol=1e-300, maxiter=1000, disp=False)
        for i in np.flatnonzero(signs[:-1] * signs[1:] < 0)
    ]
    isolated = (signs[1:-1] == 0) & ((signs[:-2] != 0) | (signs[2:] != 0))
    return zeros + times[1:-1][isolated].tolist()

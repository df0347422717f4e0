"""The time factors g(t) of a problem, and the breakpoints at which they jump, kink or peak."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfrac.checks import Array, brief
from dolfrac.errors import ConvergenceError
from dolfrac.model.data.piecewise_linear import PiecewiseLinear, require_valid
from dolfrac.model.data.time_features import COMPARISONS, FeatureSearch, TimeFeatures
from dolfrac.model.symbolic.cached import Input, inputs_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.expressions import is_python_callable
from dolfrac.model.symbolic.intervals import Bounds, IntervalTree
from dolfrac.model.symbolic.numeric import evaluate_tree, scalar_tree
from dolfrac.model.symbolic.separation import space_free
from dolfrac.parallel import collective, require_same
from dolfrac.scalar.signal_fitting import TimeFunction, fit_signal, survey_times
from dolfrac.scalar.signals import Measured, Signal, exact_signal

# A sum that a user's g takes over the ranks can differ between them by this fraction of its size.
_RANK_ROUNDING = 1e-12
# The tolerance of a fit that only serves to find jumps.
_SURVEY_RTOL = 1e-10
# Its edges around one jump lie within this fraction of the time.
_CLOSE = 1e-12
# A bracket around a zero is cut into this many at once, since a few values cost as much as one.
_SECTIONS = 128


class TimeFactor:
    """The product of a UFL expression in Constants and of any Python functions of t. Collective.

    Every rank calls those functions at the same times, so they may be collective themselves.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        expression: Any,
        clock: Clock,
        functions: tuple[Measured | Callable[[float], Any], ...] = (),
        name: str = "source",
    ) -> None:
        self._name = name
        self._comm = comm
        self.expression = scalar_tree(expression)
        self.clock = clock
        self._measured: list[Measured] = [g for g in functions if isinstance(g, Measured)]
        self.lines = [g for g in functions if isinstance(g, PiecewiseLinear)]
        """The factors that are a `PiecewiseLinear`. They are no part of `expression`."""
        self._callables = [g for g in functions if not isinstance(g, Measured | PiecewiseLinear)]
        self.varies = bool(functions) or clock.appears_in(expression)
        for g in self._measured:
            require_same(comm, "the samples of Measured", g.times, g.values)
        if any(isinstance(line.values, tuple) for line in self.lines):
            raise ValueError(
                f"g in a pair (g, load) of {name} must have numbers as its values, and this "
                "PiecewiseLinear has Functions; write g(t) in UFL, and pass t as time"
            )
        require_valid(comm, self.lines)

    def with_expression(self, expression: Any) -> "TimeFactor":
        """A time factor with the same Python functions of t, and another UFL expression."""
        functions: Any = (*self._measured, *self.lines, *self._callables)
        return TimeFactor(self._comm, expression, self.clock, functions, self._name)

    def with_line(self, number: int, values: Array) -> "TimeFactor":
        """A time factor in which `lines[number]` has other values, which are fixed."""
        lines: list[Any] = list(self.lines)
        lines[number] = Measured(lines[number].knots, values)
        functions: Any = (*self._measured, *lines, *self._callables)
        return TimeFactor(self._comm, self.expression, self.clock, functions, self._name)

    def _broken_lines(self) -> list[Measured]:
        """The factors that are linear between known times, with their present values."""
        return [*self._measured, *(Measured(line.knots, line.values) for line in self.lines)]

    def __call__(self, t: float) -> float:
        """g(t), for the current values of the other Constants."""
        return float(self._values(np.array([t]))[0])

    def signal(self, first: float, last: float, rtol: float) -> Signal:
        """The present g(t) as a `Signal`, for responses between `first` and `last`."""
        broken = self._broken_lines()
        if len(broken) == 1 and not self._callables and not self.clock.appears_in(self.expression):
            scale = TimeFactor(self._comm, self.expression, self.clock)(last)
            return exact_signal(broken[0], scale)
        survey = self._survey(first, last, self._features(first, last))
        return fit_signal(self._agreed_values, first, survey, self._known_kinks(survey), rtol)

    def breakpoints(self, first: float, last: float) -> Array:
        """Times at which g may jump, kink or peak. A Python function is surveyed for them."""
        features = self._features(first, last)
        survey = self._survey(first, last, features)
        kinks = self._known_kinks(survey)
        if not self._callables:
            return np.append(kinks, features.edges)
        times = survey_times(first, last)
        values = self._agreed_values(times)
        rises = np.diff(values)
        floor = _RANK_ROUNDING * np.abs(values).max()
        steep = np.maximum(np.abs(rises[1:]), np.abs(rises[:-1])) > floor
        turns = steep & (np.sign(rises[1:]) * np.sign(rises[:-1]) < 0)
        with contextlib.suppress(ConvergenceError):
            kinks = self._sharpest(
                fit_signal(self._agreed_values, first, survey, kinks, _SURVEY_RTOL).kinks[1:]
            )
        return np.concatenate([kinks, features.edges, times[1:-1][turns]])

    def _features(self, first: float, last: float) -> TimeFeatures:
        tree = IntervalTree(
            self.expression, self.clock.time, lambda leaf: Bounds(*[evaluate_tree(leaf)] * 2)
        )
        return FeatureSearch(self._name, tree, (first, last)).features()

    def _survey(self, first: float, last: float, features: TimeFeatures) -> Array:
        return self._comm.bcast(np.union1d(survey_times(first, last), features.survey))

    def _sharpest(self, kinks: Array) -> Array:
        """The largest jump's time in each group of close `kinks`, such as a fit puts at a jump."""
        sides = (self._agreed_values(np.nextafter(kinks, side)) for side in (0, np.inf))
        jumps = np.abs(np.subtract(*sides))
        groups = np.split(
            np.arange(len(kinks)), 1 + np.flatnonzero(np.diff(kinks) > _CLOSE * kinks[1:])
        )
        return np.array([kinks[group[jumps[group].argmax()]] for group in groups if len(group)])

    @property
    def inputs(self) -> list[Input]:
        """Readers of the Constants in g, other than time."""
        return inputs_of(self.expression, self.clock.time)

    def _known_kinks(self, survey: Array) -> Array:
        kinks = np.concatenate([self._kinks(survey), *(g.times for g in self._broken_lines())])
        return self._comm.bcast(kinks)

    def _at(self, tree: Any, times: Array) -> Array:
        return evaluate_tree(tree, {self.clock.time: times}) + np.zeros(len(times))

    def _values(self, times: Array) -> Array:
        with collective(self._comm):
            values = self._at(self.expression, times)
            for g in self._measured:
                values *= g(times)
            for line in self.lines:
                values *= line(times)
            for function in self._callables:
                values *= self._sample(function, times)
            if not np.isfinite(values).all():
                raise ValueError(
                    f"{self._name} is not finite at t = {times[~np.isfinite(values)][0]:g}"
                )
        return values

    def _agreed_values(self, times: Array) -> Array:
        """The values of g, equal on all ranks, since the next times to sample depend on them."""
        values = self._values(times)
        agreed = self._comm.bcast(values)
        with collective(self._comm):
            if np.abs(values - agreed).max(initial=0) > _RANK_ROUNDING * np.abs(agreed).max(
                initial=0
            ):
                raise ValueError("g in a pair (g, load) must be the same on every rank")
        return agreed

    def _sample(self, function: Callable[[float], Any], times: Array) -> list[float]:
        """A Python function at some times. It may read the `time` Constant and not its argument."""
        values = []
        with self.clock.restored():
            for t in times.tolist():
                self.clock.set(t)
                values.append(_number(function(t)))
        return values

    def _kinks(self, survey: Array) -> Array:
        """The floats at which g may switch or be singular, from a survey that brackets them.

        These are the zeros of the comparisons, moduli and sums in g.
        """
        survey = np.append(0.0, survey)
        kinks = np.empty(0)
        for node in unique_post_traversal(self.expression):
            if isinstance(node, COMPARISONS):
                level = node.ufl_operands[0] - node.ufl_operands[1]
            elif isinstance(node, classes.Abs):
                level = node.ufl_operands[0]
            elif isinstance(node, classes.Sum):
                level = node
            else:
                continue
            if self.clock.appears_in(level):
                zeros = _zeros(functools.partial(self._at, level), survey)
                kinks, survey = np.append(kinks, zeros), np.union1d(survey, zeros)
        return kinks


def require_time_factor(g: Any, name: str) -> None:
    """Refuse a first entry of a pair that is UFL, and no scalar in Constants alone."""
    if not is_python_callable(g) and (isinstance(g, ufl.Form) or g.ufl_shape or not space_free(g)):
        raise ValueError(
            f"g in a pair (g, load) of {name} must be a scalar that depends on time alone; to add "
            "two terms, pass a list [a, b]"
        )


def _number(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind == "c" or value is None:
        raise TypeError(f"g in a pair (g, load) must return one real number, got {brief(value)}")
    return float(array.item())


def _zeros(function: TimeFunction, times: Array) -> Array:
    """The floats at which a function has just changed sign, or reaches or leaves zero.

    Rounding can hold it at zero for many floats, and a comparison switches at one end of those.
    """
    signs = np.sign(function(times))
    changes = np.abs(np.diff(signs)) > 0
    # A zero at t = 0 is no news.
    changes[0] &= signs[0] != 0
    a = times[:-1][changes]
    b = times[1:][changes]
    before = signs[:-1][changes]
    while (np.nextafter(a, b) < b).any():
        inside = np.linspace(a, b, _SECTIONS + 1, axis=1)
        has_changed = np.sign(function(inside.ravel())).reshape(inside.shape) != before[:, None]
        has_changed[:, [0, -1]] = False, True
        rows, first = np.arange(len(a)), has_changed.argmax(axis=1)
        a, b = inside[rows, first - 1], inside[rows, first]
    return np.unique(np.where(before == 0, a, b))

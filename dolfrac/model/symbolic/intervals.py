"""Interval arithmetic on scalar UFL expressions, for many intervals at once.

The bounds of a node enclose all its values, up to rounding. They can be too wide, by an amount that
shrinks with the intervals. A condition has the bounds 0 and 1 where it may go either way.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from ufl import classes

from dolfrac.checks import Array
from dolfrac.model.symbolic.traversal import folded


class Bounds(NamedTuple):
    """The ends of intervals."""

    low: Any
    high: Any

    @property
    def magnitude(self) -> Array:
        """The largest modulus in each interval."""
        return np.maximum(np.abs(self.low), np.abs(self.high))


UNBOUNDED = Bounds(np.float64(-np.inf), np.float64(np.inf))


def _hull(*values: Any) -> Bounds:
    """The smallest intervals that hold all `values`. A NaN, such as 0 · ∞, does not count."""
    return Bounds(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def _either(condition: Any, true: Bounds, false: Bounds) -> Bounds:
    return Bounds(*(np.where(condition, a, b) for a, b in zip(true, false, strict=True)))


def difference(a: Bounds, b: Bounds) -> Bounds:
    """The bounds of a - b."""
    return Bounds(a.low - b.high, a.high - b.low)


def _product(a: Bounds, b: Bounds) -> Bounds:
    if a is b:
        return _monotone(np.square)(_modulus(a))
    low, high = _hull(*(x * y for x in a for y in b))
    return Bounds(np.where(np.isnan(low), 0, low), np.where(np.isnan(high), 0, high))


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    return _either((b.low <= 0) & (b.high >= 0), UNBOUNDED, _hull(*(x / y for x in a for y in b)))


def _modulus(a: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(a.low, -a.high), 0), a.magnitude)


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    """The bounds of a power, which is monotone on either side of a zero base.

    A fractional power is undefined for a negative base.
    """
    nearest_zero = np.clip(0.0, *base)
    bounds = _hull(*(np.power(x, p) for x in (*base, nearest_zero) for p in exponent))
    has_pole = (exponent.low < 0) & (base.low < 0) & (base.high >= 0) & (exponent.low % 2 == 1)
    return _either(has_pole, UNBOUNDED, bounds)


def _monotone(
    function: Callable[[Any], Any], lowest: float = -np.inf, highest: float = np.inf
) -> Callable[[Bounds], Bounds]:
    return lambda a: _hull(*(function(np.clip(x, lowest, highest)) for x in a))


def _holds_multiple(a: Bounds, offset: float, period: float) -> Array:
    """Whether an interval holds offset + k · period for some whole k."""
    return np.floor((a.high - offset) / period) >= np.ceil((a.low - offset) / period)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Bounds], Bounds]:
    def bounds(a: Bounds) -> Bounds:
        ends = _hull(function(a.low), function(a.high))
        return Bounds(
            np.where(_holds_multiple(a, crest + np.pi, 2 * np.pi), -1.0, ends.low),
            np.where(_holds_multiple(a, crest, 2 * np.pi), 1.0, ends.high),
        )

    return bounds


def _tangent(a: Bounds) -> Bounds:
    return _either(_holds_multiple(a, np.pi / 2, np.pi), UNBOUNDED, _monotone(np.tan)(a))


def _angle(y: Bounds, x: Bounds) -> Bounds:
    on_cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    corners = _hull(*(np.arctan2(b, a) for b in y for a in x))
    return _either(on_cut, Bounds(-np.pi, np.pi), corners)


def _bessel(function: Callable[[Any, Any], Any]) -> Callable[[Bounds, Bounds], Bounds]:
    """The interval extension of the Bessel function J or Y.

    Their modulus √(J² + Y²) falls. Over a length below 1 they are nearly monotone.
    """

    def bounds(order: Bounds, a: Bounds) -> Bounds:
        size = np.abs(special.hankel1(order.low, _modulus(a).low))
        middle = (a.low + a.high) / 2
        sampled = _hull(*(function(order.low, x) for x in (*a, middle)))
        return _either(a.high - a.low < 1, sampled, Bounds(-size, size))

    return bounds


def _modified_bessel(function: Callable[[Any, Any], Any]) -> Callable[[Bounds, Bounds], Bounds]:
    return lambda order, a: _hull(*(function(order.low, x) for x in (*a, np.clip(0.0, *a))))


def _comparison(holds: Callable[[Any, Any], Any]) -> Callable[[Bounds, Bounds], Bounds]:
    return lambda a, b: _hull(1.0 * holds(a.low, b.high), 1.0 * holds(a.high, b.low))


def _equal(a: Bounds, b: Bounds) -> Bounds:
    low, high = difference(a, b)
    return Bounds(1.0 * ((low == 0) & (high == 0)), 1.0 * ((low <= 0) & (high >= 0)))


def _negation(a: Bounds) -> Bounds:
    return Bounds(1 - a.high, 1 - a.low)


def _endwise(function: Callable[[Any, Any], Any]) -> Callable[[Bounds, Bounds], Bounds]:
    """The interval extension of a function that rises with both operands."""
    return lambda a, b: Bounds(function(a.low, b.low), function(a.high, b.high))


def _conditional(condition: Bounds, true: Bounds, false: Bounds) -> Bounds:
    unless_true = _either(condition.high == 0, false, _hull(*true, *false))
    return _either(condition.low == 1, true, unless_true)


OPERATIONS: dict[type, Callable[..., Bounds]] = {
    classes.Sum: _endwise(np.add),
    classes.Product: _product,
    classes.Division: _quotient,
    classes.Power: _power,
    classes.Abs: _modulus,
    classes.Conj: lambda a: a,
    classes.Real: lambda a: a,
    classes.PositiveRestricted: lambda a: a,
    classes.NegativeRestricted: lambda a: a,
    classes.Sqrt: _monotone(np.sqrt, lowest=0),
    classes.Exp: _monotone(np.exp),
    classes.Ln: _monotone(np.log, lowest=0),
    classes.Cos: _wave(np.cos, crest=0),
    classes.Sin: _wave(np.sin, crest=np.pi / 2),
    classes.Tan: _tangent,
    classes.Cosh: lambda a: _monotone(np.cosh)(_modulus(a)),
    classes.Sinh: _monotone(np.sinh),
    classes.Tanh: _monotone(np.tanh),
    classes.Acos: _monotone(np.arccos, -1, 1),
    classes.Asin: _monotone(np.arcsin, -1, 1),
    classes.Atan: _monotone(np.arctan),
    classes.Atan2: _angle,
    classes.Erf: _monotone(special.erf),
    classes.BesselJ: _bessel(special.jv),
    classes.BesselY: _bessel(special.yv),
    classes.BesselI: _modified_bessel(special.iv),
    classes.BesselK: _modified_bessel(special.kv),
    classes.MinValue: _endwise(np.fmin),
    classes.MaxValue: _endwise(np.fmax),
    classes.LT: _comparison(np.less),
    classes.LE: _comparison(np.less_equal),
    classes.GT: _comparison(np.greater),
    classes.GE: _comparison(np.greater_equal),
    classes.EQ: _equal,
    classes.NE: lambda a, b: _negation(_equal(a, b)),
    classes.AndCondition: _endwise(np.minimum),
    classes.OrCondition: _endwise(np.maximum),
    classes.NotCondition: _negation,
    classes.Conditional: _conditional,
}
"""For each class of node, its bounds from those of its operands."""


class IntervalTree:
    """A `scalar_tree` as a function of one variable. `of_leaf` bounds what no operation covers.

    Attributes:
        nodes: The nodes that depend on the variable, each after its operands.
    """

    def __init__(self, tree: Any, variable: Any, of_leaf: Callable[[Any], Bounds]) -> None:
        self._variable = variable
        self._fixed: dict[Any, Bounds] = {}
        self.nodes: list[Any] = []

        def varies(node: Any, operands: list[bool]) -> bool:
            if any(operands):
                self.nodes.append(node)
            elif operands:
                self._fixed[node] = OPERATIONS[type(node)](*map(self.fixed, node.ufl_operands))
            else:
                self._fixed[node] = of_leaf(node)
            return any(operands)

        with np.errstate(all="ignore"):
            folded(tree, varies, lambda node: type(node) not in OPERATIONS, {variable: True})

    def fixed(self, node: Any) -> Bounds | None:
        """The bounds of a node that does not depend on the variable."""
        return self._fixed.get(node)

    def bounds(self, variable: Bounds) -> dict[Any, Bounds]:
        """The bounds of every node, given the bounds of the variable."""
        known = self._fixed | {self._variable: variable}
        with np.errstate(all="ignore"):
            for node in self.nodes:
                known[node] = OPERATIONS[type(node)](*(known[o] for o in node.ufl_operands))
        return known

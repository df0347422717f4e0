"""Evaluating UFL expressions in Constants with NumPy, with nothing compiled.

As in the C that FFCx writes, an overflow gives infinity and an undefined value gives NaN.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfrac.checks import Array
from dolfrac.model.symbolic.rewriting import rebuilt
from dolfrac.model.symbolic.traversal import folded

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
    classes.Indexed: lambda tensor, index: tensor[index],
    classes.PositiveRestricted: np.asarray,
    classes.NegativeRestricted: np.asarray,
}


def scalar_tree(expression: Any) -> Any:
    """Rewrite a scalar without derivatives, variables, tensor algebra or free indices."""
    return _ComponentExpander().component(expand_derivatives(expression), (), {})


class _ComponentExpander:
    """Writes one component of an expression in scalar operations.

    UFL's `expand_indices` does this too. But it gives every component of a variable the value of
    the first, and it walks a shared subexpression once for each path to it.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], Any] = {}

    def component(self, node: Any, place: tuple[int, ...], indices: dict[int, int]) -> Any:
        """The entry `place` of a node, where its free indices have the values in `indices`."""
        is_condition = isinstance(node, classes.Condition)
        free = () if is_condition else node.ufl_free_indices
        key = id(node), place, tuple(indices[i] for i in free)
        if key not in self._known:
            self._known[key] = self._expanded(node, place, indices)
        return self._known[key]

    def _expanded(self, node: Any, place: tuple[int, ...], indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        if isinstance(node, classes.Zero):
            return classes.Zero()
        if node._ufl_is_terminal_ or isinstance(node, classes.Grad):
            return node[place] if place else node
        if isinstance(node, classes.Variable):
            return self.component(operands[0], place, indices)
        if isinstance(node, classes.ListTensor):
            return self.component(operands[place[0]], place[1:], indices)
        if isinstance(node, classes.Indexed):
            entry = tuple(
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
            return self.component(operands[0], entry, indices)
        if isinstance(node, classes.ComponentTensor):
            bound = dict(zip((i.count() for i in operands[1]), place, strict=True))
            return self.component(operands[0], (), indices | bound)
        if isinstance(node, classes.IndexSum):
            index = node.index().count()
            terms = (
                self.component(operands[0], place, indices | {index: value})
                for value in range(node.dimension())
            )
            return functools.reduce(operator.add, terms)
        # All other operations act entry by entry, and their other operands are scalars.
        scalars = [
            self.component(
                o, () if isinstance(o, classes.Condition) or not o.ufl_shape else place, indices
            )
            for o in operands
        ]
        return rebuilt(node, *scalars)


def is_zero(expression: Any) -> bool:
    """Whether every component of an expression is zero by its form."""
    components = [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]
    return all(isinstance(scalar_tree(component), classes.Zero) for component in components)


def evaluate_tree(tree: Any, given: Mapping[Any, Any] | None = None) -> Array:
    """Evaluate a `scalar_tree` at the present values of its Constants, and `given` ones of nodes.

    A given value may have further axes after its own, over which the result then runs.
    """

    def value(node: Any, operands: list[Any]) -> Any:
        return _OPERATIONS[type(node)](*operands) if operands else _terminal(node)

    with np.errstate(all="ignore"):
        return np.asarray(folded(tree, value, known=dict(given or {})), dtype=float)


def _terminal(node: Any) -> Any:
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, classes.Constant):
        return np.asarray(node.value, dtype=float)
    if isinstance(node, classes.Identity):
        return np.eye(node.ufl_shape[0])
    return np.float64(float(node))


def constant_value(expression: Any) -> list[float]:
    """The present values of the components of an expression in Constants alone."""
    if isinstance(expression, classes.Constant):
        return _terminal(expression).ravel().tolist()
    components = [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]
    return [float(evaluate_tree(scalar_tree(component))) for component in components]

"""Evaluating UFL expressions in Constants with NumPy, with nothing compiled.

As in the C that FFCx writes, an overflow gives infinity and an undefined value gives NaN.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from dolfrac.checks import Array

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
    classes.Variable: lambda value, label: value,
    classes.PositiveRestricted: np.asarray,
    classes.NegativeRestricted: np.asarray,
}


def scalar_tree(expression: Any) -> Any:
    """A scalar expression without derivatives, tensor algebra or free indices."""
    return expand_indices(expand_derivatives(expression))


def evaluate_tree(tree: Any, given: Mapping[Any, Any] | None = None) -> Array:
    """A `scalar_tree` for the present values of its Constants, and `given` values of any nodes.

    A given value may have further axes after its own, over which the result then runs.
    """
    values = dict(given or {})
    with np.errstate(all="ignore"):
        for node in unique_post_traversal(tree):
            if node in values:
                continue
            if node._ufl_is_terminal_:
                values[node] = _terminal(node)
            else:
                values[node] = _OPERATIONS[type(node)](*(values[o] for o in node.ufl_operands))
    return np.asarray(values[tree], dtype=float)


def _terminal(node: Any) -> Any:
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, classes.Constant):
        return np.asarray(node.value, dtype=float)
    if isinstance(node, classes.Identity):
        return np.eye(node.ufl_shape[0])
    return None if isinstance(node, classes.Label) else np.float64(float(node))


def constant_value(expression: Any) -> list[float]:
    """The components of an expression in Constants alone."""
    components = [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]
    return [float(evaluate_tree(scalar_tree(component))) for component in components]

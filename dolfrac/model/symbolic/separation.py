"""Separation of variables: writing a UFL expression as a sum of terms g(t) · e(x), if it is one."""

import functools
import itertools
import operator
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from dolfrac.model.symbolic.cached import terminals
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import with_fixed_degrees

ONE = ufl.as_ufl(1)
Terms = list[tuple[Any, Any]]

# Nodes that are linear in each operand that can depend on time.
_MULTILINEAR = (
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Conj,
    classes.Real,
    classes.Restricted,
)
_SPACE_FREE = (classes.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
# Every term costs a compiled form and a basis of its own. Beyond this many, each Function may bring
# one more, as those at the knots of a PiecewiseLinear do: such terms share their compiled form.
_MOST_TERMS = 32


class _InseparableError(Exception):
    pass


def space_free(expression: Any) -> bool:
    """Whether an expression is built from numbers and Constants alone."""
    return all(isinstance(leaf, _SPACE_FREE) for leaf in traverse_unique_terminals(expression))


def separate(expression: Any, clock: Clock) -> Terms | None:
    """Pairs (g, e) with expression = Σ g · e, scalar g free of x, and e free of time; or None."""
    return separate_from(expression, [] if clock.time is None else [clock.time])


def separate_from(expression: Any, constants: list[Any]) -> Terms | None:
    """Pairs (g, e) with expression = Σ g · e, scalar g free of x, and e free of `constants`.

    The result is None if the expression does not separate.
    """
    if not _holds(expression, constants):
        return [(ONE, expression)]
    try:
        most = _MOST_TERMS + len(terminals(expression, fem.Function))
        return _Separator(constants, most)(expand_derivatives(expression))
    except _InseparableError:
        return None


def _holds(expression: Any, constants: list[Any]) -> bool:
    return any(found is c for found in terminals(expression, fem.Constant) for c in constants)


def separate_form(form: ufl.Form, clock: Clock) -> Terms:
    """Pairs (g, form) that sum to a form. Integrals that do not separate keep their time."""
    if not clock.appears_in(form):
        return [(ONE, form)]
    terms = []
    for integral in with_fixed_degrees(form).integrals():
        parts = separate(integral.integrand(), clock)
        for g, e in [(ONE, integral.integrand())] if parts is None else parts:
            terms.append((g, ufl.Form([integral.reconstruct(e)])))
    return _grouped(terms)


def _grouped(terms: Terms) -> Terms:
    groups: dict[Any, Any] = {}
    for g, e in terms:
        if not isinstance(e, classes.Zero):
            groups[g] = groups[g] + e if g in groups else e
    return list(groups.items())


def _zero_like(e: Any) -> Any:
    return classes.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)


class _Separator:
    def __init__(self, constants: list[Any], most_terms: int) -> None:
        self._most_terms = most_terms
        self._constants = constants
        self._known: dict[Any, Terms] = {}
        # This takes the place of each g. Were g only left out, a quotient could be left with two
        # integers, which FFCx divides as C does.
        self._unit = fem.Constant(constants[0].ufl_domain(), 1.0)

    def __call__(self, node: Any) -> Terms:
        if node not in self._known:
            timeless = not _holds(node, self._constants)
            self._known[node] = [(ONE, node)] if timeless else _grouped(self._split(node))
            if len(self._known[node]) > self._most_terms:
                raise _InseparableError
        return self._known[node]

    def _split(self, node: Any) -> Terms:
        operands, rebuild = node.ufl_operands, node._ufl_expr_reconstruct_
        if space_free(node) and not node.ufl_shape and not node.ufl_free_indices:
            return [(node, self._unit)]
        if isinstance(node, classes.Variable):
            return self(operands[0])
        if isinstance(node, classes.Sum):
            return self(operands[0]) + self(operands[1])
        if isinstance(node, _MULTILINEAR):
            factors = [
                [(ONE, o)] if isinstance(o, classes.MultiIndex) else self(o) for o in operands
            ]
            return [
                (
                    functools.reduce(operator.mul, [g for g, _ in terms]),
                    rebuild(*[e for _, e in terms]),
                )
                for terms in itertools.product(*factors)
            ]
        if isinstance(node, classes.ListTensor):
            return [
                (g, rebuild(*[e if j == i else _zero_like(e) for j in range(len(operands))]))
                for i, operand in enumerate(operands)
                for g, e in self(operand)
            ]
        if isinstance(node, classes.Division) and len(self(operands[1])) == 1:
            [(g_below, e_below)] = self(operands[1])
            return [(g / g_below, rebuild(e, e_below)) for g, e in self(operands[0])]
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            terms = self(operands[0])
            if len(terms) == 1:
                return [(g ** operands[1], e ** operands[1]) for g, e in terms]
        if isinstance(node, classes.Conditional):
            return self._conditional(*operands)
        raise _InseparableError

    def _conditional(self, condition: Any, true: Any, false: Any) -> Terms:
        if not _holds(condition, self._constants):
            return [(g, ufl.conditional(condition, e, _zero_like(e))) for g, e in self(true)] + [
                (g, ufl.conditional(condition, _zero_like(e), e)) for g, e in self(false)
            ]
        if space_free(condition):
            return [(ufl.conditional(condition, g, 0), self._unit * e) for g, e in self(true)] + [
                (ufl.conditional(condition, 0, g), self._unit * e) for g, e in self(false)
            ]
        a = condition.ufl_operands[0]
        b = condition.ufl_operands[-1]
        if isinstance(condition, classes.AndCondition):
            return self(ufl.conditional(a, ufl.conditional(b, true, false), false))
        if isinstance(condition, classes.OrCondition):
            return self(ufl.conditional(a, true, ufl.conditional(b, true, false)))
        raise _InseparableError

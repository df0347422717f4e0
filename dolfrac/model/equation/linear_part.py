"""The terms of a nonlinear form that are linear in u and free of time, for a matrix to apply."""

from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.traversal import folded, holds

# Nodes that are linear in an operand, as long as the others do not depend on u.
_MULTILINEAR = (
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Conj,
    classes.Restricted,
    classes.Grad,
)


class _Parts(NamedTuple):
    """Two parts whose sum is an expression. None stands for zero."""

    linear: Any
    rest: Any


def split_off_linear(form: ufl.Form, u: fem.Function, clock: Clock) -> tuple[ufl.Form, ufl.Form]:
    """Split a form in u into a bilinear form and the rest. Its quadrature degrees must be fixed."""
    known = {u: _Parts(ufl.TrialFunction(u.function_space), None)}

    def is_leaf(node: Any) -> bool:
        may_split = isinstance(
            node, (classes.Sum, classes.ListTensor, classes.Division, *_MULTILINEAR)
        )
        return not (may_split and holds(node, u))

    def split(node: Any, operands: list[_Parts]) -> _Parts:
        return _split(node, operands, u, clock) if operands else _Parts(None, node)

    linear: list[ufl.Integral] = []
    rest: list[ufl.Integral] = []
    for integral in expand_derivatives(form).integrals():
        parts = folded(integral.integrand(), split, is_leaf, known)
        for found, part in zip((linear, rest), parts, strict=True):
            if part is not None:
                found.append(integral.reconstruct(part))
    return ufl.Form(linear), ufl.Form(rest)


def _split(node: Any, parts: list[_Parts], u: fem.Function, clock: Clock) -> _Parts:
    """The linear part and the rest of a node, from the `parts` of its operands."""
    operands, rebuild = node.ufl_operands, node._ufl_expr_reconstruct_
    if isinstance(node, classes.Sum):
        return _Parts(*map(_sum, *parts))
    # As `ufl.split` makes them. FFCx takes a trial function in all entries or in none.
    if isinstance(node, classes.ListTensor) and all(part.rest is None for part in parts):
        return _Parts(rebuild(*(part.linear for part in parts)), None)
    place, *other_places = (i for i, operand in enumerate(operands) if holds(operand, u))
    is_quotient = isinstance(node, classes.Division) and place == 0
    before, after = operands[:place], operands[place + 1 :]
    is_linear = (isinstance(node, _MULTILINEAR) or is_quotient) and not other_places
    if not is_linear or any(map(clock.appears_in, (*before, *after))):
        return _Parts(None, node)
    return _Parts(
        *(part if part is None else rebuild(*before, part, *after) for part in parts[place])
    )


def _sum(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b

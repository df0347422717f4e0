"""Rebuilding UFL expressions from new operands, around two faults of the libraries.

UFL's `abs(abs(b))` makes the inner node its own operand, in every expression that holds it. That
happens in any rewriting that leaves a modulus directly under another, as u = 0 does in |u + |b||.

FFCx gives a node the type of its operands. So it computes 1 / conditional(c, 2, 4) in integers,
and gets 0.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_exact_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction


def rebuilt(node: Any, *operands: Any) -> Any:
    """The operation of a node on other operands, or the node itself if they are its own."""
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    if isinstance(node, classes.Abs) and isinstance(operands[0], classes.Abs):
        return operands[0]
    if isinstance(node, classes.Conditional) and operands[1] == operands[2]:
        # The UFL of DOLFINx 0.9 has the fault of `abs` here too.
        return operands[1]
    return ufl.as_ufl(node._ufl_expr_reconstruct_(*operands))


def modulus(scalar: Any) -> Any:
    """|b|, written so that b may be a modulus already, or become one as FFCx simplifies it."""
    return ufl.max_value(scalar, -scalar)


class Rewriter(MultiFunction):
    """Rebuilds a form or expression from the leaves up.

    A subclass has a method for each class of node that it changes, named as in UFL. That gets the
    node and its rewritten operands.
    """

    def expr(self, node: Any, *operands: Any) -> Any:
        """Rebuild a node whose class has no method of its own, keeping its operation."""
        return rebuilt(node, *operands)

    def applied_to(self, expression: Any) -> Any:
        """The rewritten form or expression."""
        return map_integrand_dags(self, expression)


def substituted(expression: Any, mapping: Mapping[Any, Any]) -> Any:
    """A form or expression with some of its nodes replaced, as by `ufl.replace`."""
    if has_exact_type(expression, classes.CoefficientDerivative):
        # The derivative is meant at the old coefficients.
        expression = expand_derivatives(expression)
    new = {old: ufl.as_ufl(value) for old, value in mapping.items()}

    def replaced(node: Any, *operands: Any) -> Any:
        return new[node] if node in new else rebuilt(node, *operands)

    return map_integrand_dags(replaced, expression)


def with_real_numbers(expression: Any) -> Any:
    """A form or expression with floats for its integers, so that nothing is truncated."""
    return _RealNumbers().applied_to(expression)


class _RealNumbers(Rewriter):
    def int_value(self, node: Any) -> Any:
        return classes.FloatValue(float(node))

    def identity(self, node: Any) -> Any:
        return ufl.as_matrix(np.eye(node.ufl_shape[0]).tolist())

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        # A whole exponent tells UFL that the power is a polynomial.
        original = node.ufl_operands[1]
        return rebuilt(node, base, original if isinstance(original, classes.IntValue) else exponent)

    def bessel_function(self, node: Any, order: Any, argument: Any) -> Any:
        return rebuilt(node, node.ufl_operands[0], argument)

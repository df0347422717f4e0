"""Rewriting a form so that UFL's derivative of it is finite wherever the form itself is harmless.

UFL's rules give 0/0 or 0 · ln 0 where the base of a power vanishes, and ∞/∞ in the tails of tanh
and of the logistic function.
"""

from typing import Any

import ufl
from ufl import classes

from dolfrac.model.symbolic.compiling import with_fixed_rules
from dolfrac.model.symbolic.forms import with_fixed_degrees
from dolfrac.model.symbolic.rewriting import Rewriter, modulus, rebuilt
from dolfrac.model.symbolic.traversal import holds

# The square of the exponential of this is still a float. The switches are long since flat there.
_SATURATED = 300.0
# This stands for 0 to a negative power.
_NEARLY_INFINITE = 1e300


def with_finite_slopes(expression: Any, variable: Any) -> Any:
    """Rewrite a form or expression so that its derivative by the terminal `variable` is finite.

    Where the true slope is infinite, as that of a root at 0, it becomes zero. A form keeps its
    quadrature, so that its derivative is that of the very sum that is assembled.
    """
    if isinstance(expression, ufl.Form):
        expression = with_fixed_rules(with_fixed_degrees(expression))
    return _FiniteSlopes(variable).applied_to(expression)


class _FiniteSlopes(Rewriter):
    def __init__(self, variable: Any) -> None:
        super().__init__()
        self._variable = variable

    def sqrt(self, node: Any, base: Any) -> Any:
        return (
            ufl.conditional(ufl.eq(base, 0), 0, ufl.sqrt(base))
            if holds(node, self._variable)
            else node
        )

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        if not holds(node, self._variable):
            return node
        if not isinstance(exponent, classes.ScalarValue):
            at_zero = ufl.conditional(
                exponent > 0,
                ufl.conditional(ufl.eq(exponent, 1), base, 0),
                ufl.conditional(exponent < 0, _NEARLY_INFINITE, 1),
            )
            return ufl.conditional(ufl.eq(base, 0), at_zero, base**exponent)
        if 0 < float(exponent) < 1:
            return ufl.conditional(ufl.eq(base, 0), 0, base**exponent)
        return rebuilt(node, base, exponent)

    def exp(self, node: Any, argument: Any) -> Any:
        if not holds(node, self._variable):
            return node
        return ufl.exp(ufl.conditional(argument > _SATURATED, _SATURATED, argument))

    def tanh(self, node: Any, argument: Any) -> Any:
        if not holds(node, self._variable):
            return node
        saturated = _SATURATED * ufl.sign(argument)
        return type(node)(ufl.conditional(modulus(argument) > _SATURATED, saturated, argument))

    cosh = sinh = tanh

"""Fractional powers of u in a storage, such as the uⁿ of Freundlich's isotherm.

A discrete solution undershoots zero at a front, so bⁿ is continued as the odd function -|b|ⁿ.

For n < 1 the slope at 0 is infinite, and Newton's method overshoots a root there by the factor
1/n - 1. The secant through the origin does not. So the Jacobian takes the slope of that secant
where b has changed by its own size since the last iterate, and the tangent as b settles.
"""

from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfrac.model.symbolic.finite_slopes import with_finite_slopes
from dolfrac.model.symbolic.rewriting import Rewriter, modulus, rebuilt, substituted
from dolfrac.model.symbolic.traversal import holds

# The slope is held below this base. Products of two such slopes are still floats.
_LEAST_BASE = 1e-100
# An exponent n that is no literal counts as even if sin(πn/2) is below this, which is rounding.
_EVEN = 1e-14


def with_odd_powers(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """Continue a form's powers of u to negative bases. Its quadrature degrees should be fixed."""
    return _OddPowers(u).applied_to(form)


def iteration_jacobian(form: ufl.Form, u: fem.Function, earlier: fem.Function) -> ufl.Form:
    """The Jacobian of `with_odd_powers`, for an iteration that has come from `earlier` to u."""
    held = ufl.Coefficient(u.function_space)
    tangents = _Tangents(u, held, earlier).applied_to(form)
    jacobian = expand_derivatives(ufl.derivative(with_finite_slopes(tangents, u), u))
    return substituted(jacobian, {held: u})


class _OddPowers(Rewriter):
    def __init__(self, u: fem.Function) -> None:
        super().__init__()
        self._u = u

    def sqrt(self, node: Any, base: Any) -> Any:
        return self._continued(base, ufl.as_ufl(0.5)) if holds(base, self._u) else node

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        is_literal = isinstance(exponent, classes.ScalarValue)
        needless = is_literal and (float(exponent) < 0 or float(exponent).is_integer())
        if needless or holds(exponent, self._u) or not holds(base, self._u):
            return rebuilt(node, base, exponent)
        return self._continued(base, exponent)

    def _continued(self, base: Any, exponent: Any) -> Any:
        return _sign(base, exponent) * modulus(base) ** exponent


class _Tangents(_OddPowers):
    """Writes each power as a line through its value at `held`, which is not differentiated."""

    def __init__(self, u: fem.Function, held: ufl.Coefficient, earlier: fem.Function) -> None:
        super().__init__(u)
        self._held = held
        self._earlier = earlier

    def _continued(self, base: Any, exponent: Any) -> Any:
        now = substituted(base, {self._u: self._held})
        before = substituted(base, {self._u: self._earlier, self._held: self._earlier})
        size = ufl.max_value(modulus(now), _LEAST_BASE)
        unsettled = ufl.min_value(modulus(now - before) / size, 1.0)
        blended = exponent + ufl.max_value(1 - exponent, 0.0) * unsettled
        factor = ufl.conditional(ufl.gt(exponent, 0), blended, exponent)
        signs = _sign(now, exponent) * ufl.conditional(now < 0, -1.0, 1.0)
        slope = signs * factor * size ** (exponent - 1)
        return super()._continued(now, exponent) + slope * (base - now)


def _sign(base: Any, exponent: Any) -> Any:
    """The sign of a power continued to negative bases. An even exponent keeps it positive."""
    if isinstance(exponent, classes.ScalarValue):
        return ufl.conditional(base < 0, -1.0, 1.0)
    is_even = abs(ufl.sin(ufl.pi / 2 * exponent)) < _EVEN
    return ufl.conditional(ufl.And(base < 0, ufl.Not(is_even)), -1.0, 1.0)

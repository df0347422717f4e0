"""The equation that `alpha`, `operator` and `storage` stand for."""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem

from dolfrac.checks import brief
from dolfrac.model.equation.dt import derivative, recording
from dolfrac.model.equation.orders import Order
from dolfrac.model.equation.parsing import checked_residual, is_affine
from dolfrac.model.space.fields import fields_of
from dolfrac.model.symbolic.expressions import as_expression
from dolfrac.model.symbolic.forms import mass_degree, require_double, require_form


def short_form(
    V: fem.FunctionSpace, alpha: Order, operator: Any, storage: Any
) -> Callable[[Any, Any], ufl.Form]:
    """ρ ∂ₜᵅu + L u as a function of (u, v). Calling it is collective."""

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        rate = ufl.inner(derivative(u, alpha), v)
        with recording(None):
            rest = _operator(V, operator, u, v)
        if storage is None:
            return rate * ufl.dx + rest
        density = as_expression(V.mesh, "storage", storage, ())
        require_double("storage", density)
        degree = mass_degree(V, density * ufl.exp(*alpha.expressions) if alpha.varies else density)
        return density * rate * ufl.dx(degree=degree) + rest

    return equation


def _operator(V: fem.FunctionSpace, operator: Any, u: fem.Function, v: ufl.Argument) -> ufl.Form:
    if operator is None:
        if any(field.element.discontinuous for field in fields_of(V)):
            raise ValueError("V is discontinuous, so it needs an operator with facet terms")
        if not all(field.space.ufl_element() in ufl.H1 for field in fields_of(V)):
            raise ValueError("the default operator -Δ needs a Lagrange space; pass an operator")
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if isinstance(operator, ufl.Form):
        require_form(V, "operator", operator, 2)
        residual = ufl.replace(operator, {operator.arguments()[1]: u})
        if not is_affine(residual, u, [u]):
            raise ValueError(
                "operator is not linear in its trial function; pass a function (u, v) -> form"
            )
        return residual
    if not callable(operator) or isinstance(operator, ufl.core.expr.Expr):
        raise TypeError(
            f"operator must be a UFL form or a function of (u, v), got {brief(operator)}"
        )
    residual = checked_residual(V, "operator(u, v)", operator(u, v))
    if u not in residual.coefficients():
        raise ValueError("operator(u, v) does not depend on u")
    return residual

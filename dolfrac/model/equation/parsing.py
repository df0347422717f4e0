"""The user's `operator`, as a bilinear form and a load, or as a nonlinear residual."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from dolfrac.checks import brief
from dolfrac.model.space.unknowns import flat_components
from dolfrac.model.symbolic.forms import require_form, with_fixed_degrees


class Operator(NamedTuple):
    """L u = `form` - `load`."""

    form: ufl.Form
    u: fem.Function | None = None
    """The unknown of a nonlinear form. A bilinear one has none."""
    load: ufl.Form | None = None


class _Unknown(fem.Function):
    """The u in operator(u, v). Whatever is derived from it must stay an expression in u."""

    def sub(self, i: int) -> Any:
        return self[tuple(np.argwhere(flat_components(self.function_space) == i)[0].tolist())]

    def split(self) -> tuple[Any, ...]:
        return tuple(map(self.sub, range(self.function_space.dofmap.index_map_bs)))

    def copy(self) -> Any:
        raise ValueError("operator(u, v) must use u itself, since a copy would not follow it")

    collapse = copy


def parse_operator(V: fem.FunctionSpace, operator: Any) -> Operator:
    """Find out whether the operator is linear. Collective."""
    trial, test, u = ufl.TrialFunction(V), ufl.TestFunction(V), _Unknown(V)
    if operator is None:
        if V.element.basix_element.discontinuous:
            raise ValueError("V is discontinuous, so it needs an operator with facet terms")
        return Operator(ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
    if isinstance(operator, ufl.Form):
        require_form(V, "operator", operator, 2)
        if _is_bilinear(operator):
            return Operator(operator)
        residual = ufl.replace(operator, {operator.arguments()[1]: u})
        if not _is_affine(residual, u):
            raise ValueError(
                "operator is not linear in its trial function; pass a function (u, v) -> form"
            )
        return _split(residual, u)
    if not callable(operator) or isinstance(operator, ufl.core.expr.Expr):
        raise TypeError(
            f"operator must be a UFL form or a function of (u, v), got {brief(operator)}"
        )
    residual = operator(u, test)
    if not isinstance(residual, ufl.Form):
        raise TypeError(f"operator(u, v) must return a UFL form, got {brief(residual)}")
    require_form(V, "operator(u, v)", residual, 1)
    if u not in residual.coefficients():
        raise ValueError("operator(u, v) does not depend on u")
    if not _is_affine(residual, u):
        return Operator(residual, u)
    form = ufl.replace(residual, {u: trial})
    return Operator(form) if _is_bilinear(form) else _split(with_fixed_degrees(residual), u)


def _is_bilinear(form: ufl.Form) -> bool:
    """FFCx's own test, which unlike `ufl.lhs` takes a trial function inside a conditional."""
    try:
        check_form_arity(expand_derivatives(form), form.arguments(), False)
    except (ArityMismatch, ValueError):  # Some UFL versions fail to word the first.
        return False
    return True


def _is_affine(residual: ufl.Form, u: fem.Function) -> bool:
    # A switch such as conditional(u > 0, 1, 0) has the derivative zero, so it is looked for.
    switches = extract_type(expand_derivatives(residual), ufl.classes.Condition)
    if any(u in extract_coefficients(switch) for switch in switches):
        return False
    return u not in expand_derivatives(ufl.derivative(residual, u)).coefficients()


def _split(residual: ufl.Form, u: fem.Function) -> Operator:
    """The two parts of an affine residual: its derivative, and its value at zero."""
    lowered = expand_derivatives(residual)
    at_zero = ufl.replace(lowered, {u: ufl.zero(*u.ufl_shape)})
    return Operator(
        expand_derivatives(ufl.derivative(lowered, u)), load=None if at_zero.empty() else -at_zero
    )

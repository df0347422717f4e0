"""The user's equation, taken apart into Σ Pⱼ(∂ₜ) Aⱼu + N(u, t) = f."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from dolfrac.checks import brief
from dolfrac.model.equation.dt import Placeholder, Recorder, recording
from dolfrac.model.space.fields import flat_components
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import require_form, with_fixed_degrees
from dolfrac.parallel import collective


class Operator(NamedTuple):
    """N(u) = `form` - `load`."""

    form: ufl.Form
    u: fem.Function | None = None
    """The unknown of a nonlinear form. A bilinear one has none."""
    load: ufl.Form | None = None


class Equation(NamedTuple):
    """The left side."""

    derivatives: list[tuple[Placeholder, ufl.Form]]
    """Each order, with the bilinear form on which it acts."""
    operator: Operator


class _Unknown(fem.Function):
    """The u in equation(u, v). Whatever is derived from it must stay an expression in u."""

    def sub(self, i: int) -> Any:
        if self.ufl_element().is_mixed:
            return ufl.split(self)[i]
        return self[tuple(np.argwhere(flat_components(self.function_space) == i)[0].tolist())]

    def split(self) -> tuple[Any, ...]:
        return tuple(map(self.sub, range(self.function_space.num_sub_spaces or 1)))

    def copy(self) -> Any:
        raise ValueError("the form must use u itself, since a copy would not follow it")

    collapse = copy


def parse_equation(
    V: fem.FunctionSpace, equation: Callable[[Any, Any], Any], clock: Clock
) -> Equation:
    """Call `equation(u, v)`, and find its matrices and whether it is linear. Collective."""
    u = _Unknown(V)
    recorder = Recorder(u, clock)
    with recording(recorder):
        residual = checked_residual(V, "equation(u, v)", equation(u, ufl.TestFunction(V)))
    placeholders = [p for p in recorder.placeholders if p.rate in residual.coefficients()]
    if not placeholders:
        raise ValueError("equation(u, v) has no time derivative; write one with dolfrac.Dt")
    unknowns = [u, *(placeholder.rate for placeholder in placeholders)]
    with collective(V.mesh.comm):
        derivatives = [(p, _coefficient_of(p.rate, residual, unknowns)) for p in placeholders]
        operator = _operator(_without(residual, unknowns[1:]), u)
    return Equation([(p, form) for p, form in derivatives if not form.empty()], operator)


def checked_residual(V: fem.FunctionSpace, name: str, residual: Any) -> ufl.Form:
    """What a function of (u, v) has returned, if it is a linear form in v. Collective."""
    if not isinstance(residual, ufl.Form):
        raise TypeError(f"{name} must return a UFL form, got {brief(residual)}")
    require_form(V, name, residual, 1)
    return residual


def _coefficient_of(rate: ufl.Coefficient, residual: ufl.Form, unknowns: list[Any]) -> ufl.Form:
    part = _integrals_with(rate, residual)
    if not is_affine(part, rate, unknowns):
        raise ValueError(
            "the equation must be linear in each Dt, with a factor that does not depend on u; "
            "give the derivative a field of its own in a mixed space, as in w - Dt(u) = 0"
        )
    part = _integrals_with(rate, _without(part, [w for w in unknowns if w is not rate]))
    return part if part.empty() else _operator(part, rate).form


def _integrals_with(unknown: ufl.Coefficient, form: ufl.Form) -> ufl.Form:
    integrals = form.integrals()
    return ufl.Form([i for i in integrals if unknown in extract_coefficients(i.integrand())])


def _without(form: ufl.Form, unknowns: list[Any]) -> ufl.Form:
    """The form where these are zero."""
    zeros = {unknown: ufl.zero(*unknown.ufl_shape) for unknown in unknowns}
    try:
        return ufl.replace(form, zeros)
    except (ValueError, ZeroDivisionError):
        # Some of UFL's compound operators cannot find their dimension from a zero.
        return ufl.replace(expand_derivatives(form), zeros)


def _operator(residual: ufl.Form, u: ufl.Coefficient) -> Operator:
    """A form in u as a bilinear form and a load, if it is affine."""
    V = u.ufl_function_space()
    trial = ufl.TrialFunction(V)
    if residual.empty() or u not in residual.coefficients():
        nothing = fem.Constant(V.mesh, 0.0) * ufl.inner(trial, ufl.TestFunction(V)) * ufl.dx
        return Operator(nothing, load=None if residual.empty() else -residual)
    if not is_affine(residual, u, [u]):
        return Operator(residual, u)
    form = ufl.replace(residual, {u: trial})
    if _is_bilinear(form):
        return Operator(form)
    lowered = expand_derivatives(with_fixed_degrees(residual))
    at_zero = _without(lowered, [u])
    linear = expand_derivatives(ufl.derivative(lowered, u, trial))
    return Operator(linear, load=None if at_zero.empty() else -at_zero)


def _is_bilinear(form: ufl.Form) -> bool:
    """FFCx's own test, which unlike `ufl.lhs` takes a trial function inside a conditional."""
    try:
        check_form_arity(expand_derivatives(form), form.arguments(), False)
    except (ArityMismatch, ValueError):  # Some UFL versions fail to word the first.
        return False
    return True


def is_affine(residual: ufl.Form, u: ufl.Coefficient, unknowns: list[Any]) -> bool:
    """Whether a form is affine in u, with a slope that is free of all `unknowns`."""
    # A switch such as conditional(u > 0, 1, 0) has the derivative zero, so it is looked for.
    switches = extract_type(expand_derivatives(residual), ufl.classes.Condition)
    if any(u in extract_coefficients(switch) for switch in switches):
        return False
    slope = expand_derivatives(
        ufl.derivative(residual, u, ufl.TrialFunction(u.ufl_function_space()))
    )
    return not set(unknowns) & set(slope.coefficients())

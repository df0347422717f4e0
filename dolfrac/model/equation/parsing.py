"""The user's equation, or its short form, taken apart into the terms of a `System`."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from dolfrac.checks import brief
from dolfrac.model.equation.dt import (
    Operand,
    Placeholder,
    PowerPlaceholder,
    Recorder,
    current_recorder,
    recording,
)
from dolfrac.model.equation.orders import Order
from dolfrac.model.equation.storage_forms import (
    NOT_LINEAR_IN_DT,
    StorageForm,
    capacity_form,
    storage_forms,
)
from dolfrac.model.equation.structure import is_affine, vanishes_with
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.symbolic_unknown import SymbolicUnknown
from dolfrac.model.symbolic.cached import watched
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import require_double
from dolfrac.model.symbolic.expressions import as_expression
from dolfrac.model.symbolic.forms import (
    is_multilinear,
    mass_degree,
    require_form,
    with_fixed_degrees,
)
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.parallel import collective


class Operator(NamedTuple):
    """The terms without a time derivative, N(u) = `form` - `load`."""

    form: ufl.Form
    u: fem.Function | None = None
    """The unknown of a nonlinear form. A bilinear one has none."""
    load: ufl.Form | None = None


class PowerForm(NamedTuple):
    """A term B Lˢu."""

    exponent: Any
    operator: ufl.Form
    """The bilinear form of L."""
    form: ufl.Form
    """The bilinear form of B."""


class ParsedEquation(NamedTuple):
    """The left side of an equation, split into linear derivatives, storages and the operator."""

    derivatives: list[tuple[Placeholder, ufl.Form]]
    """Each order, with the bilinear form on which it acts."""
    storages: list[StorageForm]
    operator: Operator
    under_derivatives: list[Any]
    """The Constants and Functions that the user wrote under `Dt`, in the bilinear forms."""
    conserving: "Callable[[], ParsedEquation] | None" = None
    """With coefficients under `Dt`, a call for the equation with their terms as storages."""
    powers: tuple[PowerForm, ...] = ()

    @property
    def forms(self) -> list[ufl.Form]:
        """The operator, the forms of the powers, and all that stands under a derivative."""
        derivatives = [form for _, form in self.derivatives]
        stored = [storage.form for storage in self.storages]
        return [self.operator.form, *self.power_forms, *derivatives, *stored]

    @property
    def power_forms(self) -> list[ufl.Form]:
        """The forms of L and of B, for each power."""
        return [form for power in self.powers for form in (power.operator, power.form)]


def parse_equation(
    V: fem.FunctionSpace, equation: Callable[[Any, Any], Any], clock: Clock
) -> ParsedEquation:
    """Call `equation(u, v)`, and find its matrices and whether it is linear. Collective."""
    u = SymbolicUnknown(V)
    recorder = Recorder(u, clock)
    with recording(recorder):
        residual = checked_residual(V, "equation(u, v)", equation, u, ufl.TestFunction(V))
    rates = {*recorder.unknowns[1:]} - {power.value for power in recorder.powers}
    if not rates & {*residual.coefficients()}:
        raise ValueError("equation(u, v) has no time derivative; write one with dolfrac.Dt")
    linear = [operand for operand in recorder.operands if operand.linear]
    powers = tuple(
        _power_form(power, residual, recorder)
        for power in recorder.powers
        if power.value in residual.coefficients()
    )
    with collective(V.mesh.comm):
        parsed = _parsed(residual, recorder, linear, clock, powers)
    if not parsed.under_derivatives:
        return parsed
    return parsed._replace(
        conserving=functools.partial(_parsed, residual, recorder, [], clock, powers)
    )


def _power_form(power: PowerPlaceholder, residual: ufl.Form, recorder: Recorder) -> PowerForm:
    """The forms of one power in a residual. Collective."""
    u, *_ = unknowns = recorder.unknowns
    V = u.function_space
    operator = _operator(_applied_operator(V, power.operator, u, ufl.TestFunction(V)), u)
    if (
        operator.u is not None
        or operator.load is not None
        or recorder.clock.appears_in(operator.form)
    ):
        raise ValueError("the operator of Power must be linear in u, and free of time")
    if not is_affine(_integrals_with(power.value, residual), power.value, unknowns):
        raise ValueError("the equation must be linear in Power, with a factor that is free of u")
    return PowerForm(
        power.exponent, operator.form, _coefficient_of(power.value, residual, unknowns)
    )


def _parsed(
    residual: ufl.Form,
    recorder: Recorder,
    as_matrices: list[Operand],
    clock: Clock,
    powers: tuple[PowerForm, ...],
) -> ParsedEquation:
    """Split a residual into its terms. Operands of `Dt` not in `as_matrices` become storages."""
    u, *rates = unknowns = recorder.unknowns
    linear = {o.stand_in: substituted(o.expression, {u: o.placeholder.rate}) for o in as_matrices}
    if linear:
        residual = substituted(residual, linear)
    present = residual.coefficients()
    derivatives = []
    storages = []
    for placeholder in (found for found in recorder.placeholders if found.rate in present):
        rate = placeholder.rate
        part = _integrals_with(rate, residual)
        is_quasilinear = not is_affine(part, rate, unknowns) and is_affine(part, rate, rates)
        if is_quasilinear and not placeholder.order.varies:
            form = ufl.derivative(part, rate, ufl.TrialFunction(u.function_space))
            storages.append(capacity_form(expand_derivatives(form), placeholder, u))
        else:
            derivatives.append((placeholder, _coefficient_of(rate, residual, unknowns)))
    # Linear operands come last and apart, so that a run can add them to the storages that it has.
    for is_linear, placeholder in itertools.product((False, True), recorder.placeholders):
        operands = [
            o
            for o in recorder.operands
            if o.linear == is_linear and o.placeholder is placeholder and o.stand_in in present
        ]
        if operands:
            terms = [_terms_with(operand.stand_in, residual, unknowns) for operand in operands]
            storages += storage_forms(sum(terms[1:], terms[0]), operands, u, clock)
    return ParsedEquation(
        derivatives=[(placeholder, form) for placeholder, form in derivatives if not form.empty()],
        storages=storages,
        operator=_operator(_without(residual, rates), u),
        under_derivatives=[found for o in as_matrices for found in watched(o.expression, u)],
        powers=powers,
    )


def checked_residual(
    V: fem.FunctionSpace, name: str, function: Callable[[Any, Any], Any], u: Any, v: Any
) -> ufl.Form:
    """What a function of (u, v) returns, if that is a linear form in v. Collective."""
    # The user's function may look at this rank's cells, and so fail on one rank alone.
    with collective(V.mesh.comm):
        residual = function(u, v)
        if not isinstance(residual, ufl.Form):
            raise TypeError(f"{name} must return a UFL form, got {brief(residual)}")
    require_form(V, name, residual, 1)
    return residual


def _linear_integrals(rate: ufl.Coefficient, residual: ufl.Form, unknowns: list[Any]) -> ufl.Form:
    """The integrals that hold the derivative `rate`. They are refused unless linear in it."""
    part = _integrals_with(rate, residual)
    if not is_affine(part, rate, unknowns):
        raise ValueError(NOT_LINEAR_IN_DT)
    return part


def _terms_with(rate: ufl.Coefficient, residual: ufl.Form, unknowns: list[Any]) -> ufl.Form:
    part = _linear_integrals(rate, residual, unknowns)
    return expand_derivatives(ufl.derivative(part, rate, rate))


def _coefficient_of(rate: ufl.Coefficient, residual: ufl.Form, unknowns: list[Any]) -> ufl.Form:
    part = _linear_integrals(rate, residual, unknowns)
    try:
        part = _integrals_with(rate, _without(part, [w for w in unknowns if w is not rate]))
    except (ValueError, ArithmeticError):
        # Another term of these integrals has no value at u = 0. The slope leaves that term out.
        trial = ufl.TrialFunction(rate.ufl_function_space())
        return expand_derivatives(ufl.derivative(part, rate, trial))
    return part if part.empty() else _operator(part, rate).form


def _integrals_with(unknown: ufl.Coefficient, form: ufl.Form) -> ufl.Form:
    integrals = form.integrals()
    return ufl.Form([i for i in integrals if unknown in extract_coefficients(i.integrand())])


def _without(form: ufl.Form, unknowns: list[Any]) -> ufl.Form:
    """The form with `unknowns` set to zero."""
    zeros = {unknown: ufl.zero(*unknown.ufl_shape) for unknown in unknowns}
    try:
        return substituted(form, zeros)
    except (ValueError, ZeroDivisionError):
        # Some of UFL's compound operators cannot find their dimension from a zero.
        return substituted(expand_derivatives(form), zeros)


def _operator(residual: ufl.Form, u: ufl.Coefficient) -> Operator:
    """A form in u as a bilinear form and a load, if it is affine."""
    V = u.ufl_function_space()
    trial = ufl.TrialFunction(V)
    if residual.empty() or u not in residual.coefficients():
        nothing = fem.Constant(V.mesh, 0.0) * ufl.inner(trial, ufl.TestFunction(V)) * ufl.dx
        return Operator(nothing, load=None if residual.empty() else -residual)
    if not is_affine(residual, u, [u]):
        return Operator(residual, u)
    form = substituted(residual, {u: trial})
    if vanishes_with(residual, u) and is_multilinear(form):
        return Operator(form)
    lowered = expand_derivatives(with_fixed_degrees(residual))
    at_zero = _without(lowered, [u])
    linear = expand_derivatives(ufl.derivative(lowered, u, trial))
    return Operator(linear, load=None if at_zero.empty() else -at_zero)


def short_form(
    V: fem.FunctionSpace, alpha: Order, operator: Any, storage: Any
) -> Callable[[Any, Any], ufl.Form]:
    """ρ ∂ₜᵅu + L u as a function of (u, v). Calling it is collective."""

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        rate = ufl.inner(current_recorder("Dt").derivative(u, alpha), v)
        with recording(None):
            rest = _applied_operator(V, operator, u, v)
        if storage is None:
            return rate * ufl.dx + rest
        density = as_expression(V.mesh, "storage", storage, ())
        require_double("storage", density)
        degree = mass_degree(V, density * ufl.exp(*alpha.expressions) if alpha.varies else density)
        return density * rate * ufl.dx(degree=degree) + rest

    return equation


def _applied_operator(
    V: fem.FunctionSpace, operator: Any, u: fem.Function, v: ufl.Argument
) -> ufl.Form:
    if operator is None:
        if any(field.element.discontinuous for field in fields_of(V)):
            raise ValueError("V is discontinuous, so it needs an operator with facet terms")
        if not all(field.space.ufl_element() in ufl.H1 for field in fields_of(V)):
            raise ValueError("the default operator -Δ needs a Lagrange space; pass an operator")
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if isinstance(operator, ufl.Form):
        require_form(V, "operator", operator, 2)
        residual = substituted(operator, {operator.arguments()[1]: u})
        if not is_affine(residual, u, [u]):
            raise ValueError(
                "operator is not linear in its trial function; pass a function (u, v) -> form"
            )
        return residual
    if not callable(operator) or isinstance(operator, ufl.core.expr.Expr):
        raise TypeError(
            f"operator must be a UFL form or a function of (u, v), got {brief(operator)}"
        )
    residual = checked_residual(V, "operator(u, v)", operator, u, v)
    if u not in residual.coefficients():
        raise ValueError("operator(u, v) does not depend on u")
    return residual

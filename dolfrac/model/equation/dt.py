"""`Dt`, which leaves a placeholder in the form while an equation is being written."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from dolfrac import checks
from dolfrac.checks import brief
from dolfrac.model.equation.orders import Order
from dolfrac.model.equation.structure import is_affine, vanishes_with
from dolfrac.model.space.fields import is_nodal
from dolfrac.model.symbolic.cached import inputs_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import estimated_degree, require_mesh
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import space_free

# UFL drops the derivatives of a coefficient beyond its degree. No form takes this many.
_STAND_IN_DEGREE = 4


class Placeholder(NamedTuple):
    """What stands in a form for the derivative of u of one order."""

    order: Order
    rate: ufl.Coefficient
    weight: ufl.Coefficient | None
    """If the order varies in space, the factor that will single out each fixed order."""


class Operand(NamedTuple):
    """An expression under `Dt` that may need a history of its own."""

    expression: Any
    placeholder: Placeholder
    stand_in: ufl.Coefficient
    """The coefficient that stands in the form for the derivative of the expression."""
    linear: bool
    """Whether the expression is linear in u and free of time."""


class PowerPlaceholder(NamedTuple):
    """What stands in a form for Lˢu, with s and L as the user gave them."""

    exponent: Any
    operator: Any
    value: ufl.Coefficient


class Recorder:
    """The derivatives that an equation or a reading in `u` takes.

    With `keeps_operands`, even the plainest expression under `Dt` is among the `operands`.
    """

    def __init__(self, u: fem.Function, clock: Clock, keeps_operands: bool = False) -> None:
        self._keeps_operands = keeps_operands
        self._u = u
        self.clock = clock
        self.placeholders: list[Placeholder] = []
        self.operands: list[Operand] = []
        self.powers: list[PowerPlaceholder] = []

    @property
    def unknowns(self) -> list[ufl.Coefficient]:
        """The Function u, followed by all coefficients that stand for a derivative or a power."""
        rates = [p.rate for p in self.placeholders] + [power.value for power in self.powers]
        return [self._u, *rates, *(operand.stand_in for operand in self.operands)]

    def derivative(self, expression: Any, order: Order) -> Any:
        """What stands for the derivative of an expression."""
        self._require_valid(expression)
        if free := tuple(map(ufl.Index, expression.ufl_free_indices)):
            own = ufl.indices(len(expression.ufl_shape))
            whole = ufl.as_tensor(expression[own] if own else expression, own + free)
            return self.derivative(whole, order)[(*[slice(None)] * len(own), *free)]
        known = (found for found in self.placeholders if same_order(found.order, order))
        placeholder = next(known, None) or self._new(order)
        linear = self._is_linear(expression)
        if linear and not self._keeps_operands and not inputs_of(expression, self._u):
            rate = substituted(expression, {self._u: placeholder.rate})
        else:
            rate = self._coefficient(_STAND_IN_DEGREE, expression.ufl_shape)
            self.operands.append(Operand(expression, placeholder, rate, linear))
        return rate if placeholder.weight is None else placeholder.weight * rate

    def power(self, u: Any, exponent: Any, operator: Any) -> ufl.Coefficient:
        """What stands for Lˢu."""
        if self._keeps_operands:
            raise ValueError("Power works only in an equation, and not in a sensor or a field")
        if u is not self._u or not is_nodal(self._u.function_space):
            raise ValueError("Power takes the u of equation(u, v) itself, in one Lagrange field")
        if isinstance(exponent, ufl.core.expr.Expr):
            if exponent.ufl_shape or not space_free(exponent) or self.clock.appears_in(exponent):
                raise ValueError("the exponent of Power must be one number, free of x, u and time")
            require_mesh(self._u.function_space.mesh, "the exponent of Power", exponent)
        else:
            exponent = checks.real_number("the exponent of Power", exponent)
        for known in self.powers:
            if known.operator is operator and str(known.exponent) == str(exponent):
                return known.value
        value = ufl.Coefficient(self._u.function_space)
        self.powers.append(PowerPlaceholder(exponent, operator, value))
        return value

    def _coefficient(self, degree: int, shape: tuple[int, ...] = ()) -> ufl.Coefficient:
        mesh = self._u.function_space.mesh
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=shape or None)
        return ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))

    def _new(self, order: Order) -> Placeholder:
        V = self._u.function_space
        weight = None
        for expression in order.expressions:
            require_mesh(V.mesh, order.name, expression)
            if {*self.unknowns} & {*extract_coefficients(expression)}:
                raise ValueError(f"{order.name} must not depend on u")
        if order.varies:
            # It has the degree that UFL would give to z^α(x), which sets the quadrature.
            weight = self._coefficient(estimated_degree(ufl.exp(order.expressions[0])))
        self.placeholders.append(Placeholder(order, ufl.Coefficient(V), weight))
        return self.placeholders[-1]

    def _require_valid(self, expression: Any) -> None:
        if not isinstance(expression, ufl.core.expr.Expr):
            raise TypeError(f"Dt takes a UFL expression in u, got {brief(expression)}")
        coefficients = extract_coefficients(expression)
        if {power.value for power in self.powers} & {*coefficients}:
            raise ValueError("Dt cannot act on Power")
        if {*self.unknowns[1:]} & {*coefficients}:
            raise ValueError("Dt cannot act on Dt; add the orders, or give the inner one a field")
        if self._u not in coefficients:
            raise ValueError("the expression under Dt does not hold the u of equation(u, v)")
        if extract_type(expression, ufl.Argument) and not self._is_linear(expression):
            raise ValueError("the expression under Dt holds the test function; put that outside")
        require_mesh(self._u.function_space.mesh, "the expression under Dt", expression)

    def _is_linear(self, expression: Any) -> bool:
        u = self._u
        return expression is u or (
            not self.clock.appears_in(expression)
            and is_affine(expression, u, [u])
            and vanishes_with(expression, u)
        )


def same_order(a: Order, b: Order) -> bool:
    """Whether two orders are equal. UFL's == of an expression and a number builds an equation."""
    pairs = (zip(*both, strict=True) for both in zip(a.summands, b.summands, strict=False))
    return len(a.summands) == len(b.summands) and all(
        type(x) is type(y) and bool(x == y) for pair in pairs for x, y in pair
    )


_recorder: ContextVar[Recorder | None] = ContextVar("recorder", default=None)


@contextlib.contextmanager
def recording(recorder: Recorder | None) -> Iterator[None]:
    """Send the calls of `Dt` in the block to a recorder, or refuse them."""
    token = _recorder.set(recorder)
    try:
        yield
    finally:
        _recorder.reset(token)


def current_recorder(name: str) -> Recorder:
    """The recorder of the equation that is being written. `name` is the function that needs it."""
    recorder = _recorder.get()
    if recorder is None:
        raise ValueError(
            f"{name} works only inside the function that is given as Problem(V, equation=...), "
            "and not in an operator or a form that is built beforehand; a sensor or a field may "
            "hold Dt too"
        )
    return recorder


def Dt(expression: Any, order: Any = 1) -> Any:
    """A time derivative, for use inside the `equation` of a `Problem`. Not collective.

    A sensor or a `field` may hold it too, of a linear expression and an order of the equation.

    Args:
        expression: Any expression of u, x and time, such as u, a gradient or `u + u**0.7`. Unless
            it is linear in u and free of time, it is a *storage*: it starts from its value at u(0),
            its integral is conserved, and its order is at most 1. In a storage, a fractional power
            of a negative number b counts as -(-b)ⁿ.
        order: A number or `fem.Constant` in (0, 2] for the Caputo derivative; a `Function` or UFL
            expression of x for an order that varies in space; an expression in (0, 1] of the
            problem's `time` and of x, or a `PiecewiseLinear` of time, for an order that changes;
            `RiemannLiouville(order)`; `Symbol(P)`; or `{order: weight}` for a sum, with positive
            weights.

    Returns:
        A UFL expression of the same shape. The equation must be linear in it, with a factor that
        may depend on x and on time. It may depend on u only in front of `Dt(u)` of order 1. In
        front of a storage, it must be a sum of terms g(t) · h(x).
    """
    recorder = current_recorder("Dt")
    parsed = Order.parse("the order of Dt", order, recorder.clock.time)
    return recorder.derivative(expression, parsed)

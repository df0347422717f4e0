"""Expressions of u and of its time derivatives, as a user's function of u writes them.

`Dt(L(u), order)` with a linear L is L applied to P(∂ₜ)u, which every method knows for the orders in
its equation. If the order varies in space, it is Σⱼ ℓⱼ(α(x)) L(Pⱼ(∂ₜ)u) over the fixed orders j.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.classes import ScalarValue

from dolfrac.checks import Array
from dolfrac.methods.base import Trajectory
from dolfrac.model.data.measures import Measure, MeasureTerm
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.equation.derivatives import Derivative
from dolfrac.model.equation.dt import Recorder, recording, same_order
from dolfrac.model.equation.orders import Order, Summand
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.symbolic_unknown import SymbolicUnknown
from dolfrac.model.symbolic.numeric import is_zero
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import ONE
from dolfrac.parallel import anywhere, collective
from dolfrac.readings.cellwise import CellwiseProjection, degree_for

# This many whole states are held at once.
_BATCH = 16


class SolutionExpression:
    """What a function of u returns, on the space of a discretisation. All calls are collective.

    `require_valid` raises unless what the function has returned is of the kind that is wanted.

    Attributes:
        u: The Function that stands for the state.
        rates: For each order under `Dt`, the Function that stands for that derivative of u.
        stated: The expression, form or measure in those.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        name: str,
        function: Callable[[Any], Any],
        require_valid: Callable[[Any], None],
    ) -> None:
        self.name = name
        self._discretisation = discretisation
        self._unknowns = discretisation.unknowns
        self._write = functools.partial(self._written, function, require_valid)
        transfer = discretisation.definition.transfer
        if transfer is None:
            self.u: fem.Function = SymbolicUnknown(self._unknowns.V)
        else:
            transfer.update()
            self.u = transfer.unknown
        result, operands, weights = self._call()
        self.rates: dict[Derivative, fem.Function] = {}
        self._fields: dict[Derivative, set[int]] = {}
        """For each order, the numbers of the fields that it acts on."""
        self._sums: list[tuple[Derivative, CellwiseProjection, fem.Function]] = []
        """For each `Dt` whose order varies, the term of one fixed order and the sum of them all."""
        mapping = dict.fromkeys(weights, ONE)
        for operand, summands, stand_in in operands:
            order = Order("", tuple(itertools.starmap(Summand, summands)))
            mapping[stand_in] = self._derivative(operand, order)
        self.stated = _with_terminals(result, mapping) if mapping else result

    def _call(self) -> list[Any]:
        transfer = self._discretisation.definition.transfer
        return transfer.functional(self._write) if transfer else self._write(self.u)

    def numbers(self) -> list[float]:
        """The plain numbers in what the user's function returns if it is called now."""
        result = self._call()[0]
        is_measure = isinstance(result, Measure)
        parts = [p for term in result.terms for p in term[1:]] if is_measure else [result]
        parts = [ufl.as_ufl(part) if isinstance(part, float) else part for part in parts]
        in_ufl = [part for part in parts if isinstance(part, ufl.Form | ufl.core.expr.Expr)]
        return sorted(float(n) for part in in_ufl for n in extract_type(part, ScalarValue))

    def _written(
        self, function: Callable[[Any], Any], require_valid: Callable[[Any], None], u: fem.Function
    ) -> list[Any]:
        """The result, each `Dt` in it, and the weights of varying orders, as lists of UFL."""
        recorder = Recorder(u, self._discretisation.clock, keeps_operands=True)
        with collective(self._unknowns.comm), recording(recorder):
            result = function(u)
            require_valid(result)
            if not all(operand.linear for operand in recorder.operands):
                raise ValueError(
                    f"{self.name} has Dt of an expression that is nonlinear in u or depends on "
                    "time, whose history is not kept; give that a field of its own in a mixed space"
                )
        operands = [
            [o.expression, list(map(list, o.placeholder.order.summands)), o.stand_in]
            for o in recorder.operands
        ]
        return [result, operands, [p.weight for p in recorder.placeholders if p.weight is not None]]

    def _derivative(self, operand: Any, order: Order) -> Any:
        """The UFL for the derivative of an expression that is linear in u."""
        known = self._discretisation.linear_derivatives
        derivative = next((each for each in known if same_order(each.order, order)), None)
        if derivative is None:
            orders = ", ".join(str(each.order) for each in known) or "none"
            raise ValueError(
                f"{self.name} has Dt of the order {order}, which acts linearly on u nowhere in the "
                f"equation; pass the very number, Constant or sum that stands there (now: {orders})"
            )
        if derivative not in self.rates:
            self.rates[derivative] = fem.Function(self._unknowns.V)
        self._fields.setdefault(derivative, set()).update(_fields_in(operand, self.u))
        rate = substituted(operand, {self.u: self.rates[derivative]})
        if derivative.varying is None:
            return rate
        degree = degree_for(ufl.exp(order.expressions[0]) * rate, self._unknowns.V)
        term = derivative.varying.weight * rate
        projection = CellwiseProjection(self._unknowns.V.mesh, self.name, term, degree)
        total = fem.Function(projection.space)
        self._sums.append((derivative, projection, total))
        return total

    def require_rates(self, system: AssembledSystem, times: Array) -> None:
        """Refuse a derivative that the solution of a system does not have at some times."""
        if self.rates and system.other_orders:
            raise ValueError(f"{self.name} holds Dt, which with_alpha does not keep; solve again")
        if self.rates and not times.all():
            raise ValueError(f"{self.name} holds Dt, which has no value at t = 0; take later times")
        layout = system.layout
        for derivative, fields in self._fields.items() if len(layout.fields) > 1 else ():
            pairs = zip(system.linear_parts, system.matrices, strict=False)
            matrices = [A for (own, _), A in pairs if own is derivative]
            reached = self._discretisation.reached(matrices)
            for number in sorted(fields):
                is_free = anywhere(layout.comm, layout.fields[number].any())
                if is_free and not anywhere(layout.comm, reached[layout.fields[number]].any()):
                    raise ValueError(
                        f"{self.name} has Dt of field {number}, on which the order "
                        f"{derivative.order} does not act in the equation, so it has no start"
                    )

    def move_to(self, state: Array) -> None:
        """Let `u` hold a state."""
        self._unknowns.fill(self.u, state)

    def take_rates(self, system: AssembledSystem, rates: Array) -> None:
        """Let the derivatives follow from Pⱼ(∂ₜ)u, with a row for each matrix of a system."""
        for _, _, total in self._sums:
            total.x.array[:] = 0
        for derivative, function in self.rates.items():
            pairs = zip(system.linear_parts, rates, strict=False)
            own = [(node, rate) for (each, node), rate in pairs if each is derivative]
            if derivative.varying is None:
                self._unknowns.fill(function, np.sum([rate for _, rate in own], axis=0))
                continue
            for node, rate in own:
                assert node is not None
                derivative.varying.select(node)
                self._unknowns.fill(function, rate)
                for each, projection, total in self._sums:
                    if each is derivative:
                        total.x.array[:] += projection().x.array


def states_and_rates(
    system: AssembledSystem,
    trajectory: Trajectory,
    times: Array,
    expressions: Collection[SolutionExpression],
) -> Iterator[tuple[float, Array, Any]]:
    """Each time with its state, and with each Pⱼ(∂ₜ)u if some expression needs them. Collective.

    The Constants and Functions must have the values that they had in the solve.
    """
    for expression in expressions:
        expression.require_rates(system, times)
    needs_rates = any(expression.rates for expression in expressions)
    rates = trajectory.rates(times) if needs_rates else itertools.repeat(None)
    for first in range(0, len(times), _BATCH):
        batch = times[first : first + _BATCH]
        yield from zip(batch.tolist(), trajectory.observe(batch), rates, strict=False)


def _fields_in(operand: Any, u: fem.Function) -> list[int]:
    """The numbers of the fields of u that a linear expression holds."""
    fields = fields_of(u.function_space)
    if len(fields) == 1:
        return [0]
    places = np.arange(u.ufl_shape[0])

    def holds(components: slice) -> bool:
        alone = [u[i] if i in places[components] else 0 for i in places.tolist()]
        part = expand_derivatives(substituted(operand, {u: ufl.as_vector(alone)}))
        return not is_zero(part)

    return [number for number, field in enumerate(fields) if holds(field.components)]


def _with_terminals(data: Any, mapping: dict[Any, Any]) -> Any:
    """An expression, a form or a measure with other UFL in the place of some terminals."""
    if isinstance(data, Measure):
        terms = ([_with_terminals(part, mapping) for part in term] for term in data.terms)
        return Measure(*itertools.starmap(MeasureTerm, terms))
    return substituted(data, mapping) if isinstance(data, ufl.core.expr.Expr | ufl.Form) else data

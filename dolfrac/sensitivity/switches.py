"""Finding what steps cannot differentiate: a jump in u that is crossed, or an infinite slope.

The time of such a crossing moves with the controls, and steps of fixed lengths do not see that. A
conditional that only makes a kink does no harm, so its jump is measured: bisection brings two
states on both sides of the switch together, and the integrand's values there are compared.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from dolfrac.algebra.matrix import random_rows
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.forms import refresh_ghosts, with_fixed_degrees
from dolfrac.model.symbolic.numeric import evaluate_tree, scalar_tree
from dolfrac.model.symbolic.rewriting import modulus, substituted
from dolfrac.model.symbolic.traversal import holds
from dolfrac.parallel import largest
from dolfrac.readings.nonlinear import NonlinearSensor
from dolfrac.scalar.floats import ROUNDOFF
from dolfrac.sensitivity.maps import Map

# Bisection brings the two states this many halvings closer.
_HALVINGS = 36
# A difference that keeps this fraction of itself meanwhile is a jump, or a cusp that is as bad.
_JUMP = 1e-7
# A sensor is tried on states this fraction of their size apart.
_NEARBY = 0.05
# A storage is tried this far from a start of zero. Any root is far less steep there.
_BESIDE_ZERO = 1e-60

_MAY_SWITCH = (classes.Condition, classes.Abs, classes.MaxValue, classes.Atan2)
_ADVICE = "whose movement has no adjoint; smooth the switch, for example with tanh"


def require_finite_slopes(system: System, of_start: Map | None, size: int) -> None:
    """Refuse controls, with `size` entries, that move u(0) where a storage has an infinite slope.

    The assembled slope is then finite, but far above those just beside that state. Collective.
    """
    if of_start is None or not system.storages:
        return
    comm, start = system.layout.comm, system.initial
    moved = np.abs(of_start.forward(random_rows(comm.rank, size)[0]))
    offset = np.maximum(np.spacing(np.abs(start)), _BESIDE_ZERO)
    for storage in (term for term in system.storages if not term.acts_on_u):
        at, above, below = (
            largest(comm, storage.jacobian(state) @ moved[: len(system.algebraic)])
            for state in (start, start + offset, start - offset)
        )
        if at > 2 * max(above, below):
            raise ValueError(
                "a control moves the initial value where a storage has an infinite slope, as uⁿ "
                "has at 0, so there is no finite derivative; start above that value"
            )


def require_no_jump(switches: list["StateSwitch"], clock: Clock, timeline: Timeline) -> None:
    """Refuse a run that has crossed a jump of its equation in u. Collective."""
    ends = [values[-1] for values in timeline.values]
    for switch in switches:

        def differs(n: int, switch: StateSwitch = switch) -> bool:
            clock.set(float(timeline.times(n)[-1]))
            return switch.differs(ends[n - 1], ends[n])

        crossings = list(filter(differs, range(2, timeline.steps + 1)))
        for n in crossings[:1] + crossings[-1:]:
            if differs(n) and switch.jumps(ends[n - 1], ends[n], (ends[1], ends[-1])):
                raise ValueError(f"the solution crosses a jump of the equation in u, {_ADVICE}")


def require_no_jump_in_sensor(unknowns: Unknowns, sensor: NonlinearSensor, states: Array) -> None:
    """Refuse an integral across a jump in u, such as the area where u is large. Collective."""
    forms = [sensor.stated] if isinstance(sensor.stated, ufl.Form) else []
    for switch in state_switches(unknowns, sensor.u, forms):
        for state in states:
            shift = _NEARBY * largest(unknowns.comm, state)
            pair = state - shift, state + shift
            if switch.differs(*pair):
                if switch.jumps(*pair, pair):
                    raise ValueError(f"{sensor.name} integrates across a jump in u, {_ADVICE}")
                break


def state_switches(unknowns: Unknowns, u: Any, forms: Iterable[ufl.Form]) -> list["StateSwitch"]:
    """The conditions on u in some forms that may make a jump. Collective."""
    switches = []
    for form in forms if u is not None else ():
        if not any(holds(switch, u) for switch in extract_type(form, _MAY_SWITCH)):
            continue
        for integral in with_fixed_degrees(form).integrals():
            nodes = unique_pre_traversal(scalar_tree(integral.integrand()))
            conditions = dict.fromkeys(c for node in nodes for c in _switching(node) if holds(c, u))
            switches += [StateSwitch(unknowns, u, integral, condition) for condition in conditions]
    return switches


def _switching(node: Any) -> list[Any]:
    """The conditions at which a node may jump: its own, or the signs in b/|b| and in an angle."""
    if isinstance(node, classes.Conditional):
        return [] if is_plainly_continuous(node) else [node.ufl_operands[0]]
    if isinstance(node, classes.Division):
        moduli = extract_type(node.ufl_operands[1], (classes.Abs, classes.MaxValue))
        return [ufl.gt(*(*each.ufl_operands, 0)[:2]) for each in moduli]
    return [ufl.gt(node.ufl_operands[0], 0)] if isinstance(node, classes.Atan2) else []


def is_plainly_continuous(conditional: Any) -> bool:
    """Whether it compares some s with a number, and both branches are one number at that s."""
    condition, *branches = conditional.ufl_operands
    if isinstance(condition, classes.NotCondition):
        [condition] = condition.ufl_operands
    s, threshold = condition.ufl_operands[0], condition.ufl_operands[-1]
    if not isinstance(threshold, classes.ConstantValue):
        return False
    try:
        difference = substituted(branches[0] - branches[1], {s: threshold})
    except (ValueError, ArithmeticError):
        # A branch has only a limit there, as s ln s has.
        return False
    terminals = traverse_unique_terminals(difference)
    is_number = all(isinstance(terminal, classes.ConstantValue) for terminal in terminals)
    return is_number and abs(float(evaluate_tree(difference))) <= ROUNDOFF


class StateSwitch:
    """One condition in an integral, compared between two states. All calls are collective."""

    def __init__(self, unknowns: Unknowns, u: Any, integral: ufl.Integral, condition: Any) -> None:
        self._unknowns = unknowns
        self._u = u
        self._other = fem.Function(unknowns.V)
        value = integral.integrand()
        ones = np.ones(u.ufl_shape).tolist()
        # Any smooth field serves as a test or trial function, and 1 as the weight of an order.
        profile = (ufl.as_tensor(ones) if u.ufl_shape else 1.0) + u
        mapping = dict.fromkeys(extract_type(value, ufl.Argument), profile)
        for coefficient in extract_type(value, ufl.Coefficient):
            mapping |= {} if isinstance(coefficient, fem.Function) else {coefficient: 1.0}
        value, side = substituted(value, mapping), ufl.conditional(condition, 1.0, 0.0)
        changes = [modulus(e - substituted(e, {u: self._other})) for e in (side, value)]
        if integral.integral_type() == "interior_facet":
            changes = [
                change if extract_type(change, classes.Restricted) else change("+")
                for change in changes
            ]
        self._forms = [
            ufl.Form([integral.reconstruct(e)]) for e in (changes[0], changes[0] * changes[1])
        ]
        self._compiled = [compile_form(form) for form in self._forms]

    def _integrals(self, a: Array, b: Array) -> list[float]:
        """Where the switch differs between two states: the measure, and the change of the value."""
        self._u.x.array[self._unknowns.order] = a
        self._other.x.array[self._unknowns.order] = b
        refresh_ghosts(self._forms[1])
        return [self._unknowns.comm.allreduce(fem.assemble_scalar(f)) for f in self._compiled]

    def differs(self, a: Array, b: Array) -> bool:
        """Whether the condition differs anywhere between two states."""
        return bool(self._integrals(a, b)[0])

    def jumps(self, a: Array, b: Array, beyond: tuple[Array, Array]) -> bool:
        """Whether the value jumps between two states that differ.

        Either may lie on the switch, so states `beyond` them give the size of a change too.
        """
        scale = max(self._mean_change(*pair) for pair in [(a, b), (beyond[0], b), (a, beyond[1])])
        for _ in range(_HALVINGS):
            middle = (a + b) / 2
            a, b = (a, middle) if self.differs(a, middle) else (middle, b)
        return self._mean_change(a, b) > _JUMP * scale

    def _mean_change(self, a: Array, b: Array) -> float:
        measure, change = self._integrals(a, b)
        return change / (measure or 1.0)

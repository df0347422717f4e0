"""Finding a jump in u that the solution has crossed, which steps cannot differentiate.

The time of such a crossing moves with the controls, and steps of fixed lengths do not see that. A
conditional that only makes a kink does no harm, so its jump is measured: bisection brings two
states on both sides of the switch together, and the conditional's values there are compared.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from dolfrac.checks import Array
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.forms import refresh_ghosts, with_fixed_degrees
from dolfrac.model.symbolic.numeric import scalar_tree
from dolfrac.model.symbolic.rewriting import modulus, substituted
from dolfrac.model.symbolic.traversal import holds

# Bisection brings the two states this many halvings closer.
_HALVINGS = 30
# A difference that keeps this fraction of itself meanwhile is a jump, or a cusp that is as bad.
_JUMP = 1e-6


def require_no_jump(discretisation: Discretisation, timeline: Timeline) -> None:
    """Refuse a run that has crossed a jump of its equation in u. Collective."""
    u = discretisation.u
    if u is None:
        return
    for form in discretisation.equation.forms:
        if not any(holds(switch, u) for switch in extract_type(form, classes.Condition)):
            continue
        for integral in with_fixed_degrees(form).integrals():
            for node in unique_pre_traversal(scalar_tree(integral.integrand())):
                is_switch = isinstance(node, classes.Conditional) and holds(node.ufl_operands[0], u)
                if is_switch and _Switch(discretisation, integral, node).jumps_along(timeline):
                    raise ValueError(
                        "the solution crosses a jump of the equation in u, whose time has no "
                        "adjoint; smooth the switch, for example with tanh"
                    )


class _Switch:
    """One conditional in an integral, compared between two states. All calls are collective."""

    def __init__(self, discretisation: Discretisation, integral: ufl.Integral, node: Any) -> None:
        self._unknowns = discretisation.unknowns
        self._clock = discretisation.clock
        self._u: Any = discretisation.u
        self._other = fem.Function(self._unknowns.V)
        ones = np.ones(self._other.ufl_shape).tolist()
        one = ufl.as_tensor(ones) if self._other.ufl_shape else ufl.as_ufl(1.0)
        # A test or trial function in a branch may be any smooth one.
        profile = one + self._u
        value = substituted(node, dict.fromkeys(extract_type(node, ufl.Argument), profile))
        side = ufl.conditional(node.ufl_operands[0], 1.0, 0.0)
        changes = [modulus(e - substituted(e, {self._u: self._other})) for e in (side, value)]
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

    def jumps_along(self, timeline: Timeline) -> bool:
        """Whether it jumps at the first or at the last crossing from one step to the next."""
        crossings = []
        for n in range(2, timeline.steps + 1):
            self._clock.set(float(timeline.times(n)[-1]))
            if self._integrals(timeline.values[n - 1][-1], timeline.values[n][-1])[0]:
                crossings.append(n)
        return any(self._jumps(timeline, n) for n in crossings[:1] + crossings[-1:])

    def _jumps(self, timeline: Timeline, n: int) -> bool:
        self._clock.set(float(timeline.times(n)[-1]))
        a, b = timeline.values[n - 1][-1], timeline.values[n][-1]
        # One of the two states may lie on the switch, so the ends of the run give the scale too.
        first, last = timeline.values[1][-1], timeline.values[-1][-1]
        scale = max(self._mean_change(*pair) for pair in [(a, b), (first, b), (a, last)])
        for _ in range(_HALVINGS):
            middle = (a + b) / 2
            a, b = (a, middle) if self._integrals(a, middle)[0] else (middle, b)
        return self._mean_change(a, b) > _JUMP * scale

    def _mean_change(self, a: Array, b: Array) -> float:
        measure, change = self._integrals(a, b)
        return change / (measure or 1.0)

"""Sensors that are functions of u: a form without arguments, or a measure times an expression."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.checks import Array, brief
from dolfrac.model.data.loads import LoadBuilder
from dolfrac.model.data.measures import Measure
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.forms import with_fixed_degrees
from dolfrac.readings.expression import SolutionExpression


class NonlinearSensor(SolutionExpression):
    """A compiled function of u that returns an integral. All calls are collective.

    The hat functions of the mesh add up to 1. So a reading is the sum of the load that the user's
    integrand gives them, and all that serves a source serves here too.

    Attributes:
        hats: The numbering of the hat functions.
        terms: The terms of their load.
    """

    def __init__(
        self, discretisation: Discretisation, name: str, function: Callable[[Any], Any]
    ) -> None:
        super().__init__(discretisation, name, function, self._require_integral)
        linear = fem.functionspace(discretisation.unknowns.V.mesh, ("Lagrange", 1))
        vertices = linear.dofmap.index_map
        self.hats = Unknowns(linear, np.zeros(vertices.size_local + vertices.num_ghosts, bool))
        data = _tested(self.stated, linear) if isinstance(self.stated, ufl.Form) else self.stated
        clock = discretisation.clock.for_callables_at_rest()
        self.terms = LoadBuilder(self.hats, clock, name).terms(data)

    def _require_integral(self, result: Any) -> None:
        is_number = isinstance(result, ufl.Form) and not result.arguments()
        if not (is_number or isinstance(result, Measure)):
            raise TypeError(
                f"{self.name} must return a form without arguments, like u**2 * dx, or a "
                f"measure times an expression, like PointDelta([x]) * u, got {brief(result)}"
            )

    def read(self, t: float, state: Array) -> float:
        """This rank's part of the reading of the state at a time, with the rates that it has."""
        self.move_to(state)
        try:
            return float(sum(term.load().sum() for term in self.terms))
        except ValueError as error:
            raise ValueError(f"at t = {t:g}, {error}") from None


def _tested(form: ufl.Form, space: fem.FunctionSpace) -> ufl.Form:
    """The form with each integrand times a test function, and with the quadrature that it had."""
    test = ufl.TestFunction(space)
    integrals = []
    for integral in with_fixed_degrees(form).integrals():
        factor = test("+") if "interior" in integral.integral_type() else test
        integrals.append(integral.reconstruct(integral.integrand() * factor))
    return ufl.Form(integrals)

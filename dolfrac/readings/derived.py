"""Fields that derive from a solution, such as a stress or a flux."""

from typing import Any
from weakref import WeakKeyDictionary

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array, brief
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.symbolic.expressions import as_expression, is_python_callable
from dolfrac.parallel import collective, require_finite
from dolfrac.readings.cellwise import CellwiseProjection, degree_for
from dolfrac.readings.expression import SolutionExpression

# A `Writer` takes the Functions of one space, so equal spaces are one object.
_spaces: WeakKeyDictionary[Discretisation, dict[Any, fem.FunctionSpace]] = WeakKeyDictionary()


class DerivedField:
    """A compiled function of u that returns an expression. All calls are collective."""

    def __init__(self, discretisation: Discretisation, name: str, function: Any) -> None:
        self._name = name
        self._clock = discretisation.clock
        V = discretisation.unknowns.V
        with collective(V.mesh.comm):
            if not is_python_callable(function):
                raise TypeError(
                    f"{name} must be a function of u, like lambda u: ufl.grad(u), got "
                    f"{brief(function)}"
                )
        self._label = getattr(function, "__name__", "").strip("<>").replace("lambda", "") or "field"
        self.expression = SolutionExpression(discretisation, name, function, self._require_valid)
        stated = self.expression.stated
        stated = as_expression(V.mesh, name, stated, stated.ufl_shape)
        kind = degree_for(stated, V), stated.ufl_shape
        known = _spaces.setdefault(discretisation, {})
        self._projection = CellwiseProjection(V.mesh, name, stated, kind[0], known.get(kind))
        self.space = known[kind] = self._projection.space

    def _require_valid(self, result: Any) -> None:
        is_expression = isinstance(result, ufl.core.expr.Expr) and not result.ufl_free_indices
        if not is_expression or extract_type(result, ufl.Argument):
            raise TypeError(
                f"{self._name} must return a UFL expression without a measure, test functions or "
                f"free indices, got {brief(result)}"
            )

    def at(self, system: AssembledSystem, t: float, state: Array, rates: Any) -> fem.Function:
        """The field of a state at a time. `rates` has each Pⱼ(∂ₜ)u, if the field holds `Dt`."""
        with self._clock.restored():
            self._clock.set(t)
            system.discretisation.follow_originals()
            self.expression.move_to(state)
            self.expression.take_rates(system, rates)
            result = self._projection()
        require_finite(system.layout.comm, f"at t = {t:g}, {self._name}", result.x.array)
        result.name = self._label
        return result

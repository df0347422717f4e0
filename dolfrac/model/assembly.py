"""Joining the parts of a problem into one discrete system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.algebra.system import Forcing, Instant, System
from dolfrac.checks import Array
from dolfrac.model.data import projection
from dolfrac.model.data.boundary import Boundary
from dolfrac.model.data.loads import Loads
from dolfrac.model.data.time_factors import Factor
from dolfrac.model.equation.definite import is_sum_of_squares
from dolfrac.model.equation.operators import Matrices, NonlinearOperator
from dolfrac.model.equation.parsing import parse_operator
from dolfrac.model.equation.rigid import FormAction
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.expressions import as_expression
from dolfrac.model.symbolic.forms import mass_degree
from dolfrac.model.symbolic.separation import ONE
from dolfrac.scalar.kernels.powers import Powers
from dolfrac.scalar.signals.signal import Signal


class Description(NamedTuple):
    """The arguments of `Problem`."""

    V: fem.FunctionSpace
    derivative: Powers
    bcs: Any
    operator: Any
    initial: Any
    source: Any
    clock: Clock
    mass: str
    projection: str
    storage: Any


class Assembly:
    """The compiled parts of a problem, each assembled again when its inputs change. Collective."""

    def __init__(self, given: Description) -> None:
        V, clock = given.V, given.clock
        self._given, boundary = given, Boundary(V, given.bcs, clock)
        self.unknowns = unknowns = boundary.unknowns
        self._boundary = Cached(unknowns.comm, boundary.inputs, boundary.values)
        storage = (
            ONE if given.storage is None else as_expression(V.mesh, "storage", given.storage, ())
        )
        form, u, affine_part = parse_operator(V, given.operator)
        if given.projection == "ritz" and u is not None:
            raise ValueError("projection='ritz' needs a linear operator; use projection='l2'")

        terms = Loads(unknowns, clock, "source").terms([given.source, affine_part])
        self._terms = [
            (Factor(unknowns.comm, term.g, clock, term.functions), term) for term in terms
        ]
        dx = ufl.dx if storage is ONE else ufl.dx(degree=mass_degree(V, storage))
        bilinear = form if u is None else ufl.derivative(form, u)
        self._matrices = matrices = Matrices(unknowns, bilinear, storage, dx)
        self._mass = matrices.mass(given.mass)
        self._stiffness = Cached(unknowns.comm, inputs_of(form), matrices.operator)
        self._nonlinear = None if u is None else NonlinearOperator(form, u, matrices)
        self._form, self._rigid_action = form, FormAction(unknowns, form)
        self._initial_load: Callable[[], Array] | None = None
        self._initial = self._projection(matrices, form, storage)

        reasons = {
            "the operator is nonlinear": u is not None,
            "the operator depends on time": clock.appears_in(form),
            "storage depends on time": clock.appears_in(storage),
        }
        self._constant_operator = not any(reasons.values())
        reasons["the Dirichlet values depend on time"] = boundary.depends_on_time
        reasons[
            "the source is not a sum of terms g(t) × load (a Python callable counts as depending "
            "on time, unless it is the load of a pair (g, load))"
        ] = any(term.moving for term in terms)
        self._obstacle = next((reason for reason, holds in reasons.items() if holds), None)

    def _projection(
        self, matrices: Matrices, form: ufl.Form, storage: Any
    ) -> projection.Projection:
        given, unknowns, boundary = self._given, self.unknowns, self._boundary
        if isinstance(given.initial, tuple) and any(map(callable, given.initial)):
            raise TypeError("initial must not be a pair (g, load); to add data, pass a list")
        if given.projection in ("interpolate", "ritz"):
            data = projection.pointwise_data(given.V, given.initial, given.projection)
            if given.projection == "interpolate":
                return projection.interpolation(unknowns, data)
        kind = "lumped" if given.projection == "lumped" else "consistent"
        mass = self._mass if kind == given.mass else matrices.mass(kind)
        terms = Loads(unknowns, given.clock.at_rest(), "initial", storage).terms(given.initial)
        if any(term.functions for term in terms):
            raise TypeError("initial must not hold a pair (g, load) whose g is a function of t")
        load = projection.initial_load(unknowns, terms, mass, boundary)
        by_mass = projection.mass_projection(unknowns, load, mass)
        if given.projection != "ritz":
            self._initial_load = load if mass is self._mass else None
            return by_mass
        return projection.RitzProjection(
            unknowns, data, form, self._stiffness, mass, boundary, by_mass
        )

    def system(self) -> System:
        """The system for the current values of all Constants and coefficients."""
        clock = self._given.clock
        clock.new_solve()
        with clock.restored():
            clock.set(0.0)
            for _, term in self._terms:
                if not term.moving:
                    term.load()
            mass = self._mass()
            stiffness = None if self._nonlinear else self._stiffness()
            boundary = self._boundary()
            free = self._initial()
            initial_load = self._initial_load() if self._initial_load else mass.free @ free
            semidefinite = stiffness is not None and is_sum_of_squares(
                self.unknowns.comm, self._form
            )
        self._matrices.release()

        def separated(first: float, last: float, rtol: float) -> list[Forcing]:
            assert stiffness is not None
            return self._separated(-(stiffness.fixed @ boundary), first, last, rtol)

        return System(
            layout=self.unknowns.layout,
            derivative=self._given.derivative,
            mass=mass,
            stiffness=stiffness,
            initial=np.concatenate([free, boundary]),
            initial_load=initial_load,
            semidefinite=semidefinite,
            rigid_action=self._rigid_action,
            at=self._at,
            separated=separated,
            constant_operator=self._constant_operator,
            obstacle=self._obstacle,
        )

    def _at(self, t: float) -> Instant:
        self._given.clock.set(t)
        loads = [factor(t) * term.load() for factor, term in self._terms]
        load = sum(loads[1:], loads[0]) if loads else None
        return Instant(self._mass(), self._nonlinear or self._stiffness(), load, self._boundary())

    def _separated(self, lift: Array, first: float, last: float, rtol: float) -> list[Forcing]:
        parts, steady = [], lift
        for factor, term in self._terms:
            if factor.varies:
                parts.append(Forcing(factor.signal(first, last, rtol), term.load()))
            else:
                steady = steady + factor(last) * term.load()
        return [Forcing(Signal(), steady, lift), *parts]

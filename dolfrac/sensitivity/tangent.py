"""The tangent linear problem: a small change of the controls acts as a sum of sources τ(t) × load.

For a change δA of a matrix under the derivative P, for instance, the source is -P(∂ₜ) δA u.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.checks import Array
from dolfrac.methods.stepfree.adjoint.temporal_factors import (
    STEADY,
    TemporalFactor,
    separated_terms,
)
from dolfrac.methods.stepfree.expansion import InitialValueProblem
from dolfrac.model.data.projection import has_point_values
from dolfrac.model.data.time_factors import TimeFactor
from dolfrac.model.discretisation import AssembledSystem
from dolfrac.model.equation.derivatives import Derivative
from dolfrac.model.equation.orders import Order
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.scalar.kernels import InitialData, Kernel
from dolfrac.scalar.signals import Signal
from dolfrac.sensitivity import maps
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.data import (
    dirichlet_changes,
    nodal_change,
    product_changes,
    start_change,
    term_change,
)
from dolfrac.sensitivity.forms import MatrixChange, Slopes, matrix_change
from dolfrac.sensitivity.maps import MINUS, Map, chain, total
from dolfrac.sensitivity.powers import PowerChange

# The derivative of tᵖ by p has a limit at 0, and no value. This time stands for that.
_START = 1e-300

Change = Callable[[Array], Map | None]
"""A function from rows of states u to the map from the controls to all δA u, in one array."""


class TangentSource(NamedTuple):
    """A source of the tangent problem: a temporal factor, with a load for each of its columns."""

    temporal: TemporalFactor
    loads: Callable[[Array], Map | None]
    """From the basis of the solution to the map from the controls to the loads, in one array."""


class DirectChange(NamedTuple):
    """A change of the state that takes no solve: a factor for each time, and a map to a state."""

    factors: Array
    state: Map | None


class TangentProblem:
    """The sources of the tangent linear problem, for the present controls. Collective.

    The clock must stand at 0. A periodic state has no `times`, and no start. With `whole`, the same
    system without Dirichlet conditions, the loads have the rows of `whole`.
    """

    def __init__(
        self,
        system: AssembledSystem,
        ivp: InitialValueProblem,
        controls: Controls,
        times: Array | None,
        whole: AssembledSystem | None = None,
    ) -> None:
        self._system = system
        self._ivp = ivp
        self._controls = controls
        self._has_start = times is not None
        self._times = np.ones(1) if times is None else times
        self._rows = whole or system
        self._discretisation = self._rows.discretisation
        self._unknowns = self._discretisation.unknowns
        order = system.discretisation.unknowns.order
        self._columns = slice(None) if whole is None else np.argsort(order)
        """The index that reorders a state for the matrices of `_rows`."""
        self.direct: list[DirectChange] = []
        self.all = [*self._of_data(), *self._of_dirichlet_and_start(), *self._of_equation()]

    def _signal(self, factor: TimeFactor) -> tuple[Signal, Map]:
        """Split a factor of time into a signal and a map that multiplies by a number."""
        later = self._times[self._times > 0]
        if factor.varies and len(later):
            return factor.signal(later.min(), later.max(), self._ivp.rtol), maps.times(1.0)
        return STEADY, maps.times(factor(self._times.max()) if len(later) else 0.0)

    def _of_data(self) -> Iterator[TangentSource]:
        for factor, term in self._discretisation.sources:
            change = term_change(self._unknowns, self._controls, term)
            for g, load in product_changes(self._controls, factor, term.load, change):
                signal, scale = self._signal(g)
                yield _single(TemporalFactor(signal), chain(load, scale))

    def _product(self, matrix: SplitMatrix) -> Map:
        """The map from a state to its load under one of the matrices of `_rows`."""
        product = chain(maps.select(self._columns, matrix.size), maps.on_states(matrix))
        assert product is not None
        return product

    def _of_dirichlet_and_start(self) -> Iterator[TangentSource]:
        rows = self._rows
        discretisation = self._system.discretisation
        later = self._times > 0
        assert rows.stiffness is not None
        derivatives = list(zip(rows.kernels, map(self._product, rows.matrices), strict=True))
        in_state = maps.embed(slice(len(discretisation.unknowns.free), None), rows.mass.size)
        for g, values in dirichlet_changes(self._controls, discretisation.boundary):
            signal, scale = self._signal(g)
            factors = np.zeros(len(later))
            factors[later] = signal.values(self._times[later]) if later.any() else 0
            state = chain(values, scale, in_state)
            self.direct.append(DirectChange(factors, state))
            for kernel, product in [(None, self._product(rows.stiffness)), *derivatives]:
                yield _single(TemporalFactor(signal, kernel), chain(state, product, MINUS))
        if not self._has_start:
            return
        initial, velocity = start_changes(self._system, self._controls)
        self.direct.append(DirectChange(1.0 * ~later, initial))
        for kernel, product in derivatives:
            if initial and kernel.start >= InitialData.VALUE:
                yield _single(TemporalFactor(STEADY, kernel), chain(initial, product))
            if velocity and kernel.start == InitialData.VELOCITY:
                yield _single(TemporalFactor(STEADY, kernel, over_z=True), chain(velocity, product))

    def _of_equation(self) -> Iterator[TangentSource]:
        discretisation = self._discretisation
        unknowns = self._unknowns
        controls = self._controls
        yield from self._term(
            None, matrix_change(unknowns, controls, discretisation.equation.operator.form)
        )
        for power in discretisation.powers:
            yield from self._term(None, PowerChange(unknowns, controls, power))
        for derivative in discretisation.derivatives:
            if derivative.varying is not None:
                yield from self._of_varying(derivative)
                continue
            change = matrix_change(unknowns, controls, derivative.form, derivative.lumped)
            for term in derivative.terms(self._system.requested_frequencies) if change else []:
                yield from self._term(term.kernel, change)
            yield from self._of_order(derivative)

    def _term(
        self, kernel: Kernel | None, change: Change | None, logarithmic: bool = False
    ) -> Iterator[TangentSource]:
        """The sources -P(∂ₜ) δA u."""
        if not change:
            return
        length = self._system.mass.size
        for piece in separated_terms(self._ivp, kernel, logarithmic):

            def loads(basis: Array, piece: Any = piece) -> Map | None:
                states = piece.states(basis, length)[:, self._columns]
                return chain(change(states), MINUS) if len(states) else None

            yield TangentSource(piece.temporal, loads)

    def _of_order(self, derivative: Derivative) -> Iterator[TangentSource]:
        """The sources from a change of the order: δ(w zᵅ) = zᵅ δw + w zᵅ log z δα per summand."""
        matrix = derivative.matrix()
        for summand in derivative.order.summands:
            alone = Order(derivative.order.name, (summand._replace(weight=1.0),))
            weight = constant_value(ufl.as_ufl(summand.weight))[0]
            for value, scale, logarithmic in (
                (summand.weight, 1.0, False),
                (summand.order, weight, True),
            ):
                for control, slope in self._controls.derivatives(value):
                    slopes = [scale * constant_value(slope)[0] for _ in control.units()]

                    def change(states: Array, control: Any = control, slopes: Any = slopes) -> Map:
                        return control.spanning(np.outer(slopes, matrix.products(states)))

                    yield from self._term(
                        alone.kernels(self._system.requested_frequencies)[0], change, logarithmic
                    )

    def _of_varying(self, derivative: Derivative) -> Iterator[TangentSource]:
        """The sources from a derivative whose order α(x) varies in space.

        The weights that single out the fixed orders stay, and log z δα(x) joins them.
        """
        varying = derivative.varying
        controls = self._controls
        [alpha] = derivative.order.expressions
        assert varying is not None

        def weighted(form: ufl.Form, factor: Any = 1) -> ufl.Form:
            return substituted(form, {derivative.weight: varying.weight * factor})

        def of_form(action: ufl.Form) -> Slopes:
            return [
                (control, weighted(slope)) for control, slope in controls.derivatives(action, 1)
            ]

        def of_order(action: ufl.Form) -> Slopes:
            return [
                (control, weighted(action, slope))
                for control, slope in controls.derivatives(alpha, 1)
            ]

        for slopes, logarithmic in (of_form, False), (of_order, True):
            arguments = self._unknowns, derivative.with_weight, derivative.lumped, slopes
            change = controls.remembered(
                (derivative, logarithmic), functools.partial(MatrixChange, *arguments)
            )
            for term in derivative.terms(self._system.requested_frequencies) if change else []:

                def at_node(
                    states: Array, change: Any = change, node: Any = term.node
                ) -> Map | None:
                    varying.select(node)
                    return change(states)

                yield from self._term(term.kernel, at_node, logarithmic)


def _single(temporal: TemporalFactor, load: Map | None) -> TangentSource:
    return TangentSource(temporal, lambda _: load)


def _at_start(factor: TimeFactor) -> float:
    """The value at t = 0, before any switch, or else the limit there. Collective."""
    try:
        return factor(0.0)
    except ValueError:
        return factor(_START)


def start_changes(system: AssembledSystem, controls: Controls) -> tuple[Map | None, Map | None]:
    """The maps from the controls to the initial value and the velocity. The clock must be at 0."""
    discretisation = system.discretisation
    unknowns = discretisation.unknowns
    on_walls = dirichlet_changes(controls, discretisation.boundary)
    fixed = total(chain(values, maps.times(_at_start(g))) for g, values in on_walls)
    projector = discretisation.projector()
    definition = discretisation.definition
    initial = start_change(
        projector, controls, "initial", definition.initial, system.initial, fixed
    )
    if definition.velocity is None:
        return initial, None
    moving = discretisation.boundary.depends_on_time and has_point_values(definition.velocity)
    fixed = (
        nodal_change(unknowns, controls, definition.velocity, unknowns.fixed) if moving else None
    )
    state = 0 * system.initial if system.velocity is None else system.velocity
    return initial, start_change(projector, controls, "velocity", definition.velocity, state, fixed)

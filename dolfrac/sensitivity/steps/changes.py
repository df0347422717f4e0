"""How each part of an equation changes with the controls, at any time and state. Collective.

All results are maps from the controls, or None for a part that no control touches.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.model.data.time_factors import TimeFactor
from dolfrac.model.discretisation import AssembledSystem
from dolfrac.model.equation.derivatives import Derivative, DerivativeTerm
from dolfrac.model.equation.operators import row_sums
from dolfrac.model.equation.storage import Storage
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.forms import with_fixed_degrees
from dolfrac.model.symbolic.numeric import constant_value, evaluate_tree, scalar_tree
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.scalar.kernels import ABOVE_ONE, ChangingPower, Kernel, PowerSum
from dolfrac.sensitivity import maps
from dolfrac.sensitivity.actions import LoadAction
from dolfrac.sensitivity.controls import Control, Controls
from dolfrac.sensitivity.data import dirichlet_changes, product_changes, term_change
from dolfrac.sensitivity.forms import LoadChange, Slopes
from dolfrac.sensitivity.maps import Map, chain, total
from dolfrac.sensitivity.powers import PowerChange

# A scheme is differentiated by its order with five points this far apart. Truncation and rounding
# then both stay below 1e-10.
_ORDER_STEP = 2e-4


def order_derivative(kernel: Kernel) -> Kernel:
    """∂/∂α of the kernel zᵅ, as a difference of kernels that stay in its range of orders."""
    if isinstance(kernel, ChangingPower):

        def terms_at(times: Array) -> list[tuple[Any, Any]]:
            [(alpha, _)] = kernel.terms_at(times)
            return _differences(alpha)

        return ChangingPower(terms_at, kernel.highest)
    terms = _differences(np.array(kernel.highest))
    return PowerSum(tuple((float(a), float(w)) for a, w in terms), kernel.start)


def _differences(alpha: Array) -> list[tuple[Array, Array]]:
    """Five pairs of an order and a weight that give a derivative by α, each like `alpha`."""
    low = 1.0 * (alpha > ABOVE_ONE)
    spacing = np.minimum(_ORDER_STEP, alpha / 10)
    centre = 2.0 * (alpha - 3 * spacing < low) - 2.0 * (alpha + 3 * spacing > low + 1)
    offsets = centre[..., None] + np.arange(-2.0, 3.0)
    powers = offsets[..., None, :] ** np.arange(5)[:, None]
    weights = np.linalg.inv(powers)[..., 1]
    return [(alpha + spacing * offsets[..., i], weights[..., i] / spacing) for i in range(5)]


class RateChange(NamedTuple):
    """A change of the residual that is linear in one derivative of the solution."""

    number: int
    """The place among the system's kernels of the term whose variable is differentiated."""
    kernel: Kernel
    at: Callable[[Any, Array, Array], Map | None]
    """From the term at a time, the state and that derivative to the map."""


class StoredChange(NamedTuple):
    """A change of something that has a history of its own."""

    number: int
    """The place among the system's kernels of the storage that it belongs to."""
    kernel: Kernel
    at: Callable[[Any, Array], Map | None]
    """From the storage's term at a time and the state to the map."""
    is_storage: bool
    """True for the storage S itself. False for S δα, where its order α varies in space."""


class EquationChanges:
    """The changes of a system whose Constants and Functions have the values of its solve."""

    def __init__(self, system: AssembledSystem, controls: Controls) -> None:
        self.system = system
        self._controls = controls
        self.acts_on_u = [True] * system.linear_terms + [S.acts_on_u for S in system.storages]
        """For each kernel, whether it acts on u and not on a storage."""
        self.capacities = np.flatnonzero(self.acts_on_u)[system.linear_terms :].tolist()
        """The numbers of the terms c(u) ∂ₜu."""
        self.size = controls.size
        """The number of this rank's entries of the controls."""
        self._discretisation = discretisation = system.discretisation
        self._unknowns = unknowns = discretisation.unknowns
        self._clock = discretisation.clock
        self._vector = controls.remembered(("vector", unknowns), lambda: fem.Function(unknowns.V))
        """It holds the state or the derivative on which a bilinear form acts."""
        operator, u, _ = discretisation.equation.operator
        self._u = self._vector if u is None else u
        self._of_operator = self._action(
            operator, lambda: controls.derivatives(self._applied(operator, u is None), 1)
        )
        self._of_powers = [PowerChange(unknowns, controls, p) for p in discretisation.powers]
        self._steady_sources = list(self._of_sources(moving=False))
        boundary = discretisation.boundary
        self._steady_values = (
            None if boundary.inseparable else list(dirichlet_changes(controls, boundary))
        )
        frequencies = system.requested_frequencies
        terms = [(d, term) for d in discretisation.derivatives for term in d.terms(frequencies)]
        self.of_rates = [
            change for number, pair in enumerate(terms) for change in self._of_term(number, *pair)
        ]
        for derivative in discretisation.derivatives:
            number = [d for d, _ in terms].index(derivative)
            self.of_rates += self._of_constant_order(number, derivative)
        self.needed_rates = [(k, system.kernels[k]) for k in self.capacities]
        """The derivatives of the solution that the changes hold, by number of a term and kernel."""
        self.needed_rates += [(change.number, change.kernel) for change in self.of_rates]
        self.stored = []
        for number, (derivative, term) in enumerate(terms):
            if not self.acts_on_u[number]:
                self.stored.append(StoredChange(number, term.kernel, self._of_storage, True))
                if self._in_varying_order(derivative):
                    at = functools.partial(self._of_storage, by_order=True)
                    self.stored.append(
                        StoredChange(number, order_derivative(term.kernel), at, False)
                    )

    def _in_varying_order(self, derivative: Derivative) -> list[Control]:
        return self._controls.within(derivative.order.expressions[0]) if derivative.varying else []

    def _action(self, key: Any, slopes: Callable[[], Slopes]) -> LoadAction:
        unknowns = self._unknowns
        return self._controls.remembered(
            (LoadAction, unknowns, key), lambda: LoadAction(unknowns, slopes())
        )

    def _applied(self, form: ufl.Form, is_bilinear: bool = True) -> ufl.Form:
        """A form with fixed quadrature degrees, and `_vector` in place of any trial function."""
        fixed = with_fixed_degrees(form)
        return substituted(fixed, {form.arguments()[1]: self._vector}) if is_bilinear else fixed

    def _of_sources(self, moving: bool) -> Iterator[tuple[TimeFactor, Map]]:
        for factor, term in self._discretisation.sources:
            if term.moving == moving:
                change = term_change(self._unknowns, self._controls, term)
                yield from product_changes(self._controls, factor, term.load, change)

    def of_data(self, t: float, state: Array) -> Map | None:
        """The change of N(state, t) - f(t)."""

        def prepare() -> None:
            self._clock.set(t)
            self._u.x.array[self._unknowns.order] = state

        self._clock.set(t)
        sources = _at_time([*self._steady_sources, *self._of_sources(moving=True)], t)
        of_powers = [change(state[None]) for change in self._of_powers if change]
        return total([self._of_operator.at(prepare), *of_powers, chain(sources, maps.MINUS)])

    def of_boundary(self, t: float) -> Map | None:
        """The change of the Dirichlet values at a time, as a state."""
        self._clock.set(t)
        terms = self._steady_values
        if terms is None:
            terms = list(dirichlet_changes(self._controls, self._discretisation.boundary))
        in_state = maps.embed(slice(len(self._unknowns.free), None), len(self._unknowns.order))
        return chain(_at_time(terms, t), in_state)

    def _of_storage(self, term: Any, state: Array, by_order: bool = False) -> Map | None:
        """The change of S(state, t) in the free rows, or else S δα."""
        prepare = functools.partial(term.storage.move_to, term, state)
        return self._of_assembled(term.storage, prepare, by_order)

    def _of_assembled(
        self, storage: Storage, prepare: Callable[[], None], by_order: bool = False
    ) -> Map | None:
        """The change of a storage's own form, directly and through the means of lumping."""
        controls, form = self._controls, storage.assembled
        slopes = functools.partial(self._storage_slopes, storage, by_order)
        parts = [self._action((form, by_order), lambda: slopes(form)).at(prepare)]
        for mean in storage.lumping.means if storage.lumping else ():
            if not controls.within(mean.form):
                continue
            cells, own = controls.remembered(
                mean.form, functools.partial(_as_control, self._unknowns, mean.function)
            )
            of_mean = controls.remembered(
                (mean.form, by_order), functools.partial(_load_change, cells, slopes, mean.form)
            )
            action = self._action(mean.function, functools.partial(own.derivatives, form, 1))
            if through := action.at(prepare):
                prepare()
                parts.append(chain(of_mean(), maps.times(1 / mean.weights[: own.size]), through))
        return total(parts)

    def _storage_slopes(self, storage: Storage, by_order: bool, form: ufl.Form) -> Slopes:
        """The slopes of a storage's form by the controls outside its order, or else form · δα."""
        controls, of_order = self._controls, self._in_varying_order(storage)
        if not by_order:
            return [pair for pair in controls.derivatives(form, 1) if pair[0] not in of_order]
        parts = [part for part in form.integrals() if of_order[0].appears_in(ufl.Form([part]))]
        return [
            (control, ufl.Form([part.reconstruct(slope * part.integrand()) for part in parts]))
            for control, slope in controls.derivatives(storage.order.expressions[0], 1)
            if parts
        ]

    def _of_term(
        self, number: int, derivative: Derivative, term: DerivativeTerm
    ) -> Iterator[RateChange]:
        """The changes of what stands in front of one derivative, and of an order that varies."""
        if isinstance(derivative, Storage):
            for control in self._in_varying_order(derivative):
                if control.appears_in(derivative.unweighted):
                    raise ValueError(
                        f"{control.name} is both in a storage and in its order α(x), which has no "
                        "adjoint; make it two controls, and add their derivatives"
                    )
            if self.acts_on_u[number]:
                yield RateChange(number, term.kernel, self._of_capacity)
            elif self._controls.within(derivative.factor):
                yield RateChange(number, term.kernel, self._of_factor)
            return
        for kernel, by_order in (term.kernel, False), (None, True):
            action = self._action(
                (derivative, by_order), functools.partial(self._matrix_slopes, derivative, by_order)
            )
            if action:
                at = functools.partial(self._of_matrix, action, derivative, term)
                yield RateChange(number, kernel or order_derivative(term.kernel), at)

    def _matrix_slopes(self, derivative: Derivative, by_order: bool) -> Slopes:
        """The slopes of a matrix times `_vector`, or of its diagonal if it is lumped.

        The weights that single out the fixed orders of α(x) stay, and log z δα(x) joins them.
        """
        controls, varying, form = self._controls, derivative.varying, derivative.with_weight
        if (by_order and varying is None) or not (by_order or controls.within(form)):
            return []
        action = row_sums(form) if derivative.lumped else self._applied(form)
        if varying is None:
            return controls.derivatives(action, 1)
        if by_order:
            slopes = controls.derivatives(derivative.order.expressions[0], 1)
            return [
                (c, substituted(action, {derivative.weight: varying.weight * s})) for c, s in slopes
            ]
        slopes = controls.derivatives(action, 1)
        return [(c, substituted(s, {derivative.weight: varying.weight})) for c, s in slopes]

    def _of_matrix(
        self,
        action: LoadAction,
        derivative: Derivative,
        term: DerivativeTerm,
        t: float,
        state: Array,
        rate: Array,
    ) -> Map | None:
        def prepare() -> None:
            self._clock.set(t)
            if derivative.varying is not None and term.node is not None:
                derivative.varying.select(term.node)
            self._vector.x.array[self._unknowns.order] = rate

        change = action.at(prepare)
        free = len(self._unknowns.free)
        return chain(change, maps.times(rate[:free])) if derivative.lumped else change

    def _of_capacity(self, term: Any, state: Array, rate: Array) -> Map | None:
        return self._of_assembled(
            term.storage, functools.partial(term.storage.move_with_rate, term, state, rate)
        )

    def _of_factor(self, term: Any, state: Array, rate: Array) -> Map | None:
        self._clock.set(term.t)
        return _scalar_change(self._controls, term.storage.factor, rate[: len(self._unknowns.free)])

    def _of_constant_order(self, number: int, derivative: Derivative) -> Iterator[RateChange]:
        """The changes δ(w zᵅ) = zᵅ δw + w zᵅ log z δα, for each summand of an order."""
        order, controls = derivative.order, self._controls
        for summand in () if derivative.varying else order.summands:
            if not (controls.within(summand.weight) or controls.within(summand.order)):
                continue
            alone = order._replace(summands=(summand._replace(weight=1.0),))
            [kernel] = alone.kernels(self.system.requested_frequencies)
            weight = constant_value(ufl.as_ufl(summand.weight))[0]

            def at(value: Any, scale: float, term: Any, state: Array, rate: Array) -> Map | None:
                free = len(self._unknowns.free)
                if isinstance(derivative, Storage):
                    self._clock.set(term.t)
                    load = term.load(state, rate)[:free]
                else:
                    self._clock.set(term)
                    load = derivative.matrix() @ rate
                return _scalar_change(controls, value, scale * load)

            if controls.within(summand.weight):
                yield RateChange(number, kernel, functools.partial(at, summand.weight, 1.0))
            if controls.within(summand.order):
                if number in self.capacities:
                    name = controls.within(summand.order)[0].name
                    raise ValueError(f"{name} is the order of c(u) ∂ₜu, which must stay 1")
                yield RateChange(
                    number, order_derivative(kernel), functools.partial(at, summand.order, weight)
                )


def _as_control(unknowns: Unknowns, function: fem.Function) -> tuple[Unknowns, Controls]:
    """The numbering of a Function's own space, and that Function as the one control."""
    cells = Unknowns(function.function_space, np.zeros(len(function.x.array), dtype=bool))
    return cells, Controls(unknowns.comm, [function])


def _load_change(
    cells: Unknowns, slopes: Callable[[ufl.Form], Slopes], form: ufl.Form
) -> LoadChange:
    return LoadChange(cells, slopes(with_fixed_degrees(form)))


def _at_time(terms: Sequence[tuple[TimeFactor, Map]], t: float) -> Map | None:
    """Σ factor(t) · map, without the terms that vanish then."""
    values = [factor(t) for factor, _ in terms]
    pairs = zip(values, terms, strict=True)
    return total(chain(change, maps.times(value)) for value, (_, change) in pairs if value)


def _scalar_change(controls: Controls, scalar: Any, load: Array) -> Map | None:
    """The change of scalar · load, for an expression in Constants."""

    def slopes(control: Control, slope: Any) -> Array:
        tree = controls.remembered((scalar_tree, slope), lambda: scalar_tree(slope))
        units = np.eye(control.array.size).reshape(*control.array.shape, -1)
        return evaluate_tree(tree, {control.direction: units}) + np.zeros(control.array.size)

    pairs = controls.derivatives(scalar)
    return total(c.spanning(np.outer(slopes(c, slope), load)) for c, slope in pairs)

"""A problem, stated again on a subdivision of its mesh or with another degree."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.geometry.cells import facet_neighbours, on_all_ranks
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.discretisation import ProblemDefinition
from dolfrac.model.equation.dt import Placeholder
from dolfrac.model.equation.orders import Order, Summand
from dolfrac.model.equation.parsing import Operator, ParsedEquation, PowerForm
from dolfrac.model.equation.storage_forms import StorageForm
from dolfrac.model.space.fields import Field, degree_of, fields_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import with_fixed_degrees
from dolfrac.model.symbolic.numeric import is_zero
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.transfer.conditions import moved_conditions
from dolfrac.model.transfer.elements import shifted_element
from dolfrac.model.transfer.transfer import Transfer
from dolfrac.parallel import anywhere


def takes_degree(definition: ProblemDefinition, degree: int) -> bool:
    """Whether a problem's forms state the same equation with `degree` as the highest degree."""
    V = definition.V
    shift = degree - degree_of(V)
    equation = definition.equation
    assert isinstance(equation, ParsedEquation)
    # Finite volumes leave out the terms in the cells that any other degree would need.
    is_finite_volumes = any(
        field.element.degree == 0 and facet_terms(equation, field) for field in fields_of(V)
    )
    exists = shifted_element(V.mesh, V.ufl_element(), shift) is not None
    return exists and not (shift and is_finite_volumes)


def facet_terms(equation: ParsedEquation, field: Field) -> list[ufl.Integral]:
    """The integrals over interior facets that hold the test function of a field."""
    found = []
    for form in equation.forms:
        test = form.arguments()[0]
        only_field = test
        if field.path:
            places = range(test.ufl_shape[0])
            only_field = ufl.as_vector([test[i] * (i in places[field.components]) for i in places])
        for integral in form.integrals_by_type("interior_facet"):
            integrand = substituted(integral.integrand(), {test: only_field})
            if not is_zero(integrand):
                found.append(integral)
    return found


def _require_new_facets_coupled(definition: ProblemDefinition) -> None:
    """Refuse to split cells if it is tags that couple a discontinuous field. Collective.

    A facet within a coarse cell has no tag, and nothing tells which it should have.
    """
    mesh = definition.V.mesh
    assert isinstance(definition.equation, ParsedEquation)
    for field in fields_of(definition.V):
        terms = (
            [] if field.space.ufl_element() in ufl.H1 else facet_terms(definition.equation, field)
        )
        tagged = [term for term in terms if term.subdomain_id() != "everywhere"]
        if not tagged:
            continue
        covered = np.concatenate([_facets_of(term) for term in tagged])
        facets, neighbours = facet_neighbours(mesh)
        is_covered = on_all_ranks(mesh, mesh.topology.dim - 1, covered) > 0
        covers_all = not anywhere(mesh.comm, ((neighbours > 1) & ~is_covered)[facets].any())
        is_only_coupling = field.element.discontinuous and len(tagged) == len(terms)
        if covers_all or is_only_coupling:
            raise ValueError(
                "the cells cannot be split, since integrals over tagged interior facets couple "
                "them, and a new facet within a cell has no tag; integrate the usual flux over dS "
                "without a tag, and add its difference from the special one over dS(tag)"
            )


def _facets_of(integral: ufl.Integral) -> Array:
    tags = integral.subdomain_data()
    return tags.indices[np.isin(tags.values, integral.subdomain_id())]


def restated(
    definition: ProblemDefinition,
    subdivision: Subdivision | None,
    degree: int,
    rewrite: Callable[[Any], Any] | None = None,
) -> ProblemDefinition:
    """The definition of a `Discretisation`, on another space. Collective.

    The degrees of all fields change alike. Nothing is lumped at a higher degree. `rewrite` is as
    for `Transfer`.
    """
    V = definition.V
    shift = degree - degree_of(V)
    if subdivision is None and not shift and rewrite is None:
        return definition
    mesh = V.mesh if subdivision is None else subdivision.fine
    if subdivision is not None and subdivision.splits:
        _require_new_facets_coupled(definition)
    new = fem.functionspace(mesh, shifted_element(mesh, V.ufl_element(), shift))
    transfer = Transfer(V, new, subdivision, definition.transfer, rewrite)
    assert isinstance(definition.equation, ParsedEquation)
    is_raised = shift > 0
    unlumps_projection = is_raised and definition.projection == "lumped"
    return ProblemDefinition(
        V=new,
        equation=_equation(transfer, definition.equation),
        alpha=definition.alpha and _order(transfer, definition.alpha),
        bcs=moved_conditions(transfer, definition.bcs),
        initial=transfer.data(definition.initial),
        velocity=transfer.data(definition.velocity),
        source=transfer.data(definition.source),
        clock=Clock(transfer.data(definition.clock.time)),
        mass="consistent" if is_raised else definition.mass,
        projection="l2" if unlumps_projection else definition.projection,
        transfer=transfer,
    )


def _order(transfer: Transfer, order: Order) -> Order:
    summands = tuple(Summand(*map(transfer.data, summand)) for summand in order.summands)
    return order._replace(summands=summands, time=transfer.data(order.time))


def _equation(transfer: Transfer, equation: ParsedEquation) -> ParsedEquation:
    form, old_u, load = equation.operator
    conserving = equation.conserving
    if old_u is not None and degree_of(transfer.new) > degree_of(transfer.old):
        # UFL's own estimate for a power of u would grow several times faster than it needs to.
        form = with_fixed_degrees(form)
    # The operator and all storages have one u.
    if (storages := equation.storages) or old_u is not None:
        transfer.identify(storages[0].u if storages else old_u, fem.Function(transfer.new))
    return equation._replace(
        derivatives=[
            (_placeholder(transfer, placeholder), transfer.data(derivative_form))
            for placeholder, derivative_form in equation.derivatives
        ],
        storages=[
            StorageForm(
                placeholder=_placeholder(transfer, storage.placeholder),
                factor=transfer.data(storage.factor),
                form=transfer.data(storage.form),
                u=transfer.data(storage.u),
                structure=transfer.data(storage.structure),
                in_front=storage.in_front,
            )
            for storage in storages
        ],
        operator=Operator(transfer.data(form), transfer.data(old_u), transfer.data(load)),
        powers=tuple(PowerForm(*map(transfer.data, power)) for power in equation.powers),
        conserving=conserving and (lambda: _equation(transfer, conserving())),
    )


def _placeholder(transfer: Transfer, placeholder: Placeholder) -> Placeholder:
    order, _, weight = placeholder
    return Placeholder(
        _order(transfer, order), ufl.Coefficient(transfer.new), transfer.data(weight)
    )

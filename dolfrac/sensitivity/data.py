"""How the sources, the Dirichlet values and the initial data change with the controls.

Collective.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms.analysis import extract_type

from dolfrac.algebra.linear import LinearSolver
from dolfrac.checks import Array
from dolfrac.model.data import projection
from dolfrac.model.data.boundary import DirichletData, DirichletTerm
from dolfrac.model.data.loads import DataTerm, LoadBuilder, dependencies
from dolfrac.model.data.piecewise_linear import KnotValues
from dolfrac.model.data.projection import Projector, project
from dolfrac.model.data.time_factors import TimeFactor
from dolfrac.model.equation.mass import mass_form
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.expressions import is_python_callable
from dolfrac.model.symbolic.forms import is_rough
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import space_free
from dolfrac.sensitivity import maps
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.forms import load_change, matrix_change
from dolfrac.sensitivity.maps import MINUS, Map, chain, from_rows, total
from dolfrac.sensitivity.pointwise import interpolant_change, measure_change
from dolfrac.sensitivity.switches import is_plainly_continuous


def term_change(unknowns: Unknowns, controls: Controls, term: DataTerm) -> Map | None:
    """The linearised map from the controls to the load of a term, without its factor g(t)."""
    if not controls.within(term.rest):
        return None
    # This samples any Python function in the form.
    term.load()
    if term.measure is None:
        return load_change(unknowns, controls, term.rest)
    return measure_change(unknowns, controls, term.rest, term.measure)


def require_fixed_switches(controls: Controls, clock: Clock, expression: Any) -> None:
    """Refuse a control that stands with time in the condition of what may be a jump."""
    for conditional in extract_type(expression, ufl.classes.Conditional):
        switch = conditional.ufl_operands[0]
        moving = clock.appears_in(switch) and controls.within(switch)
        if moving and not is_plainly_continuous(conditional):
            raise ValueError(
                f"{moving[0].name} sets the time of a switch, which has no adjoint yet; smooth the "
                "switch, or use fit with Constants alone"
            )


def product_changes(
    controls: Controls, factor: TimeFactor, vector: Callable[[], Array], change: Map | None
) -> Iterator[tuple[TimeFactor, Map]]:
    """The change of factor(t) · vector, as a sum of such products."""
    if change is not None:
        yield factor, change
    require_fixed_switches(controls, factor.clock, factor.expression)
    for control, slope in controls.derivatives(factor.expression):
        row = np.array(vector())
        for entry, unit in enumerate(np.eye(control.array.size)):
            # The terms of the other entries vanish, and so do their kinks.
            entries = unit.reshape(control.array.shape).tolist()
            direction = ufl.as_tensor(entries) if control.array.shape else entries
            along = substituted(slope, {control.direction: direction})
            yield factor.with_expression(along), control.along(entry, row)
    for number, line in enumerate(factor.lines):
        for control in controls.members:
            if isinstance(control.given, KnotValues) and control.given.line is line:
                row = np.array(vector())
                for entry, hat in enumerate(np.eye(len(line.knots))):
                    yield factor.with_line(number, hat), control.along(entry, row)


def dirichlet_changes(
    controls: Controls, boundary: DirichletData
) -> Iterator[tuple[TimeFactor, Map]]:
    """The change of the Dirichlet part of a state, as terms factor(t) · map of the controls."""
    for term in boundary.terms:
        change = _value_change(controls, term)
        if change is not None:
            change = chain(change, _placement(boundary, term))
        yield from product_changes(controls, term.factor, term.profile, change)


def _value_change(controls: Controls, term: DirichletTerm) -> Map | None:
    """The linearised map from the controls to the owned entries of a Dirichlet value.

    The entries are those of the condition's own Function or Constant.
    """
    if term.space is not None:
        return interpolant_change(term.space, controls, term.value, term.cells)
    same = (c.selection for c in controls.members if c.given._cpp_object is term.value)
    return next(same, None)


def _placement(boundary: DirichletData, term: DirichletTerm) -> Map:
    """The map from the owned entries of a condition's value to the Dirichlet part of a state.

    The condition itself tells where they go, if it is given their numbers as values.
    """
    comm = boundary.unknowns.comm
    numbers, owned = _numbering(boundary.holder(term.number), comm.rank)
    columns = np.rint(boundary.placed(term.number, 1.0 + numbers)).astype(np.int64) - 1
    rows = np.flatnonzero(columns >= 0)
    shape = (len(columns), comm.allreduce(owned))
    return from_rows(
        comm, sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape), owned
    )


def _numbering(holder: Any, rank: int) -> tuple[Any, int]:
    """The global number of each local entry, and how many this rank owns."""
    if not hasattr(holder, "x"):
        value = np.asarray(holder.value)
        return np.arange(value.size).reshape(value.shape), value.size * (rank == 0)
    dofmap = holder.function_space.dofmap
    index_map, block = dofmap.index_map, dofmap.index_map_bs
    nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    numbers = index_map.local_to_global(nodes)[:, None] * block + np.arange(block)
    return numbers.ravel(), index_map.size_local * block


# The accuracy of the solves of a Ritz projection.
_RITZ_RTOL = 1e-12


def start_change(
    projector: Projector, controls: Controls, name: str, data: Any, state: Array, fixed: Map | None
) -> Map | None:
    """The linearised map from the controls to the projected `state`.

    `fixed` is the map to its Dirichlet part.
    """
    unknowns = projector.unknowns
    count = len(projector.unknowns.free)
    if projector.kind == "interpolate":
        free = nodal_change(unknowns, controls, data, unknowns.free)
    elif projector.kind == "ritz":
        free = _ritz_change(projector, controls, name, data, state, fixed)
    else:
        free = _l2_change(projector, controls, name, data, state, fixed)
    places = slice(count), slice(count, None)
    parts = zip((free, fixed), places, strict=True)
    return total(chain(part, maps.embed(place, len(state))) for part, place in parts)


def nodal_change(unknowns: Unknowns, controls: Controls, data: Any, places: Array) -> Map | None:
    """The linearised map from the controls to some owned entries of the interpolant of `data`."""
    change = interpolant_change(unknowns.V, controls, data)
    return chain(change, maps.select(places, len(unknowns.order)))


def inverse_mass(projector: Projector) -> Map:
    """The map that solves with the mass matrix of an L2 or lumped projection."""
    matrix = projector.mass().free

    def solve(load: Array) -> Array:
        return projection.mass_solve(projector.unknowns, matrix, load)

    return Map(solve, solve)


def _l2_change(
    projector: Projector, controls: Controls, name: str, data: Any, state: Array, fixed: Map | None
) -> Map | None:
    unknowns = projector.unknowns
    clock = projector.clock.at_rest()
    density = projector.density
    holds_controls = any(controls.within(part.value) for part in dependencies([data, density]))
    terms = LoadBuilder(unknowns, clock, name, density).terms(data) if holds_controls else []
    changes = [
        chain(change, maps.times(factor(0.0)))
        for term in terms
        for factor, change in product_changes(
            controls,
            TimeFactor(unknowns.comm, term.g, clock),
            term.load,
            term_change(unknowns, controls, term),
        )
    ]
    form = mass_form(unknowns.V, density)
    lumped = projector.kind == "lumped"
    if of_mass := matrix_change(unknowns, controls, form, lumped):
        changes.append(chain(of_mass(state), MINUS))
    changes.append(chain(fixed, maps.product(projector.mass().fixed), MINUS))
    return chain(total(changes), inverse_mass(projector))


def _ritz_change(
    projector: Projector, controls: Controls, name: str, data: Any, state: Array, fixed: Map | None
) -> Map | None:
    unknowns = projector.unknowns
    stiffness = projector.stiffness()
    if not (controls.within(data) or controls.within(projector.operator) or fixed):
        return None
    pointwise = projection.pointwise_data(unknowns.V, name, data, "ritz")
    if not is_python_callable(pointwise) and space_free(pointwise):
        return nodal_change(unknowns, controls, data, unknowns.free)
    refusal = "has no adjoint yet with projection='ritz'; use projection='l2'"
    if controls.within(data) and is_rough(data):
        raise ValueError(f"a control in {name} data with kinks {refusal}")
    boundary = Cached(unknowns.comm, [], lambda: state[len(unknowns.free) :])
    ritz: Any = project(projector, name, data, boundary).values
    ritz()
    matrices = stiffness.free, stiffness.free.transposed()
    forward, backward = (
        LinearSolver(unknowns.layout, {}, _RITZ_RTOL, 1, own=True) for _ in matrices
    )
    try:
        forward.require_regular(stiffness.free)
    except ValueError:
        raise ValueError(f"a singular operator {refusal}") from None
    of_operator = matrix_change(unknowns, controls, projector.operator)
    changes = [
        load_change(unknowns, controls, ritz.form),
        chain(of_operator(state), MINUS) if of_operator else None,
        chain(fixed, maps.product(stiffness.fixed), MINUS),
    ]
    inverse = Map(
        lambda b: forward.solve(matrices[0], np.array(b)),
        lambda b: backward.solve(matrices[1], np.array(b)),
    )
    return chain(total(changes), inverse)

"""Dirichlet conditions on a finer space.

A condition of DOLFINx's own knows only its unknowns. It is taken to hold on the facets whose
unknowns it fixes, and at any vertices that are left over.
"""

import functools
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.geometry.cells import (
    cell_entities,
    cell_nodes,
    cells_at_sides,
    on_all_ranks,
    owned_cells,
    sum_over_ranks,
)
from dolfrac.model.data.boundary import (
    constant_condition,
    given_values,
    held_entities,
    interpolated_condition,
)
from dolfrac.model.space.entities import (
    Entities,
    closure_dofs,
    known_anywhere,
    marked_dofs,
    no_dofs,
)
from dolfrac.model.space.fields import Field, fields_of
from dolfrac.model.transfer.transfer import Transfer, twin_constant
from dolfrac.parallel import anywhere

# Two facets belong to one side of the domain if the cosine between their normals exceeds this.
_SAME_SIDE = 0.8


def moved_conditions(transfer: Transfer, bcs: Any) -> list[fem.DirichletBC]:
    """The Dirichlet conditions `bcs` on the new space, in the same order. Collective."""
    return [
        moved
        for number, bc in enumerate(bcs)
        for moved in _moved_condition(transfer, f"bcs[{number}]", bc)
    ]


def _moved_condition(transfer: Transfer, name: str, bc: fem.DirichletBC) -> list[fem.DirichletBC]:
    path = list(bc.function_space.component())
    part = _part(transfer.old, path)
    if bc in held_entities or not part.ufl_element().is_mixed:
        return _moved_part(transfer, name, bc, path)
    # Each field of a mixed space can be held in other places, or nowhere.
    return [
        moved
        for field in fields_of(part)
        for moved in _moved_part(transfer, name, bc, [*path, *field.path])
    ]


def _moved_part(
    transfer: Transfer, name: str, bc: fem.DirichletBC, path: list[int]
) -> list[fem.DirichletBC]:
    """A Dirichlet condition on the new space, for the subspace that the indices `path` lead to."""
    old, new = _part(transfer.old, path), _part(transfer.new, path)
    held = [held_entities[bc]] if bc in held_entities else _fixed_entities(name, old, bc)
    places = [transfer.entities(entities) for entities in held]
    if given := given_values.get(bc):
        value, factor = transfer.data((given.value, given.g))
    elif hasattr(bc.g, "x"):
        value, factor = transfer.expression(_values_of(transfer, bc, path)), None
    else:
        value, factor = twin_constant(new.mesh.ufl_domain(), bc.g), None
        if fields_of(new)[0].holds_values:
            return [constant_condition(new, value, entities) for entities in places]
    return [interpolated_condition(new, value, factor, entities) for entities in places]


def _part(whole: Any, path: list[int]) -> Any:
    """The subspace of a space, or the component of a Function, that some indices lead to."""
    return functools.reduce(lambda part, index: part.sub(int(index)), path, whole)


def _values_of(transfer: Transfer, bc: fem.DirichletBC, path: list[int]) -> Any:
    """An expression on the old mesh that follows the Function of a condition where that holds."""
    V = transfer.old
    holder = fem.Function(V)

    def summed(values: Array) -> Array:
        return sum_over_ranks(V.dofmap.index_map, values, V.dofmap.index_map_bs)

    knowing_ranks = summed(_listed_dofs(V, bc)).clip(min=1)
    field = fields_of(_part(V, list(bc.function_space.component())))[0]

    def fill() -> None:
        values = np.zeros(len(knowing_ranks))
        bc.set(values)
        holder.x.array[:] = summed(values) / knowing_ranks
        if not field.path and _has_loose_trace(field):
            own = bc.g.function_space.dofmap
            entries = own.map()[..., None] * own.bs + np.arange(own.bs)
            holder.x.array[field.dofs()] = bc.g.x.array[entries.reshape(field.dofs().shape)]

    fill()
    transfer.follow(bc.g, holder, fill)
    return _part(holder, path)


def _has_loose_trace(field: Field) -> bool:
    """Whether a field's values on a facet depend on all unknowns of a cell (Crouzeix-Raviart)."""
    return field.space.ufl_element().sobolev_space == ufl.L2 and not field.element.discontinuous


def _listed_dofs(V: fem.FunctionSpace, bc: fem.DirichletBC) -> Array:
    listed = no_dofs(V)
    listed[bc.dof_indices()[0]] = True
    return listed


def _fixed_entities(name: str, V: fem.FunctionSpace, bc: fem.DirichletBC) -> list[Entities]:
    """The entities on which a plain DOLFINx condition holds.

    These are boundary facets if they explain its unknowns, then inner facets, and then vertices.
    """
    mesh = V.mesh
    dim = mesh.topology.dim
    own = np.isin(np.arange(len(no_dofs(V))), np.hstack([field.dofs() for field in fields_of(V)]))
    fixed = known_anywhere(V, _listed_dofs(V, bc) & own)
    on_facets = _all_fixed(V, dim - 1, fixed)
    exposed = cells_at_sides(mesh) == 1
    boundary = Entities(dim - 1, _without_cut_corners(V, on_facets & exposed))
    found = [boundary]
    left = fixed & ~marked_dofs(V, boundary)
    # Which sides of a cell are meant is open if all its unknowns are fixed.
    is_open = anywhere(mesh.comm, _all_fixed(V, dim, fixed).any())
    if anywhere(mesh.comm, left.any()) and not is_open:
        found = [Entities(dim - 1, boundary.chosen | (on_facets & ~exposed))]
        left = fixed & ~marked_dofs(V, found[0])
        edges = Entities(1, _all_fixed(V, 1, fixed))
        found.append(Entities(0, _all_fixed(V, 0, left & ~marked_dofs(V, edges))))
        left &= ~marked_dofs(V, found[1])
    if anywhere(mesh.comm, left.any()):
        raise ValueError(
            f"{name} cannot be moved to a finer space, since its unknowns are not those of some "
            "facets or of single vertices; state it with dolfrac.dirichlet(V, value, facets)"
        )
    return [entities for entities in found if anywhere(mesh.comm, entities.chosen.any())]


def _all_fixed(V: fem.FunctionSpace, dim: int, fixed: Array) -> Array:
    """For each entity of each owned cell, whether it has unknowns and all of them are fixed."""
    cells = slice(owned_cells(V.mesh))
    places = range(len(basix.topology(V.mesh.basix_cell())[dim]))
    closures = [fixed[closure_dofs(V, dim, place, cells)] for place in places]
    return np.column_stack([c.all(axis=1) & c.any(axis=1) for c in closures])


def _without_cut_corners(V: fem.FunctionSpace, held: Array) -> Array:
    """Leave out a triangle of a free side whose vertices all lie on the held sides around it."""
    mesh = V.mesh
    if mesh.basix_cell() != basix.CellType.tetrahedron:
        return held
    cells, sides = np.nonzero(cells_at_sides(mesh) == 1)
    is_held = held[cells, sides]
    connectivity = basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]
    own_edges = np.array([facet[1] for facet in connectivity])[sides]
    edges = np.take_along_axis(cell_entities(mesh, 1)[cells], own_edges, axis=1)

    def of_neighbours(values: Array) -> Array:
        """Across each edge, the value of the other facet of the boundary."""
        return on_all_ranks(mesh, 1, edges, values[:, None])[edges] - values[:, None]

    normals = _outward_normals(mesh, cells, sides)
    same_side = sum(n[:, None] * of_neighbours(n) for n in normals.T) > _SAME_SIDE
    beside_held = of_neighbours(is_held.astype(float)) > 0.5
    is_alone = (same_side & ~beside_held).any(axis=1) & ~(same_side & beside_held).any(axis=1)
    others = held.copy()
    others[cells[is_alone], sides[is_alone]] = False
    is_explained = _all_fixed(V, 2, marked_dofs(V, Entities(2, others)))
    return others | (held & ~is_explained)


def _outward_normals(mesh: Mesh, cells: Array, sides: Array) -> Array:
    """The outward unit normals of some sides of tetrahedra. Side i lies opposite vertex i."""
    order = (sides[:, None] + np.arange(4)) % 4
    opposite, a, b, c = np.moveaxis(
        cell_nodes(mesh, cells)[np.arange(len(cells))[:, None], order], 1, 0
    )
    normals = np.cross(b - a, c - a)
    normals *= np.sign(np.sum(normals * (a - opposite), axis=1, keepdims=True))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)

"""Sets of vertices, facets or cells, and the unknowns that lie on them.

A set is given from within the owned cells. That needs no numbers for the entities, which DOLFINx
lacks for the facets of prisms and pyramids.
"""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.geometry.cells import (
    cell_entities,
    cells_at_sides,
    on_all_ranks,
    owned_cells,
    require_one_facet_type,
    sum_over_ranks,
)
from dolfrac.model.space.fields import fields_of
from dolfrac.parallel import collective


class Entities(NamedTuple):
    """Some entities of one dimension."""

    dim: int
    chosen: Array
    """For each owned cell and each of its entities, whether that entity is in the set."""


def facets_as_entities(mesh: Mesh, facets: npt.ArrayLike | None) -> Entities:
    """The facets that any rank lists, or else the whole boundary. Collective."""
    dim = mesh.topology.dim - 1
    if facets is None:
        # DOLFINx's own list includes rank boundaries on an interval without ghost cells.
        return Entities(dim, cells_at_sides(mesh) == 1)
    require_one_facet_type(mesh, "a list of facets")
    of_cells = cell_entities(mesh, dim)
    with collective(mesh.comm):
        numbers = np.asarray(facets).astype(np.int32)
        if ((numbers < 0) | (numbers > of_cells.max(initial=-1))).any():
            raise ValueError("facets must be local facet numbers, as from facet_tags.find(tag)")
    listed = on_all_ranks(mesh, dim, numbers) > 0
    return Entities(dim, listed[of_cells[: owned_cells(mesh)]])


def closure_dofs(V: fem.FunctionSpace, dim: int, place: int, cells: Any) -> Array:
    """For some cells, the local entries of V on one of their entities and its boundary."""
    parts = []
    for field in fields_of(V):
        closure = np.array(field.element.entity_closure_dofs[dim][place], dtype=int)
        block = field.space.ufl_element().block_size
        parts.append(field.dofs(cells)[:, (block * closure[:, None] + np.arange(block)).ravel()])
    return np.hstack(parts)


def marked_dofs(V: fem.FunctionSpace, entities: Entities) -> Array:
    """True at the local entries, ghosts included, that lie on some entities. Collective."""
    marked = no_dofs(V)
    for place, chosen in enumerate(entities.chosen.T):
        marked[closure_dofs(V, entities.dim, place, np.flatnonzero(chosen))] = True
    return known_anywhere(V, marked)


def no_dofs(V: fem.FunctionSpace) -> Array:
    """False for each local entry of V, or of the space that it is a part of."""
    index_map = V.dofmap.index_map
    return np.zeros((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs, bool)


def known_anywhere(V: fem.FunctionSpace, marked: Array) -> Array:
    """True at the local entries that any rank has marked. Collective."""
    return sum_over_ranks(V.dofmap.index_map, marked, V.dofmap.index_map_bs) > 0

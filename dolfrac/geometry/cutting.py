"""Cutting simplices at given points on their edges, so that an interface lies on facets.

A simplex is bisected at one of its edges after another. All cells take the edges in one order, the
longest first, so two neighbours cut their common facet alike and no node hangs.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_entities, coordinate_element, owned_cells
from dolfrac.geometry.rebuilding import (
    created_mesh,
    linear_element,
    numbered_nodes,
    vertex_coordinates,
    with_geometry_of_parents,
)
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.parallel import Exchange, shared_comm


def edge_ends(mesh: Mesh) -> Array:
    """For each edge of the reference cell, the numbers of its two vertices."""
    return np.array(basix.topology(mesh.basix_cell())[1])


def cut(mesh: Mesh, cells: Array, edges: Array, fractions: Array) -> Subdivision:
    """Put a vertex on edge `edges[i]` of the owned cell `cells[i]`. Collective.

    It lies `fractions[i]` of the way from the edge's first vertex to its second. An edge that is
    given several points is cut at only one.
    """
    ends = edge_ends(mesh)
    vertices = vertex_coordinates(mesh)
    vertex_map = mesh.topology.index_map(0)
    local_numbers = cell_entities(mesh, 0)[: owned_cells(mesh)]
    numbers = vertex_map.local_to_global(local_numbers.ravel()).reshape(local_numbers.shape)
    # Each edge is walked from its vertex with the lower global number, which all cells agree on.
    is_reversed = numbers[:, ends[:, 0]] > numbers[:, ends[:, 1]]
    first, second = np.moveaxis(np.where(is_reversed[..., None], ends[:, ::-1], ends), -1, 0)
    fractions = np.where(is_reversed[cells, edges], 1 - fractions, fractions)
    agreed = _one_for_each_edge(mesh, cells, edges, fractions)
    is_cut = np.isfinite(agreed)
    rows = np.arange(len(vertices))[:, None]

    def with_new_vertices(points: Array) -> Array:
        start, stop = points[rows, first], points[rows, second]
        return np.hstack(
            [points, start + np.where(is_cut, agreed, 0.5)[..., None] * (stop - start)]
        )

    # The nodes of degree 2 give each vertex and each edge a global number.
    quadratic = basix.ufl.element("Lagrange", mesh.basix_cell(), 2).basix_element
    nodes, x = numbered_nodes(mesh, quadratic, with_new_vertices(vertices))
    lengths = np.linalg.norm(vertices[rows, first] - vertices[rows, second], axis=-1)
    order = np.lexsort((nodes[:, vertices.shape[1] :], -lengths))
    parents, children = _children(ends, is_cut, order)
    fine = created_mesh(mesh, linear_element(mesh), nodes[parents[:, None], children], x)

    reference = basix.geometry(mesh.basix_cell())
    corners = with_new_vertices(np.broadcast_to(reference, (len(vertices), *reference.shape)))
    comm = shared_comm(mesh.comm)
    starts = np.cumsum([0, *comm.allgather(len(parents))])
    origins = np.array(fine.topology.original_cell_index)
    makers = Exchange(comm, np.searchsorted(starts, origins, side="right") - 1)
    asked = makers.forward(origins) - starts[comm.rank]
    offset = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    subdivision = Subdivision(
        mesh,
        fine,
        makers.backward(offset + parents[asked]),
        makers.backward(corners[parents[asked, None], children[asked]]),
    )
    is_curved = coordinate_element(mesh).degree > 1
    return subdivision.then(with_geometry_of_parents(subdivision)) if is_curved else subdivision


def _one_for_each_edge(mesh: Mesh, cells: Array, edges: Array, fractions: Array) -> Array:
    """For each edge of each owned cell, the first point past its middle, else the first, or inf.

    A point near the middle leaves about half of the others to each part.
    """
    numbers = cell_entities(mesh, 1)[: owned_cells(mesh)]
    index_map = mesh.topology.index_map(1)
    keys = np.full(index_map.size_local + index_map.num_ghosts, np.inf)
    np.minimum.at(keys, numbers[cells, edges], fractions + (fractions < 0.5))
    keys = _least_over_ranks(shared_comm(mesh.comm), index_map, keys)[numbers]
    return np.where(keys >= 1, keys - 1, keys)


def _least_over_ranks(comm: Any, index_map: Any, values: Array) -> Array:
    """For each owned or ghost entry, the least value that any rank holds."""
    owners = Exchange(comm, index_map.owners)
    places = owners.forward(index_map.ghosts) - index_map.local_range[0]
    owned = values[: index_map.size_local].copy()
    np.minimum.at(owned, places, owners.forward(values[index_map.size_local :]))
    return np.append(owned, owners.backward(owned[places]))


def _children(ends: Array, is_cut: Array, order: Array) -> tuple[Array, Array]:
    """The parent of each child, and its vertices among the parent's vertices and then edges."""
    vertex_count = ends.max() + 1
    parents = np.arange(len(order))
    children = np.tile(np.arange(vertex_count), (len(order), 1))
    for turn in range(len(ends)):
        edges = order[parents, turn]
        at_first, at_second = (children == ends[edges, end, None] for end in (0, 1))
        halved = is_cut[parents, edges] & at_first.any(axis=1) & at_second.any(axis=1)
        middles = vertex_count + edges[:, None]
        halves = [np.where(at_end, middles, children)[halved] for at_end in (at_first, at_second)]
        children = np.vstack([children[~halved], *halves])
        parents = np.concatenate([parents[~halved], parents[halved], parents[halved]])
    return parents, children

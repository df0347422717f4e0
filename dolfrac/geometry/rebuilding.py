"""Making a new mesh from the nodes of the cells of another. All calls are collective."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.compat import partitioned_mesh
from dolfrac.geometry.cells import (
    cell_nodes,
    cells_at_sides,
    coordinate_element,
    is_simplex,
    owned_cells,
)
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.parallel import reduce

# Basis functions are rounded to this many decimals, so that nodes on a flat side stay on it.
_DECIMALS = 14


def linear_element(mesh: Mesh) -> Any:
    """The Basix element of a straight cell."""
    return basix.ufl.element("Lagrange", mesh.basix_cell(), 1).basix_element


def vertex_coordinates(mesh: Mesh) -> Array:
    """The vertices of the owned cells, with shape (cell, vertex, axis)."""
    count = len(basix.geometry(mesh.basix_cell()))
    return cell_nodes(mesh, np.arange(owned_cells(mesh)))[:, :count]


def mapped(element: Any, nodes: Array, points: Array) -> Array:
    """The images of reference points, with shape (cell, point, axis), in cells with these nodes."""
    if not points.size:
        return np.empty((*points.shape[:2], nodes.shape[2]))
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[2]))
    table = element.tabulate(0, flat).reshape(*points.shape[:2], -1).round(_DECIMALS)
    return nodes[:, :1] + table @ (nodes - nodes[:, :1])


def nearest_rows(wanted: Array, points: Array) -> Array:
    """For each wanted point, the row of the nearest of `points`."""
    return np.abs(wanted[..., None, :] - points).sum(axis=-1).argmin(axis=-1)


def with_geometry_of_parents(subdivision: Subdivision) -> Subdivision:
    """Rebuild the fine mesh with the curvature and the orientation of the coarse one."""
    coarse, fine = subdivision.coarse, subdivision.fine
    element = coordinate_element(coarse)
    owned = owned_cells(fine)
    nodes = vertex_coordinates(fine)
    if element.degree > 1:
        of_parents = subdivision.inherited(cell_nodes(coarse, np.arange(owned_cells(coarse))))
        nodes = mapped(element, of_parents[:owned], subdivision.in_parents(element.points)[:owned])
    mirrored = None
    if is_simplex(coarse):
        # The normal of a surface, and the tangent of a curve, follow the order of the vertices.
        corners = subdivision.corners[:owned]
        mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    return rebuilt_mesh(fine, element, nodes, mirrored)


def rebuilt_mesh(
    mesh: Mesh, element: Any, nodes: Array, mirrored: Array | None = None
) -> Subdivision:
    """Rebuild a mesh with other geometry nodes. `mirrored` cells have two vertices swapped."""
    cells, x = numbered_nodes(mesh, element, nodes)
    vertices = basix.geometry(mesh.basix_cell())
    corners = np.tile(vertices, (len(cells), 1, 1))
    if mirrored is not None:
        images = element.points.copy()
        images[:, 0] = 1 - element.points.sum(axis=1)
        order = nearest_rows(images, element.points)
        cells[mirrored] = cells[mirrored][:, order]
        corners[mirrored] = vertices[order[: len(vertices)]]
    fine = created_mesh(mesh, element, cells, x)
    origins = np.array(fine.topology.original_cell_index)
    moved = Subdivision(mesh, fine, origins, np.empty(0))
    return Subdivision(mesh, fine, origins, moved.inherited(corners))


def numbered_nodes(mesh: Mesh, element: Any, nodes: Array) -> tuple[Array, Array]:
    """The global numbers of an element's nodes in the owned cells, and the owned nodes."""
    dofmap = fem.functionspace(mesh, basix.ufl.wrap_element(element)).dofmap
    index_map = dofmap.index_map
    local = dofmap.list[: owned_cells(mesh)]
    x = np.zeros((index_map.size_local + index_map.num_ghosts, mesh.geometry.dim))
    x[local] = nodes
    numbers = index_map.local_to_global(local.ravel()).reshape(local.shape)
    return numbers, x[: index_map.size_local]


def created_mesh(like: Mesh, element: Any, cells: Array, x: Array) -> Mesh:
    """A mesh of these cells and nodes, spread evenly over the ranks of another."""
    vector = basix.ufl.blocked_element(basix.ufl.wrap_element(element), (like.geometry.dim,))
    # Where a network or a surface branches, more than two cells meet.
    links = int(reduce(like.comm, cells_at_sides(like).max(initial=2), MPI.MAX))
    return partitioned_mesh(like.comm, cells, x, ufl.Mesh(vector), links)

"""Cell geometry in bulk: node coordinates, the inverse cell map, and facet neighbours."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.compat import geometry_dofmap
from dolfrac.parallel import reduce


def owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """The lowest and highest coordinates of the nodes on all ranks. Collective."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    lower = reduce(mesh.comm, [x.min(initial=np.inf) for x in axes], MPI.MIN)
    return lower, reduce(mesh.comm, [x.max(initial=-np.inf) for x in axes], MPI.MAX)


def cell_nodes(mesh: Mesh, cells: Array) -> Array:
    """Geometry nodes with shape (cell, node, gdim). A cell's vertices come first."""
    return mesh.geometry.x[:, : mesh.geometry.dim][geometry_dofmap(mesh)[cells]]


def coordinate_element(mesh: Mesh) -> Any:
    """The scalar Basix element of the cell map."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def is_simplex(mesh: Mesh) -> bool:
    """Whether the cells are intervals, triangles or tetrahedra."""
    return len(basix.geometry(mesh.basix_cell())) == mesh.topology.dim + 1


def pull_back(mesh: Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Reference coordinates of points[i] in cells[i], and how far it lies outside that cell.

    The distance is relative to the cell, and is zero or negative inside it.
    """
    element, nodes = coordinate_element(mesh), cell_nodes(mesh, cells)
    if not len(cells):
        return np.empty((0, mesh.topology.dim)), np.empty(0)
    # Far from the origin, coordinates carry rounding that is large beside a small cell.
    rounding = 4 * np.finfo(float).eps * np.abs(points).max(axis=1)
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    X = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(cells), 1))
    affine = is_simplex(mesh) and element.degree == 1
    for _ in range(1 if affine else 20):
        x, *tangents = np.einsum("dpn,png->dpg", element.tabulate(1, X)[..., 0], nodes)
        inverse = _left_inverse(np.stack(tangents, axis=-1))
        step = np.einsum("ptg,pg->pt", inverse, points - x)
        # A point well outside a distorted cell must not carry the iteration away.
        previous, X = X, np.clip(X + step, -0.5, 1.5)
        if np.abs(X - previous).max() < 1e-13:
            break
    x = np.einsum("pn,png->pg", element.tabulate(0, X)[0, ..., 0], nodes)
    upper = X.sum(axis=1) if is_simplex(mesh) else X.max(axis=1)
    missed = np.abs(points - x).max(axis=1) / np.abs(nodes).max(axis=(1, 2))
    outside = np.maximum.reduce([-X.min(axis=1), upper - 1, missed])
    return X, outside - rounding * np.abs(inverse).sum(axis=(1, 2))


def _left_inverse(jacobians: Array) -> Array:
    if jacobians.shape[1] == jacobians.shape[2]:
        try:
            return np.linalg.inv(jacobians)
        except np.linalg.LinAlgError:
            pass
    return np.linalg.pinv(jacobians)


def sum_over_ranks(index_map: Any, values: Array, block: int = 1) -> Array:
    """Add up what all ranks hold for each owned or ghost entry. Collective."""
    vector = la.vector(index_map, block)
    vector.array[:] = values
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def facet_neighbours(mesh: Mesh) -> tuple[Array, Array]:
    """The facets of each owned cell, and for each facet the cells that share it. Collective.

    The count covers all ranks, whether or not the mesh has ghost cells.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    per_cell = len(basix.topology(mesh.basix_cell())[dim - 1])
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)[: owned_cells(mesh)]
    facet_map = topology.index_map(dim - 1)
    local = np.bincount(facets.ravel(), minlength=facet_map.size_local + facet_map.num_ghosts)
    return facets, sum_over_ranks(facet_map, local)

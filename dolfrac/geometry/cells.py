"""Cells in bulk: their nodes, numbers and neighbours, and the inverse cell map."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.compat import geometry_dofmap
from dolfrac.parallel import Exchange, reduce, scramble

# Newton's method on a cell map converges in a few iterations, or the point is far outside.
_MOST_ITERATIONS = 20
# It ends at a step of this size in reference coordinates, which is rounding.
_CONVERGED = 1e-13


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


def cell_volumes(mesh: Mesh) -> Array:
    """The volumes of the owned cells, by the midpoint rule."""
    count = owned_cells(mesh)
    if not count:
        return np.empty(0)
    cell = mesh.basix_cell()
    midpoint = basix.geometry(cell).mean(axis=0, keepdims=True)
    slopes = coordinate_element(mesh).tabulate(1, midpoint)[1:, 0, :, 0]
    nodes = cell_nodes(mesh, np.arange(count))
    tangents = slopes @ (nodes - nodes[:, :1])
    # Gram's determinant would lose the volume of a sliver to rounding.
    is_square = mesh.topology.dim == mesh.geometry.dim
    edges = tangents if is_square else np.linalg.qr(tangents.swapaxes(1, 2), "r")
    return np.abs(np.linalg.det(edges)) * basix.cell.volume(cell)


def cell_entities(mesh: Mesh, dim: int) -> Array:
    """For each local cell, the numbers of its entities of one dimension. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)


def on_all_ranks(mesh: Mesh, dim: int, entities: Array, values: Array | float = 1.0) -> Array:
    """For each local entity, the sum of the values that all ranks give to it. Collective."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    size = index_map.size_local + index_map.num_ghosts
    weights = np.broadcast_to(values, np.shape(entities)).ravel()
    return sum_over_ranks(index_map, np.bincount(np.ravel(entities), weights, minlength=size))


def is_simplex(mesh: Mesh) -> bool:
    """Whether the cells are intervals, triangles or tetrahedra."""
    return len(basix.geometry(mesh.basix_cell())) == mesh.topology.dim + 1


def input_cell_numbers(mesh: Mesh) -> Array | None:
    """The position of each local cell in the input of the mesh. A submesh has no input."""
    try:
        return mesh.topology.original_cell_index
    except (RuntimeError, IndexError):
        return None


def node_keys(mesh: Mesh, cells: Array) -> Array:
    """A 64-bit word for each geometry node of each cell, the same on any number of ranks."""
    return scramble(mesh.geometry.input_global_indices[geometry_dofmap(mesh)[cells]] + 1)


def cell_ranks(mesh: Mesh, cells: Array) -> Array:
    """Non-negative numbers that order cells in the same way on any number of ranks."""
    numbers = input_cell_numbers(mesh)
    if numbers is not None:
        return numbers[cells]
    # They leave 24 bits free, to break ties by the rank.
    return (node_keys(mesh, cells).sum(axis=1) >> np.uint64(25)).astype(np.int64)


def outside_reference(mesh: Mesh, X: Array) -> Array:
    """How far points lie outside the reference cell. It is negative inside."""
    cell = mesh.basix_cell()
    normals = basix.cell.facet_outward_normals(cell)
    anchors = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    return (X @ normals.T - (anchors * normals).sum(axis=1)).max(axis=1)


def cell_map(mesh: Mesh, nodes: Array, X: Array) -> tuple[Array, Array]:
    """The image of X[i] in the cell with nodes[i], and the Jacobian there."""
    table = coordinate_element(mesh).tabulate(1, np.ascontiguousarray(X))[..., 0]
    x, *tangents = np.einsum("dpn,png->dpg", table, nodes)
    return x, np.stack(tangents, axis=-1)


def pull_back(mesh: Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Reference coordinates of points[i] in cells[i], and how far it lies outside that cell.

    The distance is relative to the cell, and is zero or negative inside it.
    """
    element = coordinate_element(mesh)
    nodes = cell_nodes(mesh, cells)
    if not len(cells):
        return np.empty((0, mesh.topology.dim)), np.empty(0)
    # Far from the origin, coordinates carry rounding that is large beside a small cell.
    rounding = 4 * np.finfo(float).eps * np.abs(points).max(axis=1)
    points = points - nodes[:, 0]
    nodes = nodes - nodes[:, :1]
    X = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(cells), 1))
    affine = is_simplex(mesh) and element.degree == 1
    for _ in range(1 if affine else _MOST_ITERATIONS):
        x, jacobians = cell_map(mesh, nodes, X)
        inverse = left_inverse(jacobians)
        step = np.einsum("ptg,pg->pt", inverse, points - x)
        # A point well outside a distorted cell must not carry the iteration away.
        previous = X
        X = np.clip(X + step, -0.5, 1.5)
        if np.abs(X - previous).max() < _CONVERGED:
            break
    x = np.einsum("pn,png->pg", element.tabulate(0, X)[0, ..., 0], nodes)
    missed = np.abs(points - x).max(axis=1) / np.abs(nodes).max(axis=(1, 2))
    outside = np.maximum(outside_reference(mesh, X), missed)
    return X, outside - rounding * np.abs(inverse).sum(axis=(1, 2))


def left_inverse(jacobians: Array) -> Array:
    """The inverse of each matrix, in the sense of least squares."""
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


def has_one_facet_type(mesh: Mesh) -> bool:
    """Whether DOLFINx can number the facets. Prisms and pyramids have two kinds."""
    return len({len(facet) for facet in basix.topology(mesh.basix_cell())[-2]}) == 1


def require_one_facet_type(mesh: Mesh, what: str) -> None:
    """Refuse something that needs numbered facets on a mesh that has none."""
    if not has_one_facet_type(mesh):
        raise ValueError(
            f"{what} is not possible on {mesh.topology.cell_name()} cells, whose facets DOLFINx "
            "cannot number; use SurfaceDelta for data, and fem.locate_dofs_geometrical for bcs"
        )


def facet_neighbours(mesh: Mesh) -> tuple[Array, Array]:
    """The facets of each owned cell, and for each facet the cells that share it. Collective.

    The count covers all ranks, whether or not the mesh has ghost cells.
    """
    topology = mesh.topology
    dim = mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    per_cell = len(basix.topology(mesh.basix_cell())[dim - 1])
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)[: owned_cells(mesh)]
    facet_map = topology.index_map(dim - 1)
    local = np.bincount(facets.ravel(), minlength=facet_map.size_local + facet_map.num_ghosts)
    return facets, sum_over_ranks(facet_map, local)


def cells_at_sides(mesh: Mesh) -> Array:
    """For each owned cell and each of its facets, how many cells share that facet. Collective."""
    if has_one_facet_type(mesh):
        facets, neighbours = facet_neighbours(mesh)
        return neighbours[facets]
    # All sides with the same vertices go to the same rank, which counts them.
    vertices = node_keys(mesh, np.arange(owned_cells(mesh)))
    facets = basix.topology(mesh.basix_cell())[-2]
    keys = np.column_stack([vertices[:, facet].sum(axis=1) for facet in facets])
    exchange = Exchange(mesh.comm, (keys.ravel() % np.uint64(mesh.comm.size)).astype(np.int64))
    _, which, counts = np.unique(
        exchange.forward(keys.ravel()), return_inverse=True, return_counts=True
    )
    return exchange.backward(counts[which]).reshape(keys.shape)

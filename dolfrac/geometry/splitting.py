"""Splitting cells, so that the new mesh covers the same domain and is spread evenly over the ranks.

DOLFINx splits straight simplices locally, by Plaza and Carey's bisection of longest edges. Other
cells are halved along each axis, all at once. Curved cells are split as if they were straight, and
their children then take the shape of their parents.
"""

import itertools
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh, RefinementOption, refine

from dolfrac.checks import Array
from dolfrac.compat import highest_degree
from dolfrac.geometry.cells import (
    bounding_box,
    cell_entities,
    cell_volumes,
    coordinate_element,
    is_simplex,
    on_all_ranks,
    owned_cells,
    pull_back,
)
from dolfrac.geometry.points import locate
from dolfrac.geometry.rebuilding import (
    created_mesh,
    linear_element,
    mapped,
    nearest_rows,
    numbered_nodes,
    rebuilt_mesh,
    vertex_coordinates,
    with_geometry_of_parents,
)
from dolfrac.geometry.search import nearby_cells
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.parallel import anywhere, reduce

# A cell below this fraction of the coordinates has only five digits of its shape left, and stays.
_SMALLEST = 1e-11
# A cell touches a point that lies no further outside it than this fraction of its size.
_TOUCHING = 1e-3
# Two cells agree on a vertex if their coordinates for it differ by less than this fraction.
_SAME_VERTEX = 1e-13


class Grading(NamedTuple):
    """Points, and how often the cells that touch each are to be split. The same on all ranks."""

    points: Array
    levels: Array


def can_split(mesh: Mesh) -> bool:
    """Whether a mesh can be split. Collective.

    Pyramids do not split into pyramids, and a periodic mesh would come apart.
    """
    if mesh.basix_cell() == basix.CellType.pyramid or highest_degree(mesh) < 2:
        return False
    vertices = cell_entities(mesh, 0)[: owned_cells(mesh)]
    counts = on_all_ranks(mesh, 0, vertices)[vertices]
    spread = 0.0
    for x in np.moveaxis(vertex_coordinates(mesh), -1, 0):
        mean = on_all_ranks(mesh, 0, vertices, x)[vertices] / counts
        spread = max(spread, np.abs(x - mean).max(initial=0.0))
    return not anywhere(mesh.comm, spread > _SAME_VERTEX * np.abs(bounding_box(mesh)).max())


def is_divisible(mesh: Mesh) -> Array:
    """True at the owned cells that are large enough to be split. Collective."""
    sizes = cell_volumes(mesh) ** (1 / mesh.topology.dim)
    return sizes > _SMALLEST * np.abs(bounding_box(mesh)).max()


def split(mesh: Mesh, marked: Array | None = None, grading: Grading | None = None) -> Subdivision:
    """Split the marked owned cells once, and grade the mesh towards some points. Collective.

    Without marks, or unless the cells are simplices, all cells are split once.
    """
    subdivision = Subdivision.trivial(mesh)
    is_curved = coordinate_element(mesh).degree > 1
    if is_curved:
        subdivision = rebuilt_mesh(mesh, linear_element(mesh), vertex_coordinates(mesh))
    if not is_simplex(mesh):
        subdivision = subdivision.then(_halved(subdivision.fine))
    else:
        chosen = np.ones(owned_cells(mesh), dtype=bool) if marked is None else marked
        cells = np.flatnonzero(subdivision.inherited(chosen))
        points, levels = grading or Grading(np.empty((0, mesh.geometry.dim)), np.empty(0, int))
        if is_curved:
            points = _straightened(mesh, points)
        for level in range(levels.max(initial=1)):
            cells = np.union1d(cells, _touching(subdivision.fine, points[levels > level]))
            subdivision = subdivision.then(_bisected(subdivision.fine, cells))
            cells = cells[:0]
    if is_simplex(mesh) or is_curved:
        subdivision = subdivision.then(with_geometry_of_parents(subdivision))
    return subdivision


def _straightened(mesh: Mesh, points: Array) -> Array:
    """Where points of a curved mesh would lie if its cells were straight."""
    found = locate(mesh, points)
    vertices = vertex_coordinates(mesh)[found.cells]
    moved = np.zeros_like(points)
    moved[found.rows] = mapped(linear_element(mesh), vertices, found.reference[:, None])[:, 0]
    return reduce(mesh.comm, moved)


def _touching(mesh: Mesh, points: Array) -> Array:
    rows, cells = nearby_cells(mesh, points[:, None])
    cells = cells[pull_back(mesh, cells, points[rows])[1] < _TOUCHING]
    return cells[is_divisible(mesh)[cells]]


def _bisected(mesh: Mesh, cells: Array) -> Subdivision:
    """Halve all edges of some straight simplices. Each child stays on its parent's rank."""
    edges = np.unique(cell_entities(mesh, 1)[cells]).astype(np.int32)
    fine, parents, _ = refine(mesh, edges, partitioner=None, option=RefinementOption.parent_cell)
    # DOLFINx lists the parents in the order in which it made the cells, before it sorted them.
    first = mesh.comm.exscan(owned_cells(fine)) or 0
    parents = parents[fine.topology.original_cell_index - first]
    vertices = vertex_coordinates(fine)
    count = vertices.shape[1]
    reference = pull_back(mesh, np.repeat(parents, count), vertices.reshape(-1, vertices.shape[2]))
    # Each is a vertex of its parent, or the midpoint of an edge.
    corners = np.rint(2 * reference[0]).reshape(len(parents), count, mesh.topology.dim) / 2
    offset = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    return Subdivision(mesh, fine, offset + parents.astype(np.int64), corners)


def _halved(mesh: Mesh) -> Subdivision:
    """Split all straight quadrilaterals, hexahedra or prisms, at the nodes of degree 2."""
    cell = mesh.basix_cell()
    vertices = basix.geometry(cell)
    shifts = itertools.product((0, 1), repeat=mesh.topology.dim)
    children = np.array([(vertices + shift) / 2 for shift in shifts])
    if cell == basix.CellType.prism:
        # The two that would lie beyond the long side are turned round, into the middle.
        children[-2:, :, :2] = 1 - children[-2:, :, :2]
    quadratic = basix.ufl.element("Lagrange", cell, 2).basix_element
    points = np.broadcast_to(quadratic.points, (owned_cells(mesh), *quadratic.points.shape))
    nodes = mapped(linear_element(mesh), vertex_coordinates(mesh), points)
    numbers, x = numbered_nodes(mesh, quadratic, nodes)
    cells = numbers[:, nearest_rows(children, quadratic.points)].reshape(-1, len(vertices))
    fine = created_mesh(mesh, linear_element(mesh), cells, x)
    parents, child = np.divmod(fine.topology.original_cell_index, len(children))
    return Subdivision(mesh, fine, parents, children[child])

"""Cutting segments and triangles into pieces that each lie in one cell."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.compat import geometry_dofmap
from dolfrac.geometry.cells import bounding_box, cell_nodes, cells_at_sides, coordinate_element
from dolfrac.geometry.search import nearby_cells
from dolfrac.parallel import anywhere, collective, largest, reduce

# A point lies in a plane if it is within this fraction of the mesh's size of it.
_IN_PLANE = 1e-11
# Far from the origin, this fraction of the coordinates is added, which is their rounding.
_COORDINATE_ROUNDING = 1e-14


class Pieces(NamedTuple):
    """This rank's pieces of some segments or triangles, each within one cell."""

    cells: Array
    corners: Array
    """The coordinates of the corners of the pieces, with shape (piece, vertex, gdim)."""
    sizes: Array
    """The length or area of each piece, divided by the number of cells that share it."""


def clip(mesh: Mesh, simplices: Array, name: str) -> Pieces:
    """Cut simplices of shape (n, 2 or 3, gdim) along the cells, exactly. Collective."""
    comm = mesh.comm
    edges = simplices[:, 1:] - simplices[:, :1]
    sizes = longest = np.linalg.norm(edges, axis=2).max(axis=1)
    if edges.shape[1] == 2:
        sizes = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    if not sizes.any():
        raise ValueError(f"{name} has no length or area; use PointDelta for a point")
    lower, upper = bounding_box(mesh)
    tolerance = (
        _IN_PLANE * (upper - lower).max() + _COORDINATE_ROUNDING * np.abs([lower, upper]).max()
    )
    up = (
        None if mesh.topology.dim == mesh.geometry.dim else _plane(mesh, simplices, tolerance, name)
    )
    parents, cells = nearby_cells(mesh, simplices)
    with collective(comm):
        heights = _heights(mesh, cells, simplices[parents], up, tolerance, name)
    # A facet does not cut a simplex that lies in its plane. The cells share it instead.
    in_plane = (np.abs(heights) <= tolerance).all(axis=2)
    heights[in_plane] = 1.0
    touching = (heights > 0).any(axis=2).all(axis=1)
    parents, cells, heights, in_plane = (a[touching] for a in (parents, cells, heights, in_plane))
    if simplices.shape[1] == 2:
        pairs, barycentric, fractions = _clip_segments(mesh, parents, heights)
    else:
        pairs, barycentric = _clip_triangles(heights)
        fractions = np.abs(np.linalg.det(barycentric))
        if anywhere(comm, in_plane.any()):
            fractions /= np.where(in_plane, cells_at_sides(mesh)[cells], 1).max(axis=1)[pairs]
    parents = parents[pairs]

    covered = reduce(comm, np.bincount(parents, fractions, minlength=len(simplices)).astype(float))
    allowed = 100 * tolerance * longest ** (edges.shape[1] - 1)
    lost = np.flatnonzero((1 - covered) * sizes > allowed)
    if len(lost):
        raise ValueError(
            f"{name} leaves the mesh: {100 * (1 - covered[lost[0]]):.3g}% of its part "
            f"{simplices[lost[0]].tolist()} lies outside; trim it to the mesh"
        )
    return Pieces(cells[pairs], barycentric @ simplices[parents], fractions * sizes[parents])


def _plane(mesh: Mesh, simplices: Array, tolerance: float, name: str) -> Array:
    """The normal of a flat mesh in 3D, in whose plane the simplices must lie. Collective."""
    x = mesh.geometry.x
    centre = reduce(mesh.comm, x.sum(axis=0)) / reduce(mesh.comm, len(x))
    triangles = mesh.comm.allgather(np.linalg.qr(x - centre, mode="r"))
    normal = mesh.comm.bcast(np.linalg.svd(np.vstack(triangles))[2][-1])
    if largest(mesh.comm, (x - centre) @ normal) > tolerance:
        raise ValueError(f"{name} needs a flat mesh, and this surface is curved; use FacetDelta")
    distance = np.abs((simplices - centre) @ normal).max()
    if distance > tolerance:
        raise ValueError(f"{name} leaves the mesh: it is up to {distance:.3g} away from its plane")
    return normal


def _heights(
    mesh: Mesh, cells: Array, simplices: Array, up: Array | None, tolerance: float, name: str
) -> Array:
    """Distances from each facet's plane, positive inside: shape (pair, facet, vertex).

    `up` is the normal of a flat mesh in 3D.
    """
    dim, gdim = mesh.topology.dim, mesh.geometry.dim
    cells, pair_cell = np.unique(cells, return_inverse=True)
    # Both cells at a facet take its vertices in the same order. Their distances then differ in
    # sign alone, to the last bit, and they split a simplex with no gap and no overlap.
    facets = basix.topology(mesh.basix_cell())[dim - 1]
    ordered = []
    for facet in facets:
        nodes = geometry_dofmap(mesh)[cells][:, facet]
        order = np.argsort(mesh.geometry.input_global_indices[nodes], axis=1)
        # Beside quadrilaterals, a triangle repeats its last vertex.
        places = np.arange(max(map(len, facets))).clip(max=len(facet) - 1)
        ordered.append(np.take_along_axis(nodes, order[:, places], axis=1))
    corners = mesh.geometry.x[:, :gdim][np.stack(ordered, axis=1)]
    anchors = corners[:, :, 0]
    sides = corners[:, :, 1:] - corners[:, :, :1]
    if gdim == 2:
        normals = sides[:, :, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(sides[:, :, 0], sides[:, :, 1] if up is None else up)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    x = cell_nodes(mesh, cells)
    inward = (normals * (x.mean(axis=1, keepdims=True) - anchors)).sum(axis=2, keepdims=True)
    normals *= np.sign(inward)

    warp = np.abs(np.einsum("cfvg,cfg->cfv", sides, normals)).max(initial=0.0)
    if max(warp, _curvature(mesh, x)) > 10 * tolerance:
        raise ValueError(
            f"{name} passes cells with curved or warped facets, which cannot be clipped exactly; "
            "use cells with flat facets there, or mesh it and use FacetDelta"
        )
    offsets = simplices[:, None] - anchors[pair_cell][:, :, None]
    return (offsets * normals[pair_cell][:, :, None]).sum(axis=3)


def _curvature(mesh: Mesh, nodes: Array) -> float:
    """How far the nodes lie from where straight-sided cells would put them."""
    element = coordinate_element(mesh)
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    straight = linear.tabulate(0, element.points)[0, ..., 0] @ nodes[:, : linear.dim]
    return float(np.abs(straight - nodes).max(initial=0.0))


def _clip_segments(mesh: Mesh, parents: Array, heights: Array) -> tuple[Array, Array, Array]:
    """Return each piece's pair, its barycentric ends, and its fraction of its segment."""
    a, b = heights[..., 0], heights[..., 1]
    crossing = a / np.where(a == b, 1.0, a - b)
    start = np.where(a < 0, crossing, 0.0).max(axis=1)
    stop = np.where(b < 0, crossing, 1.0).min(axis=1)
    pairs = np.flatnonzero(stop > start)
    # Any number of cells can share a piece along an edge. So all ranks list the ends of
    # their pieces, as complex numbers that sort by segment and then by parameter, and count.
    mine = parents[pairs] + 1j * np.array([start[pairs], stop[pairs]])
    everyones = np.concatenate(mesh.comm.allgather(mine), axis=1)
    cuts = np.unique(everyones)
    opened, closed = (np.bincount(np.searchsorted(cuts, e), minlength=len(cuts)) for e in everyones)
    sharing = np.cumsum(opened - closed)
    first, last = np.searchsorted(cuts, mine)
    lengths = last - first
    cut = np.arange(lengths.sum()) + np.repeat(last - np.cumsum(lengths), lengths)
    ends = np.stack([cuts[cut].imag, cuts[cut + 1].imag], axis=1)
    fractions = (ends[:, 1] - ends[:, 0]) / sharing[cut]
    return np.repeat(pairs, lengths), np.stack([1 - ends, ends], axis=2), fractions


def _clip_triangles(heights: Array) -> tuple[Array, Array]:
    """Return each piece's pair and its barycentric corners, cutting by one facet at a time."""
    pairs = np.arange(len(heights))
    corners = np.tile(np.eye(3), (len(heights), 1, 1))
    for facet in range(heights.shape[1]):
        # The corners of each piece are sorted from the innermost to the outermost.
        height = np.einsum("pcv,pv->pc", corners, heights[pairs, facet])
        order = np.argsort(-height, axis=1)
        height = np.take_along_axis(height, order, axis=1)
        corners = np.take_along_axis(corners, order[..., None], axis=1)
        whole = height[:, 2] >= 0
        one_inside = (height[:, 0] > 0) & (height[:, 1] <= 0) & ~whole
        two_inside = (height[:, 1] > 0) & ~whole
        parts = [
            corners[whole],
            _tip(corners[one_inside], height[one_inside]),
            *_base(corners[two_inside], height[two_inside]),
        ]
        corners = np.concatenate(parts)
        pairs = np.concatenate(
            [pairs[whole], pairs[one_inside], pairs[two_inside], pairs[two_inside]]
        )
    return pairs, corners


def _tip(corners: Array, height: Array) -> Array:
    """The part of each triangle inside a facet's plane, if only its first corner is inside."""
    cuts = [_crossing(corners, height, 0, outer) for outer in (1, 2)]
    return np.stack([corners[:, 0], *cuts], axis=1)


def _base(corners: Array, height: Array) -> tuple[Array, Array]:
    """The two triangles left inside a facet's plane, if only the last corner is outside."""
    first_cut, second_cut = (_crossing(corners, height, inner, 2) for inner in (0, 1))
    return (
        np.stack([corners[:, 0], corners[:, 1], second_cut], axis=1),
        np.stack([corners[:, 0], second_cut, first_cut], axis=1),
    )


def _crossing(corners: Array, height: Array, inner: int, outer: int) -> Array:
    fraction = height[:, inner] / (height[:, inner] - height[:, outer])
    return corners[:, inner] + fraction[:, None] * (corners[:, outer] - corners[:, inner])

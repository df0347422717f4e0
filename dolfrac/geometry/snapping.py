"""Points just outside a mesh, as on the curved boundary or surface that it stands for."""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfrac.checks import Array
from dolfrac.geometry.cells import (
    bounding_box,
    cell_map,
    cell_nodes,
    cells_at_sides,
    left_inverse,
    node_keys,
    outside_reference,
    owned_cells,
)
from dolfrac.parallel import reduce

# Pieces that meet at a sharper bend than this form a corner of the true shape. A circle cut into
# seven, which is the fewest that gmsh makes, still counts as round.
_SINE_OF_CORNER = np.sin(np.radians(55))
# An arc whose chords bend by θ rises θ/8 of a chord above them. Irregular surfaces need a margin.
_RISE = 0.5
# Distances, and reference coordinates, that differ by less than this fraction are the same.
_TIE = 1e-9
# A point counts as near to a cell within this many times the cell's radius of its centre.
_NEAR = 2.0
_MOST_ITERATIONS = 20


class Nearest(NamedTuple):
    """The places on this rank that are nearest to some points, ties included."""

    rows: Array
    cells: Array
    reference: Array
    x: Array
    distances: Array
    """The distance of every point to the mesh, on all ranks. It is infinite if no cell is near."""


def nearest_points(mesh: Mesh, points: Array) -> Nearest:
    """The nearest places in the mesh, for points that lie outside it. Collective."""
    cells = np.arange(owned_cells(mesh))
    if mesh.topology.dim == mesh.geometry.dim:
        cells = cells[(cells_at_sides(mesh) == 1).any(axis=1)]
    nodes = cell_nodes(mesh, cells)
    (lower, upper) = bounding_box(mesh)
    centres = nodes.mean(axis=1)
    size = (upper - lower).max()
    radii = np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
    tree = KDTree(points.clip(lower - 9 * size, upper + 9 * size))
    hits = tree.query_ball_point(centres, _NEAR * radii) if len(cells) else []
    rows = np.fromiter(itertools.chain.from_iterable(hits), dtype=np.intp)
    pairs = np.repeat(np.arange(len(cells)), [len(hit) for hit in hits])
    reference, x, gaps = _nearest_in_cells(mesh, nodes[pairs], points[rows])
    distances = np.full(len(points), np.inf)
    np.minimum.at(distances, rows, gaps)
    distances = reduce(mesh.comm, distances, MPI.MIN)
    best = gaps <= (1 + _TIE) * distances[rows]
    return Nearest(
        rows[best], cells[pairs[best]].astype(np.int32), reference[best], x[best], distances
    )


def distance_to_nodes(mesh: Mesh, point: Array) -> float:
    """The distance from a point to the nearest geometry node. Collective."""
    gaps = np.hypot.reduce(np.abs(mesh.geometry.x[:, : len(point)] - point), axis=1)
    return float(reduce(mesh.comm, gaps.min(initial=np.inf), MPI.MIN))


def _frame(mesh: Mesh, entity: list[int], dim: int) -> tuple[Array, Array]:
    """The centre of a part of the reference cell, and columns that span it."""
    corners = basix.geometry(mesh.basix_cell())[entity]
    return corners.mean(axis=0), np.linalg.svd(corners - corners[0])[2][:dim].T


def _nearest_in_cells(mesh: Mesh, nodes: Array, points: Array) -> tuple[Array, Array, Array]:
    """Project on each vertex, edge and face in turn, and keep the best that stays in the cell."""
    reference = np.zeros((len(points), mesh.topology.dim))
    x = np.zeros_like(points)
    gaps = np.full(len(points), np.inf)
    origins = nodes[:, 0]
    nodes = nodes - origins[:, None]
    points = points - origins
    parts = basix.topology(mesh.basix_cell())[: mesh.geometry.dim] if len(points) else []
    for dim, entities in enumerate(parts):
        for entity in entities:
            centre, span = _frame(mesh, entity, dim)
            X = np.tile(centre, (len(points), 1))
            for _ in range(_MOST_ITERATIONS if dim else 0):
                image, jacobians = cell_map(mesh, nodes, X)
                step = np.einsum("ptg,pg->pt", left_inverse(jacobians @ span), points - image)
                X = X + step.clip(-1, 1) @ span.T
                if not (np.abs(step) > _TIE)[outside_reference(mesh, X) < 0.5].any():
                    break
            image = cell_map(mesh, nodes, X)[0]
            gap = np.linalg.norm(points - image, axis=1)
            better = (outside_reference(mesh, X) < _TIE) & (gap < gaps)
            reference[better] = X[better]
            x[better] = image[better]
            gaps[better] = gap[better]
    return reference, x + origins, gaps


def geometric_error(mesh: Mesh, cells: Array) -> Array:
    """How far the true shape may lie from each of some owned cells. Collective.

    It is judged by how the boundary, or a surface itself, bends at the vertices of the cell.
    """
    dim = mesh.topology.dim
    parts = basix.topology(mesh.basix_cell())
    vertices = node_keys(mesh, np.arange(owned_cells(mesh)))[:, : len(parts[0])]
    wanted = np.unique(np.concatenate(mesh.comm.allgather(vertices[cells].ravel())))
    touching = np.isin(vertices, wanted)
    bends = np.zeros(len(wanted))
    surfaces = {dim - 1: cells_at_sides(mesh) == 1} if dim > 1 else {}
    if dim < mesh.geometry.dim:
        surfaces[dim] = np.ones((len(vertices), 1), dtype=bool)
    for surface_dim, exposed in surfaces.items():
        mine = []
        for entity, present in zip(parts[surface_dim], exposed.T, strict=True):
            for corner in entity:
                chosen = np.flatnonzero(present & touching[:, corner])
                if len(chosen):
                    tangents = _tangents(mesh, chosen, entity, surface_dim, corner)
                    mine.append((np.searchsorted(wanted, vertices[chosen, corner]), tangents))
        pieces = list(itertools.chain.from_iterable(mesh.comm.allgather(mine)))
        if pieces:
            _raise_to_bends(bends, *map(np.concatenate, zip(*pieces, strict=True)))
    nodes = cell_nodes(mesh, cells)
    diameters = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    return _RISE * diameters * bends[np.searchsorted(wanted, vertices[cells])].max(axis=1)


def _tangents(mesh: Mesh, cells: Array, entity: list[int], dim: int, corner: int) -> Array:
    """Projectors on the tangent spaces of one part of each cell, at one of its vertices."""
    centre, span = _frame(mesh, entity, dim)
    # At the very tip of a pyramid the cell map has no derivative.
    X = (1 - _TIE) * basix.geometry(mesh.basix_cell())[corner] + _TIE * centre
    nodes = cell_nodes(mesh, cells)
    tangents = cell_map(mesh, nodes - nodes[:, :1], np.tile(X, (len(cells), 1)))[1] @ span
    return tangents @ left_inverse(tangents)


def _raise_to_bends(bends: Array, vertices: Array, projectors: Array) -> None:
    """Raise `bends` to the sine of the largest angle at each vertex that is no corner."""
    order = np.argsort(vertices, kind="stable")
    vertices, projectors = vertices[order], projectors[order]
    for offset in range(1, np.bincount(vertices).max()):
        same = np.flatnonzero(vertices[offset:] == vertices[:-offset])
        sines = np.linalg.norm(projectors[same] - projectors[same + offset], axis=(1, 2)) / 2**0.5
        bent = (sines < _SINE_OF_CORNER) & (sines > 100 * _TIE)
        np.maximum.at(bends, vertices[same[bent]], sines[bent])

"""Locating points: each one in exactly one cell on one rank."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box, cell_ranks, pull_back
from dolfrac.geometry.search import nearby_cells
from dolfrac.geometry.snapping import distance_to_nodes, geometric_error, nearest_points
from dolfrac.parallel import collective, reduce, require_same

# How far outside its cell a point may lie, relative to the cell.
_TOLERANCE = 1e-10


class Located(NamedTuple):
    """The points that fall to this rank."""

    rows: Array
    """The positions of the points in the input."""
    cells: Array
    reference: Array
    """The coordinates of the points in the reference cell."""
    x: Array
    """The coordinates of the points, after any snapping onto the mesh."""


def coordinates(mesh: Mesh, name: str, points: Any) -> Array:
    """Check points of shape (n, gdim) or (n, 3), and return them as (n, gdim). Collective.

    Last coordinates that are the same all over the mesh can be left out.
    """
    gdim = spanned = mesh.geometry.dim
    if mesh.topology.dim < gdim:
        lower, upper = bounding_box(mesh)
        spanned = 1 + int(np.flatnonzero(upper > lower)[-1])
    with collective(mesh.comm):
        x = checks.real_array(name, points)
        if x.ndim < 2:
            x = x.reshape(-1, 1 if gdim == 1 else x.size or gdim)
        if x.ndim != 2 or x.shape[1] not in (spanned, gdim, 3):
            shapes = " or ".join(f"(n, {count})" for count in sorted({spanned, gdim, 3}))
            raise ValueError(f"{name} must have shape {shapes}, got {x.shape}")
        if x.shape[1] < gdim:
            x = np.hstack([x, np.tile(lower[spanned:], (len(x), 1))])
        off = np.flatnonzero(x[:, gdim:].any(axis=1))
        if len(off):
            raise ValueError(
                f"{name}[{off[0]}] = {x[off[0]].tolist()} is outside the mesh, which has only "
                f"{gdim} coordinates"
            )
    require_same(mesh.comm, name, x)
    return x[:, :gdim]


def padded(points: Array) -> Array:
    """Points with three coordinates each, as DOLFINx takes them."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def locate(mesh: Mesh, points: Array, strict: bool = True) -> Located:
    """Give each point to one cell, the same on any number of ranks. Collective.

    If `strict`, a point outside the mesh moves onto it if it may lie on the curved shape that the
    mesh stands for, and is an error otherwise. If not, it is left out.
    """
    rows, cells = nearby_cells(mesh, points[:, None])
    reference, outside = pull_back(mesh, cells, points[rows])
    inside = outside <= _TOLERANCE
    candidates = Located(rows[inside], cells[inside], reference[inside], points[rows[inside]])
    found, lost = _one_each(mesh, candidates, len(points))
    if not strict or not len(lost):
        return found
    nearest = nearest_points(mesh, points[lost])
    candidates = Located(lost[nearest.rows], nearest.cells, nearest.reference, nearest.x)
    snapped = _one_each(mesh, candidates, len(points))[0]
    allowed = np.zeros(len(points))
    allowed[snapped.rows] = geometric_error(mesh, snapped.cells)
    refused = np.flatnonzero(nearest.distances > reduce(mesh.comm, allowed)[lost])
    if len(refused):
        row = lost[refused[0]]
        distance = nearest.distances[refused[0]]
        if np.isinf(distance):
            distance = distance_to_nodes(mesh, points[row])
        raise ValueError(
            f"points[{row}] = {points[row].tolist()} is outside the mesh, at a distance of about "
            f"{distance:.2g} ({len(refused)} of {len(points)} points are outside)"
        )
    return Located(*map(np.concatenate, zip(found, snapped, strict=True)))


def _one_each(mesh: Mesh, candidates: Located, count: int) -> tuple[Located, Array]:
    """One candidate cell for each point, and the rows of the points with none on any rank."""
    # The cell that came first in the input wins. The rest of the key breaks ties in meshes whose
    # input numbers repeat.
    rows = candidates.rows
    keys = cell_ranks(mesh, candidates.cells) * mesh.comm.size + mesh.comm.rank
    unclaimed = np.iinfo(np.int64).max
    best = np.full(count, unclaimed)
    np.minimum.at(best, rows, keys)
    best = reduce(mesh.comm, best, MPI.MIN)
    won = np.flatnonzero(keys == best[rows])
    won = won[np.unique(rows[won], return_index=True)[1]]
    return Located(*(column[won] for column in candidates)), np.flatnonzero(best == unclaimed)

"""The points at which a picture samples a mesh, and the edges of the cells there.

A 1D or 2D mesh has one raster. A 3D mesh has one for each plane that slices it.
"""

from typing import NamedTuple

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.geometry.cells import bounding_box, cell_nodes, owned_cells
from dolfrac.parallel import collective, require_same

# Samples along the longest side, by the dimension of the mesh. One more than a multiple of a power
# of two hits the nodes of dyadic meshes. In 3D there are three planes, and points cost more.
_SAMPLES = {1: 2049, 2: 385, 3: 97}
# The short side of a thin domain is drawn stretched, so it keeps up to this many samples.
_LEAST_SAMPLES = 129
# An extent below this fraction of the largest is rounding.
_FLAT = 1e-13
# A point at this fraction of the mesh's thickness from a facet is clearly on one side of it, since
# points are located to 1e-10 of a cell.
_ASIDE = 1e-8
# A title gives the plane to this many digits of the mesh's thickness, which hides rounding.
_TITLE_DIGITS = 6

_WINDOW_FORMS = {1: "(x0, x1)", 2: "(x0, x1, y0, y1)", 3: "(x0, x1, y0, y1, z0, z1)"}


class Raster(NamedTuple):
    """Evenly spaced points on a line or in a plane."""

    axes: dict[str, Array]
    """The coordinates across the picture and then upward, by their names."""
    points: Array
    """All points, row by row."""
    plane: str
    """The equation of the plane of a slice, and otherwise empty."""
    aside: Array
    """A tiny step along the normal of a slice, which leaves any facets that lie in the plane."""
    edges: Array | None
    """On rank 0, the ends of the lines that show the cells, if they were asked for."""


def can_draw(mesh: Mesh) -> bool:
    """Whether a mesh extends along only as many axes as it has dimensions. Collective."""
    return len(_spanned_axes(*bounding_box(mesh))) == mesh.topology.dim


def _spanned_axes(lower: Array, upper: Array) -> Array:
    return np.flatnonzero(upper - lower > _FLAT * (upper - lower).max())


def rasters_of(mesh: Mesh, window: npt.ArrayLike | None, with_edges: bool) -> list[Raster]:
    """The rasters that show a mesh, or its part in a window. Collective.

    In 3D they are the three planes through the centre, or the one plane that a flat window is.
    """
    lower, upper = bounding_box(mesh)
    spanned = _spanned_axes(lower, upper)
    thickness = upper - lower
    with collective(mesh.comm):
        if window is not None:
            lower[spanned], upper[spanned] = _window_limits(window, lower[spanned], upper[spanned])
    require_same(mesh.comm, "window and mesh", lower, upper, bool(with_edges))

    centre, sides = (lower + upper) / 2, upper - lower
    samples = _SAMPLES[mesh.topology.dim]
    counts = np.maximum(samples * sides / sides.max(), min(samples, _LEAST_SAMPLES)).astype(int)
    normals = [None] if len(spanned) < 3 else np.flatnonzero(sides == 0).tolist() or [0, 1, 2]
    rasters = []
    for normal in normals:
        shown = spanned[spanned != normal]
        axes = {"xyz"[i]: np.linspace(lower[i], upper[i], counts[i]) for i in shown}
        points = np.tile(centre, (counts[shown].prod(), 1))
        points[:, shown] = np.column_stack([x.ravel() for x in np.meshgrid(*axes.values())])
        plane, aside, edges = "", np.zeros_like(centre), None
        if normal is not None:
            decimals = _TITLE_DIGITS - int(np.floor(np.log10(thickness[normal])))
            plane = f"{'xyz'[normal]} = {round(centre[normal], decimals) + 0.0:.15g}"
            aside[normal] = _ASIDE * thickness[normal]
        if with_edges:
            ends = _edges(mesh) if normal is None else _cuts(mesh, normal, centre, aside)
            edges = _visible(mesh, ends[..., shown], lower[shown], upper[shown])
        rasters.append(Raster(axes, points, plane, aside, edges))
    return rasters


def _window_limits(window: npt.ArrayLike, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of a window, which must overlap a box."""
    limits = checks.real_array("window", window)
    if limits.size != 2 * len(lower):
        raise ValueError(f"window must be {_WINDOW_FORMS[len(lower)]}, got {brief(window)}")
    low, high = limits.reshape(-1, 2).T
    overlap = np.minimum(high, upper) - np.maximum(low, lower)
    is_plane = (low == high) & (overlap >= -_FLAT * (upper - lower))
    most_planes = int(len(lower) == 3)
    if not (is_plane | (overlap > 0)).all() or is_plane.sum() > most_planes:
        but = ", or all but one," if most_planes else ""
        raise ValueError(
            f"window must rise along each axis{but} and meet the mesh, got {brief(window)}"
        )
    return low, high


def _edges(mesh: Mesh) -> Array:
    """The two ends of each edge of each owned cell."""
    vertices = cell_nodes(mesh, np.arange(owned_cells(mesh)))
    return vertices[:, basix.topology(mesh.basix_cell())[1]].reshape(-1, 2, mesh.geometry.dim)


def _cuts(mesh: Mesh, normal: int, centre: Array, aside: Array) -> Array:
    """The two ends of each line in which a plane cuts a facet of an owned 3D cell.

    The plane is taken a step to either side, so that it never holds a facet.
    """
    cell = mesh.basix_cell()
    facets = basix.cell.sub_entity_connectivity(cell)[2]
    # Facet by facet. A plane crosses an even number of a facet's edges, so the crossings pair up.
    edges = np.array(basix.topology(cell)[1])[np.concatenate([facet[1] for facet in facets])]
    vertices = cell_nodes(mesh, np.arange(owned_cells(mesh)))
    crossings = []
    for level in (centre - aside)[normal], (centre + aside)[normal]:
        is_above = vertices[..., normal] > level
        cells, crossed = np.nonzero(is_above[:, edges[:, 0]] != is_above[:, edges[:, 1]])
        a, b = vertices[cells, edges[crossed].T]
        crossings.append(a + (b - a) * ((level - a[:, [normal]]) / (b - a)[:, [normal]]))
    return np.concatenate(crossings).reshape(-1, 2, 3)


def _visible(mesh: Mesh, ends: Array, lower: Array, upper: Array) -> Array | None:
    """On rank 0, the ends of those lines in a window that are longer than a sample. Collective."""
    low, high = ends.min(axis=1), ends.max(axis=1)
    is_long = (high - low > (upper - lower) / _SAMPLES[mesh.topology.dim]).any(axis=1)
    parts = mesh.comm.gather(ends[is_long & ((low <= upper) & (high >= lower)).all(axis=1)])
    return None if parts is None else np.concatenate(parts)

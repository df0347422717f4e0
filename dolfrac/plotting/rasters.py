"""The part of a mesh that a picture shows, and the edges of the cells there."""

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.geometry.cells import bounding_box, cell_nodes, owned_cells

# Samples along the longest side. One more than a power of two hits the nodes of dyadic meshes.
SAMPLES = {1: 2049, 2: 385}
# An extent below this fraction of the largest is rounding.
_FLAT = 1e-13


def can_draw(mesh: Mesh) -> bool:
    """Whether a mesh is 1D along an axis, or 2D in a coordinate plane. Collective."""
    return len(spanned_axes(*bounding_box(mesh))) == mesh.topology.dim <= 2


def spanned_axes(lower: Array, upper: Array) -> Array:
    """The axes along which a box extends."""
    return np.flatnonzero(upper - lower > _FLAT * (upper - lower).max())


def window_limits(window: npt.ArrayLike, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of a window, which must overlap a box."""
    limits = checks.real_array("window", window)
    if limits.size != 2 * len(lower):
        form = "(x0, x1)" if len(lower) == 1 else "(x0, x1, y0, y1)"
        raise ValueError(f"window must be {form}, got {brief(window)}")
    low, high = limits.reshape(-1, 2).T
    if not (np.maximum(low, lower) < np.minimum(high, upper)).all():
        raise ValueError(f"window must rise along each axis and meet the mesh, got {brief(window)}")
    return low, high


def visible_edges(mesh: Mesh, axes: Array, lower: Array, upper: Array) -> Array | None:
    """On rank 0, the ends of those edges in a window that are longer than a sample. Collective."""
    vertices = cell_nodes(mesh, np.arange(owned_cells(mesh)))[..., axes]
    ends = vertices[:, basix.topology(mesh.basix_cell())[1]].reshape(-1, 2, len(axes))
    low, high = ends.min(axis=1), ends.max(axis=1)
    is_long = (high - low > (upper - lower) / SAMPLES[len(axes)]).any(axis=1)
    parts = mesh.comm.gather(ends[is_long & ((low <= upper) & (high >= lower)).all(axis=1)])
    return None if parts is None else np.concatenate(parts)

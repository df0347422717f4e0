"""Which owned cells lie near which points, segments or triangles.

A bounding-box tree over all cells costs more than assembling a matrix. Here one vectorised pass
over the cells, against a raster of the simplices, leaves only the few that need a tree search.
"""

import itertools

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfrac.checks import Array
from dolfrac.compat import geometry_dofmap
from dolfrac.geometry.cells import cell_nodes, coordinate_element, owned_cells


def nearby_cells(mesh: Mesh, simplices: Array) -> tuple[Array, Array]:
    """Index pairs (simplex, owned cell), among which are all pairs that touch. Not collective.

    `simplices` has shape (n, vertices, gdim).
    """
    none = np.empty(0, dtype=np.int32)
    count = owned_cells(mesh)
    gdim = mesh.geometry.dim
    if count == 0 or len(simplices) == 0:
        return none, none
    # From here on lengths are measured in bins of a raster with about one bin for each cell.
    axes = [mesh.geometry.x[:, axis] for axis in range(gdim)]
    origin = np.array([x.min() for x in axes])
    extent = np.array([x.max() for x in axes]) - origin
    bins = int((count / 2) ** (1 / gdim)) + 1
    # Across a flat mesh in 3D there is nothing to resolve, and rounding must not leave the raster.
    scale = bins / np.maximum(extent, (1e-6 if mesh.topology.dim == gdim else 1) * extent.max())
    margin = float(1e-9 * bins + 1e-14 * ((np.abs(origin) + extent) * scale).max())
    # A curved cell can bulge beyond the box of its nodes.
    bulge = 0.25 if coordinate_element(mesh).degree > 1 else 0.0

    parents, lower, upper = _chop((simplices - origin) * scale, bins, bulge * bins + margin)
    lower = lower - margin
    upper = upper + margin
    if not len(parents):
        return none, none
    node_bins = [_bin((x - o) * s, bins) for x, o, s in zip(axes, origin, scale, strict=True)]
    table = _summed_area(_bin(lower, bins), _bin(upper, bins), bins)
    cells = _covered_cells(geometry_dofmap(mesh)[:count], node_bins, table, bulge)
    if not len(cells):
        return none, none

    nodes = (cell_nodes(mesh, cells) - origin) * scale
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    pad = bulge * (high - low).max(axis=1, keepdims=True)
    piece, cell = _overlaps(lower, upper, low - pad, high + pad)
    keys = np.unique(parents[piece] * count + cells[cell])
    return keys // count, (keys % count).astype(np.int32)


def _bin(x: Array, bins: int) -> Array:
    return np.clip(x, 0, bins - 1).astype(np.int32)


def _chop(simplices: Array, bins: int, margin: float) -> tuple[Array, Array, Array]:
    """Halve longest edges until all parts are small. Return their parents and boxes."""
    parents = np.arange(len(simplices))
    done = []
    edges = np.array(list(itertools.product(range(simplices.shape[1]), repeat=2)))
    while len(simplices):
        lower, upper = simplices.min(axis=1), simplices.max(axis=1)
        inside = ((upper >= -margin) & (lower <= bins + margin)).all(axis=1)
        small = (upper - lower).max(axis=1) <= 2
        done.append((parents[inside & small], lower[inside & small], upper[inside & small]))
        simplices, parents = simplices[inside & ~small], parents[inside & ~small]
        lengths = np.abs(simplices[:, edges[:, 0]] - simplices[:, edges[:, 1]]).max(axis=2)
        rows = np.arange(len(simplices))
        (a, b) = edges[lengths.argmax(axis=1)].T
        first, second = simplices.copy(), simplices.copy()
        first[rows, a] = second[rows, b] = (simplices[rows, a] + simplices[rows, b]) / 2
        simplices = np.concatenate([first, second])
        parents = np.tile(parents, 2)
    parents, lower, upper = (np.concatenate(column) for column in zip(*done, strict=True))
    return parents, lower, upper


def _summed_area(lower: Array, upper: Array, bins: int) -> Array:
    """The summed-area table: entry i counts the bins below i on every axis that a box touches."""
    gdim = lower.shape[1]
    table = np.zeros((bins + 1,) * gdim, dtype=np.int32)
    for offset in itertools.product(range((upper - lower).max() + 1), repeat=gdim):
        table[tuple(np.minimum(lower + offset, upper).T + 1)] = 1
    for axis in range(gdim):
        np.cumsum(table, axis=axis, out=table)
    return table


def _covered_cells(dofmap: Array, node_bins: list[Array], table: Array, bulge: float) -> Array:
    """The cells whose boxes hold a marked bin."""
    found = []
    bins = len(table) - 1
    for start in range(0, len(dofmap), 2**15):
        nodes = np.array(dofmap[start : start + 2**15].T, dtype=np.intp, order="C")
        spans = [
            (along.min(axis=0), along.max(axis=0) + 1) for along in (b[nodes] for b in node_bins)
        ]
        if bulge:
            pad = np.ceil(bulge * np.max([high - low for low, high in spans], axis=0)).astype(int)
            spans = [
                (np.maximum(low - pad, 0), np.minimum(high + pad, bins)) for low, high in spans
            ]
        marked = np.zeros(nodes.shape[1], dtype=np.int32)
        for corner in itertools.product((0, 1), repeat=len(spans)):
            index = 0
            for span, side in zip(spans, corner, strict=True):
                index = index * (bins + 1) + span[side]
            marked += (-1) ** sum(corner) * table.take(index)
        found.append(start + np.flatnonzero(marked))
    return np.concatenate(found)


def _overlaps(lower: Array, upper: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """All (i, j) for which the boxes [lower[i], upper[i]] and [low[j], high[j]] meet."""
    radii = (upper - lower).max(axis=1) / 2
    # A tree for each class of sizes keeps one large box from widening the search for all.
    classes = np.frexp(radii)[1] // 2
    firsts = []
    seconds = []
    for size in np.unique(classes):
        members = np.flatnonzero(classes == size)
        tree = KDTree((lower + upper)[members] / 2, balanced_tree=False)
        reach = (high - low).max(axis=1) / 2 + radii[members].max()
        hits = tree.query_ball_point((low + high) / 2, reach, p=np.inf, return_sorted=False)
        firsts.append(members[np.fromiter(itertools.chain.from_iterable(hits), dtype=np.intp)])
        seconds.append(np.repeat(np.arange(len(hits)), [len(hit) for hit in hits]))
    i = np.concatenate(firsts)
    j = np.concatenate(seconds)
    meet = ((lower[i] <= high[j]) & (upper[i] >= low[j])).all(axis=1)
    return i[meet], j[meet]

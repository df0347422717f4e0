"""The features of a Python function of x. It has no bounds, so it is sampled on a fine lattice."""

import functools
from collections.abc import Callable
from typing import Any

import basix
import numpy as np

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_nodes
from dolfrac.geometry.cutting import edge_ends
from dolfrac.geometry.points import padded
from dolfrac.parallel import largest
from dolfrac.refinement.features.points import ROUNDING, CellPoints, FineCells, along_edges
from dolfrac.refinement.features.switches import SEARCHES, SECTIONS, Crossings

NARROWEST = {1: 1 / 1024, 2: 1 / 128, 3: 1 / 16}
"""By dimension, the narrowest feature that is sure to be seen, over the extent of the mesh. The
lattice then has a few hundred thousand points in 2D and 3D."""
# The lattice has this many intervals across such a feature.
_SAMPLES_ACROSS = 4
# By dimension, the degree of the polynomials that are fitted. No solution has a much higher one.
_DEGREE = {1: 8, 2: 6, 3: 4}
# A function is smooth in a cell if the last two degrees have cut its misfit to this fraction. A
# polynomial misses a narrow peak by half of its height or more, even if a Gauss point lies on it.
_SMOOTH = 0.4
# Samples keep this fraction of a cell away from its boundary, where a jump may lie.
_INSET = 1e-9
# A jump that a cut has met at a shallow angle is found again this far from that vertex, as a
# fraction of the coordinates.
_ON_VERTEX = 1e4 * ROUNDING
# Next to the boundary of a cell, a function is probed at these fractions of the way to the centre.
_PROBED_INSETS = 4.0 ** -np.arange(2, 13)
# What the Gauss points show of a misfit explains this many times as much on the boundary.
_EXPLAINED = 10.0
# This many points of a lattice are tabulated at once, which limits the memory.
_BATCH = 2**14

Function = Callable[[Array], Any]


def _sampled(function: Function, points: CellPoints) -> Array:
    """A function's values by component, cell and point. They are zero where it has none."""
    x = padded(points.x.reshape(-1, points.x.shape[-1]))
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(x.T), dtype=float)
        values = values.reshape(-1, *points.shape) if values.ndim else np.full(points.shape, values)
    except Exception:
        # A boundary value or a density need not exist away from where it is used.
        values = np.zeros(points.shape)
    return np.nan_to_num(values.reshape(-1, *points.shape), posinf=0, neginf=0)


def _polynomials(cell: Any, degree: int, reference: Array) -> Array:
    kind = basix.PolynomialType.legendre
    return basix.tabulate_polynomials(kind, cell, degree, np.ascontiguousarray(reference))


@functools.cache
def _projection(cell: Any, degree: int, rule: int) -> tuple[Array, Array]:
    """Gauss points, and the matrix from values there to the coefficients of the L2 projection."""
    points, weights = basix.make_quadrature(cell, rule, basix.QuadratureType.gauss_jacobi)
    return points, (_polynomials(cell, degree, points) * weights).T


class _PolynomialFit:
    """The polynomial of one degree that fits a function at the Gauss points of some cells."""

    def __init__(self, function: Function, fine: FineCells, cells: Array, degree: int) -> None:
        self._cell, self._degree = fine.mesh.basix_cell(), degree
        # Spare points show how well it fits.
        reference, projection = _projection(self._cell, degree, 2 * degree + 4)
        values = _sampled(function, CellPoints(fine, cells, reference))
        self._coefficients = values @ projection
        self.inner_misfit = self.misfits(values, reference).max(axis=1)

    def misfits(self, values: Array, reference: Array) -> Array:
        """For each cell and point, the largest distance of a component from the polynomial."""
        polynomial = self._coefficients @ _polynomials(self._cell, self._degree, reference)
        return np.abs(values - polynomial).max(axis=0)


def rough_cells(fine: FineCells, function: Function, negligible: float) -> Array:
    """True at the owned cells that are wider than `NARROWEST`, and in which it is not smooth.

    A misfit is left alone if it is below the fraction `negligible` of the function. Collective.
    """
    dim = fine.mesh.topology.dim
    sizes = np.ptp(cell_nodes(fine.mesh, np.arange(fine.count)), axis=1).max(axis=1)
    widths = sizes / (NARROWEST[dim] * fine.extent)
    # Cells share lattices whose orders are half an octave apart.
    orders = np.ceil(_SAMPLES_ACROSS * 2 ** (np.ceil(2 * np.log2(widths)) / 2)).astype(int)
    degrees = _DEGREE[dim] - 2, _DEGREE[dim]
    misfits, size = np.zeros((2, fine.count)), 0.0
    for order in np.unique(orders[orders > _SAMPLES_ACROSS]):
        lattice = fine.inset(fine.lattice(order), _INSET)
        for batch in fine.batches(lattice[:_BATCH], np.flatnonzero(orders == order)):
            fits = [_PolynomialFit(function, fine, batch.cells, degree) for degree in degrees]
            for part in np.array_split(lattice, -(-len(lattice) // _BATCH)):
                values = _sampled(function, CellPoints(fine, batch.cells, part))
                found = [fit.misfits(values, part).max(axis=1) for fit in fits]
                misfits[:, batch.cells] = np.maximum(misfits[:, batch.cells], found)
                # A singularity on the boundary of a cell must not set the size.
                size = max(size, np.abs(values).mean(axis=2).max())
    least = max(negligible, _EXPLAINED * ROUNDING) * largest(fine.mesh.comm, np.array(size))
    return (misfits[1] > _SMOOTH * misfits[0]) & (misfits[1] > least)


def jumps(fine: FineCells, function: Function) -> Crossings:
    """A jump on each edge that has one. Not collective.

    The search keeps the part of a bracket whose difference is the least like the others. Across a
    jump that difference stays, and elsewhere it shrinks with the bracket.
    """
    count = len(edge_ends(fine.mesh))
    parts = []
    for batch in fine.batches(np.empty((count * SECTIONS, 0))):
        cells, edges = batch.cells.repeat(count), np.tile(np.arange(count), len(batch.cells))
        start, width = np.full(len(cells), _INSET), 1 - 2 * _INSET
        heights = np.zeros(len(cells))
        sizes = np.ptp(cell_nodes(fine.mesh, cells), axis=1).max(axis=1)
        for _ in range(SEARCHES):
            width /= SECTIONS
            fractions = start[:, None] + width * np.arange(SECTIONS + 1)
            values = _sampled(
                function, CellPoints(fine, cells, along_edges(fine, edges, fractions))
            )
            differences = np.diff(values)
            unusual = np.abs(differences - np.median(differences, axis=2, keepdims=True)).max(
                axis=0
            )
            least = np.maximum(heights / 2, ROUNDING * np.abs(values).max(axis=(0, 2)))
            heights = unusual.max(axis=1)
            start = start + width * unusual.argmax(axis=1)
            kept = heights > least
            done = kept & (width * sizes < ROUNDING * fine.coordinate_size)
            parts.append(Crossings(cells[done], edges[done], start[done]))
            columns = cells, edges, start, heights, sizes
            cells, edges, start, heights, sizes = (column[kept & ~done] for column in columns)
            if not len(cells):
                break
    found = Crossings.joined(parts)
    return found.away_from_vertices(fine, _ON_VERTEX)


def hidden_means(fine: FineCells, function: Function) -> Array:
    """For each owned cell, what lies between its Gauss points and its boundary, as a mean.

    That is the sliver beside a curved jump, or the foot of a peak or a kink. Not collective.
    """
    dim = fine.mesh.topology.dim
    lattice = fine.lattice(2)
    on_boundary = lattice[np.abs(lattice - fine.centre).max(axis=1) > _INSET]
    probes = np.vstack([fine.inset(on_boundary, inset) for inset in _PROBED_INSETS])
    # Each ring of probes stands for the shell that reaches to the next one inwards.
    volumes = np.repeat(3 * dim * _PROBED_INSETS, len(on_boundary)) / len(on_boundary)
    means = np.zeros(fine.count)
    for points in fine.batches(probes):
        fit, values = (
            _PolynomialFit(function, fine, points.cells, _DEGREE[dim]),
            _sampled(function, points),
        )
        explained = _EXPLAINED * (fit.inner_misfit + ROUNDING * np.abs(values).max(axis=(0, 2)))
        means[points.cells] = (fit.misfits(values, probes) - explained[:, None]).clip(
            min=0
        ) @ volumes
    return means

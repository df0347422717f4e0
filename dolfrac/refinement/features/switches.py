"""Where the switches of UFL formulas cross the cells of a mesh."""

import collections
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_nodes
from dolfrac.geometry.cutting import edge_ends
from dolfrac.refinement.features.formulas import Switch
from dolfrac.refinement.features.points import ROUNDING, CellPoints, FineCells, along_edges

SECTIONS = 16
"""The number of parts into which a search along an edge divides its bracket at a time."""
SEARCHES = 13
"""How often a search along an edge divides its bracket, which is enough to reach rounding."""
# A cell that is thinner than this fraction of an edge would do more harm, by the rounding of its
# stiffness, than the sliver that is left in its place.
_THINNEST = 1e-8
# A sliver is sought on a lattice with this many intervals along an edge.
_LATTICE = 4
# A region is resolved if it holds the centres of this many cells for each cell that it cuts.
_LEAST_CENTRES = 0.25


class Crossings(NamedTuple):
    """Points on edges, as `cut` takes them."""

    cells: Array
    edges: Array
    fractions: Array

    @classmethod
    def joined(cls, parts: list["Crossings"]) -> "Crossings":
        """All points of a list, which may be empty."""
        none = np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def away_from_vertices(self, fine: FineCells, nearest: float = ROUNDING) -> "Crossings":
        """The crossings that are not too close to a vertex.

        They leave no cell too thin, or below the fraction `nearest` of the coordinates.
        """
        shorter = np.minimum(self.fractions, 1 - self.fractions)
        kept = shorter > np.maximum(_THINNEST, nearest * self.coordinate_sizes(fine))
        return Crossings(*(column[kept] for column in self))

    def coordinate_sizes(self, fine: FineCells) -> Array:
        """The size of the coordinates, in units of each edge."""
        rows = np.arange(len(self.cells))[:, None]
        ends = cell_nodes(fine.mesh, self.cells)[rows, edge_ends(fine.mesh)[self.edges]]
        return fine.coordinate_size / np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)


def at_vertices(fine: FineCells, switch: Switch) -> Array:
    """The level at the vertices of each cell, and zero where rounding leaves its sign open."""
    parts = [points.beyond_rounding(switch.level) for points in fine.batches(fine.vertices)]
    return np.vstack([np.empty((0, len(fine.vertices))), *parts])


def crossings(fine: FineCells, switch: Switch) -> Crossings:
    """A root on each edge whose ends lie on different sides. Not collective."""
    signs = np.sign(at_vertices(fine, switch))[:, edge_ends(fine.mesh)]
    cells, edges = np.nonzero(signs[..., 0] * signs[..., 1] < 0)
    start = np.zeros(len(cells))
    for search in range(1, SEARCHES + 1 if len(cells) else 0):
        step = float(SECTIONS) ** -search
        fractions = start[:, None] + step * np.arange(1, SECTIONS)
        values = CellPoints(fine, cells, along_edges(fine, edges, fractions)).formula(switch.level)
        is_before = values * signs[cells, edges, :1] > 0
        start += step * np.cumprod(is_before, axis=1).sum(axis=1)
    return Crossings(cells, edges, start + float(SECTIONS) ** -SEARCHES)


class Slivers(NamedTuple):
    """The parts of the owned cells that lie on the other side of a switch than their vertices."""

    sides: Array
    """The sign of the level at most vertices."""
    depths: Array
    """How far the level goes beyond zero in the sliver."""
    fractions: Array
    """About the sliver's part of the cell."""
    heights: Array
    """The largest modulus of the level at the vertices."""


def slivers(fine: FineCells, switch: Switch) -> Slivers:
    """The slivers between a curved switch and its chords, or in crossed cells. Not collective."""
    corners = at_vertices(fine, switch)
    sides = np.sign(corners.sum(axis=1))
    depths, fractions = np.zeros(fine.count), np.zeros(fine.count)
    is_near = np.abs(corners).min(axis=1) <= np.ptp(corners, axis=1)
    for points in fine.batches(fine.lattice(_LATTICE), np.flatnonzero(is_near)):
        cells, values = points.cells, points.beyond_rounding(switch.level)
        sides[cells] = np.where(sides[cells] == 0, np.sign(values.sum(axis=1)), sides[cells])
        own_side = values * sides[cells, None]
        depths[cells] = depth = np.maximum(-own_side.min(axis=1), 0)
        height = depth + own_side.max(axis=1).clip(min=np.finfo(float).tiny)
        fractions[cells] = np.minimum(fine.mesh.topology.dim * depth / height, 1)
    return Slivers(sides, depths, fractions, np.abs(corners).max(axis=1))


def thin_layers(fine: FineCells, switches: list[Switch]) -> Array:
    """True at the owned cells that a region crosses which holds few centres of cells. Collective.

    A region is a set of points on the same sides of all switches.
    """
    weights = np.random.default_rng(0).integers(2**40, size=len(switches))

    def regions(points: CellPoints) -> Array:
        sides = [points.formula(switch.level) > 0 for switch in switches]
        return np.tensordot(weights, np.reshape(sides, (len(switches), *points.shape)), axes=1)

    found = Crossings.joined([crossings(fine, switch) for switch in switches])
    beside = np.empty((0, 2), dtype=int)
    if len(found.cells):
        fractions = (
            found.fractions[:, None] + np.outer(found.coordinate_sizes(fine), [-1, 1]) * ROUNDING
        )
        beside = regions(CellPoints(fine, found.cells, along_edges(fine, found.edges, fractions)))
    cells, crossing = np.unique([found.cells.repeat(2), beside.ravel()], axis=1)
    centres = [region for points in fine.batches(fine.centre) for region in regions(points).flat]
    cut_counts, centre_counts = (
        fine.mesh.comm.allreduce(collections.Counter(each)) for each in (crossing.tolist(), centres)
    )
    thin = [r for r, count in cut_counts.items() if centre_counts[r] < _LEAST_CENTRES * count]
    return np.isin(np.arange(fine.count), cells[np.isin(crossing, thin)])

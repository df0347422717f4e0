"""The rate at which each cell converges, and the cells to split next.

Dörfler's marking takes the fewest cells that hold a given fraction of the error. A cell whose
contribution has fallen only slowly holds a singularity, and is split several times towards it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_entities, cell_nodes, on_all_ranks, owned_cells
from dolfrac.geometry.points import locate
from dolfrac.geometry.splitting import Grading
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.parallel import largest, reduce

SLOWEST_RATE = 0.16
"""The least power of the resolution with which errors are taken to fall. It is the rate at a point
where four materials with a contrast of 250 meet."""
UNMEASURED_RATE = 1.0
"""The rate given to a cell that has never been refined: that at the end of a held side."""
# Bisections need not shrink a cell in all directions, so a rate waits for this many levels of them.
_MEASURABLE_LEVELS = 0.9
# Two volumes or resolutions are the same if they differ by less than this fraction.
_SAME = 0.01
# A split can share a singular vertex, and so its contribution, between this many children.
_SHARING = 2.0
# A cell with a lower rate than this holds a singularity.
_SINGULAR_RATE = 1.6
# It is graded if it contributes at least this fraction of what the worst cell does,
_PROMINENT = 0.1
# and if it is among this many.
_MOST_POINTS = 100
# A rate is trusted for this many times the levels over which it was measured, and one more.
_TRUST = 2.0
# Contributions are sorted into this many bins to the octave, over this many octaves.
_BINS_PER_OCTAVE = 8
_OCTAVES = 60


class CellRates(NamedTuple):
    """The rate of convergence of each owned cell, as measured on it or on its ancestors."""

    rates: Array
    """The powers of the resolution with which the error falls."""
    levels: Array
    """Over how many doublings of the resolution the rates were measured."""
    contributions: Array
    volumes: Array
    resolutions: Array
    """The resolutions in the round against which the next rate will be measured.

    `contributions` and `volumes` are from the same round.
    """

    @classmethod
    def unmeasured(cls, contributions: Array, volumes: Array, resolutions: Array) -> "CellRates":
        """The rates after the first round, when none has been measured."""
        rates = np.full(len(volumes), UNMEASURED_RATE)
        return cls(rates, np.zeros(len(volumes)), contributions, volumes, resolutions)

    def inherited(self, subdivision: Subdivision) -> "CellRates":
        """The rates that the cells of a finer mesh inherit from their parents. Collective."""
        rows = subdivision.inherited(np.column_stack(self))
        return CellRates(*rows[: owned_cells(subdivision.fine)].T)

    def measured(self, now: "CellRates", power: int) -> "CellRates":
        """The rates after a later round, whose contributions sum to this `power` of the error."""
        levels = np.log2(now.resolutions / self.resolutions)
        is_split = now.volumes < (1 - _SAME) * self.volumes
        waits = is_split & (levels < _MEASURABLE_LEVELS)
        known = ~waits & (levels > _SAME) & (self.contributions > 0) & (now.contributions > 0)
        # A rise of the degree shows a rate less clearly than a split has.
        known &= is_split | (self.levels < _MEASURABLE_LEVELS)
        shared = np.where(is_split, _SHARING, 1.0) * now.contributions
        fall = np.log2(self.contributions[known] / shared[known])
        rates = self.rates.copy()
        rates[known] = (fall / (power * levels[known])).clip(min=SLOWEST_RATE)
        updated = now._replace(rates=rates, levels=np.where(known, levels, self.levels))
        return CellRates(*np.where(waits, self, updated))


def marked_cells(comm: MPI.Intracomm, errors: Array, left_out: float) -> Array:
    """True at the cells with the largest errors, but for a fraction of their sum. Collective."""
    top = largest(comm, errors) or 1.0
    octaves = -np.log2((errors / top).clip(min=2.0**-_OCTAVES))
    bins = (_BINS_PER_OCTAVE * octaves).astype(int)
    sums = np.cumsum(reduce(comm, np.bincount(bins, errors, _BINS_PER_OCTAVE * _OCTAVES + 1) + 0.0))
    return bins <= np.searchsorted(sums, (1 - left_out) * sums[-1])


def grading(mesh: Mesh, errors: Array, halvings: Array, cells: CellRates, diracs: Array) -> Grading:
    """The singular points, with the levels that each needs. Collective.

    `halvings` tells how often the error of each cell must be halved. The point in a cell is that of
    a Dirac delta, or else the vertex around which the errors are largest.
    """
    comm = mesh.comm
    levels = np.minimum(halvings / cells.rates, _TRUST * cells.levels + 1)
    is_singular = (cells.rates < _SINGULAR_RATE) & (levels > 1)
    chosen = np.flatnonzero(is_singular & (errors >= _PROMINENT * largest(comm, errors)))
    chosen = chosen[np.argsort(-errors[chosen])][:_MOST_POINTS]

    vertices = cell_entities(mesh, 0)[: len(errors)]
    logarithms = np.log(errors.clip(min=np.finfo(float).tiny))[:, None]
    around = on_all_ranks(mesh, 0, vertices, logarithms) / on_all_ranks(mesh, 0, vertices).clip(
        min=1
    )
    corners = around[vertices[chosen]].argmax(axis=1)
    points = cell_nodes(mesh, chosen)[np.arange(len(chosen)), corners]
    found = locate(mesh, diracs)
    for cell, point in zip(found.cells, found.x, strict=True):
        points[chosen == cell] = point

    gathered = comm.allgather((errors[chosen], points, np.ceil(levels[chosen]).astype(int)))
    sizes, points, levels = (np.concatenate(column) for column in zip(*gathered, strict=True))
    worst = np.argsort(-sizes)[:_MOST_POINTS]
    return Grading(points[worst], levels[worst])

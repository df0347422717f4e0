"""How the cells of a fine mesh lie in those of a coarse one, on whichever ranks both are."""

import functools
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_entities, on_all_ranks, owned_cells
from dolfrac.parallel import Exchange, largest, shared_comm

# A vertex that a cut has put on a facet misses it by no more than this, which is rounding.
_ON_FACET = 1e-14


class Subdivision:
    """A fine mesh within a coarse one. Calls are collective.

    Each fine cell is an affine image of the reference cell in its parent.

    Attributes:
        parents: For each local fine cell, ghosts included, the global number of its coarse cell.
        corners: The reference coordinates of each fine cell's vertices in its parent.
            Bisection gives binary fractions, which are exact however deep it goes.
    """

    def __init__(self, coarse: Mesh, fine: Mesh, parents: Array, corners: Array) -> None:
        self.coarse = coarse
        self.fine = fine
        self.parents = parents
        self.corners = corners
        needed, self.rows = np.unique(parents, return_inverse=True)
        """For each local fine cell, the row of its parent in what `fetch` returns."""
        comm = shared_comm(coarse.comm)
        starts = np.cumsum([0, *comm.allgather(owned_cells(coarse))])
        self._exchange = Exchange(comm, np.searchsorted(starts, needed, side="right") - 1)
        self._asked = self._exchange.forward(needed) - starts[comm.rank]

    @classmethod
    def trivial(cls, mesh: Mesh) -> "Subdivision":
        """The subdivision of a mesh into itself, in which each cell is its own parent."""
        index_map = mesh.topology.index_map(mesh.topology.dim)
        numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts)
        vertices = basix.geometry(mesh.basix_cell())
        return cls(mesh, mesh, numbers, np.broadcast_to(vertices, (len(numbers), *vertices.shape)))

    def fetch(self, values: Array) -> Array:
        """From a row for each owned coarse cell, the rows that this rank's fine cells need."""
        return self._exchange.backward(values[self._asked])

    def add_up(self, fetched: Array) -> Array:
        """The transpose of `fetch`."""
        total = np.zeros((owned_cells(self.coarse), *fetched.shape[1:]))
        np.add.at(total, self._asked, self._exchange.forward(fetched))
        return total

    def totals(self, values: Array) -> Array:
        """For each owned coarse cell, the sum of a number over its owned children on all ranks."""
        parents = self.rows.max(initial=-1) + 1
        return self.add_up(np.bincount(self.rows[: len(values)], values, parents) + 0.0)

    @property
    def splits(self) -> bool:
        """Whether any coarse cell has several children. Not collective."""
        dim = self.coarse.topology.dim
        coarse, fine = (m.topology.index_map(dim).size_global for m in (self.coarse, self.fine))
        return bool(fine > coarse)

    def inherited(self, values: Array) -> Array:
        """From a row for each owned coarse cell, a row for each local fine cell."""
        return self.fetch(values)[self.rows]

    def then(self, finer: "Subdivision") -> "Subdivision":
        """The composition of this subdivision with `finer`, a subdivision of its fine mesh."""
        corners = _affine_image(self.fine, finer.inherited(self.corners), finer.corners)
        return Subdivision(self.coarse, finer.fine, finer.inherited(self.parents), corners)

    def in_parents(self, points: Array) -> Array:
        """Reference points of each local fine cell, in the reference coordinates of its parent."""
        return _affine_image(self.fine, self.corners, points)

    def inherited_by_entities(self, dim: int, values: Array) -> Array:
        """Pass a value for each entity of each owned coarse cell on to the local fine cells.

        An entity that is no part of a coarse one of its own dimension gets zero.
        """
        cell = self.fine.basix_cell()
        entities = basix.topology(cell)[dim]
        # An entity is known by the facets of the reference cell that hold all its vertices.
        coarse, fine = (
            np.stack([np.bitwise_and.reduce(facets[..., e], axis=-1) for e in entities], axis=-1)
            for facets in (_facets_at(cell, basix.geometry(cell)), _facets_at(cell, self.corners))
        )
        is_part = fine[..., None] == coarse
        inherited = np.take_along_axis(self.inherited(values), is_part.argmax(axis=-1), axis=1)
        return inherited * is_part.any(axis=-1)

    def tags(self, tags: MeshTags) -> MeshTags:
        """Tags of the coarse mesh, on the fine one. An entity with several tags keeps them all."""
        order = np.lexsort((tags.values, tags.indices))
        entities, values = tags.indices[order], tags.values[order]
        earlier_tags = np.arange(len(entities)) - np.searchsorted(entities, entities)
        layers = [
            self._tagged(tags.dim, entities[earlier_tags == layer], values[earlier_tags == layer])
            for layer in range(1 + int(largest(self.coarse.comm, earlier_tags)))
        ]
        entities, values = map(np.concatenate, zip(*layers, strict=True))
        order = np.argsort(entities, kind="stable")
        return meshtags(self.fine, tags.dim, entities[order], values[order])

    def _tagged(self, dim: int, entities: Array, given: Array) -> tuple[Array, Array]:
        """The fine entities within some distinct coarse ones, and the values that they inherit."""
        knowing_ranks = on_all_ranks(self.coarse, dim, entities)
        totals = on_all_ranks(self.coarse, dim, entities, given)
        coarse = cell_entities(self.coarse, dim)[: owned_cells(self.coarse)]
        is_tagged = self.inherited_by_entities(dim, knowing_ranks[coarse] > 0)
        values = self.inherited_by_entities(dim, (totals / knowing_ranks.clip(min=1))[coarse])
        tagged, first = np.unique(cell_entities(self.fine, dim)[is_tagged], return_index=True)
        return tagged, values[is_tagged][first].astype(given.dtype)


def _affine_image(mesh: Mesh, corners: Array, points: Array) -> Array:
    """Reference points, under the maps that take the reference cell's vertices to `corners`."""
    vertices = basix.geometry(mesh.basix_cell()).tolist()
    axes = [vertices.index(unit) for unit in np.eye(mesh.topology.dim).tolist()]
    return corners[:, :1] + points @ (corners[:, axes] - corners[:, :1])


def _facets_at(cell: Any, points: Array) -> Array:
    """For each reference point, a bit for each facet of the reference cell that it lies on."""
    normals, offsets = _facet_planes(cell)
    return (np.abs(points @ normals.T - offsets) <= _ON_FACET) @ (1 << np.arange(len(offsets)))


@functools.cache
def _facet_planes(cell: Any) -> tuple[Array, Array]:
    """The equations normal · X = offset of the facets, in whole numbers."""
    normals = np.sign(basix.cell.facet_outward_normals(cell).round(1))
    anchors = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    return normals, (normals * anchors).sum(axis=1)

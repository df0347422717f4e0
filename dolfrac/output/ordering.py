"""An order of the unknowns that does not depend on the number of ranks."""

from mpi4py import MPI

import basix
import numpy as np

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_nodes, input_cell_numbers, node_keys, owned_cells
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.parallel import Exchange, reduce, scramble


def total(comm: MPI.Intracomm, words: Array) -> int:
    """The sum of distributed 64-bit words, modulo 2⁶⁴. Collective."""
    return comm.allreduce(int(words.sum(dtype=np.uint64))) % 2**64


class FileOrder:
    """Moves states to and from contiguous slices of one global order. All calls are collective.

    Nodes are sorted by their first appearance in the cells, taken in the order of the mesh input.
    A submesh has no input, and even the order of a cell's vertices depends on the ranks. Its nodes
    are sorted by a hash of the vertices around them.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self.comm, V = unknowns, unknowns.comm, unknowns.V
        index_map, block = V.dofmap.index_map, unknowns.block
        self._cell_numbers = input_cell_numbers(V.mesh)
        node_order = self._by_vertices() if self._cell_numbers is None else self._by_cells()
        self._keys = node_order[unknowns.order // block] * block + unknowns.order % block

        top = int(reduce(self.comm, self._keys.max(initial=0), MPI.MAX))
        self._exchange = Exchange(self.comm, self._keys // (top // self.comm.size + 1))
        arrived = self._exchange.forward(self._keys)
        self._sorted = np.argsort(arrived)
        if self.comm.allreduce(len(np.unique(arrived))) != index_map.size_global * block:
            raise ValueError("the mesh repeats cell numbers, so it has no order for a checkpoint")
        self.size, self.count = index_map.size_global * block, len(arrived)
        self.start = self.comm.exscan(self.count) or 0

    def _by_cells(self) -> Array:
        V = self._unknowns.V
        index_map, nodes = V.dofmap.index_map, V.dofmap.list[: owned_cells(V.mesh)]
        assert self._cell_numbers is not None
        places = self._cell_numbers[: len(nodes), None] * nodes.shape[1] + np.arange(nodes.shape[1])
        first = np.full(index_map.size_local + index_map.num_ghosts, np.iinfo(np.int64).max)
        np.minimum.at(first, nodes, places)
        owners = Exchange(self.comm, index_map.owners)
        seen = owners.forward(index_map.ghosts) - index_map.local_range[0]
        np.minimum.at(first, seen, owners.forward(first[index_map.size_local :]))
        return first

    def _by_vertices(self) -> Array:
        V, mesh = self._unknowns.V, self._unknowns.V.mesh
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        vertices = node_keys(mesh, np.arange(len(V.dofmap.list)))[:, : linear.dim]
        keys: Array = np.zeros(
            V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.uint64
        )
        for number, field in enumerate(fields_of(V)):
            if not field.lagrange:
                raise ValueError("a checkpoint on a submesh needs Lagrange elements in every field")
            element, nodes = field.element, field.space.dofmap.list
            weights = linear.tabulate(0, element.points)[0, ..., 0]
            # Within a mixed space each component of a node has a number of its own.
            components = nodes.shape[1] // element.dim
            for place, column in enumerate(nodes.T):
                row = np.rint(weights[place // components] * 2**20).astype(np.int64)
                counted: Array = (row != 0) | element.discontinuous
                keys[column] = scramble(vertices[:, counted] ^ scramble(row[counted])).sum(axis=1)
                keys[column] += scramble(np.array([number << 32 | place % components]))
        return (keys % np.uint64((2**63 - 1) // self._unknowns.block)).astype(np.int64)

    def to_slice(self, state: Array) -> Array:
        """This rank's `count` entries of the global order, from position `start`."""
        return self._exchange.forward(state)[self._sorted]

    def to_state(self, entries: Array) -> Array:
        """The inverse of `to_slice`."""
        arrived = np.empty(self.count)
        arrived[self._sorted] = entries
        return self._exchange.backward(arrived)

    def mesh_moments(self) -> list[float]:
        """Σ r x and Σ |r x| over the nodes of all cells, with a pseudo-random r for each term."""
        mesh, sums = self._unknowns.V.mesh, np.zeros(2)
        for start in range(0, owned_cells(mesh), 2**16):
            cells = np.arange(start, min(start + 2**16, owned_cells(mesh)))
            x = cell_nodes(mesh, cells)
            if self._cell_numbers is None:
                nodes = node_keys(mesh, cells)
                keys: Array = (nodes ^ nodes.sum(axis=1, keepdims=True))[..., None]
                keys = keys + np.arange(x.shape[2], dtype=np.uint64)
            else:
                entries = np.arange(x[0].size).reshape(x[0].shape)
                keys = self._cell_numbers[cells, None, None] * entries.size + entries + 1
            terms = x * (scramble(keys) / 2**64 - 0.5)
            sums += terms.sum(), np.abs(terms).sum()
        return reduce(self.comm, sums).tolist()

    def dirichlet_hash(self) -> int:
        """A hash of the set of Dirichlet unknowns."""
        return total(self.comm, scramble(self._keys[len(self._unknowns.free) :] + 1))

    def orientation_hash(self) -> int | None:
        """A hash of the directions of edges and faces, if the unknowns depend on those."""
        V, count = self._unknowns.V, owned_cells(self._unknowns.V.mesh)
        if not V.element.needs_dof_transformations:
            return None
        assert self._cell_numbers is not None
        directions = V.mesh.topology.get_cell_permutation_info()[:count]
        return total(self.comm, scramble(scramble(self._cell_numbers[:count]) ^ directions))

    def noise(self) -> Array:
        """A pseudo-random state in (-1, 1), the same on any number of ranks."""
        return scramble(self._keys + 1) / 2**63 - 1

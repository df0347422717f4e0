"""An order of the unknowns that does not depend on the number of ranks."""

from mpi4py import MPI

import numpy as np

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_nodes, owned_cells
from dolfrac.model.unknowns import Unknowns
from dolfrac.parallel import Exchange, reduce, scramble


def total(comm: MPI.Intracomm, words: Array) -> int:
    """The sum of distributed 64-bit words, modulo 2⁶⁴. Collective."""
    return comm.allreduce(int(words.sum(dtype=np.uint64))) % 2**64


class FileOrder:
    """Moves states to and from contiguous slices of one global order. All calls are collective.

    Nodes are sorted by their first appearance in the cells, taken in the order of the mesh input.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self.comm, V = unknowns, unknowns.comm, unknowns.V
        index_map, block, count = V.dofmap.index_map, unknowns.block, owned_cells(V.mesh)
        nodes = V.dofmap.list[:count]
        self._cell_numbers = V.mesh.topology.original_cell_index[:count]
        first = np.full(index_map.size_local + index_map.num_ghosts, np.iinfo(np.int64).max)
        np.minimum.at(
            first, nodes, self._cell_numbers[:, None] * nodes.shape[1] + np.arange(nodes.shape[1])
        )
        owners = Exchange(self.comm, index_map.owners)
        seen = owners.forward(index_map.ghosts) - index_map.local_range[0]
        np.minimum.at(first, seen, owners.forward(first[index_map.size_local :]))
        self._keys = first[unknowns.order // block] * block + unknowns.order % block

        top = int(reduce(self.comm, self._keys.max(initial=0), MPI.MAX))
        self._exchange = Exchange(self.comm, self._keys // (top // self.comm.size + 1))
        arrived = self._exchange.forward(self._keys)
        self._sorted = np.argsort(arrived)
        if self.comm.allreduce(len(np.unique(arrived))) != index_map.size_global * block:
            raise ValueError("the mesh repeats cell numbers, so it has no order for a checkpoint")
        self.size, self.count = index_map.size_global * block, len(arrived)
        self.start = self.comm.exscan(self.count) or 0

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
        for start in range(0, len(self._cell_numbers), 2**16):
            numbers = self._cell_numbers[start : start + 2**16]
            x = cell_nodes(mesh, start + np.arange(len(numbers))).reshape(len(numbers), -1)
            terms = x * (
                scramble(numbers[:, None] * x.shape[1] + np.arange(x.shape[1]) + 1) / 2**64 - 0.5
            )
            sums += terms.sum(), np.abs(terms).sum()
        return reduce(self.comm, sums).tolist()

    def dirichlet_hash(self) -> int:
        """A hash of the set of Dirichlet unknowns."""
        return total(self.comm, scramble(self._keys[len(self._unknowns.free) :] + 1))

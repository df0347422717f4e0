"""The checkpoint file: a header and distributed vectors, checked and written atomically.

The vectors are stored in an order that does not depend on the number of ranks. docs/restart.md
defines the format.
"""

import contextlib
import json
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_nodes, input_cell_numbers, node_keys, owned_cells
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.parallel import Exchange, collective, reduce, scramble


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
        self._unknowns = unknowns
        self.comm = unknowns.comm
        V = unknowns.V
        index_map = V.dofmap.index_map
        block = unknowns.block
        self._cell_numbers = input_cell_numbers(V.mesh)
        node_order = self._by_vertices() if self._cell_numbers is None else self._by_cells()
        self._keys = node_order[unknowns.order // block] * block + unknowns.order % block

        top = int(reduce(self.comm, self._keys.max(initial=0), MPI.MAX))
        self._exchange = Exchange(self.comm, self._keys // (top // self.comm.size + 1))
        arrived = self._exchange.forward(self._keys)
        self._sorted = np.argsort(arrived)
        if self.comm.allreduce(len(np.unique(arrived))) != index_map.size_global * block:
            raise ValueError("the mesh repeats cell numbers, so it has no order for a checkpoint")
        self.size = index_map.size_global * block
        self.count = len(arrived)
        self.start = self.comm.exscan(self.count) or 0

    def _by_cells(self) -> Array:
        V = self._unknowns.V
        index_map = V.dofmap.index_map
        nodes = V.dofmap.list[: owned_cells(V.mesh)]
        assert self._cell_numbers is not None
        places = self._cell_numbers[: len(nodes), None] * nodes.shape[1] + np.arange(nodes.shape[1])
        first = np.full(index_map.size_local + index_map.num_ghosts, np.iinfo(np.int64).max)
        np.minimum.at(first, nodes, places)
        owners = Exchange(self.comm, index_map.owners)
        seen = owners.forward(index_map.ghosts) - index_map.local_range[0]
        np.minimum.at(first, seen, owners.forward(first[index_map.size_local :]))
        return first

    def _by_vertices(self) -> Array:
        V = self._unknowns.V
        mesh = self._unknowns.V.mesh
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        vertices = node_keys(mesh, np.arange(len(V.dofmap.list)))[:, : linear.dim]
        keys: Array = np.zeros(
            V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.uint64
        )
        for number, field in enumerate(fields_of(V)):
            if not field.lagrange:
                raise ValueError("a checkpoint on a submesh needs Lagrange elements in every field")
            element = field.element
            nodes = field.space.dofmap.list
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
        """The state from this rank's entries of the global order: the inverse of `to_slice`."""
        arrived = np.empty(self.count)
        arrived[self._sorted] = entries
        return self._exchange.backward(arrived)

    def mesh_moments(self) -> list[float]:
        """Σ r x and Σ |r x| over the nodes of all cells, with a pseudo-random r for each term."""
        mesh = self._unknowns.V.mesh
        sums = np.zeros(2)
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
        V = self._unknowns.V
        count = owned_cells(self._unknowns.V.mesh)
        if not V.element.needs_dof_transformations:
            return None
        assert self._cell_numbers is not None
        directions = V.mesh.topology.get_cell_permutation_info()[:count]
        return total(self.comm, scramble(scramble(self._cell_numbers[:count]) ^ directions))

    def noise(self) -> Array:
        """A pseudo-random state in (-1, 1), the same on any number of ranks."""
        return scramble(self._keys + 1) / 2**63 - 1


NEWEST_VERSION = 3
_MAGIC = b"DOLFRAC\n"
# Magic, version, length of the header, CRC-32 of the header, checksum of the vectors.
_PREAMBLE = struct.Struct("<8sIIIQ")


def _checksum(order: FileOrder, row: int, entries: Array) -> int:
    positions = row * order.size + order.start + np.arange(order.count)
    return total(order.comm, scramble(entries.view("<u8") ^ scramble(positions + 1)))


@contextlib.contextmanager
def _io(comm: MPI.Intracomm, action: str) -> Iterator[None]:
    """Turn a failure on any rank into an OSError on all."""
    with collective(comm):
        try:
            yield
        except MPI.Exception as error:
            raise OSError(
                f"{action}: {error.Get_error_string().splitlines()[-1].strip()}"
            ) from error
        except OSError as error:
            raise type(error)(error.errno, f"{action}: {error.strerror or error}") from error


@contextlib.contextmanager
def _opened(comm: MPI.Intracomm, path: Path, mode: int, action: str) -> Iterator[MPI.File]:
    with _io(comm, action):
        # MPI-IO would read a colon in the name as the end of a file system prefix.
        file = MPI.File.Open(
            comm,
            f"ufs:{path}"
            if ":" in str(path) and "MPICH" in MPI.Get_library_version()
            else str(path),
            mode,
        )
    try:
        yield file
    finally:
        with _io(comm, action):
            file.Close()


def _transfer(operation: Any, offset: int, data: Array) -> None:
    status = MPI.Status()
    if data.size:
        operation(offset, data, status)
        if status.Get_count(MPI.BYTE) != data.nbytes:
            raise OSError("the transfer stopped short, as when the disk is full")


def write(
    path: Path, order: FileOrder, header: dict[str, Any], states: Sequence[Array], version: int
) -> None:
    """Write a checkpoint atomically: beside `path`, flushed to disk, then renamed. Collective."""
    comm = order.comm
    partial = path.with_name(path.name + ".partial")
    action = f"cannot write the checkpoint {path}, and any older one is unchanged"
    text = json.dumps(header | {"size": order.size, "vectors": len(states)}).encode()
    start = _PREAMBLE.size + len(text)
    checksum = 0
    try:
        with _io(comm, action):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(b"")
        with _opened(comm, partial, MPI.MODE_WRONLY, action) as file:
            for row, state in enumerate(states):
                entries = order.to_slice(state).astype("<f8", copy=False)
                checksum = (checksum + _checksum(order, row, entries)) % 2**64
                with _io(comm, action):
                    _transfer(
                        file.Write_at,
                        start + 8 * (row * order.size + order.start),
                        entries.view(float),
                    )
            head = _PREAMBLE.pack(_MAGIC, version, len(text), zlib.crc32(text), checksum) + text
            with _io(comm, action):
                _transfer(
                    file.Write_at, 0, np.frombuffer(head if comm.rank == 0 else b"", np.uint8)
                )
            with _io(comm, action):
                file.Sync()
        with _io(comm, action):
            if comm.rank == 0:
                partial.replace(path)
                _flush_directory(path.parent)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()


def _flush_directory(directory: Path) -> None:
    # Some file systems cannot flush a directory. The rename is atomic there too.
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Reader:
    """Reads an existing checkpoint, whose header it checks at once. All calls are collective."""

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self._path = path
        self._action = f"cannot read the checkpoint {path}"
        head = None
        with _io(comm, self._action):
            if comm.rank == 0:
                head = self._read_head()
        self.header, self._start, self._checksum = comm.bcast(head)

    def _read_head(self) -> tuple[dict[str, Any], int, int]:
        path = self._path
        length = self._path.stat().st_size
        with path.open("rb") as file:
            preamble = file.read(_PREAMBLE.size)
            if not _MAGIC.startswith(preamble[: len(_MAGIC)]):
                raise ValueError(f"{path} is not a dolfrac checkpoint")
            if len(preamble) < _PREAMBLE.size:
                raise ValueError(f"{path} is truncated: it has only {length} bytes")
            _, version, size, crc, checksum = _PREAMBLE.unpack(preamble)
            if not 1 <= version <= NEWEST_VERSION:
                raise ValueError(
                    f"{path} has format version {version}, and this dolfrac reads versions "
                    f"1 to {NEWEST_VERSION}; upgrade dolfrac"
                )
            text = file.read(min(size, length))
        if len(text) < size:
            raise ValueError(f"{path} is truncated: it ends inside its header")
        if zlib.crc32(text) != crc:
            raise ValueError(f"{path} is corrupt: its header fails the checksum")
        header = json.loads(text)
        start = _PREAMBLE.size + size
        expected = start + 8 * header["size"] * header["vectors"]
        if length != expected:
            fault = "truncated" if length < expected else "corrupt"
            raise ValueError(f"{path} is {fault}: it has {length} bytes in place of {expected}")
        return header, start, checksum

    def read_into(self, order: FileOrder, states: Sequence[Array]) -> None:
        """Fill `states` with the vectors, and verify them."""
        checksum = 0
        entries = np.empty(order.count, dtype="<f8")
        with _opened(order.comm, self._path, MPI.MODE_RDONLY, self._action) as file:
            for row, state in enumerate(states):
                with _io(order.comm, self._action):
                    offset = self._start + 8 * (row * order.size + order.start)
                    _transfer(file.Read_at, offset, entries.view(float))
                checksum = (checksum + _checksum(order, row, entries)) % 2**64
                state[:] = order.to_state(entries)
        if checksum != self._checksum:
            raise ValueError(f"{self._path} is corrupt: its vectors fail the checksum")

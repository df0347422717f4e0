"""The checkpoint file: a header and distributed vectors, checked and written atomically.

docs/restart.md defines the format.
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

import numpy as np

from dolfrac.checks import Array
from dolfrac.output.ordering import FileOrder, total
from dolfrac.parallel import collective, scramble

VERSION = 1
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


def write(path: Path, order: FileOrder, header: dict[str, Any], states: Sequence[Array]) -> None:
    """Write beside `path`, flush to disk, and rename. Collective."""
    comm, partial = order.comm, path.with_name(path.name + ".partial")
    action = f"cannot write the checkpoint {path}, and any older one is unchanged"
    text = json.dumps(header | {"size": order.size, "vectors": len(states)}).encode()
    start, checksum = _PREAMBLE.size + len(text), 0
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
            head = _PREAMBLE.pack(_MAGIC, VERSION, len(text), zlib.crc32(text), checksum) + text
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
    """An existing file, with its header checked. All calls are collective."""

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self._path, self._action, head = path, f"cannot read the checkpoint {path}", None
        with _io(comm, self._action):
            if comm.rank == 0:
                head = self._read_head()
        self.header, self._start, self._checksum = comm.bcast(head)

    def _read_head(self) -> tuple[dict[str, Any], int, int]:
        path, length = self._path, self._path.stat().st_size
        with path.open("rb") as file:
            preamble = file.read(_PREAMBLE.size)
            if not _MAGIC.startswith(preamble[: len(_MAGIC)]):
                raise ValueError(f"{path} is not a dolfrac checkpoint")
            if len(preamble) < _PREAMBLE.size:
                raise ValueError(f"{path} is truncated: it has only {length} bytes")
            _, version, size, crc, checksum = _PREAMBLE.unpack(preamble)
            if version != VERSION:
                raise ValueError(
                    f"{path} has format version {version}, and this dolfrac reads version "
                    f"{VERSION}; upgrade dolfrac"
                )
            text = file.read(min(size, length))
        if len(text) < size:
            raise ValueError(f"{path} is truncated: it ends inside its header")
        if zlib.crc32(text) != crc:
            raise ValueError(f"{path} is corrupt: its header fails the checksum")
        header, start = json.loads(text), _PREAMBLE.size + size
        expected = start + 8 * header["size"] * header["vectors"]
        if length != expected:
            fault = "truncated" if length < expected else "corrupt"
            raise ValueError(f"{path} is {fault}: it has {length} bytes in place of {expected}")
        return header, start, checksum

    def read_into(self, order: FileOrder, states: Sequence[Array]) -> None:
        """Fill `states` with the vectors, and verify them."""
        checksum, entries = 0, np.empty(order.count, dtype="<f8")
        with _opened(order.comm, self._path, MPI.MODE_RDONLY, self._action) as file:
            for row, state in enumerate(states):
                with _io(order.comm, self._action):
                    offset = self._start + 8 * (row * order.size + order.start)
                    _transfer(file.Read_at, offset, entries.view(float))
                checksum = (checksum + _checksum(order, row, entries)) % 2**64
                state[:] = order.to_state(entries)
        if checksum != self._checksum:
            raise ValueError(f"{self._path} is corrupt: its vectors fail the checksum")

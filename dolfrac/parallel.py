"""Several ranks: errors that reach all of them, reductions, and the resources they share."""

import contextlib
import ctypes
import functools
import hashlib
import math
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

from mpi4py import MPI

import numpy as np
import psutil
import threadpoolctl

from dolfrac.checks import Array

T = TypeVar("T")

_shared_comms: dict[tuple[int, ...], MPI.Intracomm] = {}


@contextlib.contextmanager
def collective(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error), root=first)
        raise shared if error is None or comm.rank != first else error


def on_first_rank(comm: MPI.Intracomm, compute: Callable[[], T]) -> T:
    """A small result that rank 0 computes alone, so that all ranks agree to the last bit."""
    result = None
    with collective(comm):
        if comm.rank == 0:
            result = compute()
    return comm.bcast(result) if comm.size > 1 else cast(T, result)


def led_by_first_rank(
    comm: MPI.Intracomm, lead: Callable[[Callable[[Any], Any]], T], serve: Callable[[Any], Any]
) -> T:
    """Run `lead(ask)` on rank 0, where each `ask(request)` makes all ranks `serve` it. Collective.

    So an optimiser's decisions cannot differ between ranks. `serve` must raise on all or on none.
    """

    def ask(request: Any) -> Any:
        return serve(comm.bcast([request])[0])

    result = None
    with collective(comm):
        if comm.rank == 0:
            try:
                result = lead(ask)
            finally:
                comm.bcast([])
        while comm.rank and (message := comm.bcast(None)):
            # Rank 0 has the same error, and passes it on unless it can do without the answer.
            with contextlib.suppress(Exception):
                serve(*message)
    return comm.bcast(result)


def _portable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def anywhere(comm: MPI.Intracomm, condition: Any) -> bool:
    """Whether `condition` holds on at least one rank. Collective."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), MPI.LOR)


def reduce(comm: MPI.Intracomm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Combine an array entry by entry over the ranks. Collective."""
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: MPI.Intracomm, values: Array) -> float:
    """The largest magnitude in a distributed array. Collective."""
    return float(reduce(comm, np.abs(values).max(initial=0.0), MPI.MAX))


def scramble(numbers: Array) -> Array:
    """The SplitMix64 finaliser: a bijection of 64-bit words that spreads every bit."""
    x = numbers.astype(np.uint64)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


class Exchange:
    """Sends row i of an array to rank `destinations[i]`, and back."""

    def __init__(self, comm: MPI.Intracomm, destinations: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def forward(self, values: Array) -> Array:
        """What this rank receives."""
        return self._transmit(values[self._order], self._sent, self._received)

    def backward(self, values: Array) -> Array:
        """The answers to what this rank sent, in the order of sending."""
        arrived = self._transmit(values, self._received, self._sent)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result

    def _transmit(self, rows: Array, sent: Array, received: Array) -> Array:
        width = math.prod(rows.shape[1:])
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), width * sent], [result, width * received])
        return result


def require_same(comm: MPI.Intracomm, name: str, *values: Any) -> None:
    """Refuse arrays or strings that differ between ranks. Collective."""
    digest = hashlib.sha256(b"".join(np.asarray(value).tobytes() for value in values)).digest()
    if len(set(comm.allgather(digest))) > 1:
        raise ValueError(f"{name} must be the same on every rank; broadcast from one rank first")


def require_finite(comm: MPI.Intracomm, name: str, values: Array) -> None:
    """Refuse a distributed array that holds NaN or infinity. Collective."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise ValueError(f"{name} is not finite: it evaluates to NaN or infinity")


# Asking the system for its free memory takes longer than work on this many bytes is worth.
_SMALL_REQUEST = 2**26


def require_memory(comm: MPI.Intracomm, size: float, what: str, advice: str) -> None:
    """Refuse to take `size` more bytes on this rank if some node lacks them. Collective."""
    if not anywhere(comm, size > _SMALL_REQUEST):
        return
    requests = comm.allgather((MPI.Get_processor_name(), size, available_memory()))
    for node, _, available in requests:
        needed = sum(amount for name, amount, _ in requests if name == node)
        if needed > available:
            raise MemoryError(
                f"{what} needs {needed / 1e9:.3g} GB of memory on one node, where "
                f"{available / 1e9:.3g} GB is available; {advice}"
            )


def memory_per_rank(comm: MPI.Intracomm) -> int:
    """The bytes that every rank can still take, if those of a node share alike. Collective."""
    nodes = comm.allgather(MPI.Get_processor_name())
    return int(comm.allreduce(available_memory() // nodes.count(nodes[comm.rank]), MPI.MIN))


def has_memory(comm: MPI.Intracomm, size: float) -> bool:
    """Whether every rank can take `size` more bytes, which is the same on all. Collective."""
    return size <= _SMALL_REQUEST or size <= memory_per_rank(comm)


def return_freed_memory() -> None:
    """Hand the heap that meshing and assembly have freed back to the system, where glibc can."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def shared_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """One lasting communicator for all meshes on the ranks of `comm`. Collective.

    petsc4py frees parallel objects only at a later collective call on their communicator. Objects
    made on a mesh's own communicator would outlive the mesh, and keep the communicator for good.
    """
    group = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    ranks = tuple(MPI.Group.Translate_ranks(group, list(range(comm.size)), world))
    group.Free()
    world.Free()
    if ranks not in _shared_comms:
        _shared_comms[ranks] = comm.Dup()
    return _shared_comms[ranks]


def shared_comms() -> list[MPI.Intracomm]:
    """All of those that this rank is in, from the oldest on."""
    return list(_shared_comms.values())


@functools.cache
def _threaded_libraries() -> list[Any]:
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in libraries if (library.num_threads or 1) > 1]


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread while the block runs.

    Under MPI more would compete with the other ranks. Even in serial, the idle threads of NumPy's
    and SciPy's separate pools spin, and slow a time step down more than they speed it up.
    """
    # threadpoolctl's own context manager would add 5% to a small time step.
    before = [(library, library.num_threads) for library in _threaded_libraries()]
    try:
        for library, _ in before:
            library.set_num_threads(1)
        yield
    finally:
        for library, threads in before:
            library.set_num_threads(threads)


# For each version of control groups: the folder, the files of the limit and of the use, and the
# entry of memory.stat for the file cache that the kernel would give back.
_UNIFIED = ("", "memory.max", "memory.current", "inactive_file")
_LEGACY = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory(root: Path = Path("/")) -> int:
    """The bytes that are free on the machine and in every control group around this process.

    psutil sees the host alone. The limit of a container or of a batch job is in a control group.
    """
    return min([psutil.virtual_memory().available, *_headrooms(root)])


def _headrooms(root: Path) -> Iterator[int]:
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, use, cache = _LEGACY if controllers else _UNIFIED
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            # A level can be hidden from a container, and "max" means no limit.
            with contextlib.suppress(OSError, ValueError):
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                yield free + _statistic(folder, cache)


def _statistic(folder: Path, name: str) -> int:
    with contextlib.suppress(OSError, ValueError):
        return int(
            dict(map(str.split, (folder / "memory.stat").read_text().splitlines())).get(name, 0)
        )
    return 0


def prepare_path(
    comm: MPI.Intracomm, path: str | os.PathLike[str], suffixes: tuple[str, ...] = ()
) -> Path:
    """Check that a path can be written, create its folder, and make it absolute. Collective.

    The libraries that write in parallel can fail on one rank alone, and leave the others waiting.
    """
    path = Path(path)
    require_same(comm, "path", str(path))
    if suffixes and path.suffix not in suffixes:
        raise ValueError(f"path must end in {' or '.join(suffixes)}, got {str(path)!r}")
    with collective(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(path.parent, os.W_OK):
                raise PermissionError(f"cannot write {path}: its folder is read-only")
            _require_replaceable(path, as_folder=path.suffix == ".bp")
            if path.suffix == ".xdmf":
                for suffix in (".h5", ".partial"):
                    _require_replaceable(path.with_suffix(suffix), as_folder=False)
    return comm.bcast(path.absolute())


def _require_replaceable(path: Path, as_folder: bool) -> None:
    if not os.path.lexists(path):
        return
    if as_folder and not path.is_dir():
        raise NotADirectoryError(
            f"cannot write {path}: a .bp series is a folder, and this is a file"
        )
    if not as_folder and path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    entries = [path, *path.iterdir()] if as_folder else [path]
    if not all(os.access(entry, os.W_OK) for entry in entries if entry.exists()):
        raise PermissionError(f"cannot write {path}: it is read-only")

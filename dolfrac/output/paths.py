"""Checking an output path on all ranks."""

import os
from pathlib import Path

from mpi4py import MPI

from dolfrac.parallel import collective, require_same


def prepare(
    comm: MPI.Intracomm, path: str | os.PathLike[str], suffixes: tuple[str, ...] = ()
) -> Path:
    """Check the suffix, and create the folder. Collective."""
    path = Path(path)
    require_same(comm, "path", str(path))
    if suffixes and path.suffix not in suffixes:
        raise ValueError(f"path must end in {' or '.join(suffixes)}, got {str(path)!r}")
    with collective(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(path.parent, os.W_OK):
                raise PermissionError(f"cannot write {path}: its folder is read-only")
    return path

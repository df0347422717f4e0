"""The same suite runs in serial and under mpiexec, where every test is collective."""

import gc
import shutil
import sys
import tempfile
import zlib
from pathlib import Path

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    if COMM.size > 2:
        items[:] = [item for item in items if not item.get_closest_marker("many") or _drawn(item)]
    # The quick run has the first case of each test, and on three ranks a third of those.
    seen = set()
    for item in items:
        if item.function in seen or (COMM.size > 2 and not _drawn(item)):
            item.add_marker("long")
        seen.add(item.function)


def _drawn(item):
    return zlib.crc32(item.name.encode()) % 3 == 0


def pytest_runtest_logreport(report):
    # A rank that fails alone would leave the others waiting in their next collective call.
    if report.failed and COMM.size > 1:
        print(
            f"\nrank {COMM.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.__stderr__,
            flush=True,
        )
        COMM.Abort(1)


def pytest_collection_finish(session):
    # Collecting garbage is slow among the objects of all imported modules.
    gc.freeze()


@pytest.fixture(autouse=True)
def in_step():
    yield
    gc.collect()
    COMM.barrier()


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None)
    yield Path(path)
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)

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
    # The quick run has the first case of each test, and on three ranks a third of those.
    firsts = {item.function: item for item in reversed(items)}
    for item in items:
        if item is not firsts[item.function] or (COMM.size > 2 and not _drawn(item)):
            item.add_marker("long")
    # Three ranks may share two cores, so they take the first case and a third of the others.
    if COMM.size > 2:
        cheap = {item for item in items if _drawn(item) and not item.get_closest_marker("many")}
        items[:] = [item for item in items if item is firsts[item.function] or item in cheap]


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

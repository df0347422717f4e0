"""The same suite runs in serial and under mpiexec, where every test is collective.

The marks are listed in pyproject.toml, and the Makefile selects tests by them.
"""

import gc
import shutil
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD

# A mark that takes parameters, the plain mark that it sets, and whether that goes on the cases with
# those parameters or on the others.
CONDITIONAL_MARKS = [
    ("slow_unless", "slow", False),
    ("parallel_if", "parallel", True),
    ("exhaustive_if", "exhaustive", True),
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    matched = {}
    for item in items:
        for name, plain_mark, mark_matches in CONDITIONAL_MARKS:
            if condition := item.get_closest_marker(name):
                matches = _has_parameters(item, condition.kwargs)
                key = f"{name} on {item.originalname}"
                matched[key] = matched.get(key, False) or matches
                if matches == mark_matches:
                    item.add_marker(plain_mark)
    # After a parameter was renamed, a test would silently drop out of a run.
    single_cases = any("[" in argument for argument in config.args)
    if not single_cases and (stale := [key for key, found in matched.items() if not found]):
        raise pytest.UsageError(f"these marks match no case: {stale}")


def _has_parameters(item, wanted):
    """Whether each parameter has the wanted value, or one of a list. Functions go by name."""
    values = {name: getattr(v, "__name__", v) for name, v in item.callspec.params.items()}
    return all(
        values[name] in (choice if isinstance(choice, list) else [choice])
        for name, choice in wanted.items()
    )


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


@pytest.fixture
def with_bases(monkeypatch):
    """Small systems get Krylov bases and sparse factors, as large ones do."""
    monkeypatch.setattr("dolfrac.methods.stepfree.galerkin.banded._MOST_UNKNOWNS", 0)
    monkeypatch.setattr("dolfrac.methods.stepfree.lanczos.all_modes._MOST_UNKNOWNS", 0)


@pytest.fixture
def solves(monkeypatch):
    """For each solve, the experiments that it serves."""
    from dolfrac.inverse.forward import ForwardModel

    served, predict = [], ForwardModel.predict

    def counted(model, *arguments):
        served.append(model.experiments)
        return predict(model, *arguments)

    monkeypatch.setattr(ForwardModel, "predict", counted)
    return served

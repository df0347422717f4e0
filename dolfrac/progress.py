"""Bars and counters for long work. They appear on rank 0, in a terminal or a notebook."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

from dolfrac.notebook import notebook_shell

# Seconds before anything appears.
_PATIENCE = 2.0

_solves: ContextVar[Any] = ContextVar("solves", default=None)


def progress_bar(comm: MPI.Intracomm, name: str, wanted: bool, **style: Any) -> Any:
    """A tqdm object, which erases itself when it is closed."""
    if not wanted or comm.rank:
        style["disable"] = True
    elif notebook_shell():
        # A notebook cannot move the cursor up, so a bar within another takes its line.
        style |= {"disable": False, "position": 0}
    else:
        # This leaves it to tqdm to see whether there is a terminal.
        style["disable"] = None
    return tqdm(desc=name, delay=_PATIENCE, leave=False, miniters=0, **style)


@contextlib.contextmanager
def counting_solves(comm: MPI.Intracomm, name: str, wanted: bool) -> Iterator[None]:
    """Show the linear solves of the block, whose number is not known beforehand."""
    layout = "{desc}: {n} linear solves [{elapsed}]"
    with progress_bar(comm, name, wanted, bar_format=layout) as counter:
        token = _solves.set(counter)
        try:
            yield
        finally:
            _solves.reset(token)


def count_solve() -> None:
    """Tell the counter, if there is one."""
    if (counter := _solves.get()) is not None:
        counter.update()

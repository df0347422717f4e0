"""Results that are computed again when, and only when, their inputs have changed."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array
from dolfrac.parallel import anywhere

T = TypeVar("T")
Input = Callable[[], Array]


class Cached(Generic[T]):
    """`compute()` for the current values of `inputs`. Calls are collective."""

    def __init__(
        self, comm: MPI.Intracomm, inputs: Iterable[Input], compute: Callable[[], T]
    ) -> None:
        self.inputs = list(inputs)
        self._comm = comm
        self._compute = compute
        self._last: tuple[list[bytes], T] | None = None

    @property
    def last(self) -> T:
        """The latest result, however old. Not collective."""
        assert self._last is not None
        return self._last[1]

    def __call__(self) -> T:
        """The result for the current inputs. An earlier result is replaced, never overwritten."""
        values = [read().tobytes() for read in self.inputs]
        if self._last is None or (values and anywhere(self._comm, values != self._last[0])):
            self._last = values, self._compute()
        return self._last[1]


def terminals(expression: Any, kind: type) -> list[Any]:
    """The Constants or the Functions in a UFL form or expression, in one order on all ranks."""
    return sorted(extract_type(expression, kind), key=lambda terminal: terminal.count())


def watched(expression: Any, *ignored: Any) -> list[Any]:
    """The Constants and Functions in a UFL form or expression, except `ignored`."""
    found = terminals(expression, fem.Constant) + terminals(expression, fem.Function)
    return [terminal for terminal in found if not any(terminal is i for i in ignored)]


def inputs_of(expression: Any, *ignored: Any) -> list[Input]:
    """Readers for the values of the Constants and Functions in a form or expression.

    The terminals in `ignored` are left out.
    """
    return [reader(terminal) for terminal in watched(expression, *ignored)]


def reader(value: Any) -> Input:
    """A reader for one Constant or Function, or for the compiled object behind one."""
    if hasattr(value, "x"):
        return lambda: value.x.array
    return lambda: np.asarray(value.value)

"""Letting what a Python callback raises pass through PETSc, which would make it its own."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from dolfrac.checks import Array

P = ParamSpec("P")
T = TypeVar("T")

_raised: list[BaseException] = []


def petsc_callback(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that PETSc calls, within `errors_of_callbacks`."""

    @functools.wraps(function)
    def recording(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            _raised.append(error)
            raise

    return recording


@contextlib.contextmanager
def errors_of_callbacks() -> Iterator[None]:
    """Raise what a callback has raised in the block, such as `KeyboardInterrupt`, as itself."""
    earlier = len(_raised)
    try:
        yield
    except Exception:
        # petsc4py raises its Error, and slepc4py a SystemError.
        if len(_raised) > earlier:
            raise _raised[earlier] from _raised[earlier].__cause__
        raise
    finally:
        del _raised[earlier:]


class ArrayFunction:
    """A function of arrays, as the context of a matrix or a preconditioner of PETSc's.

    The caller keeps the `function` alive. PETSc must not own it: parallel objects that are dropped
    while PETSc collects its garbage, such as the factors behind a product, are never freed.
    """

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = weakref.proxy(function)

    @petsc_callback
    def mult(self, _: Any, x: Any, y: Any) -> None:
        """PETSc's entry point."""
        y.array_w[:] = self._function(x.array_r.copy())

    apply = mult

"""The one exception that dolfrac adds to Python's own, and its way to warn."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Iterator

# UFL and FFCx take up to this many Python frames for each level of an expression.
_FRAMES_PER_LEVEL = 6


class ConvergenceError(RuntimeError):
    """A solver failed or a tolerance was not met. Raised on every rank."""


def warn(message: str) -> None:
    """Warn at the user's line, where Python's filters show each message once."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "dolfrac":
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For a solve that the user has not asked for, and whose result is only compared."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def refusing_deep_expressions() -> Iterator[None]:
    """Say what a `RecursionError` in the block means."""
    try:
        yield
    except RecursionError as error:
        raise ValueError(
            "an expression is nested too deeply for UFL, which takes about "
            f"{sys.getrecursionlimit() // _FRAMES_PER_LEVEL} levels; pass a long sum of sources as "
            "a list, or raise the limit with sys.setrecursionlimit"
        ) from error.with_traceback(None)

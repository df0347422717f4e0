"""Passing options to PETSc, and leaving its global database as it was."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from dolfrac.checks import brief
from dolfrac.compat import option_was_used
from dolfrac.errors import warn

Options = dict[str, Any]

PREFIX = "dolfrac_"
"""The prefix of the solvers that the user's options are meant for."""
OWN_PREFIX = "dolfracown_"
"""The prefix of those that they must not reach, such as the solver of a projection."""


def parse_options(petsc_options: Any) -> Options:
    """The user's `petsc_options`, on top of those that PETSc's database holds under `PREFIX`."""
    if petsc_options is not None and not isinstance(petsc_options, Mapping):
        raise TypeError(f"petsc_options must be a dict, got {brief(petsc_options)}")
    given = {str(name).lstrip("-").lower(): value for name, value in (petsc_options or {}).items()}
    return PETSc.Options(PREFIX).getAll() | given


@contextlib.contextmanager
def options_set(prefix: str, options: Options) -> Iterator[None]:
    """Hold `options` under `prefix` while the block runs."""
    database = PETSc.Options(prefix)
    before = database.getAll()
    # Setting an option again would make PETSc forget that it was used.
    changed = [name for name in options if name not in before or before[name] != options[name]]
    try:
        for name in changed:
            database[name] = options[name]
        yield
    finally:
        for name in changed:
            del database[name]
            if name in before:
                database[name] = before[name]


def unused(names: Iterable[str]) -> list[str]:
    """Those of the user's options that PETSc has not read. Call it inside `options_set`."""
    return [name for name in names if not option_was_used(PREFIX + name)]


def warn_of_unused(names: Iterable[str]) -> None:
    """Warn if there are any `unused` among these."""
    if left := unused(names):
        warn(
            f"PETSc did not use the options {left}; check their spelling, and that they belong to "
            "the chosen solver"
        )

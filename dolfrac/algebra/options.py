"""Passing options to PETSc without leaving them in its global database."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from dolfrac.algebra.choice import Options

PREFIX = "dolfrac_"


def parse_options(petsc_options: Any) -> Options:
    """Check the user's `petsc_options`."""
    if petsc_options is None:
        return {}
    if not isinstance(petsc_options, Mapping):
        raise TypeError(f"petsc_options must be a dict, got {petsc_options!r}")
    return {str(name).lstrip("-"): value for name, value in petsc_options.items()}


@contextlib.contextmanager
def options_set(options: Options) -> Iterator[None]:
    """Hold `options` under `PREFIX` while the block runs."""
    database = PETSc.Options(PREFIX)
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]

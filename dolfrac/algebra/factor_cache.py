"""The factorisation cache: factors that outlast a solve, for the next one with the same matrices.

Dropping a set needs no other rank: petsc4py frees it at the next `garbage_cleanup` after all ranks
have let go of it. So the caches of two ranks may differ, and only a hit on all of them counts.
"""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

from dolfrac.algebra.matrix import Matrix
from dolfrac.parallel import anywhere, shared_comms

# Beside the latest set, a rank keeps at most these bytes.
_MOST_BYTES = 2**29
# Each set may hold a communicator, of which MPI has few, so their number is limited too.
_MOST_SETS = 8


class Factorisation(Protocol):
    """What the cache holds: a PETSc set-up, or the eigenpairs of a small system."""

    matrix: Matrix

    @property
    def size(self) -> float:
        """The bytes that the factors take on this rank."""


class _CacheEntry(NamedTuple):
    factors: Factorisation
    size: float
    watches: list[weakref.ref[Matrix]]
    """References that drop the factors when a matrix that they were made from is gone."""


_entries: dict[Hashable, _CacheEntry] = {}


def keep(factors: Factorisation, settings: Hashable) -> None:
    """Put factors into the cache. `settings` stands for all that made them, beside the matrix."""
    key = (factors.matrix.key, settings)
    sources = [source() for source in factors.matrix.sources]
    if all(sources):
        _make_room(_MOST_SETS - 1)
        watches = [
            weakref.ref(matrix, lambda _: _entries.pop(key, None)) for matrix in sources if matrix
        ]
        _entries[key] = _CacheEntry(factors, factors.size, watches)


def take(matrix: Matrix, settings: Hashable) -> Any:
    """The factors of an equal matrix, or else None and room for new ones. Collective."""
    found = _entries.pop((matrix.key, settings), None)
    if not anywhere(matrix.comm, found is None):
        assert found is not None
        found.factors.matrix = matrix
        return found.factors
    del found
    _make_room(_MOST_SETS)
    PETSc.garbage_cleanup(matrix.comm)
    return None


def _make_room(sets: int) -> None:
    """Drop the oldest sets."""
    for key in list(_entries):
        if len(_entries) > sets or sum(kept.size for kept in list(_entries.values())) > _MOST_BYTES:
            _entries.pop(key, None)


def free_factors() -> None:
    """Free the factors that earlier solves have left for later ones. Collective.

    They also go with their `Problem` and its solutions. A rank keeps the latest set, and up to
    512 MB of older ones.
    """
    _entries.clear()
    for comm in shared_comms():
        PETSc.garbage_cleanup(comm)

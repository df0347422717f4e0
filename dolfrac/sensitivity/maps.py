"""Linear maps between distributed arrays, each with its transpose. Applying one is collective.

None stands for the zero map, so that nothing is computed for what no control touches.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.checks import Array


class Map(NamedTuple):
    """A linear map x ↦ A x, with its transpose y ↦ Aᵀy."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]


def chain(first: Map | None, *then: Map) -> Map | None:
    """The composition of maps, applied from left to right. None if `first` is None."""
    if first is None:
        return None
    maps = (first, *then)
    return Map(
        lambda x: functools.reduce(lambda x, step: step.forward(x), maps, x),
        lambda y: functools.reduce(lambda y, step: step.backward(y), maps[::-1], y),
    )


def total(maps: Iterable[Map | None]) -> Map | None:
    """The sum of some maps. None stands for zero."""
    terms = [term for term in maps if term is not None]
    if len(terms) < 2:
        return terms[0] if terms else None
    return Map(
        lambda x: functools.reduce(np.add, (term.forward(x) for term in terms)),
        lambda y: functools.reduce(np.add, (term.backward(y) for term in terms)),
    )


def times(factors: Array | float) -> Map:
    """The map that multiplies by a number, or by a diagonal matrix."""
    return Map(lambda x: factors * x, lambda y: factors * y)


MINUS = times(-1.0)


def select(places: Any, length: int) -> Map:
    """The map that picks some entries, none of them twice, from a local array of this length."""

    def scatter(y: Array) -> Array:
        x = np.zeros(length)
        x[places] = y
        return x

    return Map(lambda x: x[places], scatter)


def embed(places: Any, length: int) -> Map:
    """The map that puts entries at `places` in an array of zeros: the transpose of `select`."""
    return Map(*select(places, length)[::-1])


def product(matrix: Matrix) -> Map:
    """The map that multiplies by a matrix."""
    return Map(
        lambda x: matrix @ np.ascontiguousarray(x),
        lambda y: matrix.transposed_product(np.ascontiguousarray(y)),
    )


def on_states(blocks: SplitMatrix) -> Map:
    """The map that multiplies a state by a split matrix, which gives a load."""
    return Map(
        blocks.__matmul__, lambda y: np.concatenate([part.transposed_product(y) for part in blocks])
    )


def from_rows(comm: MPI.Intracomm, rows: Any, columns: int) -> Map:
    """The map that multiplies by SciPy rows with global column numbers. Collective.

    This rank owns `columns` of the columns.
    """
    rows = sparse.csr_array(rows)
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return product(Matrix.from_csr(comm, csr, columns))

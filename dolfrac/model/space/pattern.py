"""Assembling bilinear forms into the free and the Dirichlet columns of the free rows."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfrac.algebra.matrix import CSR, Matrix, SplitMatrix
from dolfrac.checks import Array
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.forms import refresh_ghosts
from dolfrac.parallel import collective, require_finite


class _Selection(NamedTuple):
    """A CSR pattern, and the mask or the indices of its entries among those of DOLFINx."""

    pointers: Array
    columns: Array
    entries: Array


class Pattern:
    """The sparsity of a compiled form, and where its entries go. All calls are collective."""

    def __init__(self, unknowns: Unknowns, covering: fem.Form) -> None:
        self._unknowns = unknowns
        self._sparsity = fem.create_sparsity_pattern(covering)
        self._sparsity.finalize()
        self._selections: list[_Selection] = []

    def assemble(self, form: ufl.Form, compiled: fem.Form, name: str) -> SplitMatrix:
        """The free rows of a form whose entries lie within the pattern."""
        unknowns = self._unknowns
        comm = self._unknowns.comm
        refresh_ghosts(form)
        matrix = la.matrix_csr(self._sparsity, la.BlockMode.compact)
        with collective(comm):
            fem.assemble_matrix(matrix, compiled)
        matrix.scatter_reverse()
        pointers, columns, values = self._owned_rows(matrix)
        if not self._selections:
            self._selections = self._select(pointers, columns, matrix.index_map(1))
        own, ghost, fixed = ((p, c, values[entries]) for p, c, entries in self._selections)
        for _, _, taken in own, ghost, fixed:
            require_finite(comm, name, taken)
        return SplitMatrix(
            Matrix.from_parts(comm, (own, ghost), len(unknowns.free), unknowns.matrix_block),
            Matrix.from_csr(comm, fixed, len(unknowns.fixed)),
        )

    def _owned_rows(self, matrix: Any) -> CSR:
        if self._unknowns.block > 1:
            whole = matrix.to_scipy().tocsr()
            return whole.indptr, whole.indices, whole.data
        pointers = matrix.indptr[: len(self._unknowns.order) + 1]
        return pointers, matrix.indices[: pointers[-1]], matrix.data[: pointers[-1]]

    def _select(self, pointers: Array, columns: Array, column_map: Any) -> list[_Selection]:
        """The entries of the free rows in this rank's free columns, in others', and in the rest."""
        free = self._unknowns.free
        numbers = self._unknowns.column_numbers(column_map)
        local = np.full(len(numbers), -1, dtype=PETSc.IntType)
        local[free] = np.arange(len(free))
        lengths = np.diff(pointers)
        renumbered = local[columns]
        in_free_row = np.repeat(local[: len(lengths)] >= 0, lengths)
        is_own = in_free_row & (renumbered >= 0)
        others = np.flatnonzero(in_free_row ^ is_own)
        is_fixed = numbers[columns[others]] < 0

        def sparse_selection(entries: Array, their_columns: Array) -> _Selection:
            rows = np.searchsorted(pointers, entries, "right") - 1
            counts = np.bincount(local[rows], minlength=len(free))
            order = np.lexsort((their_columns, rows))
            return _Selection(_pointers(counts), their_columns[order], entries[order])

        ghost = sparse_selection(others[~is_fixed], numbers[columns[others[~is_fixed]]])
        fixed = sparse_selection(others[is_fixed], ~numbers[columns[others[is_fixed]]])
        own_pointers = _pointers(lengths[free]) - ghost.pointers - fixed.pointers
        return [_Selection(own_pointers, renumbered[is_own], is_own), ghost, fixed]


def _pointers(counts: Array) -> Array:
    return np.append(0, np.cumsum(counts)).astype(PETSc.IntType)

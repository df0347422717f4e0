"""A matrix with fewer entries that preconditions a definite one just as well.

Across right angles, as in a box of triangles or tetrahedra, only the mass couples two nodes. Those
are up to half of the entries, and moving them to the diagonal only lumps a part of the mass.
"""

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.matrix import Matrix
from dolfrac.checks import Array
from dolfrac.parallel import reduce
from dolfrac.scalar.floats import ROUNDOFF

# A coupling above this share of the diagonal stays: lumping a mass that dominates costs iterations.
_WEAK = 0.01
# A second matrix repays its making only if it lacks at least this share of the entries.
_WORTHWHILE = 0.2


def thinned(matrix: Matrix) -> Matrix:
    """`matrix` with its weak positive couplings on the diagonal, or itself. Collective.

    The result is no less definite, and has the same row sums.
    """
    comm, ones, diagonal = matrix.comm, np.ones(matrix.rows), matrix.diagonal
    row_sums = matrix @ ones
    # Diffusion adds nothing to a row sum, so that is the size of the mass.
    unit = np.sqrt(np.clip(row_sums, ROUNDOFF * diagonal, _WEAK * diagonal))
    pointers, columns, values = matrix.scaled(1 / unit, 1 / unit).mat.getValuesCSR()
    kept = np.flatnonzero((values < 0) | (values > 1))
    left, total = reduce(comm, [len(kept), len(values)])
    if left > (1 - _WORTHWHILE) * total:
        return matrix
    pointers, columns = np.searchsorted(kept, pointers).astype(PETSc.IntType), columns[kept]

    def filled_with(entries: Array) -> Matrix:
        return Matrix.from_csr(comm, (pointers, columns, entries), matrix.rows)

    # Rounding can keep one entry of a pair, and multigrid relies on a symmetric graph.
    if not filled_with(np.ones(len(kept))).symmetric:
        return matrix
    thin = filled_with(values[kept])
    thin.apply(lambda x, y: thin.mat.diagonalScale(x, y), unit, unit)
    lumps = row_sums - thin @ ones
    thin.apply(lambda x, _: thin.mat.setDiagonal(x, PETSc.InsertMode.ADD), lumps, ones)
    return thin

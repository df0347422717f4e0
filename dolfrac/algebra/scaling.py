"""Curtis and Reid's equilibration by field, so that units do not matter to a solver.

The factors rᵢ and cⱼ minimise Σ log²(rᵢ sᵢⱼ cⱼ) over the sizes sᵢⱼ of the nonzero blocks.
"""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.system import DofLayout
from dolfrac.checks import Array
from dolfrac.parallel import reduce


class Scaling(NamedTuple):
    """Powers of two for the rows and the columns of a matrix."""

    rows: Array
    columns: Array


def curtis_reid_scaling(sizes: Array) -> Scaling:
    """The factors that bring the blocks of these sizes nearest to 1, as Curtis and Reid do.

    Unlike dividing by the largest entries, this gives the same matrix in any units. Leading axes
    count matrices, which are scaled each by itself.
    """
    count = sizes.shape[-1]
    is_used = (sizes > 0) & (sizes < np.inf)
    i, j = np.nonzero(is_used.reshape(-1, count, count).any(axis=0))
    logarithms = np.log2(np.where(is_used, sizes, 1.0))[..., i, j]
    exponents = -logarithms @ _least_squares(count, tuple(i.tolist()), tuple(j.tolist())).T
    factors = np.exp2(np.rint(exponents))
    return Scaling(factors[..., :count], factors[..., count:])


@functools.lru_cache
def _least_squares(count: int, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    """The matrix from a number for each block to the rᵢ and cⱼ whose sums rᵢ + cⱼ fit those."""
    identity = np.eye(count)
    return np.linalg.pinv(np.hstack([identity[list(rows)], identity[list(columns)]]))


def block_sizes(layout: DofLayout, matrix: Matrix) -> Array:
    """About the largest entry in the rows of each field and the columns of each. Collective."""
    signs = np.random.default_rng(layout.comm.rank).uniform(-1, 1, matrix.rows)
    products = [np.abs(matrix @ (signs * columns)) for columns in layout.fields]
    sizes = [[product[rows].max(initial=0.0) for product in products] for rows in layout.fields]
    return reduce(layout.comm, sizes, MPI.MAX)


def field_scaling(layout: DofLayout, matrix: Matrix) -> Scaling:
    """A factor for each owned row and column. A symmetric matrix stays so. Collective."""
    rows, columns = layout.comm.bcast(curtis_reid_scaling(block_sizes(layout, matrix)))
    if matrix.symmetric:
        rows = columns = np.exp2(np.rint(np.log2(rows) / 2 + np.log2(columns) / 2))
    return Scaling(rows @ layout.fields, columns @ layout.fields)

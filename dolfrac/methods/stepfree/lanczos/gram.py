"""The norm of a sum of combinations from several bases."""

import itertools
from dataclasses import dataclass

import numpy as np

from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.methods.stepfree.lanczos.arnoldi import Arnoldi, Modes
from dolfrac.parallel import reduce
from dolfrac.scalar.floats import ROUNDOFF


@dataclass(eq=False)
class Offset:
    """One vector of norm 1 that is added to the solution."""

    vectors: Array


Block = Arnoldi | Modes | Offset
BasisCoefficients = list[tuple[Block, Array]]

FEW_TERMS = 8
"""Up to this many load terms, inner products between the bases cost less than building the sum."""

# The sums for this many times are held at once.
_BATCH = 16
# A sum of squares and inner products is uncertain by this fraction of the squares.
_ROUNDING = 16 * ROUNDOFF


class GramMatrices:
    """The inner products between bases. All calls are collective."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._known: dict[tuple[Block, Block], Array] = {}

    def norms(self, terms: list[BasisCoefficients]) -> Array:
        """At each time, the least L2 norm that the sum of the load terms can have.

        Within one term, the blocks that a time uses are orthonormal.
        """
        sizes = [np.abs(c).max(axis=1) for blocks in terms for _, c in blocks]
        if not sizes:
            return np.zeros(1)
        size = np.max(sizes, axis=0, initial=np.finfo(float).tiny)
        if not np.isfinite(size).all():
            raise OverflowError("the solution grows beyond the floats")
        scaled = [[(block, c / size[:, None]) for block, c in blocks] for blocks in terms]
        squares = sum((c**2).sum(axis=1) for blocks in scaled for _, c in blocks)
        if len(terms) <= FEW_TERMS:
            square = squares + self._cross_terms(scaled)
        else:
            square = self._built_squares([block for blocks in scaled for block in blocks])
        least = np.maximum(square - _ROUNDING * squares, 0)
        return self._pencil.layout.comm.bcast(size * np.sqrt(least))

    def _cross_terms(self, terms: list[BasisCoefficients]) -> Array | float:
        total: Array | float = 0.0
        for one, other in itertools.combinations(terms, 2):
            for (a, left), (b, right) in itertools.product(one, other):
                if (left.any(axis=1) & right.any(axis=1)).any():
                    gram = self._gram(a, b)[: left.shape[1], : right.shape[1]]
                    total = total + 2 * ((left @ gram) * right).sum(axis=1)
        return total

    def _built_squares(self, blocks: BasisCoefficients) -> Array:
        mass = self._pencil.mass
        count = len(blocks[0][1])
        squares = []
        for first in range(0, count, _BATCH):
            sums = np.zeros((min(_BATCH, count - first), mass.rows))
            for block, c in blocks:
                sums += c[first : first + _BATCH] @ block.vectors[: c.shape[1]]
            squares += [u @ (mass @ u) for u in sums]
        return reduce(mass.comm, squares)

    def _gram(self, a: Block, b: Block) -> Array:
        """The inner products between two blocks. Only those of new vectors are computed."""
        shape = len(a.vectors), len(b.vectors)
        kinds = {type(a), type(b)}
        if Modes in kinds and Offset not in kinds:
            return np.eye(*shape) * (a is b)
        known = self._known.get((a, b), np.empty((0, 0)))
        mass = self._pencil.mass
        if known.shape != shape:
            rows, columns = known.shape
            gram = np.zeros(shape)
            for i in range(rows, shape[0]):
                gram[i] = b.vectors @ (mass @ a.vectors[i])
            for j in range(columns, shape[1]) if rows else ():
                gram[:rows, j] = a.vectors[:rows] @ (mass @ b.vectors[j])
            gram = reduce(self._pencil.layout.comm, gram)
            gram[:rows, :columns] = known
            self._known[a, b] = gram
        return self._known[a, b]

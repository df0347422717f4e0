"""A sparse matrix plus terms B Lˢ, which is dense and known only by its products.

GMRES solves with it. Its preconditioner is the inverse of the nearest function of L, fitted on the
poles that the power has factorised anyway. All calls are collective.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.matrix import ImplicitMatrix, Matrix, SplitMatrix, random_rows
from dolfrac.algebra.spectral_power import SpectralPower
from dolfrac.checks import Array
from dolfrac.parallel import reduce


class PowerTerm(NamedTuple):
    """The matrix factor · left · G · right, where G K is the power."""

    factor: float
    left: Matrix
    power: SpectralPower
    right: Matrix
    multiple: float | None
    """The number c, if the term is c · factor · M Lˢ."""

    def __matmul__(self, x: Array) -> Array:
        return self.factor * (self.left @ self.power(self.right @ x))

    def transposed_product(self, y: Array) -> Array:
        """The transpose times y."""
        inner = self.power(self.left.transposed_product(y))
        return self.factor * self.right.transposed_product(inner)

    @property
    def diagonal(self) -> Array:
        """About the diagonal: that for a diagonal M and K."""
        pencil = self.power.pencil
        stiffness, mass = pencil.stiffness.diagonal, pencil.mass.diagonal
        weight = self.left if self.right is pencil.stiffness else self.right
        return self.factor * weight.diagonal * (stiffness / mass) ** self.power.exponent


class PowerMatrix(ImplicitMatrix):
    """The sum of a `sparse` matrix and some `terms`."""

    def __init__(self, sparse: Matrix, terms: Sequence[PowerTerm]) -> None:
        self.sparse = sparse
        self.terms = terms

        def product(x: Array) -> Array:
            return sum((term @ x for term in terms), sparse @ x)

        super().__init__(sparse.comm, sparse.mat.getSizes(), product)

    def transposed_product(self, x: Array) -> Array:
        """Aᵀx."""
        products = (term.transposed_product(x) for term in self.terms)
        return sum(products, self.sparse.transposed_product(x))

    @property
    def diagonal(self) -> Array:
        """About the owned diagonal entries."""
        return sum((term.diagonal for term in self.terms), self.sparse.diagonal)

    @cached_property
    def row_sizes(self) -> Array:
        """About the largest magnitude in each owned row."""
        return sum((np.abs(term.diagonal) for term in self.terms), self.sparse.row_sizes)

    @cached_property
    def asymmetry(self) -> float:
        """That of the sparse part, if the terms are symmetric by their form, and else 1."""
        is_plain = all(term.multiple is not None for term in self.terms)
        return self.sparse.asymmetry if is_plain else 1.0

    @property
    def has_nonnegative_terms(self) -> bool:
        """Whether every term is symmetric and non-negative by its form. Not collective."""
        return all(t.multiple is not None and t.factor * t.multiple >= 0 for t in self.terms)

    def plus(self, terms: Sequence[tuple[float, Matrix]]) -> Matrix:
        """A + Σ c B, whose sparse parts have entries only where that of A has."""
        sparse = self.sparse.plus([(c, getattr(B, "sparse", B)) for c, B in terms])
        parts = [(c, B) for c, B in [(1.0, self), *terms] if c and isinstance(B, PowerMatrix)]
        powers = [term for c, B in parts for term in B._scaled_terms(c)]
        return PowerMatrix(sparse, powers) if powers else sparse

    def plus_diagonal(self, entries: Array) -> Matrix:
        """A + diag(entries)."""
        return PowerMatrix(self.sparse.plus_diagonal(entries), self.terms)

    def scaled(self, rows: Array | float, columns: Array | float = 1.0) -> Matrix:
        """A multiple of the matrix. With a single field, the factors are numbers."""
        factor = float(rows) * float(columns)
        return PowerMatrix(self.sparse.scaled(factor), self._scaled_terms(factor))

    def _scaled_terms(self, factor: float) -> list[PowerTerm]:
        return [term._replace(factor=factor * term.factor) for term in self.terms if factor]

    def transposed(self) -> Matrix:
        """Aᵀ as a matrix of its own."""
        terms = [term._replace(left=term.right.T, right=term.left.T) for term in self.terms]
        return PowerMatrix(self.sparse.transposed(), terms)

    def take_counts(self) -> tuple[int, int]:
        """The solves and the factorisations of the powers since the last call. Not collective."""
        solves, factorisations = np.sum([term.power.take_counts() for term in self.terms], axis=0)
        return int(solves), int(factorisations)

    def approximate_inverse(self, others: Sequence[Matrix] = ()) -> Callable[[Array], Array]:
        """About the inverse of |A| + Σ |B| over the `others`, from its function of the first L."""
        power = self.terms[0].power
        pencil = power.pencil
        symbols = [_symbol(matrix, power) for matrix in (self, *others)]

        def symbol(x: Array) -> Array:
            return np.sum([part(x) for part in symbols], axis=0)

        def inverse(x: Array) -> Array:
            return 1 / symbol(x)

        [weights] = self.comm.bcast(power.rule.fitted(inverse, inverse, 1))
        # A null mode that nothing else moves makes the matrix singular, whatever it gets here.
        at_zero, at_lowest = symbol(np.array([0.0, power.rule.lowest]))
        mass = pencil.mass.diagonal
        modelled = mass * symbol(pencil.stiffness.diagonal / mass)
        true = np.sum([np.abs(matrix.diagonal) for matrix in (self, *others)], axis=0)
        row_factors = np.divide(modelled, true, out=np.ones(self.rows), where=modelled * true > 0)

        def apply(load: Array) -> Array:
            load = row_factors * load
            of_null = reduce(self.comm, power.null @ load) @ power.null / (at_zero or at_lowest)
            return power.combined(weights, load) + of_null

        return apply


def _symbol(matrix: Matrix, power: SpectralPower) -> Callable[[Array], Array]:
    """A positive a + bλ + Σ cλˢ that about gives the size of a matrix on each eigenvector of L.

    Its sparse part is matched on the slowest eigenvector, and on a random vector.
    """
    pencil, comm = power.pencil, matrix.comm
    sparse: Matrix = getattr(matrix, "sparse", matrix)
    probes = power.slowest[1], random_rows(comm.rank, matrix.rows)[0]
    energies = [[x @ (A @ x) for x in probes] for A in (pencil.mass, pencil.stiffness, sparse)]
    of_mass, of_stiffness, of_sparse = reduce(comm, energies)
    (low, high), (slow, fast) = of_stiffness / of_mass, np.abs(of_sparse / of_mass)
    b = max(fast - slow, 0) / (high - low) if high > 2 * low else 0.0
    a = max(slow - b * low, 0)
    ratios = np.abs(pencil.stiffness.diagonal) / pencil.mass.diagonal
    powers = []
    for term in getattr(matrix, "terms", ()):
        s = term.power.exponent
        sums = [np.abs(term.diagonal).sum(), pencil.mass.diagonal @ ratios**s]
        size, unit = reduce(comm, sums)
        powers.append((size / (unit or 1.0), s))
    return lambda x: sum((c * x**s for c, s in powers), a + b * x)


def with_powers(matrix: SplitMatrix, terms: Sequence[tuple[PowerTerm, PowerTerm]]) -> SplitMatrix:
    """A split matrix plus terms, each given by its free and its Dirichlet columns."""
    free, fixed = zip(*terms, strict=True)
    return SplitMatrix(PowerMatrix(matrix.free, free), PowerMatrix(matrix.fixed, fixed))

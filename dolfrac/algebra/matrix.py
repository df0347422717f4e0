"""PETSc matrices that act on the owned entries of NumPy arrays."""

import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfrac.algebra.callbacks import ArrayFunction
from dolfrac.checks import Array
from dolfrac.parallel import anywhere, largest, reduce

CSR = tuple[Array, Array, Array]
"""Row pointers, columns and values."""

# Assembly rounds the two halves of a symmetric form differently, by up to this fraction of a row.
_SYMMETRY_TOLERANCE = 1e-13

# From this many rows on, saving a third of a matrix is worth a slower copy.
_LARGE = 50_000

_serial_numbers = itertools.count()


@lru_cache(maxsize=1)
def random_rows(seed: int, size: int) -> Array:
    """Two rows of random numbers in (-1, 1), the same at each call. They must not be changed."""
    return np.random.default_rng(seed).uniform(-1, 1, (2, size))


def _split_columns(csr: CSR, chosen: Array) -> tuple[CSR, CSR]:
    """The matrix without a few chosen entries, and those entries alone."""
    pointers, columns, values = csr
    taken = np.flatnonzero(chosen)
    rest = ~chosen
    before = np.searchsorted(taken, pointers).astype(PETSc.IntType)
    return (
        ((pointers - before).astype(PETSc.IntType), columns[rest], values[rest]),
        (before, columns[taken], values[taken]),
    )


class Matrix:
    """A distributed matrix that never changes. All operations are collective."""

    def __init__(self, comm: MPI.Intracomm, mat: Any) -> None:
        self.comm = comm
        self.mat = mat
        self.rows = mat.getLocalSize()[0]
        self.key: Hashable = next(_serial_numbers)
        """A value that is equal only for equal matrices."""
        self.sources = [weakref.ref(self)]
        """The assembled matrices that this one was made from."""
        self._indices: list[tuple[Array, Array]] = []
        """The pointers and columns of a large matrix, as `from_parts` takes them."""

    def _copy(self) -> "Matrix":
        """A copy that may still be changed. A large one shares its indices, unlike PETSc's."""
        if not self._indices:
            return Matrix(self.comm, self.mat.copy())
        parts = [(*indices, np.empty(len(indices[1]))) for indices in self._indices]
        result = Matrix.from_parts(self.comm, parts, self.rows, self.mat.getBlockSize())
        self.mat.copy(result.mat, PETSc.Mat.Structure.SAME)
        return result

    def _derived(self, result: "Matrix", operation: Hashable, *others: "Matrix") -> "Matrix":
        parts = (self, *others)
        result.key = operation, *(part.key for part in parts)
        result.sources = [source for part in parts for source in part.sources]
        return result

    @classmethod
    def from_csr(cls, comm: MPI.Intracomm, csr: CSR, columns: int, block: int = 1) -> "Matrix":
        """Build from owned rows with global column numbers.

        This rank owns `columns` columns, and those must be in ascending order within each row.
        """
        if comm.size == 1:
            return cls.from_parts(comm, (csr,), columns, block)
        rows = len(csr[0]) - 1
        start = comm.exscan(columns) or 0
        (pointers, own, values), other = _split_columns(
            csr, (csr[1] < start) | (csr[1] >= start + columns)
        )
        ghosts = sparse.csr_array(other[::-1], shape=(rows, int(other[1].max(initial=0)) + 1))
        ghosts.sort_indices()
        parts = (
            (pointers, own - start, values),
            (other[0], ghosts.indices.astype(PETSc.IntType), ghosts.data),
        )
        return cls.from_parts(comm, parts, columns, block)

    @classmethod
    def from_parts(
        cls, comm: MPI.Intracomm, parts: Sequence[CSR], columns: int, block: int = 1
    ) -> "Matrix":
        """Build from the entries in this rank's columns, numbered from 0, and those in others."""
        size = ((len(parts[0][0]) - 1, None), (columns, None))
        # PETSc adopts the arrays, which is several times faster than copying them row by row. It
        # renumbers the other ranks' columns in place.
        adopted = (
            (parts[0], (parts[1][0], parts[1][1].copy(), parts[1][2]))
            if comm.size > 1
            else parts[0]
        )
        mat = PETSc.Mat().createAIJWithArrays(size, adopted, comm=comm)
        mat.setBlockSize(block)
        result = cls(comm, mat)
        if mat.getSize()[0] == mat.getSize()[1] > _LARGE:
            result._indices = [part[:2] for part in parts]
        return result

    @cached_property
    def _vectors(self) -> tuple[Any, Any]:
        # Their own arrays are never touched, so they take no memory.
        left, right = (
            PETSc.Vec().createWithArray(np.empty(size[0]), size, block, self.comm)
            for size, block in zip(self.mat.getSizes(), self.mat.getBlockSizes(), strict=True)
        )
        return right, left

    @property
    def diagonal(self) -> Array:
        """The owned diagonal entries."""
        diagonal = np.empty(self.rows)
        return self.apply(lambda _, y: self.mat.getDiagonal(y), diagonal, diagonal)

    @cached_property
    def least_diagonal(self) -> float:
        """The least magnitude on the diagonal that is not zero, or 1."""
        sizes = np.abs(self.diagonal)
        least = float(reduce(self.comm, sizes[sizes > 0].min(initial=np.inf), MPI.MIN))
        return least if least < np.inf else 1.0

    @cached_property
    def row_sizes(self) -> Array:
        """The largest magnitude in each owned row."""
        pointers, _, values = self.mat.getValuesCSR()
        has_entries = np.diff(pointers) > 0
        sizes = np.zeros(self.rows)
        magnitudes = np.abs(values, out=values)
        sizes[has_entries] = np.maximum.reduceat(magnitudes, pointers[:-1][has_entries])
        return sizes

    @cached_property
    def used_columns(self) -> Array:
        """True for the owned columns of a square matrix that are not zero."""
        return (
            self.transposed_product(np.random.default_rng(self.comm.rank).uniform(1, 2, self.rows))
            != 0
        )

    def dense(self) -> Array:
        """The owned rows as an array."""
        return self._owned_rows().toarray()

    def _owned_rows(self) -> Any:
        shape = self.rows, self.mat.getSize()[1]
        return sparse.csr_array(self.mat.getValuesCSR()[::-1], shape=shape)

    def apply(self, operation: Any, x: Array, y: Array) -> Array:
        """Run `operation(x, y)` with the arrays dressed as PETSc vectors, and return `y`."""
        right, left = self._vectors
        try:
            right.placeArray(x)
            left.placeArray(y)
            operation(right, left)
            right.resetArray()
            left.resetArray()
        except BaseException:
            # After an interrupt, either may still hold its array.
            del self._vectors
            raise
        return y

    def __matmul__(self, x: Array) -> Array:
        return self.apply(self.mat.mult, x, np.empty(self.rows))

    def products(self, vectors: Array) -> Array:
        """The product with each row of `vectors`, as rows."""
        if self.comm.size > 1:
            return np.reshape([self @ x for x in vectors], (len(vectors), self.rows))
        return (self._owned_rows() @ vectors.T).T

    def transposed_product(self, x: Array) -> Array:
        """Aᵀx."""
        result = np.empty(self.mat.getLocalSize()[1])
        self.apply(lambda right, left: self.mat.multTranspose(left, right), result, x)
        return result

    def plus(self, terms: Sequence[tuple[float, "Matrix"]]) -> "Matrix":
        """A + Σ c B, for matrices B that have entries only where A has."""
        # Stepping can make a matrix at every step, and petsc4py frees them only when told to.
        PETSc.garbage_cleanup(self.comm)
        kinds = PETSc.Mat.Structure
        total = self._copy()
        for factor, other in terms:
            same = self._entries == other._entries
            total.mat.axpy(factor, other.mat, kinds.SAME if same else kinds.SUBSET)
        factors = tuple(c for c, _ in terms)
        parts = [self, *(other for _, other in terms)]
        result = self._derived(total, ("plus", factors), *parts[1:])
        if all(part.symmetric for part in parts):
            result.asymmetry = max(part.asymmetry for part in parts)
        return result

    def plus_diagonal(self, entries: Array) -> "Matrix":
        """A + diag(entries)."""
        mat = self.mat.copy()
        self.apply(lambda x, _: mat.setDiagonal(x, PETSc.InsertMode.ADD), entries, entries.copy())
        return Matrix(self.comm, mat)

    def shifted(self, shift: float, mass: "Matrix") -> "Matrix":
        """A + shift · mass, for a symmetric `mass`."""
        result = self.plus([(shift, mass)])
        result.asymmetry = self.asymmetry
        return result

    def scaled(self, rows: Array | float, columns: Array | float = 1.0) -> "Matrix":
        """A copy, with each row and each column times its factor."""
        copy = self._copy()
        left, right = (np.full(self.rows, factors) for factors in (rows, columns))
        self.apply(lambda x, y: copy.mat.diagonalScale(y, x), right, left)
        return self._derived(copy, ("scaled", hashlib.sha1(np.append(left, right).data).digest()))

    def transposed(self) -> "Matrix":
        """Aᵀ as a matrix of its own."""
        return self._derived(Matrix(self.comm, self.mat.transpose(PETSc.Mat())), "transposed")

    @property
    def T(self) -> "Matrix":
        """Aᵀ, which is A itself if that is symmetric, and otherwise made only once."""
        return self if self.symmetric else self._transpose

    @cached_property
    def _transpose(self) -> "Matrix":
        return self.transposed()

    def symmetric_part(self, lift: Array) -> "Matrix":
        """(A + Aᵀ)/2 + diag(lift), for a matrix whose pattern is symmetric."""
        mat = self.mat.copy()
        if not self.symmetric:
            mat.axpy(1.0, self.transposed().mat, PETSc.Mat.Structure.SUBSET)
            mat.scale(0.5)
        self.apply(lambda x, _: mat.setDiagonal(x, PETSc.InsertMode.ADD), lift, np.empty(self.rows))
        result = Matrix(self.comm, mat)
        result.asymmetry = 0.0
        return result

    @cached_property
    def _entries(self) -> float:
        return self.mat.getInfo()["nz_used"]

    @cached_property
    def asymmetry(self) -> float:
        """The size of A - Aᵀ beside that of A, judged row by row on a random vector."""
        x = random_rows(self.comm.rank, self.rows)[0]
        product = self @ x
        difference = np.abs(product - self.transposed_product(x))
        scale = np.maximum(np.abs(self.diagonal) + np.abs(product), difference)
        return largest(self.comm, difference / (scale + np.finfo(float).tiny))

    @property
    def symmetric(self) -> bool:
        """Whether A = Aᵀ to rounding."""
        return self.asymmetry < _SYMMETRY_TOLERANCE

    @cached_property
    def may_be_definite(self) -> bool:
        """Whether A is symmetric with a positive diagonal, so that Cholesky is worth a try."""
        return self.symmetric and not anywhere(self.comm, (self.diagonal <= 0).any())


class ImplicitMatrix(Matrix):
    """A matrix that is known by its `product` with a vector. `sizes` are as PETSc gives them."""

    sparse: Matrix
    """A part of the matrix, whose products can be had to more digits."""

    def __init__(self, comm: MPI.Intracomm, sizes: Any, product: Callable[[Array], Array]) -> None:
        self._product = product
        mat = PETSc.Mat().createPython(sizes, ArrayFunction(product), comm=comm)
        mat.setUp()
        super().__init__(comm, mat)

    def __matmul__(self, x: Array) -> Array:
        return self._product(x)

    def products(self, vectors: Array) -> Array:
        """The product with each row of `vectors`, as rows."""
        rows = [self @ np.ascontiguousarray(x) for x in vectors]
        return np.reshape(rows, (len(vectors), self.rows))

    def approximate_inverse(self, others: Sequence[Matrix] = ()) -> Callable[[Array], Array]:
        """A preconditioner for this matrix, with the moduli of `others` added."""
        raise NotImplementedError

    def take_counts(self) -> tuple[int, int]:
        """The solves and factorisations that products have taken since the last call."""
        raise NotImplementedError


class SplitMatrix(NamedTuple):
    """The free rows of a matrix, split into its free and its Dirichlet columns."""

    free: Matrix
    fixed: Matrix

    @property
    def size(self) -> int:
        """The length of a state."""
        return self.free.rows + self.fixed.mat.getLocalSize()[1]

    def __matmul__(self, state: Array) -> Array:
        return self.free @ state[: self.free.rows] + self.fixed @ state[self.free.rows :]

    def products(self, states: Array) -> Array:
        """The product with each row of `states`, as rows."""
        free, fixed = np.hsplit(states, [self.free.rows])
        return self.free.products(free) + self.fixed.products(fixed)

    def residual(self, state: Array) -> Array:
        """The product, under the name that a nonlinear operator has for it."""
        return self @ state

    def jacobian(self, state: Array) -> Matrix:
        """The free columns, under the name that a nonlinear operator has for its Jacobian."""
        return self.free


# Products of two numbers with this many bits, and sums of 2⁹ of them, are exact.
_BITS = 22


class AccurateProduct:
    """A x with about 13 more digits where its terms cancel. Collective."""

    def __init__(self, matrix: Matrix) -> None:
        self._comm = matrix.comm
        self._rest: Callable[[Array], Array] | None = None
        if isinstance(matrix, ImplicitMatrix):
            self._rest = matrix.plus([(-1.0, matrix.sparse)]).__matmul__
            matrix = matrix.sparse
        pointers, columns, values = matrix.mat.getValuesCSR()
        self._slices = [
            Matrix.from_csr(matrix.comm, (pointers, columns, part), matrix.rows)
            for part in bit_slices(values, np.repeat(matrix.row_sizes, np.diff(pointers)))
        ]

    def __call__(self, x: Array) -> Array:
        """A x, in which the products of the leading bits have no rounding."""
        product = accurate_product(self._slices, x, largest(self._comm, x))
        return product if self._rest is None else product + self._rest(x)


def accurate_product(slices: list[Any], x: Array, top: Any) -> Array:
    """A x, from the `bit_slices` of the rows of A, and the largest magnitude in x."""
    high, middle, low = slices
    first, second, rest = bit_slices(x, top)
    exact = high @ first + high @ second + middle @ first
    return exact + (high @ rest + middle @ (second + rest) + low @ x)


def bit_slices(values: Array, top: Any) -> list[Array]:
    """The first `_BITS` bits below `top`, the next as many, and the rest."""
    slices = []
    for depth in (_BITS, 2 * _BITS):
        exponent = np.frexp(top)[1] - depth
        slices.append(np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent))
        values = values - slices[-1]
    return [*slices, values]

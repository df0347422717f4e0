"""PETSc matrices that act on the owned entries of NumPy arrays."""

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfrac.checks import Array
from dolfrac.parallel import largest


class Matrix:
    """A distributed matrix that never changes. All operations are collective."""

    def __init__(self, comm: MPI.Intracomm, mat: Any) -> None:
        self.comm, self.mat = comm, mat
        self.rows = mat.getLocalSize()[0]

    @classmethod
    def from_csr(
        cls, comm: MPI.Intracomm, csr: tuple[Array, Array, Array], columns: int, block: int = 1
    ) -> "Matrix":
        """Build from owned rows with global column numbers; this rank owns `columns` columns."""
        size = ((len(csr[0]) - 1, None), (columns, None))
        return cls(comm, PETSc.Mat().createAIJ(size, bsize=block, csr=csr, comm=comm))

    @cached_property
    def _vectors(self) -> tuple[Any, Any]:
        return self.mat.createVecs()

    @cached_property
    def diagonal(self) -> Array:
        """The owned diagonal entries."""
        return self.mat.getDiagonal().array_r.copy()

    def apply(self, operation: Any, x: Array, y: Array) -> Array:
        """Run `operation(x, y)` with the arrays dressed as PETSc vectors, and return `y`."""
        right, left = self._vectors
        right.placeArray(x)
        left.placeArray(y)
        try:
            operation(right, left)
        finally:
            right.resetArray()
            left.resetArray()
        return y

    def __matmul__(self, x: Array) -> Array:
        return self.apply(self.mat.mult, x, np.empty(self.rows))

    def transposed_product(self, x: Array) -> Array:
        """Aᵀx for a square matrix."""
        return self.apply(self.mat.multTranspose, x, np.empty(self.rows))

    def shifted(self, shift: float, mass: "Matrix") -> "Matrix":
        """A + shift · mass."""
        # Stepping can make a matrix at every step, and petsc4py frees them only when told to.
        PETSc.garbage_cleanup(self.comm)
        total = self.mat.copy()
        total.axpy(shift, mass.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return Matrix(self.comm, total)

    @cached_property
    def symmetric(self) -> bool:
        """Whether A = Aᵀ to rounding, judged row by row on a random vector."""
        x = np.random.default_rng(self.comm.rank).uniform(-1, 1, self.rows)
        product = self @ x
        scale = np.abs(self.diagonal) + np.abs(product) + np.finfo(float).tiny
        return largest(self.comm, (product - self.transposed_product(x)) / scale) < 1e-13

    def split(self, bits: int) -> tuple["Matrix", "Matrix"]:
        """A = high + low exactly, where each row of `high` has `bits` bits on a common scale."""
        pointers, columns, values = self.mat.getValuesCSR()
        top = np.maximum.reduceat(np.abs(values), pointers[:-1]) if self.rows else values
        high = leading_bits(values, np.repeat(top, np.diff(pointers)), bits)
        return (
            Matrix.from_csr(self.comm, (pointers, columns, high), self.rows),
            Matrix.from_csr(self.comm, (pointers, columns, values - high), self.rows),
        )


def leading_bits(values: Array, top: Any, bits: int) -> Array:
    """Round to whole multiples of a power of two that lies `bits` bits below `top`."""
    exponent = np.frexp(top)[1] - bits
    return np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent)


class Blocks(NamedTuple):
    """The free rows of a matrix, split into its free and its Dirichlet columns."""

    free: Matrix
    fixed: Matrix

    def __matmul__(self, state: Array) -> Array:
        return self.free @ state[: self.free.rows] + self.fixed @ state[self.free.rows :]

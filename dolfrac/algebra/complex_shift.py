"""Solving (A + iB) x = b with real PETSc, as the system [[A, -B], [B, A]] of twice the size."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.matrix import ImplicitMatrix, Matrix
from dolfrac.algebra.system import DofLayout
from dolfrac.checks import Array


def doubled_layout(layout: DofLayout) -> DofLayout:
    """The layout of a vector that holds, on each rank, the real and then the imaginary parts."""
    fields = np.tile(layout.fields, 2)
    gauge = layout.gauge and layout.gauge._replace(
        fields=2 * layout.gauge.fields,
        constants=np.kron(np.eye(2), layout.gauge.constants),
        weights=np.kron(np.eye(2), layout.gauge.weights),
    )
    return DofLayout(
        comm=layout.comm,
        size=2 * layout.size,
        dim=layout.dim,
        rigid_modes=lambda: np.empty((0, fields.shape[1])),
        fields=fields,
        nodal=False,
        components=1,
        gauge=gauge,
    )


def real_equivalent(real: Matrix, imaginary: Matrix) -> Matrix:
    """[[A, -B], [B, A]] in the `doubled_layout`. Collective."""
    if isinstance(real, ImplicitMatrix):
        return _ImplicitEquivalent(real, imaginary)
    blocks = [[real, imaginary.scaled(-1.0)], [imaginary, real]]
    nest = PETSc.Mat().createNest([[A.mat for A in row] for row in blocks], comm=real.comm)
    return Matrix(real.comm, nest.convert("aij"))


class _ImplicitEquivalent(ImplicitMatrix):
    """[[A, -B], [B, A]] for an implicit A. Each half is preconditioned as |A| + |B| would be."""

    def __init__(self, real: ImplicitMatrix, imaginary: Matrix) -> None:
        self._real, self._imaginary = real, imaginary

        def product(both: Array) -> Array:
            x, y = np.split(both, 2)
            return np.append(real @ x - imaginary @ y, imaginary @ x + real @ y)

        super().__init__(real.comm, 2 * [(2 * real.rows, None)], product)
        self.asymmetry = 1.0

    @property
    def diagonal(self) -> Array:
        return np.tile(self._real.diagonal, 2)

    @cached_property
    def row_sizes(self) -> Array:
        return np.tile(np.maximum(self._real.row_sizes, self._imaginary.row_sizes), 2)

    def approximate_inverse(self, others: Sequence[Matrix] = ()) -> Callable[[Array], Array]:
        inverse = self._real.approximate_inverse([self._imaginary])
        return lambda load: np.concatenate([inverse(half) for half in np.split(load, 2)])

    def take_counts(self) -> tuple[int, int]:
        return self._real.take_counts()

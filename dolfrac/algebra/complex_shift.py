"""Solving (A + iB) x = b with real PETSc, as the system [[A, -B], [B, A]] of twice the size."""

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.system import DofLayout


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
    blocks = [[real, imaginary.scaled(-1.0)], [imaginary, real]]
    nest = PETSc.Mat().createNest([[A.mat for A in row] for row in blocks], comm=real.comm)
    return Matrix(real.comm, nest.convert("aij"))

"""The squared norms ‖m‖² = mᵀR m in the penalty of a fit.

With the mass matrix M and the stiffness matrix K, R is M for L2 and M + d² K for H1, where d is the
diameter of the domain. A `PiecewiseLinear` has such matrices along its knots, marked by s. If its
values are Functions, R is Mₛ ⊗ M for L2, and Mₛ ⊗ (M + d² K) + dₛ² Kₛ ⊗ M for H1.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.system import DofLayout
from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.pattern import Pattern
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.sensitivity.controls import ControlGroup

# Solves with a norm's matrix only scale and test, so they may be this rough.
_SOLVE_RTOL = 1e-6
# A fit takes about this many of them.
_EXPECTED_SOLVES = 30


class Norm:
    """The squared norm of a Function or a `PiecewiseLinear` in the penalty. Collective.

    `kind` is "L2", "H1", or None for H1 wherever that exists.
    """

    def __init__(self, comm: MPI.Intracomm, control: ControlGroup, kind: str | None) -> None:
        if control.members[0].is_function:
            self.matrix, self.layout = _of_functions(comm, control, kind)
        else:
            self.matrix, self.layout = _of_numbers(comm, control, kind)
        self._solver = LinearSolver(self.layout, {}, _SOLVE_RTOL, _EXPECTED_SOLVES, own=True)

    def represent(self, gradient: Array) -> Array:
        """The Riesz representer of a vector of partial derivatives, in this norm."""
        return self._solver.solve(self.matrix, np.ascontiguousarray(gradient))


def _along_knots(knots: Array) -> tuple[Any, Any]:
    """The matrices Mₛ and dₛ² Kₛ of the hats between the first and the last knot."""

    def assembled(diagonal: Array, beside: Array) -> Any:
        summed = np.append(diagonal, 0) + np.append(0, diagonal)
        return sparse.csr_array(sparse.diags([beside, summed, beside], [-1, 0, 1]))

    h = np.diff(knots)
    return assembled(h / 3, h / 6), np.ptp(knots) ** 2 * assembled(1 / h, -1 / h)


def _of_numbers(
    comm: MPI.Intracomm, control: ControlGroup, kind: str | None
) -> tuple[Matrix, DofLayout]:
    """The matrix R and its layout for numbers at knots, which all belong to rank 0."""
    assert control.knots is not None
    mass, stiffness = _along_knots(control.knots)
    owned = control.members[0].size
    layout = DofLayout(
        comm=comm,
        size=len(control.knots),
        dim=1,
        rigid_modes=lambda: np.ones((1, owned)),
        fields=np.ones((1, owned), dtype=bool),
        nodal=True,
        components=1,
    )
    return _from_rows(comm, (mass if kind == "L2" else mass + stiffness)[:owned]), layout


def _of_functions(
    comm: MPI.Intracomm, control: ControlGroup, kind: str | None
) -> tuple[Matrix, DofLayout]:
    """The matrix R and its layout for one Function, or for Functions at knots."""
    first = control.members[0]
    Q = first.given.function_space
    continuous = all(field.space.ufl_element() in ufl.H1 for field in fields_of(Q))
    if kind == "H1" and not continuous:
        raise ValueError(
            f"regularisation='H1' needs a continuous Function, and {control.name} is not; use 'L2'"
        )
    has_slopes = continuous and kind != "L2"
    unknowns = Unknowns(Q, np.zeros(len(first.array), dtype=bool))

    def assembled(form: ufl.Form) -> Matrix:
        compiled = compile_form(form)
        return Pattern(unknowns, compiled).assemble(form, compiled, control.name).free

    m, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    form = mass_form = ufl.inner(m, v) * ufl.dx
    if has_slopes:
        lower, upper = bounding_box(Q.mesh)
        square = fem.Constant(Q.mesh, np.sum((upper - lower) ** 2))
        form = mass_form + square * ufl.inner(ufl.grad(m), ufl.grad(v)) * ufl.dx
    in_space, layout = assembled(form), unknowns.layout
    if control.knots is None:
        return in_space, layout

    mass, stiffness = _along_knots(control.knots)
    rows = _kronecker(mass, in_space)
    if has_slopes:
        rows += _kronecker(stiffness, assembled(mass_form))
    count = len(control.knots)
    return _from_rows(comm, rows, unknowns.matrix_block), layout._replace(
        size=count * layout.size,
        # The knots couple the unknowns as one more dimension would, and solvers know up to three.
        dim=min(layout.dim + 1, 3),
        rigid_modes=lambda: np.tile(layout.rigid_modes(), count),
        fields=np.tile(layout.fields, count),
        degree=1,
        prolongation=None,
    )


def _kronecker(along: Any, in_space: Matrix) -> Any:
    """This rank's rows of along ⊗ in_space. Each rank numbers its entries knot by knot."""
    count = along.shape[0]
    starts = np.asarray(in_space.mat.getOwnershipRanges(), dtype=np.int64)
    size = int(starts[-1])
    own = sparse.csr_array(in_space.mat.getValuesCSR()[::-1], shape=(in_space.rows, size))
    product = sparse.coo_array(sparse.kron(along, own, format="coo"))
    knot, column = np.divmod(product.col.astype(np.int64), size)
    owner = np.searchsorted(starts, column, side="right") - 1
    columns = count * starts[owner] + knot * np.diff(starts)[owner] + column - starts[owner]
    return sparse.csr_array((product.data, (product.row, columns)), shape=product.shape)


def _from_rows(comm: MPI.Intracomm, rows: Any, block: int = 1) -> Matrix:
    """The square matrix of which this rank owns these SciPy rows, with global column numbers."""
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return Matrix.from_csr(comm, csr, rows.shape[0], block)

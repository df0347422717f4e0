"""Block preconditioners for several fields, from PETSc's field splits and multigrid.

With a displacement or a velocity first, the matrix is [[A, B₁], [B₂, C]]. It is preconditioned by
its upper block triangle, with one multigrid cycle for A. The Schur complement C - B₂A⁻¹B₁ is
approximated as by Cahouet and Chabard (1988):

    S⁻¹ ≈ (C + M)⁻¹ + (C - B₂ W⁻¹B₁)⁻¹.

W and K are the parts of the diagonal of A that come from its mass and from its stiffness, and M is
the mass matrix of the pressure, scaled to the diagonal of -B₂ K⁻¹B₁. So M stands for a mass over
the viscosity, and the second term for a Laplacian over the density. All this is read off the one
matrix, so it follows any coefficients, steps and signs.

Other blocks are preconditioned in turn, by Gauss-Seidel. All calls are collective.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.options import OWN_PREFIX, SMOOTHER, Options, options_set
from dolfrac.algebra.system import CoarseSpace, DofLayout, FieldBlock
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import anywhere, largest, reduce

_GAMG: Options = {"pc_type": "gamg", "mg_levels_pc_type": "sor", "pc_gamg_coarse_eq_limit": 500}
# The row sums of a mass matrix are about this many times its diagonal.
_ROW_SUMS = 2.5
# With n unknowns along a line, a mass below this over n² times the stiffness moves no mode.
_NEGLIGIBLE = 0.1
# Row sums tell the mass only roughly, so at most this much of a diagonal counts as mass.
_MOST_MASS = 0.9
# A⁻¹ exceeds the inverse of its diagonal by about this factor, on the loads that a pressure makes.
_BEYOND_DIAGONAL = 2.0
# A rigid mode that keeps less than this fraction of its norm repeats the ones before it.
_INDEPENDENT = 1e-8


def set_up_blocks(layout: DofLayout, pc: Any) -> None:
    """Give a PETSc preconditioner, which has its matrix, a multigrid cycle for each block."""
    leading, *others = sorted(layout.blocks, key=lambda block: not block.is_displacement)
    if not leading.is_displacement or not others:
        _in_turn(layout, [leading, *others], pc)
        return
    pc.setType("fieldsplit")
    pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
    pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.UPPER)
    is_leading = layout.fields[leading.fields].any(axis=0)
    first, second = _split(pc, [is_leading, ~is_leading])
    assert leading.coarse is not None
    coarse = leading.coarse()
    _multigrid(coarse, first)
    assert layout.mass is not None
    rows = _rows(layout.mass.mat, ~is_leading)
    mass = layout.mass.mat.createSubMatrix(rows, rows)
    terms = _schur_terms(layout, coarse, second.getOperators()[0], mass)
    second.setType("composite")
    second.setCompositeType(PETSc.PC.CompositeType.ADDITIVE)
    for number, matrix in enumerate(terms):
        second.addCompositePCType("none")
        term = second.getCompositePC(number)
        term.setOperators(matrix, matrix)
        _in_turn(layout, others, term)


def _rows(mat: Any, mask: Array) -> Any:
    """PETSc's set of the owned rows at which a mask is true."""
    rows = (mat.getOwnershipRange()[0] + np.flatnonzero(mask)).astype(PETSc.IntType)
    return PETSc.IS().createGeneral(rows, comm=mat.comm)


def _split(pc: Any, parts: list[Array]) -> list[Any]:
    """Set up a field split by masks of its rows, and return the preconditioner of each part."""
    mat = pc.getOperators()[1]
    for number, mask in enumerate(parts):
        pc.setFieldSplitIS((str(number), _rows(mat, mask)))
    pc.setUp()
    solvers = pc.getFieldSplitSubKSP()
    for ksp in solvers:
        ksp.setType("preonly")
    return [ksp.getPC() for ksp in solvers]


def _in_turn(layout: DofLayout, blocks: list[FieldBlock], pc: Any) -> None:
    """Gauss-Seidel on the matrix of some blocks, with multigrid for each."""
    if len(blocks) == 1:
        coarse = blocks[0].coarse
        _multigrid(coarse() if coarse else None, pc)
        return
    masks = np.array([layout.fields[block.fields].any(axis=0) for block in blocks])
    pc.setType("fieldsplit")
    pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
    for block, part in zip(blocks, _split(pc, list(masks[:, masks.any(axis=0)])), strict=True):
        _in_turn(layout, [block], part)


def _multigrid(coarse: CoarseSpace | None, pc: Any) -> None:
    """One cycle: a smoother and then the `coarse` space if there is one, and GAMG from there on."""
    mat = pc.getOperators()[1]
    if anywhere(mat.comm.tompi4py(), not mat.getDiagonal().array.all()):
        raise ConvergenceError("a field has no term in its own equation, which multigrid needs")
    if coarse is None:
        _with_options(pc, _GAMG)
        return
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, coarse.prolongation.mat)
    below = pc.getMGCoarseSolve()
    below.setType("preonly")
    below.setOperators(_coarse_matrix(coarse, mat))
    _with_options(below.getPC(), _GAMG)
    _with_options(pc, SMOOTHER)


def _with_options(pc: Any, options: Options) -> None:
    """Set up a preconditioner by options that the user's do not reach."""
    pc.setOptionsPrefix(OWN_PREFIX)
    with options_set(OWN_PREFIX, options):
        pc.setFromOptions()
        pc.setUp()


def _coarse_matrix(coarse: CoarseSpace, mat: Any) -> Any:
    """PᵀA P by nodes, with its rigid modes. Unknowns that stand for nothing get a diagonal."""
    result = mat.ptap(coarse.prolongation.mat)
    diagonal = result.getDiagonal()
    is_idle = diagonal.array == 0
    comm = coarse.prolongation.comm
    if anywhere(comm, is_idle.any()):
        by_node = diagonal.array.reshape(-1, coarse.block)
        diagonal.array[:] = np.repeat(by_node.sum(axis=1), coarse.block) * is_idle
        idle = PETSc.Mat().createAIJ(result.getSizes(), nnz=(1, 0), comm=comm)
        idle.setDiagonal(diagonal)
        result.axpy(1.0, idle, PETSc.Mat.Structure.DIFFERENT)
    result.setBlockSize(coarse.block)
    attach_modes(result, coarse.modes)
    return result


def attach_modes(mat: Any, modes: Array) -> None:
    """Tell multigrid which motions cost no energy. It assumes the constant by itself."""
    if len(modes) > 1:
        mat.setNearNullSpace(null_space(mat, modes))


def null_space(mat: Any, modes: Array) -> Any:
    """PETSc's record of the span of some rows."""
    vectors: list[Any] = []
    for mode in modes:
        vector = mat.createVecRight()
        vector.array[:] = mode
        before = vector.norm()
        for other in vectors * 2:
            vector.axpy(-vector.dot(other), other)
        if vector.normalize() > _INDEPENDENT * before:
            vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=mat.comm)


def _schur_terms(layout: DofLayout, coarse: CoarseSpace, schur: Any, mass: Any) -> list[Any]:
    """The matrices whose inverses add up to about that of a Schur complement. It uses up `mass`."""
    A, _, B1, B2, C = schur.getSchurComplementSubMatrices()
    leading = Matrix(layout.comm, A)
    negligible = _NEGLIGIBLE / C.getSize()[0] ** (2 / layout.dim)
    of_mass = _mass_fractions(coarse, leading).clip(max=_MOST_MASS)

    def coupling(fractions: Array) -> Any:
        """-B₂ D⁻¹B₁, where D has these fractions of the diagonal of A."""
        scaled, factors = B1.copy(), A.createVecLeft()
        factors.array[:] = -1 / (fractions * leading.diagonal)
        scaled.diagonalScale(factors)
        return B2.matMult(scaled)

    terms = [_with_diagonal(mass, coupling((1 - of_mass) / _BEYOND_DIAGONAL).getDiagonal())]
    if largest(layout.comm, of_mass) > negligible:
        laplacian = coupling(of_mass.clip(min=negligible))
        # Between closed walls the Laplacian alone would be singular.
        laplacian.setDiagonal(negligible * laplacian.getDiagonal(), PETSc.InsertMode.ADD)
        terms.append(laplacian)
    for term in terms:
        term.axpy(1.0, C, PETSc.Mat.Structure.DIFFERENT)
    return terms


def _with_diagonal(mat: Any, diagonal: Any) -> Any:
    """Scale the rows and columns of a PETSc matrix alike, but for signs, to give it a diagonal."""
    left, right = mat.createVecLeft(), mat.createVecRight()
    ratios = diagonal.array / mat.getDiagonal().array
    right.array[:] = np.sqrt(np.abs(ratios))
    left.array[:] = np.copysign(right.array, ratios)
    mat.diagonalScale(left, right)
    return mat


def _mass_fractions(coarse: CoarseSpace, A: Matrix) -> Array:
    """About what fraction of each diagonal entry is mass. A stiffness adds nothing to a row sum.

    Rows beside Dirichlet unknowns are incomplete, so they take the mean of their neighbours.
    """
    P = coarse.prolongation
    sizes = np.abs([A @ np.ones(A.rows) / _ROW_SUMS, A.diagonal]) * coarse.is_inner
    totals = reduce(A.comm, sizes.sum(axis=1)) / A.mat.getSize()[0]
    for _ in range(2):
        sizes = np.array([P @ P.transposed_product(row) for row in sizes])
    mass, diagonal = np.where(sizes[1] > 0, sizes, totals[:, None])
    return np.asarray(mass / np.where(diagonal > 0, diagonal, np.inf))

"""One PETSc solver, set up for one matrix. It makes no choices and checks no results."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.blocks import attach_modes, null_space, set_up_blocks
from dolfrac.algebra.callbacks import ArrayFunction, errors_of_callbacks
from dolfrac.algebra.matrix import ImplicitMatrix, Matrix
from dolfrac.algebra.options import (
    BY_BLOCKS,
    OWN_PREFIX,
    PREFIX,
    Options,
    options_set,
    unused,
    warn_of_unused,
)
from dolfrac.algebra.system import DofLayout
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import largest, reduce, return_freed_memory
from dolfrac.scalar.floats import ROUNDOFF, power_of_two

# PETSc takes a pivot below 2e-14 for zero, whatever the units, in all the factorisations that a
# preconditioner may hold. So a matrix whose least diagonal entry lies outside this range is scaled.
_ORDINARY_UNITS = (1e-4, 1e30)
# A warm start can have a residual far above the right side, which is no sign of divergence.
_DIVERGENCE = 1e300
# A start this many times larger than the solution leaves its own rounding in it.
_MOST_OVERSHOOT = 100.0
# The bytes of a matrix entry and its column.
_ENTRY_BYTES = 12
# Where PETSc does not tell, generous guesses of the entries that are kept for each of the matrix.
_PRECONDITIONER_FILL = 5
_FACTOR_FILL = 60
# The codes with which MUMPS says that its workspace, the system's memory or its limit is too small.
_MUMPS_OUT_OF_MEMORY = (-9, -13, -19)
# Its codes for a workspace that delayed pivots have outgrown, and the option for its margin.
_MUMPS_OUT_OF_WORKSPACE = (-8, -9)
_WORKSPACE = "mat_mumps_icntl_14"
# The margin then grows by this factor, until it is so many percent of MUMPS's estimate.
_WORKSPACE_GROWTH = 4
_MOST_WORKSPACE = 10_000
# These iterations compute each residual anew, so it cannot fall below its own rounding.
_ON_TRUE_RESIDUALS = ("richardson", "chebyshev")
# An iteration that has not lowered its residual for this many steps has reached that level.
_STAGNANT_ITERATIONS = 10


def reason_name(reasons: type, code: int) -> str:
    """The name that PETSc gives to a convergence code."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class Ksp:
    """Factors or a preconditioner, and the iteration around them. All calls are collective.

    `given` names those of the `options` that came from the user, or is None for a solver that the
    user's options are not meant for.
    """

    def __init__(
        self,
        layout: DofLayout,
        matrix: Matrix,
        options: Options,
        rtol: float,
        given: Sequence[str] | None = None,
    ) -> None:
        self.matrix = matrix
        self._options = options
        self._given = given or ()
        self._prefix = OWN_PREFIX if given is None else PREFIX
        self._fresh = True
        has_pivots = options["pc_type"] not in ("jacobi", "none", "python")
        self._scale = _unit_scale(matrix) if has_pivots else 1.0
        scaled = matrix if self._scale == 1 else matrix.scaled(self._scale)
        by_blocks = BY_BLOCKS in options
        if layout.gauge is not None and by_blocks:
            scaled.mat.setNullSpace(null_space(scaled.mat, layout.gauge.constants))
        elif layout.gauge is not None:
            scaled = layout.gauge.pinned(scaled)
        thin_out = _takes_thinning(options, self._given)
        self._mat = scaled.mat
        self._pc_mat = (thinned(scaled) if thin_out else scaled).mat
        if matrix.may_be_definite:
            self._mat.setOption(PETSc.Mat.Option.SPD, True)
            self._pc_mat.setOption(PETSc.Mat.Option.SPD, True)
        if options["pc_type"] == "gamg" and layout.nodal:
            attach_modes(self._mat, layout.rigid_modes())
        if "mat_mumps_icntl_35" in options:
            # Large factors get memory of their own, and cannot use the holes in the heap.
            return_freed_memory()
            if "mat_mumps_cntl_7" not in self._given:
                cutoff = self._scale * options.get("mat_mumps_cntl_7", 0.0)
                self._options = options | {"mat_mumps_cntl_7": cutoff}
        self._set_up(layout, rtol)
        while larger := self._larger_workspace():
            self.destroy()
            self._options = self._options | {_WORKSPACE: larger}
            self._set_up(layout, rtol)
        if by_blocks:
            # Its set-up has dropped many matrices, which several ranks free only when told to.
            PETSc.garbage_cleanup(layout.comm)
            return_freed_memory()
        if "mat_mumps_icntl_23" in options and "mat_mumps_icntl_23" not in self._given:
            self._require_room()
        ksp = self.ksp
        ksp.getPC().setReusePreconditioner(True)
        if ksp.getType() in _ON_TRUE_RESIDUALS:
            ksp.addConvergenceTest(_StagnationTest())
        self.direct = ksp.getType() == "preonly"
        """Whether the preconditioner is applied once, with no iteration."""
        self.preconditioner: str = ksp.getPC().getType()

    def _set_up(self, layout: DofLayout, rtol: float) -> None:
        """Create PETSc's solver, and its factors or preconditioner."""
        matrix, options = self.matrix, self._options
        by_blocks = BY_BLOCKS in options
        self.ksp = ksp = PETSc.KSP().create(layout.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._mat, self._pc_mat)
        ksp.setTolerances(rtol=rtol, atol=0.0, divtol=_DIVERGENCE, max_it=10_000)
        try:
            with options_set(self._prefix, options):
                is_by_degree = options["pc_type"] == "mg" and layout.nodal and not by_blocks
                if is_by_degree and layout.prolongation:
                    _define_levels(layout.prolongation(), ksp.getPC())
                ksp.setFromOptions()
                if isinstance(matrix, ImplicitMatrix):
                    self._inverse = matrix.approximate_inverse()
                    ksp.getPC().setPythonContext(ArrayFunction(self._inverse))
                elif by_blocks:
                    set_up_blocks(layout, ksp.getPC())
                elif ksp.getPC().getType() == "fieldsplit" and len(layout.fields) > 1:
                    _define_splits(layout, self._mat, ksp.getPC())
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
                self._unread = unused(self._given)
        except (PETSc.Error, ConvergenceError) as error:
            self.destroy()
            raise ConvergenceError(
                f"PETSc could not set up the linear solver {options}; check petsc_options"
            ) from error

    def _larger_workspace(self) -> int | None:
        """The margin to try next, if MUMPS has run out of a workspace that nobody has fixed."""
        pc = self.ksp.getPC()
        is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        if not is_mumps or _WORKSPACE in self._given or "mat_mumps_icntl_23" in self._options:
            return None
        factors = pc.getFactorMatrix()
        margin = max(factors.getMumpsIcntl(14), 1)
        has_run_out = factors.getMumpsInfog(1) in _MUMPS_OUT_OF_WORKSPACE
        return _WORKSPACE_GROWTH * margin if has_run_out and margin < _MOST_WORKSPACE else None

    def _require_room(self) -> None:
        """Refuse factors that MUMPS has given up for the limit on its memory."""
        if self.ksp.getPC().getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_MEMORY:
            self.destroy()
            raise MemoryError(
                "no iterative solver has served, and the factors do not fit in memory. "
                "Check that the problem has a single solution. Then take shorter steps, a coarser "
                "mesh or more memory, or name a solver in petsc_options"
            )

    def __str__(self) -> str:
        return f"the linear solver ({self.ksp.getType()}, {self.preconditioner})"

    def destroy(self) -> None:
        """Free the factors."""
        self.ksp.destroy()

    @property
    def size(self) -> float:
        """About the bytes that the solver holds on this rank. Not collective."""
        local = PETSc.Mat.InfoType.LOCAL
        entries = self._mat.getInfo(local)["nz_used"]
        if self.preconditioner not in ("lu", "cholesky"):
            return _ENTRY_BYTES * _PRECONDITIONER_FILL * entries
        factors = self.ksp.getPC().getFactorMatrix()
        if factors.getType() == "mumps":
            return _ENTRY_BYTES * entries + 1e6 * factors.getMumpsInfo(16)
        if factors.getType().startswith("seq"):
            return _ENTRY_BYTES * (entries + factors.getInfo(local)["nz_used"])
        return _ENTRY_BYTES * _FACTOR_FILL * entries

    @property
    def iterations(self) -> int:
        """The number of iterations in the last solve."""
        return self.ksp.getIterationNumber()

    def set_rtol(self, rtol: float) -> None:
        """Change the tolerance, unless the options name one."""
        if "ksp_rtol" not in self._options:
            self.ksp.setTolerances(rtol=rtol)

    @property
    def condition(self) -> float:
        """The condition of the preconditioned matrix, as the rate of the last CG solve implies."""
        if not self.iterations:
            return 1.0
        rate = self.ksp.getTolerances()[0] ** (1 / self.iterations)
        return ((1 + rate) / (1 - rate)) ** 2

    def solve(self, b: Array, guess: Array | None = None) -> Array:
        """What PETSc takes for A⁻¹b."""
        b = b if self._scale == 1 else self._scale * b
        guess = None if self.direct else guess
        if not self._fresh:
            return self._run(b, guess)
        # Nested solvers read some of their options only when they are first applied.
        with options_set(self._prefix, self._options):
            x = self._run(b, guess)
            self._fresh = False
            warn_of_unused(self._unread)
        return x

    def solve_other(self, matrix: Matrix, b: Array, guess: Array | None, limit: int) -> Array:
        """Solve with another matrix, in at most `limit` iterations with this preconditioner."""
        with self._iterating_on(matrix, limit):
            return self._run(b, guess)

    @contextlib.contextmanager
    def _iterating_on(self, matrix: Matrix, limit: int) -> Iterator[None]:
        ksp = self.ksp
        kind = ksp.getType()
        most = ksp.getTolerances()[3]
        strict = ksp.getErrorIfNotConverged()
        if self.direct:
            definite = self.matrix.may_be_definite and matrix.symmetric
            ksp.setType("cg" if definite else "gmres")
            ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        ksp.setTolerances(max_it=min(most, limit))
        # This is only an attempt, so its failure is no error of the user's solver.
        ksp.setErrorIfNotConverged(False)
        ksp.setOperators(matrix.mat, self._pc_mat)
        try:
            yield
        finally:
            ksp.setType(kind)
            if self.direct:
                ksp.setNormType(PETSc.KSP.NormType.NONE)
            ksp.setTolerances(max_it=most)
            ksp.setErrorIfNotConverged(strict)
            ksp.setOperators(self._mat, self._pc_mat)

    def _run(self, b: Array, guess: Array | None) -> Array:
        x = self._run_once(b, guess)
        comm = self.matrix.comm
        if guess is not None and largest(comm, guess) > _MOST_OVERSHOOT * largest(comm, x):
            x = self._run_once(b, x)
        return x

    def _run_once(self, b: Array, guess: Array | None) -> Array:
        self.ksp.setInitialGuessNonzero(guess is not None)
        x = np.empty_like(b) if guess is None else np.array(guess)
        cause = None
        try:
            with errors_of_callbacks():
                self.matrix.apply(self.ksp.solve, b, x)
        except PETSc.Error as error:
            cause = error
        reason = self.ksp.getConvergedReason()
        if reason < 0 or cause:
            raise ConvergenceError(
                f"{self} failed with {reason_name(PETSc.KSP.ConvergedReason, reason)} after "
                f"{self.iterations} iterations; check the operator, or choose another solver in "
                "petsc_options"
            ) from cause
        return x


class _StagnationTest:
    """Ends an iteration that gains nothing, with the reason that vouches for no accuracy."""

    def __init__(self) -> None:
        self._least = np.inf
        self._iteration_of_least = 0

    def __call__(self, ksp: Any, iteration: int, residual: float) -> int:
        if iteration == 0 or residual < self._least:
            self._least = residual
            self._iteration_of_least = iteration
        reasons = PETSc.KSP.ConvergedReason
        is_measured = ksp.getNormType() != PETSc.KSP.NormType.NONE
        if is_measured and iteration - self._iteration_of_least >= _STAGNANT_ITERATIONS:
            return reasons.CONVERGED_ITS
        return reasons.CONVERGED_ITERATING


def _takes_thinning(options: Options, given: Sequence[str]) -> bool:
    """Only under CG: PETSc leaves Richardson's iteration to multigrid, with the wrong matrix."""
    return "pc_use_amat" in options and "pc_use_amat" not in given and options["ksp_type"] == "cg"


def _unit_scale(matrix: Matrix) -> float:
    """A power of two, which rounds nothing, that brings the diagonal into the ordinary range."""
    least = matrix.least_diagonal
    (low, high) = _ORDINARY_UNITS
    return 1.0 if low <= least <= high else float(1 / power_of_two(least))


def _define_splits(layout: DofLayout, mat: Any, pc: Any) -> None:
    """Tell a field split which unknowns belong to the splits named 0, 1, …."""
    first = mat.getOwnershipRange()[0]
    for number, field in enumerate(layout.fields):
        rows = (first + np.flatnonzero(field)).astype(PETSc.IntType)
        pc.setFieldSplitIS((str(number), PETSc.IS().createGeneral(rows, comm=layout.comm)))


def _define_levels(prolongation: Matrix, pc: Any) -> None:
    """Multigrid in the degree, with that of the space above and degree 1 below."""
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation.mat)


# A coupling above this fraction of the diagonal stays: lumping a mass that dominates costs
# iterations.
_WEAK = 0.01
# A second matrix repays its making only if it lacks at least this fraction of the entries.
_WORTHWHILE = 0.2


def thinned(matrix: Matrix) -> Matrix:
    """A sparser matrix that preconditions a definite one just as well, or itself. Collective.

    Across right angles, as in a box of triangles or tetrahedra, only the mass couples two nodes.
    Those are up to half of the entries, and moving them to the diagonal only lumps a part of the
    mass. The result is no less definite, and has the same row sums.
    """
    comm = matrix.comm
    ones = np.ones(matrix.rows)
    diagonal = matrix.diagonal
    row_sums = matrix @ ones
    # Diffusion adds nothing to a row sum, so that is the size of the mass.
    unit = np.sqrt(np.clip(row_sums, ROUNDOFF * diagonal, _WEAK * diagonal))
    pointers, columns, values = matrix.scaled(1 / unit, 1 / unit).mat.getValuesCSR()
    kept = np.flatnonzero((values < 0) | (values > 1))
    left, total = reduce(comm, [len(kept), len(values)])
    if left > (1 - _WORTHWHILE) * total:
        return matrix
    pointers = np.searchsorted(kept, pointers).astype(PETSc.IntType)
    columns = columns[kept]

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

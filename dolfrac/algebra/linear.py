"""Checked linear solves. Every linear system in dolfrac goes through `LinearSolver`."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra import choice
from dolfrac.algebra.choice import Options
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.options import PREFIX, options_set
from dolfrac.algebra.system import Layout
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import largest, return_freed_memory

# What a new preconditioner costs, in iterations.
_SETUP_COST = 60


def reason_name(reasons: type, code: int) -> str:
    """The name that PETSc gives to a convergence code."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class LinearSolver:
    """Solves with one matrix after another, to the relative accuracy `rtol`. Collective.

    When the matrix changes, the old factors precondition the new one for as long as that is
    cheaper than factorising again. `expected` is the number of solves that one set of factors
    is likely to serve.
    """

    def __init__(self, layout: Layout, options: Options, rtol: float, expected: float) -> None:
        self._layout, self._options, self._rtol, self._expected = layout, options, rtol, expected
        self.solves = self.factorisations = 0
        self._ksp: Any = None
        self._factorised: Matrix | None = None
        self._previous: Matrix | None = None
        self.direct = False
        """Whether a repeated matrix is solved without iteration."""
        self._prefer_direct = self._verified = self._worn_out = False
        self._uses = self._iterations = self._repeats = 0

    def release(self) -> None:
        """Free the factors. The next solve makes new ones."""
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = self._factorised = self._previous = None

    def solve(self, matrix: Matrix, b: Array, guess: Array | None = None) -> Array:
        """Return A⁻¹b, or raise `ConvergenceError`."""
        self.solves += 1
        self._repeats = self._repeats + 1 if matrix is self._previous else 0
        self._previous = matrix
        if self._factorised is not None and matrix is not self._factorised:
            x = None if self._worn_out or self._repeats > 2 else self._reuse(matrix, b, guess)
            if x is not None:
                return x
        try:
            if matrix is not self._factorised:
                self._factorise(matrix)
            return self._checked(matrix, b, guess)
        except ConvergenceError:
            self.release()
            if self._options or self.direct or self._prefer_direct:
                raise
        # Multigrid was our choice and does not suit this operator.
        self._prefer_direct = True
        return self.solve(matrix, b, guess)

    def _factorise(self, matrix: Matrix) -> None:
        self.release()
        layout, symmetric = self._layout, matrix.symmetric
        defaults = choice.default_options(layout, matrix, self._expected)
        if self._prefer_direct or self._options.get("pc_type") in ("lu", "cholesky"):
            defaults = choice.direct_options(layout, matrix, self._expected) or defaults
        options = choice.overridden(defaults, self._options, symmetric)
        if symmetric:
            matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
        if options["pc_type"] == "gamg":
            self._attach_rigid_modes(matrix)
        if "mat_mumps_icntl_35" in options:
            # Large factors get memory of their own, and cannot use the holes in the heap.
            return_freed_memory()
        ksp = self._ksp = PETSc.KSP().create(layout.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix.mat)
        ksp.setTolerances(rtol=self._rtol, atol=0.0, max_it=10_000)
        try:
            with options_set(options):
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            raise ConvergenceError(
                f"PETSc could not set up the linear solver {options}; check petsc_options"
            ) from error
        ksp.getPC().setReusePreconditioner(True)
        self.direct = ksp.getType() == "preonly"
        self._factorised = self._previous = matrix
        self._verified = self._worn_out = False
        self._uses, self._iterations = 0, _SETUP_COST
        self.factorisations += 1

    def _attach_rigid_modes(self, matrix: Matrix) -> None:
        """Tell multigrid which motions cost no energy. It assumes the constant by itself."""
        modes = self._layout.rigid_modes()
        if len(modes) == 1:
            return
        vectors: list[Any] = []
        for mode in modes:
            vector = matrix.mat.createVecRight()
            vector.array[:] = mode
            before = vector.norm()
            for other in vectors * 2:
                vector.axpy(-vector.dot(other), other)
            if vector.normalize() > 1e-8 * before:
                vectors.append(vector)
        matrix.mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))

    def _run(self, matrix: Matrix, b: Array, guess: Array | None, iterative: bool) -> Array:
        warm = iterative and guess is not None
        self._ksp.setInitialGuessNonzero(warm)
        x = np.array(guess) if warm else np.empty_like(b)
        matrix.apply(self._ksp.solve, b, x)
        reason, iterations = self._ksp.getConvergedReason(), self._ksp.getIterationNumber()
        if reason < 0:
            raise ConvergenceError(
                f"the linear solver ({self._ksp.getType()}, {self._ksp.getPC().getType()}) failed "
                f"with {reason_name(PETSc.KSP.ConvergedReason, reason)} after {iterations} "
                "iterations; check the operator, or choose another solver in petsc_options"
            )
        self._uses += 1
        self._iterations += iterations
        return x

    def _checked(self, matrix: Matrix, b: Array, guess: Array | None) -> Array:
        """Solve, and refine unless the solver itself vouches for the accuracy."""
        ksp, comm = self._ksp, self._layout.comm
        x = self._run(matrix, b, guess, not self.direct)
        if self.direct:
            vouched = self._verified
        else:
            rtol, atol = ksp.getTolerances()[:2]
            tested = ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.CONVERGED_ITS
            vouched = tested and rtol <= self._rtol and atol == 0
        if vouched:
            return x
        for attempt in range(6):
            residual = b - matrix @ x
            size, diagonal = largest(comm, x), np.abs(matrix.diagonal) + np.finfo(float).tiny
            if largest(comm, residual / diagonal) <= 3e-14 * size:
                # One solve shows that a factorisation is exact, but not that Jacobi is.
                exact = ksp.getPC().getType() in ("lu", "cholesky")
                self._verified = exact and attempt == 0 and size > 0
                return x
            if largest(comm, residual) <= self._rtol * largest(comm, b):
                return x
            x += self._run(matrix, residual, None, not self.direct)
        raise ConvergenceError(
            f"the linear solver ({ksp.getType()}, {ksp.getPC().getType()}) does not reach the "
            f"relative accuracy {self._rtol:.1e} that the method needs; change petsc_options"
        )

    def _reuse(self, matrix: Matrix, b: Array, guess: Array | None) -> Array | None:
        """Iterate with the factors of an earlier matrix. None means that they did not do."""
        assert self._factorised is not None
        ksp, mean = self._ksp, self._iterations / max(self._uses, 1)
        kind, limit = ksp.getType(), ksp.getTolerances()[3]
        if self.direct:
            ksp.setType("cg" if self._factorised.symmetric and matrix.symmetric else "gmres")
            ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        ksp.setTolerances(max_it=min(limit, int(mean) + 20))
        ksp.setOperators(matrix.mat, self._factorised.mat)
        try:
            x = self._run(matrix, b, guess, iterative=True)
            # The cost per solve is least if the factors go once a solve costs more than the mean.
            self._worn_out = ksp.getIterationNumber() > mean
            return x
        except ConvergenceError:
            return None
        finally:
            ksp.setType(kind)
            if self.direct:
                ksp.setNormType(PETSc.KSP.NormType.NONE)
            ksp.setTolerances(max_it=limit)
            ksp.setOperators(self._factorised.mat)

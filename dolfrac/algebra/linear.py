"""Checked linear solves. Every linear system in dolfrac goes through `LinearSolver`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra import factor_cache
from dolfrac.algebra.callbacks import petsc_callback
from dolfrac.algebra.ksp import Ksp
from dolfrac.algebra.matrix import ImplicitMatrix, Matrix
from dolfrac.algebra.options import Options, candidates
from dolfrac.algebra.scaling import Scaling, block_sizes, field_scaling
from dolfrac.algebra.system import DofLayout
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.progress import count_solve

# A stable factorisation leaves a residual of at most this fraction of a row times the solution.
_BACKWARD_ERROR = 3e-14
# An iteration is tested on a sum of squares, so single residuals can be this many times its rtol.
_RESIDUAL_SLACK = 100.0
# A solver that has not got there after this many corrections will not.
_MOST_CORRECTIONS = 6
# A matrix is singular to rounding if it turns a random load into a solution this many times larger.
SINGULAR = 1e13


class LinearSolver:
    """Solves to the relative accuracy `rtol`, with the first solver that can. Collective.

    `expected` is the number of solves that one set of factors is likely to serve. `options` are the
    user's, unless they are dolfrac's `own`. Factors that are `lasting` serve later solvers too.
    """

    def __init__(
        self,
        layout: DofLayout,
        options: Options,
        rtol: float,
        expected: float,
        own: bool = False,
        lasting: bool = False,
    ) -> None:
        self._lasting = lasting
        self._settings = ""
        self._layout = layout
        self._expected = expected
        self.rtol = rtol
        self._options = {k: v for k, v in options.items() if not k.startswith("snes_")}
        self._given = None if own else list(self._options)
        self.solves = self.factorisations = 0
        self.ksp: Ksp | None = None
        self._failures = 0
        self._verified = False
        self._scaling: Scaling | None = None
        self._scaled: tuple[Matrix, Matrix] | None = None
        self._block_sizes: tuple[Matrix, Array] | None = None

    def release(self) -> None:
        """Let go of the factors."""
        if (
            self.ksp is not None
            and self._lasting
            and not isinstance(self.ksp.matrix, ImplicitMatrix)
        ):
            factor_cache.keep(self.ksp, self._settings)
        elif self.ksp is not None:
            self.ksp.destroy()
        self.ksp = self._block_sizes = None

    @property
    def layout(self) -> DofLayout:
        """The layout of the unknowns."""
        return self._layout

    def solve(self, matrix: Matrix, b: Array, guess: Array | None = None) -> Array:
        """Return A⁻¹b in the layout's gauge, or raise `ConvergenceError`."""
        if isinstance(matrix, ImplicitMatrix):
            return self._solve_implicit(matrix, b, guess)
        if len(self._layout.fields) == 1:
            return self._solve(matrix, b, guess)
        scaled, (rows, columns) = self._equilibrated(matrix)
        load = self._balanced(rows * b)
        x = columns * self._solve(scaled, load, None if guess is None else guess / columns)
        return x if self._layout.gauge is None else self._layout.gauge.centred(x)

    def _solve_implicit(self, matrix: ImplicitMatrix, b: Array, guess: Array | None) -> Array:
        """A⁻¹b. What counts are the sparse solves and factorisations within the products."""
        solves, factorisations = self.solves, self.factorisations
        x = self._solve(matrix, b, guess)
        more_solves, more_factorisations = matrix.take_counts()
        self.solves, self.factorisations = (
            solves + more_solves,
            factorisations + more_factorisations,
        )
        return x

    def _balanced(self, load: Array) -> Array:
        return load if self._layout.gauge is None else self._layout.gauge.balanced(load)

    @contextlib.contextmanager
    def loosened(self, rtol: float) -> Iterator[None]:
        """Ask for the relative accuracy `rtol` while the block runs."""
        usual = self.rtol
        try:
            self._set_rtol(rtol)
            yield
        finally:
            self._set_rtol(usual)

    def _set_rtol(self, rtol: float) -> None:
        self.rtol = rtol
        if self.ksp is not None:
            self.ksp.set_rtol(rtol)

    def reset_scaling(self) -> None:
        """Let the next matrix set the scales of the fields."""
        self._scaling = self._scaled = None

    def require_regular(self, matrix: Matrix) -> None:
        """Refuse a singular matrix. Its factors can exist, and solve some loads plausibly."""
        comm = self._layout.comm
        scaled = matrix
        if len(self._layout.fields) > 1:
            scaled = self._equilibrated(matrix)[0]
        singular = (
            "the system is singular: some unknown has no equation, or is fixed only up to a "
            "constant or a rigid motion, as in a body that nothing holds; add a condition or a "
            "term that fixes it"
        )
        if anywhere(comm, not scaled.row_sizes.all()):
            raise ValueError(singular)
        load = scaled.row_sizes * np.random.default_rng(comm.rank).uniform(-1, 1, matrix.rows)
        try:
            x = self._solve(scaled, self._balanced(load), None)
        except ConvergenceError as error:
            if self._options:
                raise ConvergenceError(f"{error}. Or else {singular}") from error
            raise ValueError(singular) from error
        finally:
            self.solves -= 1
        if not largest(comm, x) < SINGULAR:
            raise ValueError(singular)

    def _equilibrated(self, matrix: Matrix) -> tuple[Matrix, Scaling]:
        """The scaled matrix and its scales. The first matrix sets them for all later ones."""
        self._scaling = self._scaling or field_scaling(self._layout, matrix)
        if self._scaled is None or self._scaled[0] is not matrix:
            # The old matrices are freed before the new one is made.
            self._scaled = None
            self._scaled = matrix, matrix.scaled(*self._scaling)
        return self._scaled[1], self._scaling

    def _solve(self, matrix: Matrix, b: Array, guess: Array | None) -> Array:
        self.solves += 1
        count_solve()
        earlier_failures = self._failures
        while True:
            try:
                if self.ksp is None or self.ksp.matrix is not matrix:
                    self._set_up(matrix)
                assert self.ksp is not None
                return self._checked(self.ksp, b, guess)
            except ConvergenceError:
                if self.ksp is not None:
                    self.ksp.destroy()
                self.ksp = None
                self.release()
                if self._failures + 1 >= len(self._candidates(matrix)):
                    # The matrix is at fault, so later ones get the faster solvers again.
                    self._failures = earlier_failures
                    raise
                self._failures += 1

    def _set_up(self, matrix: Matrix) -> None:
        self.release()
        options = self._candidates(matrix)[: self._failures + 1][-1]
        self._settings = repr(options)
        self._verified = False
        self.ksp = factor_cache.take(matrix, self._settings)
        if self.ksp is None:
            self.ksp = Ksp(self._layout, matrix, options, self.rtol, self._given)
            self.factorisations += 1
        else:
            self.ksp.set_rtol(self.rtol)

    def _candidates(self, matrix: Matrix) -> list[Options]:
        return candidates(self._layout, matrix, self._expected, self._options)

    def _checked(self, ksp: Ksp, b: Array, guess: Array | None) -> Array:
        """Solve, and refine unless the solver itself vouches for the accuracy."""
        x = ksp.solve(b, guess)
        comm = self._layout.comm
        if ksp.direct and self._verified:
            return x
        if not ksp.direct and self._tested(ksp):
            return x if len(self._layout.fields) == 1 else self._with_small_fields(ksp, b, x)
        for attempt in range(_MOST_CORRECTIONS):
            residual = self._balanced(b - ksp.matrix @ x)
            size = largest(comm, x)
            if _is_backward_stable(ksp.matrix, residual, _BACKWARD_ERROR * size):
                # One solve shows that a factorisation is exact, but not that Jacobi is.
                exact = ksp.preconditioner in ("lu", "cholesky")
                self._verified = exact and attempt == 0 and size > 0
                return x
            if attempt and largest(comm, residual) <= self.rtol * largest(comm, b):
                return x
            x += ksp.solve(residual)
        raise ConvergenceError(
            f"{ksp} does not reach the relative accuracy {self.rtol:.1e} that the method needs; "
            "change petsc_options"
        )

    def _tested(self, ksp: Ksp) -> bool:
        """Whether the last iteration stopped on a test that is as strict as ours."""
        rtol, atol = ksp.ksp.getTolerances()[:2]
        tested = ksp.ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.CONVERGED_ITS
        return tested and rtol <= self.rtol and atol == 0

    def _with_small_fields(self, ksp: Ksp, b: Array, x: Array) -> Array:
        """Refine until each field's equation holds to the size of its own terms.

        An iteration is tested on all fields together, so a small one can be all error.
        """
        layout = self._layout
        if self._block_sizes is None or self._block_sizes[0] is not ksp.matrix:
            self._block_sizes = ksp.matrix, block_sizes(layout, ksp.matrix)
        allowed = max(_RESIDUAL_SLACK * self.rtol, _BACKWARD_ERROR)
        for _ in range(_MOST_CORRECTIONS):
            residual = self._balanced(b - ksp.matrix @ x)
            local = [[np.abs(y[f]).max(initial=0.0) for f in layout.fields] for y in (residual, x)]
            residuals, sizes = reduce(layout.comm, local, MPI.MAX)
            if (residuals <= allowed * (self._block_sizes[1] @ sizes)).all():
                return x
            x += ksp.solve(residual)
        # A field that is truly zero has only become ever smaller.
        if not _is_backward_stable(ksp.matrix, residual, allowed * sizes.max()):
            raise ConvergenceError(f"{ksp} leaves a large residual; change petsc_options")
        return x


def _is_backward_stable(matrix: Matrix, residual: Array, error: float) -> bool:
    """Whether an `error` in single entries of the solution would explain the residual."""

    def small_beside(rows: Array) -> bool:
        with np.errstate(over="ignore"):
            scaled = residual / (rows + np.finfo(float).tiny)
        return largest(matrix.comm, scaled) <= error < np.inf

    # The diagonal is cheap to get, and nearly always as large as the rest of its row.
    return small_beside(np.abs(matrix.diagonal)) or small_beside(matrix.row_sizes)


class ShellSolver:
    """Makes `ksp` call `solve`. Whatever that raises, even Ctrl-C, waits in `error`.

    A solver that an error leaves in mid-iteration cannot even be destroyed. So a caller that
    `stops_on_nan` gets NaN from then on, and any other gets the identity until it stops.
    """

    def __init__(self, ksp: Any, solve: Callable[[Array], Array], stops_on_nan: bool) -> None:
        self._solve = solve
        self._stops_on_nan = stops_on_nan
        self.error: BaseException | None = None
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    @petsc_callback
    def apply(self, pc: Any, b: Any, x: Any) -> None:
        """PETSc's entry point."""
        try:
            if self.error is None:
                x.array_w[:] = self._solve(b.array_r.copy())
                return
        except BaseException as error:
            self.error = error
        x.array_w[:] = np.nan if self._stops_on_nan else b.array_r

"""Solves with K + σM that stay accurate when the matrix is ill conditioned.

Where rounding would exceed the tolerance, the solution gets iterative refinement with residuals in
extended precision: x ← x + (K + σM)⁻¹ (b - K x - σM x).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import AccurateProduct
from dolfrac.algebra.options import Options
from dolfrac.algebra.rigid import RigidMotions
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import largest, reduce
from dolfrac.scalar.floats import ROUNDOFF

# An iterative solver gets this fraction of rtol.
_ITERATION_FRACTION = 0.01
# A solve whose error exceeds this fraction of rtol is refined.
_REFINEMENT_FRACTION = 0.3
# Through these preconditioners the residual measures the error. Through others it can be far less.
_FAITHFUL = ("lu", "cholesky", "gamg", "hypre", "ml", "mg")
# Without symmetry no cheap figure bounds the error of a solve. So this many with each set of
# factors are refined to measure it.
_MEASURED_SOLVES = 2
# The others may be off by this many times as much.
_SPREAD = 3.0
# Refinement goes on while each correction is at most this fraction of the one before.
_PROGRESS = 0.5
# A smaller error at which it stalls goes into the estimate. A larger one is a failure.
_HOPELESS = 1e-6
# A residual cannot be had to a smaller fraction of the right side.
_DATA_ROUNDING = 64 * ROUNDOFF


class ShiftedSolution(NamedTuple):
    """A solution with estimates of its relative error."""

    x: Array
    error: float
    """The relative error against the assembled matrices."""
    assembly_error: float
    """How far rounding the entries of the matrices moves the solution."""
    inexact_rtol: float = 0.0
    """The further error of an iteration that was stopped early."""


class _Conditions(NamedTuple):
    """Σ |Aᵢᵢ| xᵢ² / xᵀA x: by how much rounding the diagonal of A moves a solution x."""

    whole: float
    without_rigid: float
    """The ratio without the rigid motions, whose action the form gives exactly."""


class ShiftedSolver:
    """Applies (K + σM)⁻¹ well enough for a result with relative error `rtol`. Collective."""

    def __init__(
        self, pencil: Pencil, rigid: RigidMotions, options: Options, rtol: float, expected: float
    ) -> None:
        self._pencil = pencil
        self._rigid = rigid
        self.rtol = rtol
        self.linear = LinearSolver(
            pencil.layout, options, _ITERATION_FRACTION * rtol, expected, lasting=True
        )
        self.shift = 0.0
        """The shift whose factors are at hand, or 0."""
        self._matrix = pencil.mass
        self._measured: list[float] = []
        self._amplification: float | None = None
        """How far an error can exceed the tolerance, once an iteration has shown that."""

    def release(self) -> None:
        """Let go of the matrix and its factors."""
        self.linear.release()
        self.shift = 0.0
        self._matrix = self._pencil.mass
        self._measured = []
        self._amplification = None

    def solve(
        self, shift: float, b: Array, precise: bool = False, inexact_rtol: float = 0.0
    ) -> ShiftedSolution:
        """Return (K + shift · M)⁻¹ b; to the last digits if `precise`.

        Where that saves work, it may have the relative error `inexact_rtol`.
        """
        pencil = self._pencil
        if shift != self.shift:
            self.release()
            self.shift = shift
            self._matrix = pencil.stiffness.shifted(shift, pencil.mass)
        amplification = self._amplification
        if not precise and amplification and inexact_rtol > amplification * self.linear.rtol:
            with self.linear.loosened(inexact_rtol / amplification):
                x = self.linear.solve(self._matrix, b)
            conditions = self._conditions(x, b)
            return ShiftedSolution(
                x,
                error=ROUNDOFF,
                assembly_error=ROUNDOFF * conditions.without_rigid,
                inexact_rtol=inexact_rtol + ROUNDOFF * conditions.whole,
            )

        x = self.linear.solve(self._matrix, b)
        ksp = self.linear.ksp
        assert ksp is not None
        # Rounding the diagonal of K + σM changes the energy of x by a fraction of itself that
        # passes 1e-10 with a few thousand cells along a line, or with high contrast.
        conditions = self._conditions(x, b)
        # Cholesky factors take one half of the matrix for the other.
        asymmetry = pencil.stiffness.asymmetry if ksp.preconditioner == "cholesky" else 0.0
        error = max(ROUNDOFF, asymmetry) / 2 * conditions.whole
        if ksp.preconditioner not in _FAITHFUL:
            error = np.inf
        elif not ksp.direct:
            error += self.linear.rtol
        target = ROUNDOFF if precise else _REFINEMENT_FRACTION * self.rtol
        if ksp.ksp.getType() == "cg" and error <= target and self._matrix.symmetric:
            self._amplification = max(ksp.condition, amplification or 1.0)

        error = max(error, _SPREAD * max(self._measured, default=0.0))
        measuring = not self._matrix.symmetric and len(self._measured) < _MEASURED_SOLVES
        if precise or measuring or error > target:
            unrefined = x.copy() if measuring else None
            error = self._refine(x, b, target, min(error, 1.0))
            if unrefined is not None:
                self._measured.append(self._relative(x - unrefined, x))
        return ShiftedSolution(x, max(error, ROUNDOFF), ROUNDOFF * conditions.without_rigid)

    def _conditions(self, x: Array, b: Array) -> _Conditions:
        comm = self._pencil.layout.comm
        diagonal = np.abs(self._matrix.diagonal)
        size = largest(comm, x) or 1.0
        x = x / size
        deformation = self._rigid.without(self._pencil, x)
        if self._matrix.symmetric:
            energy = float(b @ x / size)
            mass_energy = 0.0
        else:
            # Then the energy can vanish, however well conditioned A is. What A amplifies by being
            # far from normal is in the sensitivity of the Krylov approximation already.
            energy = float(np.abs(b) @ np.abs(x) / size)
            mass_energy = self.shift * float(x @ (self._pencil.mass @ x))
        diagonal_sums = [np.einsum("i,i,i", diagonal, y, y) for y in (x, deformation)]
        whole, without_rigid, energy, mass_energy = np.abs(
            reduce(comm, [*diagonal_sums, energy, mass_energy])
        )
        energy = max(energy, ROUNDOFF * whole, float(np.finfo(float).tiny))
        return _Conditions(whole / energy, without_rigid / max(energy, mass_energy))

    def _refine(self, x: Array, b: Array, target: float, expected: float) -> float:
        """Correct x in place, with residuals in extended precision. Return the error left."""
        pencil = self._pencil
        previous = 1.0
        while True:
            product = self._stiffness_times(x)
            if self._rigid.diagonal_correction is not None:
                product += self._rigid.diagonal_correction * x
            correction = self.linear.solve(
                self._matrix, b - product - self.shift * (pencil.mass @ x)
            )
            x += correction
            size = self._relative(correction, x)
            # The correction has about the relative error that the last one had.
            left = size * max(size / previous, expected)
            if left <= target / 10:
                return left
            if not size <= _PROGRESS * previous:
                break
            previous = size
            expected = 0.0
        # Where b is far stiffer than its slow modes, its own rounding ends the refinement.
        slowest = self._relative(b / pencil.mass.diagonal / self.shift, x)
        if size <= _DATA_ROUNDING * slowest:
            return ROUNDOFF
        if not size <= max(self.rtol, _HOPELESS):
            raise ConvergenceError(
                f"the linear solver does not reach rtol={self.rtol:g}, because the operator is "
                "too ill conditioned; coarsen the mesh, lower the contrast of the coefficients, or "
                "raise rtol"
            )
        return size

    def _relative(self, change: Array, x: Array) -> float:
        comm = self._pencil.layout.comm
        weights = np.sqrt(self._pencil.mass.diagonal)
        return largest(comm, weights * change) / (largest(comm, weights * x) or 1.0)

    @cached_property
    def _stiffness_times(self) -> AccurateProduct:
        return AccurateProduct(self._pencil.stiffness)

"""Finding the unstable eigenvalues, which the data may barely excite.

A mode that the data hold only in their last digits can grow to dominate, before their own Krylov
bases show it. So it is ruled out by a test of K + ρM for definiteness, or else found by Arnoldi's
method from a random start.
"""

import numpy as np

from dolfrac.algebra.definite import is_positive_definite
from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.methods.stepfree.lanczos.arnoldi import Arnoldi, Modes, RitzPairs
from dolfrac.scalar.floats import ROUNDOFF
from dolfrac.scalar.kernels import PowerSum
from dolfrac.scalar.laplace import MOST_GROWTH
from dolfrac.scalar.quotient import Quotient

# K counts as semidefinite if this fraction of its diagonal, which is its rounding, makes it
# definite.
_ROUNDING = 64 * ROUNDOFF
# Without symmetry, one shift shows the eigenvalues within this factor of it.
_REACH = 10.0
# It takes this many Arnoldi steps to do so.
_STEPS = 30
# With symmetry the search goes on until the lowest eigenvalue is found, or for this many steps.
_MOST_STEPS = 120
# A Ritz pair counts as an eigenpair from this relative residual on.
_CONVERGED = 1e-8


def is_semidefinite(pencil: Pencil, shift: float = 0.0) -> bool:
    """Whether xᵀ(K + shift · M) x ≥ 0 for all x, up to rounding. Collective."""
    matrix = pencil.stiffness.shifted(shift, pencil.mass) if shift else pencil.stiffness
    lift = _ROUNDING * pencil.stiffness.row_sizes
    # An unknown that K does not touch needs a lift too, of any size.
    lift = np.where(lift > 0, lift, pencil.top * pencil.mass.diagonal)
    return is_positive_definite(pencil.layout, matrix.symmetric_part(lift))


class UnstableSpectrum:
    """What is known of the eigenvalues with a negative real part. Calls are collective."""

    def __init__(self, pencil: Pencil, semidefinite: bool) -> None:
        self._pencil = pencil
        self.eigenvalues: Array = np.empty(0)
        """The unstable eigenvalues found. For symmetric K, a lower bound of them, if negative."""
        self._searched = 0.0 if semidefinite else np.inf
        """The distance from zero within which eigenvalues have not been looked for."""

    @property
    def rate(self) -> float:
        """The growth rate: the largest -Re λ of the unstable eigenvalues, or 0."""
        return float(-self.eigenvalues.real.min(initial=0.0))

    def search(self, derivative: PowerSum | Quotient, t: float, solver: ShiftedSolver) -> None:
        """Find the eigenvalues whose modes can grow by more than a factor e until the time `t`."""
        harmless = float(derivative.symbol(1 / t))
        fatal = derivative.symbol(MOST_GROWTH / t)
        if self._searched == np.inf and is_semidefinite(self._pencil, 0.0):
            self._searched = 0.0
        if harmless < self._searched:
            if self._pencil.stiffness.symmetric:
                self._find_lowest(harmless, solver)
            else:
                self._find_unstable(harmless, solver)
        if self._pencil.stiffness.symmetric and self.rate > fatal:
            raise OverflowError(f"the solution grows beyond the floats by t = {t:g}")

    def _find_lowest(self, harmless: float, solver: ShiftedSolver) -> None:
        # Steps that square themselves cross any range of units quickly, and are then bisected.
        too_low = 0.0
        bound = harmless
        step = 4.0
        while not is_semidefinite(self._pencil, bound):
            too_low = bound
            bound = bound * step
            step = min(step**2, 1e16)
        if not too_low:
            self.eigenvalues = np.array([-harmless])
            self._searched = harmless
            return
        while bound > _REACH * too_low:
            middle = np.sqrt(bound) * np.sqrt(too_low)
            too_low, bound = (
                (too_low, middle) if is_semidefinite(self._pencil, middle) else (middle, bound)
            )
        basis = self._random_basis(2 * bound)
        for steps in range(_STEPS // 2, _MOST_STEPS + 1, _STEPS // 2):
            ritz = _grown(basis, steps, solver)
            top = int(np.argmax(ritz.theta))
            residual = abs(ritz.last_entries[top])
            if residual <= _CONVERGED * ritz.theta[top]:
                break
        lowest = max(1 / (ritz.theta[top] + residual) - basis.shift, -bound)
        self.eigenvalues = np.array([min(lowest, -too_low)])
        self._searched = 0.0

    def _find_unstable(self, harmless: float, solver: ShiftedSolver) -> None:
        covered = harmless
        found = [self.eigenvalues]
        while covered < self._searched and not is_semidefinite(self._pencil, covered):
            ritz = _grown(self._random_basis(_REACH * covered), _STEPS, solver)
            converged = np.abs(ritz.last_entries) <= _CONVERGED * np.abs(ritz.theta)
            # Far above the shift, the rounding of θ leaves the sign of Re λ open.
            clear = np.abs(ritz.eigenvalues) < _REACH**3 * ritz.shift
            found.append(
                ritz.eigenvalues[converged & clear & (ritz.eigenvalues.real < -harmless / 2)]
            )
            covered *= _REACH**2
        self.eigenvalues = np.concatenate(found)
        self._searched = harmless

    def _random_basis(self, shift: float) -> Arnoldi:
        """A basis whose load has a like fraction of every eigenvector."""
        pencil = self._pencil
        noise = np.random.default_rng(pencil.layout.comm.rank).standard_normal(pencil.mass.rows)
        none = Modes(np.empty(0), np.empty((0, len(noise))), np.empty(0))
        return Arnoldi(
            pencil, none, np.sqrt(pencil.mass.diagonal) * noise, max(shift, pencil.least_shift)
        )


def _grown(basis: Arnoldi, size: int, solver: ShiftedSolver) -> RitzPairs:
    while basis.size < size and not basis.exhausted:
        basis.extend(solver)
    return basis.ritz(basis.size)

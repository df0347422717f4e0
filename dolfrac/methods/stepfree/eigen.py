"""The eigenfunction expansion."""

from dataclasses import dataclass

import numpy as np

from dolfrac import checks
from dolfrac.algebra.options import Options
from dolfrac.algebra.rigid import rigid_motions
from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Pencil, System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.base import SpectralMethod
from dolfrac.methods.stepfree.expansion import Expansion, Task
from dolfrac.methods.stepfree.galerkin.expansion import GalerkinExpansion
from dolfrac.methods.stepfree.lanczos.arnoldi import Modes
from dolfrac.methods.stepfree.lanczos.eigenpairs import lowest_modes
from dolfrac.methods.stepfree.lanczos.expansion import LanczosExpansion, applies

_FIRST_MODES, _MOST_MODES = 16, 512
# About how many linear solves SLEPc takes for one mode.
_SOLVES_PER_MODE = 6


@dataclass(frozen=True)
class Eigen(SpectralMethod):
    """The expansion Σ E_α(-λⱼtᵅ) (u_h(0), φⱼ) φⱼ in SLEPc's eigenpairs, with a tail correction.

    E_α(-x) decays only like 1/x, so the truncated sum alone is poor. The tail is taken from
    inverse powers of the operator, applied to what the modes leave of the data. It never has more
    terms than there are modes.

    The method takes one Lagrange field, a symmetric operator, and derivatives that all act on one
    mass matrix. With other than Caputo orders up to 1, or with Dirichlet values that move, the
    tail is as long as `rtol` needs.

    Args:
        modes: The number of eigenpairs. `None` takes as many as `rtol` needs. If a given number is
            too small for `rtol`, that is an error.
        rtol: As for `Krylov`.
    """

    modes: int | None = None
    rtol: float = 1e-10

    def __post_init__(self) -> None:
        checks.tolerance("rtol", self.rtol)
        if self.modes is not None:
            checks.count("modes", self.modes)

    def expand(self, system: System, times: Array, options: Options) -> Expansion:
        """The solution to `rtol` over the window of `times`."""
        if system.stiffness is not None and not system.stiffness.free.symmetric:
            raise ValueError("Eigen needs a symmetric operator, and this one is not; use Krylov")
        if system.multiples is None or not system.layout.nodal:
            raise ValueError(
                "Eigen needs one Lagrange field, and one mass matrix under every Dt; use Krylov"
            )
        if self.modes is not None and self.modes > system.layout.size:
            raise ValueError(f"modes={self.modes} exceeds the {system.layout.size} free unknowns")
        task = Task.read(system, times, float(self.rtol), options)
        if applies(system):
            return EigenExpansion(task, self.modes)
        return _from_modes(task, self.modes or min(_FIRST_MODES, system.layout.size))


def _from_modes(task: Task, count: int) -> Expansion:
    """The general expansion, in a basis that begins with the lowest modes."""
    system = task.system
    assert system.stiffness is not None
    pencil = Pencil(system.layout, system.stiffness.free, system.mass.free)
    rigid = rigid_motions(pencil, system.rigid_action, np.inf)
    solver = ShiftedSolver(pencil, rigid, task.options, task.rtol, _SOLVES_PER_MODE * count)
    null = Modes(np.zeros(len(rigid.null)), rigid.null, np.zeros(len(rigid.null)))
    try:
        modes = lowest_modes(pencil, null, count, solver, task.rtol)
    finally:
        solver.release()
    return GalerkinExpansion(task, modes, (solver.linear.solves, solver.linear.factorisations))


class EigenExpansion(LanczosExpansion):
    """The `Trajectory` of `Eigen`: when a tail is too long, it doubles the modes."""

    def __init__(self, task: Task, count: int | None) -> None:
        self._count = count
        super().__init__(task)

    def _expected_solves(self) -> float:
        return _SOLVES_PER_MODE * (self._count or _FIRST_MODES)

    def _first_modes(self) -> Modes:
        self.modes = super()._first_modes()
        return self._more_modes(self._count or min(_FIRST_MODES, self._pencil.layout.size))

    def _more_modes(self, count: int) -> Modes:
        self.modes = lowest_modes(self._pencil, self.modes, count, self._solver, self._rtol)
        return self.modes

    @property
    def _longest(self) -> int:
        return len(self.modes.values) if self._in_use is self.modes else super()._longest

    def _recover(self, failure: str) -> None:
        count = min(2 * self._longest, self._pencil.layout.size, _MOST_MODES)
        if self._count is not None or count <= self._longest or self._in_use is not self.modes:
            advice = "use Krylov" if self._count is None else "raise modes, or pass modes=None"
            raise ConvergenceError(f"Eigen with {len(self.modes.values)} modes {failure}; {advice}")
        self._use(self._more_modes(count))

"""`Krylov`, which picks one of two Krylov methods.

The shift-and-invert Lanczos method takes the equations with only two matrices, where it has an
error bound and needs no dense systems. The rational Krylov method in `galerkin` takes the rest.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

from dolfrac import checks
from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.base import SpectralMethod
from dolfrac.methods.stepfree.expansion import Expansion, InitialValueProblem
from dolfrac.methods.stepfree.galerkin.direct import general_expansion
from dolfrac.methods.stepfree.galerkin.rational_krylov import GalerkinExpansion
from dolfrac.methods.stepfree.lanczos.all_modes import AllModesExpansion, has_few_modes
from dolfrac.methods.stepfree.lanczos.powers import PowerExpansion, symbol_of_powers
from dolfrac.methods.stepfree.lanczos.shift_invert import LanczosExpansion, lanczos_applies
from dolfrac.methods.stepfree.lanczos.two_matrices import two_matrix_form
from dolfrac.scalar.kernels import Kernel


@dataclass(frozen=True)
class Krylov(SpectralMethod):
    """Shift-and-invert Krylov evaluation of the solution operator, with no time steps.

    It takes every linear equation whose coefficients do not depend on time, with sources and
    Dirichlet values that are sums of terms g(t) × load.

    Args:
        rtol: The relative L2 error of each field at each time, against the exact solution of the
            spatially discrete problem. From 1e-13 to below 1. Reading a time at which rounding
            does not allow it draws a warning.
    """

    rtol: float = 1e-10

    def __post_init__(self) -> None:
        checks.tolerance("rtol", self.rtol)

    def expand(self, system: System, times: Array, options: Options) -> Expansion:
        """The solution to `rtol` over the window of `times`."""
        return _expansion(InitialValueProblem.read(system, times, float(self.rtol), options))


def _expansion(ivp: InitialValueProblem) -> Expansion:
    if lanczos_applies(ivp.system):
        return AllModesExpansion(ivp) if has_few_modes(ivp) else LanczosExpansion(ivp)
    if symbol := symbol_of_powers(ivp):
        # A single shift is slow on a strongly graded mesh, and then the rounding shows too.
        with contextlib.suppress(ConvergenceError):
            return PowerExpansion(ivp, symbol)
    if form := two_matrix_form(ivp):
        # Each load has its own basis here. If their responses cancel, a shared one does better.
        with contextlib.suppress(ConvergenceError):
            expansion = LanczosExpansion(ivp, form)
            if expansion.error_estimate <= ivp.rtol:
                return expansion
    return general_expansion(ivp)


def with_kernels(expansion: Expansion, kernels: Sequence[Kernel]) -> Expansion:
    """The solution for other derivatives. It leaves `expansion` as it is. Collective."""
    ivp = expansion.ivp.with_kernels(kernels)
    both = lanczos_applies(expansion.ivp.system) and lanczos_applies(ivp.system)
    if isinstance(expansion, LanczosExpansion) and both:
        return expansion.for_problem(ivp)
    return _expansion(ivp) if expansion.modes is None else GalerkinExpansion(ivp, expansion.modes)

"""The discrete system P(∂ₜ) M u + K u = f: all that a method sees of a problem.

A *state* is an array of this rank's owned values: first the free ones, then the Dirichlet ones.
Loads and residuals have the free entries alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.matrix import Blocks, Matrix
from dolfrac.checks import Array
from dolfrac.parallel import reduce
from dolfrac.scalar.kernels.powers import Powers
from dolfrac.scalar.signals.signal import Signal

# This leaves a factorisation five digits of the shift, from which refinement gains the others.
_LEAST_SHIFT = 1e-11
# A field that oscillates from node to node is about this many times its load over M's diagonal.
_CANCELLATION = 4.0


class Nonlinear(Protocol):
    """An operator N(u) at the time that the system was last asked for."""

    def residual(self, state: Array) -> Array:
        """N(u)."""

    def jacobian(self, state: Array) -> Matrix:
        """N'(u) on the free unknowns."""


class RigidAction(Protocol):
    """The operator's form applied to rigid motions, without its matrix. Calls are collective."""

    def motions(self) -> Array:
        """Those of `Layout.rigid_modes` that vanish on all Dirichlet unknowns."""

    def products(self, transposed: bool) -> Array:
        """K, or Kᵀ, times each of the motions."""


class Forcing(NamedTuple):
    """One term signal(t) · load."""

    signal: Signal
    load: Array
    lift: Array | float = 0.0
    """The share of the load that the Dirichlet values give through K."""

    def rounding(self, mass: Matrix) -> Array:
        """The scale on which each entry of the load is rounded. Collective.

        The entries of an integral are sums over cells, and can be far below their terms.
        """
        field = _CANCELLATION * np.abs(self.load - self.lift) / mass.diagonal
        return np.abs(mass @ field) + np.abs(self.lift)


class Instant(NamedTuple):
    """The coefficients and data at one time. A matrix that did not change is the same object."""

    mass: Blocks
    operator: Blocks | Nonlinear
    load: Array | None
    boundary: Array


class Layout(NamedTuple):
    """What a solver may know of the unknowns."""

    comm: MPI.Intracomm
    size: int
    """The number of free unknowns on all ranks."""
    dim: int
    """The dimension of the cells."""
    rigid_modes: Callable[[], Array]
    """The constants and, for displacements, the rotations: a row of free values each."""


@dataclass(frozen=True)
class System:
    """A problem as it stands when a solve begins."""

    layout: Layout
    derivative: Powers
    mass: Blocks
    stiffness: Blocks | None
    """K at t = 0, or None for a nonlinear operator."""
    initial: Array
    """The state u_h(0)."""
    initial_load: Array
    """M u_h(0) on the free unknowns, without the error of a projection where that is possible."""
    semidefinite: bool
    """Whether the form of K shows that xᵀK x ≥ 0."""
    rigid_action: RigidAction
    at: Callable[[float], Instant]
    """Evaluate everything at a time. Collective."""
    separated: Callable[[float, float, float], list[Forcing]]
    """f as terms g(t) · load, for a window (first, last) and a tolerance. Collective."""
    constant_operator: bool
    """Whether M and K depend on neither t nor u."""
    obstacle: str | None
    """Why the problem needs time steps, if it does."""


@dataclass(frozen=True)
class Pencil:
    """K and M on the free unknowns."""

    layout: Layout
    stiffness: Matrix
    mass: Matrix

    @cached_property
    def top(self) -> float:
        """A typical eigenvalue at the upper end of the spectrum."""
        traces = [np.abs(self.stiffness.diagonal).sum(), self.mass.diagonal.sum()]
        stiffness, mass = reduce(self.layout.comm, traces)
        return float(stiffness / mass) or 1.0

    @property
    def least_shift(self) -> float:
        """The least σ for which K + σM is safely more than K and its rounding."""
        return _LEAST_SHIFT * self.top

    @cached_property
    def highest(self) -> float:
        """The like for the stiffest region."""
        ratios = np.abs(self.stiffness.diagonal) / self.mass.diagonal
        return float(reduce(self.layout.comm, ratios.max(initial=self.top), MPI.MAX))

    @cached_property
    def bottom(self) -> float:
        """A rough guess of the lowest positive eigenvalue: Weyl's law for the softest region."""
        ratios = np.abs(self.stiffness.diagonal) / self.mass.diagonal
        softest = reduce(self.layout.comm, ratios[ratios > 0].min(initial=self.top), MPI.MIN)
        return float(softest) * self.layout.size ** (-2 / self.layout.dim)

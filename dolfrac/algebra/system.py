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
from dolfrac.scalar.derivative import Derivative
from dolfrac.scalar.laplace import Signal


class Nonlinear(Protocol):
    """An operator N(u) at the time that the system was last asked for."""

    def residual(self, state: Array) -> Array:
        """N(u)."""

    def jacobian(self, state: Array) -> Matrix:
        """N'(u) on the free unknowns."""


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
    derivative: Derivative
    mass: Blocks
    stiffness: Blocks | None
    """K at t = 0, or None for a nonlinear operator."""
    initial: Array
    """The state u_h(0)."""
    at: Callable[[float], Instant]
    """Evaluate everything at a time. Collective."""
    separated: Callable[[float, float, float], list[tuple[Signal, Array]]]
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

    @cached_property
    def bottom(self) -> float:
        """A rough guess of the lowest positive eigenvalue: Weyl's law for the softest region."""
        ratios = np.abs(self.stiffness.diagonal) / self.mass.diagonal
        softest = reduce(self.layout.comm, ratios[ratios > 0].min(initial=self.top), MPI.MIN)
        return float(softest) * self.layout.size ** (-2 / self.layout.dim)

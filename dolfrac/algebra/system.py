"""The discrete system, which is all that a method sees of a problem.

    Σ Pⱼ(∂ₜ) Aⱼu + Σ gₖ(t) Pₖ(∂ₜ) Sₖ(u, t) + N(u, t) = f.

Most systems have no *storage* Sₖ. Those that do need time steps.
A *state* is an array of this rank's owned values: first the free ones, then the Dirichlet ones.
Loads and residuals have the free entries alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.gauge import Gauge
from dolfrac.algebra.matrix import ImplicitMatrix, Matrix, SplitMatrix
from dolfrac.checks import Array
from dolfrac.parallel import anywhere, largest, reduce, require_finite
from dolfrac.scalar.kernels import FrequencyRange, InitialData, Kernel, PowerSum
from dolfrac.scalar.signals import Signal

# This leaves a factorisation five digits of the shift, from which refinement gains the others.
_LEAST_SHIFT = 1e-11
# A field that oscillates from node to node is about this many times its load over M's diagonal.
_CANCELLATION = 4.0
# Two assemblies of one combination of forms differ by no more than this fraction of a row.
_SAME_MATRIX = 1e-13


class NonlinearTerm(Protocol):
    """An operator N(u) at one time."""

    def residual(self, state: Array) -> Array:
        """N(u)."""

    def jacobian(self, state: Array) -> Matrix:
        """N'(u) on the free unknowns."""


class StorageTerm(Protocol):
    """A term B · P(∂ₜ) y at one time, where y or B depends on u. Calls are collective.

    For a storage, y is S(u) and B is a number g. For c(u) ∂ₜu, y is u and B is a matrix B(u).
    """

    @property
    def acts_on_u(self) -> bool:
        """Whether y is u."""

    @property
    def factor(self) -> float:
        """g, or 1 if B is a matrix."""

    def stored(self, state: Array) -> Array:
        """y, with the rows of the Dirichlet unknowns too."""

    def load(self, state: Array, rate: Array) -> Array:
        """B times the derivative `rate` of y, with all rows too."""

    def change_of_load(self, state: Array, rate: Array) -> SplitMatrix | None:
        """The derivative of `load` by the u in B, unless it is zero."""

    def jacobian(self, state: Array, earlier: Array | None = None) -> Matrix:
        """S'(u) or B(u) on the free unknowns. An `earlier` iterate allows secants where safer."""


class RigidAction(Protocol):
    """The operator's form applied to rigid motions, without its matrix. Calls are collective."""

    def motions(self) -> Array:
        """The rows of `DofLayout.rigid_modes` that vanish on all Dirichlet unknowns."""

    def products(self, transposed: bool) -> Array:
        """K, or Kᵀ, times each of the motions."""


class Forcing(NamedTuple):
    """One term signal(t) · load, and the Dirichlet values that go with that signal."""

    signal: Signal
    load: Array
    lift: Array | float = 0.0
    """The fraction of the load that the Dirichlet values give through K."""
    boundary: Array | None = None

    def rounding(self, mass: Matrix) -> Array:
        """The scale on which each entry of the load is rounded. Collective.

        The entries of an integral are sums over cells, and can be far below their terms.
        """
        field = _CANCELLATION * np.abs(self.load - self.lift) / mass.diagonal
        return np.abs(mass @ field) + np.abs(self.lift)


class TimeLevel(NamedTuple):
    """The coefficients and data at one time. A matrix that did not change is the same object."""

    matrices: tuple[SplitMatrix, ...]
    """The Aⱼ."""
    operator: SplitMatrix | NonlinearTerm
    load: Array | None
    boundary: Array
    storages: tuple[StorageTerm, ...]


class CoarseSpace(NamedTuple):
    """The functions of degree 1 within some fields."""

    prolongation: Matrix
    """From their unknowns to the free ones of the fields."""
    block: int
    """Their unknowns at each node."""
    modes: Array
    """The constants and any rotations, as rows of their unknowns."""
    is_inner: Array
    """True at the free unknowns of the fields that share no cell with a Dirichlet one."""


class FieldBlock(NamedTuple):
    """Fields that one multigrid cycle takes together."""

    fields: list[int]
    is_displacement: bool
    """Whether this is one vector in space, as a displacement or a velocity is."""
    coarse: Callable[[], CoarseSpace] | None
    """The collective call for the coarse space, unless multigrid can take the field as it is."""


class DofLayout(NamedTuple):
    """What a solver may know of the unknowns."""

    comm: MPI.Intracomm
    size: int
    """The number of free unknowns on all ranks."""
    dim: int
    """The dimension of the cells."""
    rigid_modes: Callable[[], Array]
    """The constants and, for displacements, the rotations: a row of free values each."""
    fields: Array
    """For each field, a row that is true at its free unknowns."""
    nodal: bool
    """Whether there is one field, of Lagrange elements."""
    components: int
    """The unknowns at each node of a `nodal` space."""
    degree: int = 1
    """The highest degree of a field."""
    prolongation: Callable[[], Matrix] | None = None
    """For a `nodal` space, the matrix from the free unknowns of degree 1 to its own."""
    blocks: tuple[FieldBlock, ...] = ()
    """All the fields in groups, or nothing unless multigrid suits them all."""
    mass: Matrix | None = None
    """The mass matrix of the free unknowns, if there are `blocks`."""
    gauge: Gauge | None = None
    """The fields that the matrices determine only up to a constant, if there are such."""

    def field_norms(self, mass: Matrix, x: Array) -> Array:
        """The L2 norm of each field. Collective."""
        return np.sqrt(reduce(self.comm, self.fields @ (x * (mass @ x))))


@dataclass(frozen=True)
class System:
    """A problem as it stands when a solve begins."""

    layout: DofLayout
    kernels: tuple[Kernel, ...]
    """The Pⱼ, and then the Pₖ."""
    matrices: tuple[SplitMatrix, ...]
    """The Aⱼ at t = 0, and then for each Sₖ a matrix with the structure of its Jacobian."""
    storages: tuple[StorageTerm, ...]
    """The Sₖ at t = 0."""
    orders: list[Any]
    """Lists and numbers that tell the orders from others, on any frequency range."""
    frequencies: FrequencyRange | None
    """Where the kernels hold, if they stand for an order that varies in space."""
    mass: SplitMatrix
    """M, which defines norms and projections."""
    mass_multiples: tuple[float, ...] | None
    """The cⱼ > 0 with Aⱼ = cⱼM, if there are such."""
    algebraic: Array
    """True at the free unknowns on which no derivative acts."""
    stiffness: SplitMatrix | None
    """K at t = 0, or None for a nonlinear operator."""
    velocity: Array | None
    """The state ∂ₜu_h(0), unless it is zero."""
    start: Callable[[], Array]
    """The call that projects u(0), for `initial`."""
    initial_load: Array
    """M u_h(0) on the free unknowns, without the error of a projection where that is possible."""
    semidefinite: bool
    """Whether the form of K shows that xᵀK x ≥ 0."""
    rigid_action: RigidAction
    at: Callable[[float], TimeLevel]
    """Evaluate everything at a time. Collective."""
    separated: Callable[[float, float, float], list[Forcing]]
    """f as terms g(t) · load, for a window (first, last) and a tolerance. Collective."""
    breakpoints: Callable[[float, float], Array]
    """The sorted times at which data may jump, kink or peak, for a window. Collective."""
    constant_operator: bool
    """Whether the Pⱼ, the Aⱼ and K depend on neither t nor u."""
    constant_boundary: bool
    """Whether the Dirichlet values do not depend on t."""
    reason_for_stepping: str | None
    """Why the problem needs time steps, if it does."""

    @cached_property
    def initial(self) -> Array:
        """The state u_h(0). Its projection waits until it is read, so that is collective."""
        return self.start()

    def stored_at_start(self, state: Array) -> list[Array]:
        """Each Sₖ(state, 0). Collective."""
        amounts = [storage.stored(state) for storage in self.storages]
        for amount in amounts:
            require_finite(self.layout.comm, "the expression under Dt at t = 0", amount)
        return amounts

    @property
    def linear_terms(self) -> int:
        """The number of the Aⱼ."""
        return len(self.kernels) - len(self.storages)

    @cached_property
    def has_storage(self) -> Array:
        """For each free unknown, whether its equation holds a storage, be that flat or empty."""
        structures = self.matrices[self.linear_terms :]
        return np.any([A.free.diagonal != 0 for A in structures], axis=0)

    @property
    def linear(self) -> bool:
        """Whether matrices are all there is."""
        return self.stiffness is not None and not self.storages

    @property
    def has_powers(self) -> bool:
        """Whether a linear system has fractional powers of an operator in K."""
        return self.stiffness is not None and isinstance(self.stiffness.free, ImplicitMatrix)

    @property
    def highest(self) -> float:
        """The highest order."""
        return max(kernel.highest for kernel in self.kernels)

    @property
    def symmetric(self) -> bool:
        """Whether the system is linear, and all its matrices are symmetric. Collective."""
        if self.stiffness is None or self.storages:
            return False
        return all(matrix.free.symmetric for matrix in (self.stiffness, *self.matrices))

    @property
    def subdiffusion(self) -> PowerSum | None:
        """P, if the system is P(∂ₜ) M u + N(u, t) = f for one field and Caputo orders up to 1."""
        if self.mass_multiples is None or not self.layout.nodal:
            return None
        weights: dict[float, float] = {}
        for kernel, multiple in zip(self.kernels, self.mass_multiples, strict=True):
            if not isinstance(kernel, PowerSum) or kernel.start != InitialData.VALUE:
                return None
            for order, weight in kernel.terms:
                weights[order] = weights.get(order, 0.0) + multiple * weight
        return PowerSum(tuple(sorted(weights.items())))

    @cached_property
    def proportions(self) -> Array | None:
        """For each Aⱼ the (m, k) with Aⱼ = mM + kK, if there are such. Collective.

        It needs one field and a symmetric K.
        """
        if len(self.layout.fields) > 1 or not self.symmetric or self.has_powers:
            return None
        if self.mass_multiples is not None:
            return np.array([(multiple, 0.0) for multiple in self.mass_multiples])
        assert self.stiffness is not None
        rows = [combination_of(A, [self.mass, self.stiffness]) for A in self.matrices]
        return None if any(row is None for row in rows) else np.array(rows)


def combination_of(matrix: Any, parts: list[Any]) -> Array | None:
    """The numbers c with A = Σ cᵢ partᵢ, if there are such. Collective.

    The matrices are all split, or all square.
    """
    square = matrix.free if isinstance(matrix, SplitMatrix) else matrix
    comm, length = square.comm, getattr(matrix, "size", square.rows)
    x = np.random.default_rng(comm.rank).uniform(-1, 1, length)
    image, images = matrix @ x, np.array([part @ x for part in parts])
    sizes = np.array([largest(comm, each) or 1.0 for each in images])
    allowed = _SAME_MATRIX * square.row_sizes
    # A multiple of one matrix must not get a trace of another.
    for used in [*np.eye(len(parts)), np.ones(len(parts))]:
        units = images * (used / sizes)[:, None]
        gram, overlaps = reduce(comm, units @ units.T), reduce(comm, units @ image)
        row = comm.bcast(np.linalg.lstsq(gram, overlaps, rcond=None)[0] * used / sizes)
        if not anywhere(comm, (np.abs(image - row @ images) > allowed).any()):
            return row
    return None


@dataclass(frozen=True)
class Pencil:
    """K and M on the free unknowns."""

    layout: DofLayout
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
        """A typical large eigenvalue of the stiffest region."""
        ratios = np.abs(self.stiffness.diagonal) / self.mass.diagonal
        return float(reduce(self.layout.comm, ratios.max(initial=self.top), MPI.MAX))

    @cached_property
    def bottom(self) -> float:
        """A rough guess of the lowest positive eigenvalue: Weyl's law for the softest region."""
        ratios = np.abs(self.stiffness.diagonal) / self.mass.diagonal
        softest = reduce(self.layout.comm, ratios[ratios > 0].min(initial=self.top), MPI.MIN)
        return float(softest) * self.layout.size ** (-2 / self.layout.dim)

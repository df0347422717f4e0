"""The rational Krylov method for any linear system, by Galerkin projection of its transform.

The Laplace transform of the system is T(z) û = b(z), with T(z) = K + Σ Pⱼ(z) Aⱼ. In a real,
M-orthonormal basis V it becomes the projected system V T(z) Vᵀ y = V b(z), and

    u(t) ≈ Vᵀ (1/2πi) ∫ e^{zt} y(z) dz    along a Bromwich contour.

Each new vector is T(σ)⁻¹ applied to the residuals that matter most. The real shift σ changes only
when it has to, since each one costs a factorisation. The basis grows until it meets rtol. The next
window of times goes on with it, unless its projected system has become the larger cost. With three
or more matrices, a basis that has cost as much as a `ReducedBasis` would is compared with that.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dolfrac.algebra.definite import is_positive_definite
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.orthogonal import orthogonalise
from dolfrac.algebra.power_matrix import PowerMatrix
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepfree.expansion import Evaluation, Expansion, InitialValueProblem
from dolfrac.methods.stepfree.galerkin.poles import ContourShape, PoleCounter
from dolfrac.methods.stepfree.galerkin.projected_system import ProjectedSystem
from dolfrac.methods.stepfree.galerkin.reduced_basis import ReducedBasis, TimeRange
from dolfrac.methods.stepfree.galerkin.residuals import ResidualSearch, SearchDirection
from dolfrac.methods.stepfree.galerkin.subspace import Subspace
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.methods.stepfree.galerkin.window import (
    WINDOW_RATIO,
    ErrorEstimate,
    TimeWindow,
    windows,
)
from dolfrac.parallel import anywhere, largest, on_first_rank, reduce
from dolfrac.scalar.floats import power_of_two

T = TypeVar("T")

# Factors serve a shift whose symbols are within this factor of theirs.
_REACH = 12.0
# After this many solves with one shift, the next follows the residuals if they lie elsewhere.
_SOLVES_PER_SHIFT = 80
# A shift lies this factor to the right of all growth.
_BEYOND_GROWTH = 1.2
# A basis stays a good one however roughly its vectors are solved for, down to about this.
_SOLVE_RTOL = 1e-9
# Beyond this the projected system is no longer small.
_MOST_VECTORS = 900
# A window starts a basis of its own if the last has this many vectors,
_MOST_INHERITED = 50
# and if their cube exceeds this many times the unknowns. Dense systems then cost more than solves.
_DENSE_COST = 5.0


@dataclass
class SharedChecks:
    """What is checked once for systems that differ only in their loads, or by transposition."""

    regular: bool = False
    """Whether the system is known not to be singular."""
    stable_until: float = 0.0
    """The time up to which the system is known to have no hidden growth."""


class ReducedModel(NamedTuple):
    """A projected system that meets rtol at some times, and a contour around its poles."""

    projected: ProjectedSystem
    shape: ContourShape
    """The shape of the contour around the poles, on rank 0 only."""


class _Shifted(NamedTuple):
    shift: float
    matrix: Matrix
    """T(shift)."""


class GalerkinExpansion(Expansion):
    """The `Trajectory` of any linear system.

    Its basis begins with `modes`, if there are any, and `spent` has their solves and
    factorisations. An expansion that is given the `checks` of related ones does no work until it is
    read.
    """

    def __init__(
        self,
        ivp: InitialValueProblem,
        modes: Any = None,
        spent: tuple[int, int] = (0, 0),
        checks: SharedChecks | None = None,
    ) -> None:
        super().__init__(ivp)
        system = ivp.system
        self.modes = modes
        self._transform = LaplaceSystem(system, ivp.forcings)
        self._comm = system.layout.comm
        self._checks = checks or SharedChecks()
        self._checks.regular |= system.mass_multiples is not None
        expected = ivp.repeats * _SOLVES_PER_SHIFT / 2
        self._solver = LinearSolver(system.layout, ivp.options, _SOLVE_RTOL, expected, lasting=True)
        self._solver.solves, self._solver.factorisations = spent
        self._seeds: list[Array] = [] if modes is None else list(modes.vectors)
        """The vectors with which every basis begins: given modes, and growing ones."""
        self._subspaces = [self._new_subspace()]
        self._windows: dict[float, tuple[TimeWindow, Subspace]] = {}
        self._factorised: _Shifted | None = None
        self._snapshots = ReducedBasis(system, self._transform, ivp.rtol)
        self._snapshots_are_better = False
        """Whether the snapshots have beaten a basis from one shift."""
        self._served = TimeRange(math.inf, 0.0)
        """The times for which the newest basis has snapshots."""
        self._compared: set[float] = set()
        """The windows in which snapshots have been compared with a basis from one shift."""
        self._searched = 0.0
        """The time up to which hidden growth has been brought into the basis."""
        if checks is None:
            self._cover_window()

    @property
    def solves(self) -> int:
        """Linear solves so far."""
        return self._solver.solves

    @property
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""
        return self._solver.factorisations

    @property
    def vectors(self) -> Array:
        """The bases so far, one after the other."""
        first, *others = (subspace.vectors for subspace in self._subspaces)
        return np.vstack([first, *others]) if others else first

    def first_vector(self, last: float) -> int:
        """Where among `vectors` the basis of a window begins. Not collective."""
        place = self._subspaces.index(self._windows[last][1]) if last in self._windows else 0
        return sum(subspace.size for subspace in self._subspaces[:place])

    def _new_subspace(self) -> Subspace:
        subspace = Subspace(self._system.layout, self._system.mass.free, self._transform)
        for vector in self._seeds:
            subspace.extend(vector)
        return subspace

    def reduced(self, last: float, times: Array) -> ReducedModel | None:
        """The projected system for times of one window, or None if the solution is zero."""
        if not len(self._transform.loads):
            return None
        with self._solving():
            self._improve(last, times, 1.0)
        window, subspace = self._windows[last]
        return ReducedModel(subspace.projected_system().leading(window.sizes[-1]), window.shape)

    @contextlib.contextmanager
    def _solving(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._solver.release()
            self._factorised = None

    def _converge(self, times: Array, margin: float) -> Evaluation:
        errors = np.zeros(len(times))
        assembly = np.zeros(len(times))
        blocks = []
        with self._solving():
            for last, rows in windows(self.ivp, times):
                result = self._improve(last, times[rows], margin)
                coefficients = np.zeros((len(times), result.coefficients.shape[1]))
                coefficients[rows] = result.coefficients
                errors[rows] = result.errors
                assembly[rows] = result.assembly
                subspace = self._windows[last][1] if last in self._windows else self._subspaces[0]
                blocks.append((subspace, coefficients))
        return Evaluation(blocks, errors, assembly)

    def _improve(self, last: float, times: Array, margin: float) -> ErrorEstimate:
        """Grow the basis until some times of the window that ends at `last` meet rtol."""
        if not len(self._transform.loads):
            # The solution is zero, unless the system is singular.
            self._solve_with(1 / last)
            zeros = np.zeros(len(times))
            return ErrorEstimate(
                done=True,
                coefficients=np.empty((len(times), 0)),
                errors=zeros,
                assembly=zeros,
                needs_precision=False,
                norms=zeros[:, None],
            )
        shift = self._first_shift(times)
        if last not in self._windows:
            self._open_window(last, shift)
        solves = 0
        while True:
            window, subspace = self._windows[last]
            estimate = self._estimate(window, subspace, times, margin)
            if estimate.done and estimate.needs_precision and not subspace.precise:
                self._use_extended_precision(subspace)
                continue
            if estimate.done:
                return estimate
            if max(len(window.sizes), subspace.size) > _MOST_VECTORS:
                raise ConvergenceError(
                    f"Krylov did not reach rtol={self._rtol:g} by t = {times.max():g}: the error "
                    f"estimate is {estimate.errors.max():.1e}; raise rtol, or use Adaptive or BDF"
                )
            if self._should_compare(window, last) and self._snapshots_win(last, times, estimate):
                continue
            search = ResidualSearch(window.quadrature, times, estimate.norms, self._rtol)
            for _ in range(window.stride):
                solves += 1
                may_move = solves % _SOLVES_PER_SHIFT == 0
                shift = self._grow(window, subspace, search, shift, may_move)
                if self._shared(window.promises_success):
                    break

    def _estimate(
        self, window: TimeWindow, subspace: Subspace, times: Array, margin: float
    ) -> ErrorEstimate:
        return self._shared(lambda: window.estimate(subspace.projected_system(), times, margin))

    def _should_compare(self, window: TimeWindow, last: float) -> bool:
        """Whether a window has now cost as much as its snapshots would."""
        is_decided = self._snapshots_are_better or last in self._compared
        if is_decided or len(self._transform.matrices) < 3 or self._solver.ksp is None:
            return False
        factor_bytes = float(reduce(self._comm, self._solver.ksp.size)) / self._comm.size
        nodes = self._comm.bcast(window.quadrature.nodes)
        return self._snapshots.is_cheaper(
            window.sizes, nodes, factor_bytes, self._range_up_to(last)
        )

    def _range_up_to(self, last: float) -> TimeRange:
        """The times of the solve up to `last`, and the shortest since a kink in the data."""
        times = np.append(self._times, self._grid() if len(self._times) else last)
        scales = np.array([signal.time_scale(times) for signal in self._transform.signals])
        first = max((scales / times * scales).min(), times.min() / WINDOW_RATIO)
        return TimeRange.of_one_basis(min(float(first), last), last)

    def _of_snapshots(self, last: float) -> Subspace:
        """A new basis with the snapshots for a window, and for the earlier ones it can serve."""

        def preconditioner(modulus: float) -> Callable[[Array], Array]:
            # The points come from the furthest in, so new factors lie ahead of this one.
            shift = self._factorised.shift if self._factorised else 0.0
            if not shift or self._distance(shift, modulus) > _REACH**0.5:
                shift = modulus / _REACH ** (0.5 / max(self._transform.highest, 1))
            return functools.partial(self._solver.solve, self._solve_with(shift))

        subspace = self._new_subspace()
        self._served = self._range_up_to(last)
        self._snapshots.extend(subspace, self._served, preconditioner)
        return subspace

    def _snapshots_win(self, last: float, times: Array, estimate: ErrorEstimate) -> bool:
        """Whether snapshots leave smaller residuals than a window's basis, and so replace it."""
        window, subspace = self._windows[last]
        shift = self._first_shift(times)
        self._compared.add(last)
        rival = self._of_snapshots(last)

        def residual(basis: Subspace) -> float:
            search = ResidualSearch(window.quadrature, times, estimate.norms, self._rtol)
            return search.next_direction(basis.projected_system(), shift).residual

        self._snapshots_are_better = self._shared(lambda: residual(rival) < residual(subspace))
        if self._snapshots_are_better:
            self._subspaces.append(rival)
            self._begin(last)
        return self._snapshots_are_better

    def _use_extended_precision(self, subspace: Subspace) -> None:
        subspace.use_extended_precision()
        for window, its_subspace in self._windows.values():
            if its_subspace is subspace:
                window.quadrature.forget()

    def _open_window(self, last: float, shift: float) -> None:
        inherited = self._subspaces[-1].size - len(self._seeds)
        is_dear = (
            inherited > _MOST_INHERITED and inherited**3 > _DENSE_COST * self._system.layout.size
        )
        if self._snapshots_are_better and not self._served.first <= last <= self._served.last:
            self._subspaces.append(self._of_snapshots(last))
        elif is_dear and not self._snapshots_are_better:
            self._subspaces.append(self._new_subspace())
        self._reveal_growth(last, shift)
        self._begin(last)

    def _begin(self, last: float) -> None:
        """Give a window the newest basis."""
        subspace = self._subspaces[-1]
        window = TimeWindow(self._transform, last / WINDOW_RATIO, last, self._rtol, subspace.size)
        same_system = subspace.projected_system().is_complete
        for other, _ in self._windows.values():
            window.inherit_contour(other, same_system)
        self._windows[last] = window, subspace

    def _grow(
        self,
        window: TimeWindow,
        subspace: Subspace,
        search: ResidualSearch,
        shift: float,
        may_move: bool,
    ) -> float:
        """Add the vectors of one solve, and return its shift."""

        def on_projection() -> tuple[SearchDirection, float]:
            projected = subspace.projected_system().leading(window.sizes[-1])
            return search.next_direction(projected, shift), window.apex

        direction, apex = self._shared(on_projection)
        if may_move and self._distance(direction.rate, shift) > _REACH**0.5:
            shift = direction.rate
        if shift < apex / 2:
            shift = _BEYOND_GROWTH * apex
        matrix = self._solve_with(shift)
        x = self._solver.solve(matrix, subspace.residual(direction.of_loads, direction.of_matrices))
        subspace.extend(x, matrix)
        norms = self._system.layout.field_norms(self._system.mass.free, x)
        window.record(subspace.size, search.relative(norms), direction.residual)
        return shift

    def _first_shift(self, times: Array) -> float:
        """The first shift for some times: that of the present factors, if it is near the best.

        The best shift is c/t, with a measured c near 1, 5 and 14 at orders 0.5, 1 and 1.5.
        """
        scales = np.concatenate([signal.time_scale(times) for signal in self._transform.signals])
        middle = math.sqrt(max(scales.min(), times.min() / WINDOW_RATIO)) * math.sqrt(times.max())
        optimal = (0.6 + 4 * min(self._transform.highest, 2) ** 3) / middle
        if self._factorised and self._distance(self._factorised.shift, optimal) < _REACH**0.5:
            return self._factorised.shift
        return optimal

    def _distance(self, a: float, b: float) -> float:
        """The largest factor between the symbols at two shifts."""
        sizes = np.abs(self._transform.coefficients(np.array([a, b]))) + np.finfo(float).tiny
        return self._comm.bcast(float(np.exp(np.ptp(np.log(sizes), axis=0).max())))

    def _solve_with(self, shift: float) -> Matrix:
        """T(shift), which is refused if it is singular."""
        if self._factorised is None or self._factorised.shift != shift:
            self._solver.release()
            self._factorised = _Shifted(shift, self._transform.matrix(shift))
        if not self._checks.regular:
            self._solver.require_regular(self._factorised.matrix)
            self._checks.regular = True
        return self._factorised.matrix

    def _reveal_growth(self, last: float, shift: float) -> None:
        """Bring into the basis what the data barely excite, unless none of that can grow."""
        if last <= max(self._searched, self._checks.stable_until):
            return
        growing = self._growing_vectors(last, shift)
        for x in growing:
            self._subspaces[-1].extend(x)
        self._seeds += list(growing)
        self._searched = last
        if not len(growing):
            self._checks.stable_until = last

    def _growing_vectors(self, last: float, shift: float) -> Array:
        if is_stable(self._system, self._transform, 1 / last):
            return np.empty(0)
        system = self._system
        matrix = self._solve_with(shift)
        trial = Subspace(system.layout, system.mass.free, self._transform)
        for x in random_vectors(system, matrix, self._transform.derivatives(shift), self._solver):
            trial.extend(x, matrix)
        grows = trial.size and self._shared(
            PoleCounter(trial.projected_system(), last).finds_growth
        )
        return trial.vectors if grows else np.empty(0)

    def _shared(self, compute: Callable[[], T]) -> T:
        # Far from convergence a projected system can be singular, or leave the floats.
        with np.errstate(all="ignore"):
            return on_first_rank(self._comm, compute)


# The derivatives are inspected at the slowest rate, and at this many times that.
_FASTER = 100.0
# A Krylov space from a random start shows the growing modes in this many steps.
_STEPS = 24


def is_stable(system: System, transform: LaplaceSystem, rate: float) -> bool:
    """Whether it is plain that nothing grows faster than e^{rate · t}. Collective.

    That holds if the derivatives act on symmetric matrices with no negative diagonal, and the
    symmetric part of T(rate) is definite. Above order 1, K must be symmetric too.
    """
    stiffness = transform.matrices[0]
    comm = system.layout.comm
    if transform.highest > 2 or (transform.highest > 1 and not stiffness.symmetric):
        return False
    if system.mass_multiples is None:
        for z in (rate, _FASTER * rate):
            derivatives = transform.derivatives(z)
            if not derivatives.symmetric or anywhere(comm, (derivatives.diagonal < 0).any()):
                return False
    if system.semidefinite:
        return True
    matrix = transform.matrix(rate)
    if isinstance(matrix, PowerMatrix):
        if not matrix.has_nonnegative_terms:
            return False
        matrix = matrix.sparse
    return is_positive_definite(system.layout, matrix.symmetric_part(np.zeros(stiffness.rows)))


def random_vectors(
    system: System, matrix: Matrix, derivatives: Matrix, solver: LinearSolver
) -> Iterator[Array]:
    """A basis of a Krylov space of `matrix`⁻¹ `derivatives` with a random start. Collective."""
    comm, mass = system.layout.comm, system.mass.free
    noise = np.random.default_rng(comm.rank).standard_normal(mass.rows)
    load = np.sqrt(derivatives.row_sizes) * noise
    rows = np.empty((0, mass.rows))
    for _ in range(_STEPS):
        w = solver.solve(matrix, load)
        w /= power_of_two(largest(comm, w))
        norm = orthogonalise(mass, w, [rows])[1]
        if not norm:
            return
        rows = np.vstack([rows, w / norm])
        yield rows[-1]
        load = derivatives @ rows[-1]

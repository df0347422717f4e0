"""What each cell contributes to an error, by the dual weighted residual method.

Let d be the solution of degree p + 1 less that of degree p, and T = Σ Pⱼ(1/t) Aⱼ + N'(u). The error
in a functional J is J(d) = zᵀ T d, where Tᵀ z = J. The residual T d nearly vanishes on the space of
degree p, so only the part of z beyond that space counts. The errors of the initial value, of the
Dirichlet values and of quadrature are weighed by z too. This stationary dual problem stands in for
the one in time, so the contributions serve to mark cells and to watch their rates. See Becker and
Rannacher, "An optimal control approach to a posteriori error estimation in finite element methods",
Acta Numerica 10 (2001).
"""

import functools
import itertools
from typing import Any, NamedTuple, cast

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.options import Options
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.geometry.cells import owned_cells
from dolfrac.integration import Integrated
from dolfrac.model.equation.storage import StorageAtTime
from dolfrac.model.space.fields import fields_of
from dolfrac.parallel import reduce
from dolfrac.refinement.comparison import Comparison, Functional
from dolfrac.refinement.embedding import shared_among_cells
from dolfrac.scalar.floats import ROUNDOFF
from dolfrac.sensitivity.steps.linearisation import linearised_operator

MOST_LUCK = 10.0
"""The factor by which, about once in ten, a sum of errors is smaller than their sizes suggest."""
# The dual solutions only weigh residuals, so a few digits beyond the contributions are enough.
_DUAL_FRACTION = 0.01
_DUAL_RTOLS = (1e-10, 1e-4)
# The solves and the assembly of a high degree leave this fraction of the terms of a residual.
_ROUNDING = 1e-13


class _Stationary:
    """The system at one time, with P(1/t) for each derivative. Calls are collective.

    If it is `periodic`, times are frequencies and P(ω) takes that place.
    """

    def __init__(self, result: Integrated, last: float, periodic: bool) -> None:
        system = result.system
        self._kernels = system.kernels
        self._periodic = periodic
        self._last = last if periodic else last or 1.0
        self._clock = system.discretisation.clock
        [state] = result.trajectory.observe(np.array([last]))
        self.state = state.real + state.imag
        with self._clock.restored():
            self._now = system.at(last)
            storages = cast(tuple[StorageAtTime, ...], self._now.storages)
            self._slopes = [storage.linearised(self.state) for storage in storages]

    def _derivatives(self, t: float) -> list[tuple[float, SplitMatrix]]:
        z = np.array([t if self._periodic else 1 / (t or self._last)], dtype=complex)
        symbols = [float(P.symbol(z)[0].real) for P in self._kernels]
        factors = [1.0] * len(self._now.matrices) + [term.factor for term in self._now.storages]
        matrices = [*self._now.matrices, *self._slopes]
        return list(zip(np.multiply(symbols, factors).tolist(), matrices, strict=True))

    def stored(self, state: Array) -> Array:
        """The derivatives alone, times a state."""
        return np.sum([c * (A @ state) for c, A in self._derivatives(self._last)], axis=0)

    def residual(self, state: Array) -> Array:
        """The residual of the stationary equation at a state."""
        with self._clock.restored():
            total = self._now.operator.residual(state) + self.stored(state)
        return total if self._now.load is None else total - self._now.load

    @functools.cached_property
    def _operator(self) -> SplitMatrix:
        with self._clock.restored():
            return linearised_operator(self._now, self.state)

    def _terms(self, t: float) -> list[tuple[float, SplitMatrix]]:
        return [(1.0, self._operator), *self._derivatives(t)]

    @functools.cached_property
    def term_sizes(self) -> Array:
        """For each free unknown, about the size of the terms that cancel in T u."""
        diagonal: Any = sum(np.abs(c * A.free.diagonal) for c, A in self._terms(self._last))
        return diagonal * np.abs(self.state[: len(diagonal)])

    def above_rounding(self, residual: Array) -> Array:
        """How far a residual exceeds the rounding of T u, which would look like a singularity."""
        return np.sign(residual) * np.maximum(np.abs(residual) - _ROUNDING * self.term_sizes, 0)

    def cells_over_layers(self, t: float) -> Array:
        """For each free unknown, about its cell's size over the distance that u spreads by `t`."""
        stiffness = np.abs(self._operator.free.diagonal)
        mass = sum(np.abs(c * A.free.diagonal) for c, A in self._derivatives(t))
        return np.sqrt(mass / np.where(stiffness > 0, stiffness, np.inf))

    def transposed(self) -> Matrix:
        """Tᵀ on the free unknowns."""
        T = self._operator.free.plus([(c, A.free) for c, A in self._derivatives(self._last)])
        return T if T.symmetric else T.transposed()

    def product(self, t: float, state: Array) -> Array:
        """T times a state, with the symbols for any time. A complex one gives the magnitudes."""
        if np.iscomplexobj(state):
            return np.hypot(*(self.product(t, x.copy()) for x in (state.real, state.imag)))
        return np.sum([c * (A @ state) for c, A in self._terms(t)], axis=0)

    def lift(self, boundary: Array) -> Array:
        """The Dirichlet columns of T times their values."""
        return np.sum([c * (A.fixed @ boundary) for c, A in self._terms(self._last)], axis=0)

    def flux(self, free: Array) -> Array:
        """The transposed Dirichlet columns of T times free values: the transpose of `lift`."""
        terms = self._terms(self._last)
        return np.sum([c * A.fixed.transposed_product(free) for c, A in terms], axis=0)


class Contributions(NamedTuple):
    """What the cells contribute to an error. The arrays have an entry for each owned cell."""

    errors: Array
    cells_over_layers: Array
    """How many times wider the cell is than the thinnest layer that the solution can have."""
    rounding: float
    """What the last digits of the matrices can contribute in all."""

    @classmethod
    def unknown(cls, mesh: Mesh) -> "Contributions":
        """Contributions of zero, for the cells of a mesh."""
        return cls(np.zeros(owned_cells(mesh)), np.zeros(owned_cells(mesh)), 0.0)


def contributions(comparison: Comparison, options: Options) -> Contributions:
    """Each cell's contribution to the error of the coarser of two results. Collective.

    The contributions are zero if they are unknown.
    """
    coarse, fine = comparison.results[0].system.discretisation.unknowns, comparison.finest.unknowns
    nothing = Contributions.unknown(coarse.V.mesh)
    if not comparison.embeddings[0].on_one_mesh:
        return nothing
    groups = itertools.groupby(comparison.functionals(), lambda functional: functional.dual_time)
    try:
        parts = [_of_unknowns(comparison, list(functionals), options) for _, functionals in groups]
    except ConvergenceError:
        # An unstable equation can make T singular.
        return nothing
    on_fine, on_coarse, ratios, rounding = (
        np.max(each, axis=0) for each in zip(*parts, strict=True)
    )
    shares = shared_among_cells(fine, on_fine) + shared_among_cells(coarse, on_coarse)
    by_unknown = coarse.function(np.pad(ratios, (0, len(coarse.fixed)))).x.array
    dofs = np.hstack([field.dofs(slice(len(nothing.errors))) for field in fields_of(coarse.V)])
    return Contributions(
        np.hstack(shares).sum(axis=1), by_unknown[dofs].max(axis=1), float(rounding)
    )


def _uncancelled(comm: Any, terms: Array) -> Array:
    """The moduli of terms, scaled to about that of their sum. A wrong flux gives opposite terms."""
    signed, unsigned = reduce(comm, [terms.sum(), np.abs(terms).sum()])
    return np.abs(terms) * min(MOST_LUCK * abs(signed) / (unsigned or 1), 1)


def _of_unknowns(
    comparison: Comparison, functionals: list[Functional], options: Options
) -> tuple[Array, Array, Array, float]:
    """The contributions of the fine and of the coarse unknowns, for functionals with one T.

    After them come the `cells_over_layers` of the coarse free unknowns, and the `rounding`.
    """
    low, high = comparison.results
    [embedding] = comparison.embeddings
    coarse, fine = low.system.discretisation.unknowns, comparison.finest.unknowns
    free = len(fine.free)
    at = float(functionals[0].dual_time)
    below, T = (_Stationary(result, at, comparison.periodic) for result in (low, high))

    # The residuals of the fine space, with the errors of its Dirichlet values after them.
    of_start = np.zeros(free)
    if not comparison.periodic:
        of_start = T.stored(high.system.initial - embedding(low.system.initial))
    times = np.unique(np.concatenate([functional.times for functional in functionals]))
    residuals = {}
    for t, d in zip(times, (b - a for a, b in comparison.states(times)), strict=True):
        sizes = T.above_rounding(np.hypot(T.product(t, d), of_start))
        residuals[t] = np.append(sizes, np.abs(d[free:]))

    # What the two quadrature rules disagree on, as where data jump within a cell.
    quadrature = np.zeros(len(coarse.order))
    disagreement = embedding.restricted(T.residual(embedding(below.state)) + of_start)
    if disagreement is not None:
        quadrature[: len(coarse.free)] = below.above_rounding(
            disagreement - below.residual(below.state)
        )

    rtol = float(np.clip(_DUAL_FRACTION * comparison.difference**comparison.power, *_DUAL_RTOLS))
    solver = LinearSolver(high.system.layout, options, rtol, len(functionals))
    matrix = T.transposed()
    on_fine, on_coarse = np.zeros(len(fine.order)), np.zeros(len(coarse.order))
    rounding = 0.0
    try:
        for load, boundary, own_times, _, misfit in functionals:
            dual = np.append(solver.solve(matrix, load - T.lift(boundary)), boundary)
            interpolant = embedding.interpolant(dual)
            remainder = (dual - embedding(interpolant))[:free]
            weights = np.abs(np.append(remainder, T.flux(dual[:free])))
            on_fine = np.max([on_fine, *(weights * residuals[t] for t in own_times)], axis=0)
            of_rules = interpolant * quadrature
            of_rules[: len(coarse.free)] += misfit * below.state[: len(coarse.free)]
            on_coarse = np.maximum(on_coarse, _uncancelled(fine.comm, of_rules))
            weighted_terms = float(reduce(fine.comm, np.abs(dual[:free]) @ T.term_sizes))
            rounding = max(rounding, ROUNDOFF * weighted_terms)
    finally:
        solver.release()
    soonest = at if comparison.periodic else comparison.times[comparison.times > 0].min(initial=at)
    return on_fine, on_coarse, below.cells_over_layers(float(soonest)), rounding

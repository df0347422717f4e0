"""The equations of one step of `L1`, `BDF` or `Adaptive`, and their Jacobian.

The unknowns are the increments Δᵢ = u(tᵢ) - start at s stages. Each derivative in the equation acts
on a variable yₖ, and a scheme replaces it by a weighted sum of that variable's increments and by a
term from its history:

    Fᵢ(Δ) = Σₖ Bₖ(tᵢ) (Wₖ Δyₖ + historyₖ)ᵢ + N(u(tᵢ), tᵢ) - f(tᵢ) = 0.

For a storage, yₖ is Sₖ(u, t) and Bₖ is the number gₖ. A matrix is the linear case, with yₖ = u and
Bₖ = Aₖ, which may depend on u at order 1. Increments have a row for each stage and the length of a
state. Residuals have the free entries alone.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.system import System, TimeLevel
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import anywhere


def _mean_eigenvalues(weights: Array) -> Array:
    """For each matrix, the geometric mean of its eigenvalues, with the sign of its trace."""
    stages = weights.shape[1]
    if stages == 1:
        return weights[:, 0, 0]
    signs = np.where(np.trace(weights, axis1=1, axis2=2) < 0, -1, 1)
    return signs * np.exp(np.linalg.slogdet(weights)[1] / stages)


class Step:
    """The residual F. All calls are collective.

    Args:
        system: The system.
        times: The time of each stage, and then of any other points at which F is evaluated.
        levels: The coefficients and data at those times.
        start: The state from which the increments count.
        boundary: The increments of the Dirichlet values, by stage.
        weights: Wₖ, by kernel, point and stage.
        known: The terms from the history, by kernel and point, each like a state.
        stored_at_start: For each storage, the value from which its increments count.
    """

    def __init__(
        self,
        system: System,
        times: Sequence[float] | Array,
        levels: Sequence[TimeLevel],
        start: Array | float,
        boundary: Array,
        weights: Array,
        known: Sequence[Array] | Array,
        stored_at_start: Sequence[Array | float],
    ) -> None:
        self.system = system
        self.times = times
        self.levels = levels
        self.start = start
        self.boundary = boundary
        self.stages = len(boundary)
        self.free = system.mass.free.rows
        self.weights = weights
        self.known = known
        self.stored_at_start = stored_at_start
        self._last_stored: tuple[Array, Array] | None = None
        # With zero Dirichlet values throughout, the products with their columns are saved.
        on_boundary = [boundary, *(rows[:, self.free :] for rows in known[: system.linear_terms])]
        self._lifted = anywhere(system.layout.comm, any(map(np.count_nonzero, on_boundary)))

    @cached_property
    def shifts(self) -> Array:
        """σₖ: for each kernel, the geometric mean of the eigenvalues of Wₖ."""
        return _mean_eigenvalues(self.weights[:, : self.stages])

    def with_free(self, values: Array) -> Array:
        """The increments that have these free entries, and the step's Dirichlet ones."""
        return np.concatenate([values, self.boundary], axis=1)

    def stored(self, increments: Array) -> Array:
        """The increments of the storages, by storage and stage. The last ones are remembered."""
        if self._last_stored is None or self._last_stored[0] is not increments:
            changes = np.empty((len(self.stored_at_start), *increments.shape))
            for i, state in enumerate(self.start + increments if len(changes) else ()):
                for k, term in enumerate(self.levels[i].storages):
                    changes[k, i] = term.stored(state) - self.stored_at_start[k]
            self._last_stored = increments, changes
        return self._last_stored[1]

    def rates(self, increments: Array, points: slice) -> list[Array]:
        """The discrete derivatives Wₖ Δyₖ + historyₖ, by kernel and point."""
        changes = [increments] * self.system.linear_terms
        if self.stored_at_start:
            changes.extend(self.stored(increments))
        terms = zip(self.weights, changes, self.known, strict=True)
        return [np.dot(W[points], change) + known[points] for W, change, known in terms]

    def centred(self, increments: Array) -> Array:
        """The increments to states in the gauge. F would never show that a mean has drifted."""
        gauge = self.system.layout.gauge
        if gauge is None:
            return increments
        result = increments.copy()
        for row, state in zip(result, (self.start + increments)[:, : self.free], strict=True):
            row[: self.free] -= gauge.means(state)
        return result

    def residuals(self, increments: Array) -> Array:
        """F, with a row for each stage."""
        rates = self.rates(increments, slice(self.stages))
        residuals = np.empty((self.stages, self.free))
        for i, state in enumerate(self.start + increments):
            residuals[i] = self.residual_at(self.levels[i], state, [rate[i] for rate in rates])
        return residuals

    def residual_at(self, now: TimeLevel, state: Array, rates: Sequence[Array]) -> Array:
        """`terms_at`, less what the multiplier of a gauge takes up."""
        gauge, terms = self.system.layout.gauge, self.terms_at(now, state, rates)
        return terms if gauge is None else gauge.balanced(terms)

    def terms_at(self, now: TimeLevel, state: Array, rates: Sequence[Array] | Array) -> Array:
        """Σₖ Bₖ rateₖ + N(state) - f at one time."""
        operator = now.operator
        if isinstance(operator, SplitMatrix):
            residual = self._product(operator, state, self._lifted or bool(np.ndim(self.start)))
        else:
            residual = operator.residual(state)
        if now.load is not None:
            residual -= now.load
        for matrix, rate in zip(now.matrices, rates, strict=False):
            residual += self._product(matrix, rate, self._lifted)
        for term, rate in zip(now.storages, rates[len(now.matrices) :], strict=True):
            residual += term.load(state, rate)[: self.free]
        return residual

    def _product(self, matrix: SplitMatrix, state: Array, lifted: bool) -> Array:
        return matrix @ state if lifted else matrix.free @ state[: self.free]

    def right_side(self) -> Array:
        """-F at free values of zero, for a linear step of one stage whose start is zero."""
        [now] = self.levels
        assert isinstance(now.operator, SplitMatrix)
        total = 0.0 if now.load is None else now.load
        for matrix, known in zip(now.matrices, self.known, strict=True):
            total = total - self._product(matrix, known[0], self._lifted)
        if self._lifted:
            for shift, matrix in zip(
                [1.0, *self.shifts], [now.operator, *now.matrices], strict=True
            ):
                total = total - shift * (matrix.fixed @ self.boundary[0])
        return np.asarray(total)

    def amounts(self, increments: Array) -> Array:
        """|σₖ Bₖ yₖ| at the last stage, by kernel: what each term holds, in the units of F."""
        now, state = self.levels[self.stages - 1], self.start + increments[-1]
        loads = [matrix.free @ state[: self.free] for matrix in now.matrices]
        for k, term in enumerate(now.storages):
            amount = self.stored(increments)[k, -1] + self.stored_at_start[k]
            loads.append(term.load(state, amount)[: self.free])
        return np.abs(self.shifts[:, None] * loads)

    def derivative_terms(self, increments: Array) -> Array:
        """By stage: each derivative of u, and then the sum of the storages' terms in F."""
        rates = self.rates(increments, slice(self.stages))
        linear = self.system.linear_terms
        loads = np.zeros_like(increments)
        for i, state in enumerate(self.start + increments):
            for term, rate in zip(self.levels[i].storages, rates[linear:], strict=True):
                loads[i] += term.load(state, rate[i])
        return np.stack([*rates[:linear], loads], axis=1)


class Slopes(NamedTuple):
    """The matrices of the linearised equation at one time and state."""

    operator: Matrix
    """N'."""
    terms: list[Matrix]
    """The Aₖ, and then the Sₖ'."""
    factors: Array
    """1 for each Aₖ, and gₖ for each Sₖ'."""

    @classmethod
    def at(cls, now: TimeLevel, state: Array, earlier: Array | None = None) -> "Slopes":
        """The slopes at a state. An `earlier` iterate lets a storage take secants. Collective."""
        try:
            operator = now.operator.jacobian(state)
            storages = [term.jacobian(state, earlier) for term in now.storages]
        except ValueError as error:
            raise ConvergenceError(f"the Jacobian is not finite: {error}") from error
        factors = [1.0] * len(now.matrices) + [term.factor for term in now.storages]
        return cls(operator, [matrix.free for matrix in now.matrices] + storages, np.array(factors))

    def diagonal(self, shifts: Array) -> Array:
        """The diagonal of `matrix`, which is far cheaper."""
        return self.operator.diagonal + shifts * self.factors @ [A.diagonal for A in self.terms]

    def matrix(self, shifts: Array) -> Matrix:
        """N' + Σₖ σₖ Bₖ yₖ' for some shifts σₖ. Collective."""
        multiples = (shifts * self.factors).tolist()
        return self.operator.plus(list(zip(multiples, self.terms, strict=True)))


class StepJacobian:
    """F', whose block (i, m) is δᵢₘ N'(tᵢ) + Σₖ Bₖ(tᵢ) Wₖ[i, m] yₖ'(tₘ). Calls are collective.

    It acts on the free entries of increments. `on_u` tells for each kernel whether its matrix in
    `slopes` is Bₖ, and not yₖ'.
    """

    def __init__(
        self, system: System, slopes: list[Slopes], weights: Array, on_u: Sequence[bool]
    ) -> None:
        self.system = system
        self.slopes = slopes
        self.weights = weights
        self.stages = len(slopes)
        self.free = system.mass.free.rows
        self._on_u = [k for k, acts in enumerate(on_u) if acts]
        self.storages = [k for k, acts in enumerate(on_u) if not acts]
        """The numbers of the kernels whose matrix acts before their weights do."""

    @classmethod
    def of(cls, step: Step, increments: Array, earlier: Array | None = None) -> "StepJacobian":
        """The Jacobian of a step at some increments. `earlier` ones let a storage take secants."""
        states = step.start + increments
        before = states if earlier is None else step.start + earlier
        slopes = list(map(Slopes.at, step.levels, states, before))
        linear = step.system.linear_terms
        on_u = [True] * linear + [term.acts_on_u for term in step.levels[0].storages]
        for k in np.flatnonzero(on_u)[linear:].tolist():
            for i, rate in enumerate(step.rates(increments, slice(step.stages))[k]):
                if change := step.levels[i].storages[k - linear].change_of_load(states[i], rate):
                    operator = slopes[i].operator.plus([(1.0, change.free)])
                    slopes[i] = slopes[i]._replace(operator=operator)
        return cls(step.system, slopes, step.weights[:, : step.stages], on_u)

    @cached_property
    def shifts(self) -> Array:
        """σₖ: for each kernel, the geometric mean of the eigenvalues of Wₖ."""
        return _mean_eigenvalues(self.weights)

    def transposed(self) -> "StepJacobian":
        """F'ᵀ. It has the same form, with the matrices of Bₖ and of yₖ' in each other's place."""
        factors = np.array([slopes.factors for slopes in self.slopes]).T
        weights = (factors[..., None] * self.weights).transpose(0, 2, 1)
        slopes = [
            Slopes(operator.T, [term.T for term in terms], np.ones(len(terms)))
            for operator, terms, _ in self.slopes
        ]
        on_u = [k in self.storages for k in range(len(weights))]
        return StepJacobian(self.system, slopes, weights, on_u)

    def __matmul__(self, x: Array) -> Array:
        stored = np.array([self.storage_changes(stage, row) for stage, row in enumerate(x)])
        return np.array(
            [
                slopes.operator @ x[stage] + self.derivatives(self.weights, stage, x, stored)
                for stage, slopes in enumerate(self.slopes)
            ]
        )

    def storage_changes(self, stage: int, x: Array) -> Array:
        """Sₖ' x at one stage, by storage."""
        slopes = [self.slopes[stage].terms[k] for k in self.storages]
        return np.reshape([slope @ x for slope in slopes], (len(slopes), len(x)))

    def derivatives(self, weights: Array, stage: int, x: Array, stored: Array) -> Array:
        """Σₖ Bₖ (Wₖ yₖ' x) at one stage, for any Wₖ. `stored` holds `storage_changes` by stage."""
        _, terms, factors = self.slopes[stage]
        rows = factors[:, None] * weights[:, stage]
        total = np.einsum("km,mkn->n", rows[self.storages], stored)
        for k in self._on_u:
            total += terms[k] @ (rows[k] @ x)
        return total

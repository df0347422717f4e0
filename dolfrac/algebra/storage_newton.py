"""Newton's method for the equation of one step with a storage, however long that step is.

    F(u) = N(u) + Σ c A u + S(u) - b = 0,    where S = Σ σ g Sₖ.

The slope of S may be zero or infinite, so a small update does not show convergence, and the
residual is tested too. The line search keeps d · F from changing sign by much along a step d. For a
monotone F, that is the slope of a convex energy.

Where this fails, as when a front must cross many cells of a dry soil, pseudo-transient continuation
takes over. It solves F(u) + μ (S(u) - S(v)) = 0 roughly, as if for a shorter step from the last
result v, and lowers μ to 0. See Kelley and Keyes, "Convergence analysis of pseudo-transient
continuation", SIAM Journal on Numerical Analysis 35 (1998).

A law such as van Genuchten's in h² has a second branch, with roots that mean nothing. So an iterate
at which the slope of the storage has changed its sign counts as a failure too.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.algebra.chord import MassTerms
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.system import NonlinearTerm, StorageTerm
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.parallel import anywhere, reduce

# Newton's method has failed after this many iterations without a residual that is
_PATIENCE = 8
# below this fraction of the least so far.
_PROGRESS = 0.9
# An update that has stopped shrinking below this fraction of u is the rounding of a flat storage.
_NOISE = 1e-6
# Factors serve until some entry on the diagonal has changed by this factor.
_SPREAD = 10.0
# Along a step, d · F may reach this multiple of its first value.
_OVERSHOOT = -0.3
# The line search halves a step this often. Where a storage is flat, it is decades too long.
_MOST_HALVINGS = 40
# A pseudo-step is solved until its residual is this fraction of F(v),
_PSEUDO_RESIDUAL = 0.1
# and its update this fraction of u. The residual is blind where the slope of S is nearly zero.
_PSEUDO_UPDATE = 0.03
# μ starts at 1. It grows by this factor after a failure, and falls by its root after a success.
_AFTER_FAILURE = 4.0
# Below this μ, the equation itself is tried.
_LEAST_MU = 0.1
# From this μ on, a step is so short that a change in the sign of a slope is the equation's own.
_SHORT_STEP_MU = 1e4
# If even a step this much shorter has no solution, there is none.
_MOST_MU = 1e12
# A front takes a few pseudo-steps for each cell. This many mean that u runs away or circles.
_MOST_PSEUDO_STEPS = 5000

STORAGE_ADVICE = (
    "There is no solution if a storage is full or empty, or has a jump. At a sharp front, "
    "mass='lumped' keeps u from overshooting"
)


class StorageEquation(NamedTuple):
    """The equation, for the free values of a state with these Dirichlet values. Collective."""

    operator: SplitMatrix | NonlinearTerm
    mass_terms: MassTerms
    storage_terms: list[tuple[float, StorageTerm]]
    """The pairs (σ, Sₖ)."""
    b: Array
    boundary: Array

    def state(self, x: Array) -> Array:
        """The free and the Dirichlet values."""
        return np.concatenate([x, self.boundary])

    def amounts(self, x: Array) -> list[Array]:
        """Each Sₖ(x), with the rows of the Dirichlet unknowns too."""
        state = self.state(x)
        return [term.stored(state) for _, term in self.storage_terms]

    def stored(self, x: Array, amounts: list[Array] | None = None) -> Array:
        """S(x), from the `amounts` if they are known."""
        pairs = zip(self.storage_terms, amounts or self.amounts(x), strict=True)
        terms = [shift * term.factor * amount[: len(x)] for (shift, term), amount in pairs]
        return sum(terms[1:], terms[0])

    def rest(self, x: Array) -> Array:
        """F(x) - S(x)."""
        total = self.operator.residual(self.state(x)) - self.b
        for shift, matrix in self.mass_terms:
            total += shift * (matrix @ x)
        return total

    def residual(self, x: Array) -> Array:
        """F(x)."""
        return self.rest(x) + self.stored(x)

    def jacobian(self, x: Array) -> Matrix:
        """F'(x)."""
        return self.operator.jacobian(self.state(x)).plus(self.capacities(x, x, 0.0))

    def capacities(self, x: Array, earlier: Array, mu: float) -> MassTerms:
        """The terms of F'(x) + μ S'(x) but N', for an iteration that has come from `earlier`."""
        state, before = self.state(x), self.state(earlier)
        slopes = [
            ((1 + mu) * shift * term.factor, term.jacobian(state, before))
            for shift, term in self.storage_terms
        ]
        return [*self.mass_terms, *slopes]


class Accuracy(NamedTuple):
    """When an iteration has converged. Each field is judged by itself."""

    residual: float
    """The residual, as a fraction of the terms that it is made of."""
    update: float
    """The last update as a fraction of u."""


class StorageNewton:
    """Solves such equations with the linear solver of a run. All calls are collective."""

    def __init__(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        self._solver = solver
        self._accuracy = accuracy
        self._comm = solver.layout.comm
        self._fields = solver.layout.fields
        self._factored_diagonal: Array | float = 0.0
        self._term_sizes: Array | float = 0.0
        """|F'| |u| at the last iterate, by which the rounding of u shows in the residual."""

    def solve(self, equation: StorageEquation, guess: Array, previous: Array) -> Array:
        """The root. Continuation starts from the `previous` values, if the guess fails."""
        with np.errstate(all="ignore"):
            root = self._newton(equation, guess, previous, 0.0)
            x = previous
            mu = 1.0
            for _ in range(_MOST_PSEUDO_STEPS):
                if root is not None:
                    return root
                if mu > _MOST_MU:
                    break
                found = self._newton(equation, x, x, mu)
                if found is None:
                    mu = max(_AFTER_FAILURE * mu, 1.0)
                elif mu:
                    x = found
                    mu = mu / _AFTER_FAILURE**0.5 if mu > _LEAST_MU else 0.0
                else:
                    root = found
        raise ConvergenceError(
            f"Newton's method does not converge, even by continuation. {STORAGE_ADVICE}"
        )

    def is_root(self, equation: StorageEquation, x: Array, amounts: list[Array]) -> bool:
        """Whether the residual is small enough."""
        stored = equation.stored(x, amounts)
        residuals = self._sums(equation.rest(x) + stored)
        return bool((residuals <= self._allowed(equation, stored)).all())

    def _drop_unsuited_factors(self, matrix: Matrix) -> None:
        """Old factors leave errors that are small beside u, but not beside its smallest values."""
        diagonal = np.abs(matrix.diagonal)
        old = self._factored_diagonal
        if anywhere(
            self._comm, (np.maximum(diagonal, old) > _SPREAD * np.minimum(diagonal, old)).any()
        ):
            self._solver.release()
            self._solver.reset_scaling()
            self._factored_diagonal = diagonal

    def _sums(self, values: Array) -> Array:
        return reduce(self._comm, self._fields @ np.abs(values))

    def _allowed(self, equation: StorageEquation, stored: Array) -> Array:
        terms = np.abs(stored) + np.abs(equation.b) + self._term_sizes
        return self._accuracy.residual * self._sums(terms)

    def _newton(
        self, equation: StorageEquation, x: Array, earlier: Array, mu: float
    ) -> Array | None:
        """The root for one μ, with v = x, or None."""
        stored = anchor = equation.stored(x)
        residual = equation.rest(x) + stored
        rough = _PSEUDO_RESIDUAL * self._sums(residual) if mu else 0.0
        update_tolerance = _PSEUDO_UPDATE if mu else self._accuracy.update
        least = update = np.inf
        first_signs = None
        iterations_left = _PATIENCE
        while iterations_left:
            try:
                capacities = equation.capacities(x, earlier, mu)
                signs = np.sign(sum(shift * A.diagonal for shift, A in capacities))
                first_signs = signs if first_signs is None else first_signs
                if mu < _SHORT_STEP_MU and anywhere(self._comm, (signs * first_signs < 0).any()):
                    return None
                matrix = equation.operator.jacobian(equation.state(x)).plus(capacities)
                self._drop_unsuited_factors(matrix)
                if anywhere(self._comm, not np.isfinite(residual).all()):
                    return None
                step = -self._solver.solve(matrix, residual)
            except (ConvergenceError, ValueError):
                # The iterate may lie where the equation has no value, or no regular Jacobian.
                return None
            self._term_sizes = np.abs(matrix.diagonal * x)

            slope = reduce(self._comm, step @ residual)
            earlier = x
            for damping in dampings():
                x = earlier + damping * step
                stored = equation.stored(x)
                residual = equation.rest(x) + stored + mu * (stored - anchor)
                sizes = self._sums(residual)
                allowed = np.maximum(self._allowed(equation, (1 + mu) * stored), rough)
                is_small = bool((sizes <= allowed).all()) and np.isfinite(allowed).all()
                if is_small or not overshoots(slope, reduce(self._comm, step @ residual)):
                    break
            else:
                return None

            last_update, update = update, _largest_ratio(self._sums(step), self._sums(x))
            if is_small and (update <= update_tolerance or last_update <= update <= _NOISE):
                return x
            excess = update if is_small else _largest_ratio(sizes, allowed)
            iterations_left = _PATIENCE if excess < _PROGRESS * least else iterations_left - 1
            least = min(least, excess)
        return None


def _largest_ratio(parts: Array, wholes: Array) -> float:
    return float(np.where(parts > 0, parts / wholes, 0).max())


def storage_jacobian(term: StorageTerm, state: Array, earlier: Array | None = None) -> Matrix:
    """S'(state). One that is not finite is a failure of the iteration. Collective."""
    try:
        return term.jacobian(state, earlier)
    except ValueError as error:
        raise ConvergenceError(f"the Jacobian of {error}") from error


def dampings() -> Array:
    """The fractions of a step that the line search tries in turn."""
    return 0.5 ** np.arange(_MOST_HALVINGS)


def overshoots(first: Array, slope: Array) -> bool:
    """Whether d · F has gone too far beyond zero from its first value, or is not finite."""
    return not _OVERSHOOT < slope / first < np.inf

"""Newton's method on all stages of a step, for a storage whose slope defeats the chord method.

At a front that slope differs by decades from one stage to the next, so each stage has its own
Jacobians and factors. Write Wⱼ = LⱼUⱼ, with a unit upper triangular Uⱼ. With Lⱼ in place of Wⱼ the
linear system is block triangular, and that preconditions it whether a node is stiff or not. See
van der Houwen and de Swart, "Triangularly implicit iteration methods for ODE-IVP solvers", SIAM
Journal on Scientific Computing 18 (1997).
"""

import numpy as np

from dolfrac.algebra.chord import ChordIteration, operator_jacobian
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.storage_newton import dampings, overshoots, storage_jacobian
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.adaptive.equations import StageEquations
from dolfrac.methods.stepping.adaptive.stages import ErrorWeights
from dolfrac.parallel import anywhere, reduce
from dolfrac.scalar.floats import ROUNDOFF

# A shorter step is cheaper than more iterations than this.
_MOST_ITERATIONS = 30
# The next iteration corrects a Newton step, so it is solved to this fraction,
_FORCING = 0.02
# in no more than this many sweeps.
_MOST_SWEEPS = 25
# Anderson's method mixes this many earlier sweeps: as many as there can be stages.
_DEPTH = 7
# What is lost of a storage never comes back, so it is solved this many times more strictly than u.
_CONSERVING = 10.0
# However little u counts in a step, what is stored is solved to this relative error.
ROUGHEST = 1e-4


def stage_newton(
    step: StageEquations, guess: Array, error_weights: ErrorWeights, solvers: list[LinearSolver]
) -> Array:
    """The increments of a step, with a linear solver for each stage. Collective."""
    comm = step.formula.system.layout.comm
    increments = earlier = guess
    residuals = step.residuals(increments)
    amounts = np.abs(step.shifts[-len(step.stored_at_start) :]) @ np.abs(step.amounts(guess)).sum(1)
    terms_at_start = reduce(comm, np.abs(residuals).sum() + amounts.sum())
    for iteration in range(1, _MOST_ITERATIONS + 1):
        if anywhere(comm, not np.isfinite(residuals).all()):
            raise ConvergenceError("the equation is not finite")
        jacobian = _StageJacobian(step, increments, earlier, solvers)
        # An iteration counts as the sweeps that it takes.
        of_u = error_weights(increments, (iteration - 1) * _DEPTH)
        weights = np.maximum(of_u, jacobian.storage_weights(increments, residuals, of_u))
        correction = -jacobian.solve(residuals, weights)
        direction = np.pad(correction, [(0, 0), (0, len(step.start) - step.free)])
        is_small = reduce(comm, ((correction * weights) ** 2).sum()) <= 1
        if is_small and iteration > 1:
            if ROUNDOFF * jacobian.operator_terms(increments) > ROUGHEST * terms_at_start:
                # Where a storage is flat, rounding alone can make a singular Jacobian regular.
                break
            return increments + direction

        # With the weights of the quadrature, the stages of a monotone problem are monotone.
        test = step.formula.radau.weights[:, None] * correction
        slope = reduce(comm, np.vdot(test, residuals))
        earlier = increments
        for damping in dampings():
            increments = earlier + damping * direction
            residuals = step.residuals(increments)
            if is_small or not overshoots(slope, reduce(comm, np.vdot(test, residuals))):
                break
        else:
            break
    raise ConvergenceError("Newton's method does not converge")


class _StageJacobian:
    """That of all stage equations, at some increments. All calls are collective."""

    def __init__(
        self, step: StageEquations, increments: Array, earlier: Array, solvers: list[LinearSolver]
    ) -> None:
        self._step = step
        self._system = step.formula.system
        self._linear = self._system.linear_terms
        self._solvers = solvers
        levels = step.levels[: len(increments)]
        self._operators: list[Matrix] = []
        self._terms: list[list[Matrix]] = []
        """By stage, the Aⱼ and then the Sₖ'."""
        for now, increment, before in zip(levels, increments, earlier, strict=True):
            state = step.start + increment
            self._operators.append(operator_jacobian(now.operator, state))
            slopes = [storage_jacobian(S, state, step.start + before) for S in now.storages]
            self._terms.append([*(A.free for A in now.matrices), *slopes])
        factors = [[1.0] * self._linear + [S.factor for S in now.storages] for now in levels]
        self._factors = np.transpose(factors)
        """By kernel and stage."""
        self._weights = self._factors[..., None] * step.weights
        self._lower = self._factors[..., None] * [_lower_factor(W) for W in step.weights]
        self._diagonal_blocks = [
            operator.plus(list(zip(self._lower[:, i, i].tolist(), self._terms[i], strict=True)))
            for i, operator in enumerate(self._operators)
        ]
        for solver in solvers:
            solver.reset_scaling()

    def operator_terms(self, increments: Array) -> Array:
        """The summed size of the terms of N' times the increments."""
        pairs = zip(self._operators, increments[:, : self._step.free], strict=True)
        sums = [np.abs(operator.diagonal * x).sum() for operator, x in pairs]
        return reduce(self._system.layout.comm, sum(sums))

    def storage_weights(self, increments: Array, residuals: Array, of_u: Array) -> Array:
        """Weights on a correction that hold the storages to a relative error, as `of_u` do u.

        Where a slope is nearly infinite, u hardly moves, however large the residual.
        """
        step = self._step
        layout = self._system.layout
        shifts = (self._factors * step.shifts[:, None])[self._linear :]
        stored = np.einsum("ki,kin->in", np.abs(shifts), np.abs(step.amounts(increments)))
        diagonals = [[S.diagonal for S in terms[self._linear :]] for terms in self._terms]
        slopes = np.abs(np.einsum("ki,ikn->in", shifts, diagonals))

        roots = np.sqrt(self._system.mass.free.diagonal)
        u = (step.start + increments)[:, : step.free]
        vectors = of_u * u, (stored + np.abs(residuals)) / roots
        squares = [layout.fields @ (vector**2).sum(axis=0) for vector in vectors]
        inverse_tolerances, sizes = np.sqrt(reduce(layout.comm, squares))
        strictness = np.maximum(_CONSERVING * inverse_tolerances, 1 / ROUGHEST)
        scales = strictness / np.where(sizes > 0, sizes, np.inf)
        return (scales @ layout.fields) * slopes / roots

    def solve(self, loads: Array, weights: Array) -> Array:
        """Roughly the solution for a load on each stage. `weights` scale its norm."""
        comm = self._system.layout.comm
        iteration = ChordIteration(comm, _DEPTH)
        x = np.zeros_like(loads)
        residuals = loads
        for _ in range(_MOST_SWEEPS):
            correction = self._forward_substitution(residuals)
            x = iteration.correct(x, correction) + iteration.acceleration(weights)
            change, whole = reduce(comm, [((v * weights) ** 2).sum() for v in (correction, x)])
            if not change > _FORCING**2 * max(whole, 1):
                break
            residuals = loads - self._product(x)
        return x

    def _product(self, x: Array) -> Array:
        stored = np.array([self._stored(i, row) for i, row in enumerate(x)])
        return np.array(
            [
                operator @ x[i] + self._derivatives(self._weights, i, x, stored)
                for i, operator in enumerate(self._operators)
            ]
        )

    def _forward_substitution(self, loads: Array) -> Array:
        x = np.zeros_like(loads)
        stored = np.zeros((len(x), len(self._system.storages), x.shape[1]))
        for i, (solver, block) in enumerate(zip(self._solvers, self._diagonal_blocks, strict=True)):
            x[i] = solver.solve(block, loads[i] - self._derivatives(self._lower, i, x, stored))
            stored[i] = self._stored(i, x[i])
        return x

    def _stored(self, stage: int, x: Array) -> list[Array]:
        return [S @ x for S in self._terms[stage][self._linear :]]

    def _derivatives(self, weights: Array, stage: int, x: Array, stored: Array) -> Array:
        """The terms with a derivative in one stage. `stored` holds each Sₖ' x by stage."""
        total = np.einsum("ki,ikn->n", weights[self._linear :, stage], stored)
        for W, A in zip(weights[: self._linear], self._terms[stage], strict=False):
            total += A @ (W[stage] @ x)
        return total


def _lower_factor(matrix: Array) -> Array:
    """L of Crout's factorisation."""
    lower = matrix.copy()
    for i in range(len(lower) - 1):
        lower[:, i + 1 :] -= np.outer(lower[:, i], lower[i, i + 1 :] / lower[i, i])
    return np.tril(lower)

"""Newton's method with a line search, and its continuation in pseudo-time.

An iteration solves (F' + μD) d = -F(Δ), and moves to Δ + λd. With μ = 0 that is Newton's method.
Otherwise it is one linearly implicit step of the flow D dΔ/dτ = -F(Δ), whose rest is the solution.
See Kelley and Keyes, "Convergence analysis of pseudo-transient continuation", SIAM Journal on
Numerical Analysis 35 (1998). D is a diagonal mass matrix with the sizes of the rows of F', so each
node has a pseudo-time of its own. It is regular where a storage is flat.

Steps are judged by the correction that they leave, and not by their residual, as in Deuflhard's
natural monotonicity test. So the units of the fields and of the equations do not count.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.chord import ChordIteration
from dolfrac.algebra.matrix import Matrix, random_rows
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.convergence import STALLED, Convergence
from dolfrac.methods.stepping.preconditioners import StageFactors
from dolfrac.methods.stepping.step import Step, StepJacobian
from dolfrac.parallel import anywhere, reduce
from dolfrac.scalar.floats import is_finite

# Newton's method has failed after this many iterations without a new least residual.
_PATIENCE = 6
# A step is near enough to what its linearisation predicts if it is off by at most this fraction.
_NEARLY_LINEAR = 0.3
# The line search tries this many lengths. Half of them reach down to 1e-19.
_TRIALS = 14
# The next iteration corrects a step, so its linear system is solved to this fraction.
_FORCING = 0.02
# After a step that was not nearly linear, μ rises to within these limits.
_MU_RANGE = (1e-4, 4.0)
# Continuation circles if this many pseudo-steps have together gone less far than one of them.
_CIRCLE = 100


class _Iterate(NamedTuple):
    increments: Array
    idle: int
    """The iterations since the residual last fell."""
    is_root: bool


class _Trial(NamedTuple):
    """A point on the line of one iteration."""

    damping: float
    increments: Array
    residuals: Array
    left: Array
    """The correction that the same factors give there."""


class Newton:
    """Solves one step. All calls are collective."""

    def __init__(self, step: Step, convergence: Convergence, factors: StageFactors) -> None:
        self._step = step
        self._comm = step.system.layout.comm
        self._convergence = convergence
        self._factors = factors

    def solve(self, start: Array, pseudo_steps: int) -> Array:
        """The increments. If Newton's method fails, continuation begins at the `start` again."""
        with contextlib.suppress(ConvergenceError):
            for x, idle, is_root in self._iterates(start, mu=0.0):
                if is_root:
                    return x
                if idle >= _PATIENCE:
                    break
        landmark = last = start
        longest = 0.0
        iterates = itertools.islice(self._iterates(start, mu=1.0), pseudo_steps)
        for number, (x, _, is_root) in enumerate(iterates, 1):
            if is_root:
                return x
            last, longest = x, max(longest, self._convergence.length(x - last))
            if number % _CIRCLE == 0:
                if not self._convergence.length(x - landmark) > longest:
                    break
                landmark, longest = x, 0.0
        raise ConvergenceError("Newton's method does not converge, even by continuation")

    def _iterates(self, x: Array, mu: float) -> Iterator[_Iterate]:
        """The iterates from x on, where μ has this value at first."""
        step, convergence, factors = self._step, self._convergence, self._factors
        convergence.restart()
        best = earlier = x
        residuals = step.residuals(x)
        if anywhere(self._comm, not is_finite(residuals)):
            raise ConvergenceError("the equation is not finite")
        last_size = least_size = least_residual = np.inf
        residual_length = None
        least_of_fields = np.full(len(step.system.layout.fields), np.inf)
        idle = 0
        while True:
            jacobian = StepJacobian.of(step, x, earlier)
            mass = factors.follow(jacobian, self._mass(jacobian, mu) if mu else None)
            first = -factors.solve(residuals)
            convergence.weigh(x + first)
            direction = self._refined(first, jacobian, mass, residuals)
            size = convergence.measure(x + direction, direction)
            is_settled = convergence.is_settled(1.0) or convergence.has_stalled(least_size)
            if is_settled and self._accepts(x, residuals, direction, best):
                yield _Iterate(x + direction, idle, is_root=True)
            # From an infinite slope, corrections grow for long before the residual shows it.
            is_escaping = last_size < STALLED * size < 1
            least_size, last_size = min(least_size, size), size

            earlier = x
            damping, x, residuals, left = self._line_search(x, direction, first, mass)
            contraction = convergence.length(left) / convergence.length(first)
            residual_length = residual_length or convergence.residual_length(factors.blocks[-1])
            length = residual_length(residuals)
            if length < STALLED * least_residual:
                best, least_residual, idle = x, length, 0
            elif not (is_escaping or convergence.allow_rounding(factors.blocks[-1], x)):
                idle += 1
            if len(least_of_fields) > 1:
                # While one field is far off, its rounding can be all the residual of the others.
                of_fields = convergence.field_residuals(residuals)
                idle = 0 if (of_fields < STALLED * least_of_fields).any() else idle
                least_of_fields = np.minimum(least_of_fields, of_fields)

            if damping == 1 and contraction < _NEARLY_LINEAR and not mu:
                # The correction that is left may do, without a new Jacobian.
                convergence.measure(x, left)
                if convergence.is_settled(contraction) and self._accepts(x, residuals, left, best):
                    yield _Iterate(x + left, idle, is_root=True)
            # The line search answers a step that meets a barrier, and μ one that goes astray.
            is_astray = mu and damping == 1 and contraction > _NEARLY_LINEAR and size > 1
            mu = float(np.clip(2 * mu, *_MU_RANGE)) if is_astray else mu / 2
            yield _Iterate(x, idle, is_root=False)

    def _accepts(self, x: Array, residuals: Array, correction: Array, best: Array) -> bool:
        """Whether x plus a small correction is the solution.

        It must lie near the `best` iterate, with the least residual. One that has run away from
        there is so large that any correction looks small.
        """
        convergence = self._convergence
        is_near = convergence.length(x - best) * convergence.accuracy.rtol <= _NEARLY_LINEAR
        return is_near and convergence.accepts(
            self._factors.blocks[-1], x, residuals, correction, x + correction
        )

    def _refined(
        self, first: Array, jacobian: StepJacobian, mass: Array, residuals: Array
    ) -> Array:
        """The step d, by the chord method from the `first` approximation that the factors give."""
        step, convergence = self._step, self._convergence
        if step.stages == 1:
            return first
        anderson = ChordIteration(self._comm, step.stages + 2)
        direction = anderson.correct(0 * first, first)
        for _ in range(3 * step.stages):
            free = direction[:, : step.free]
            correction = -self._factors.solve(residuals + jacobian @ free + mass * free)
            direction = anderson.correct(direction, correction)
            direction = direction + anderson.acceleration(convergence.weights)
            enough = _FORCING * max(convergence.length(direction), convergence.accuracy.aim)
            if not convergence.length(correction) > enough:
                break
        return direction

    def _line_search(self, x: Array, direction: Array, first: Array, mass: Array) -> _Trial:
        """The full step, or else a point near the one where the correction turns back.

        The correction there is compared with the `first` one by φ = ⟨left, first⟩/⟨first, first⟩,
        which would be 1 - λ for a linear F. At a jump of φ the far side is taken, so that the next
        Jacobian has the slopes that the step has run into.
        """
        step, convergence = self._step, self._convergence
        scale = convergence.weights / convergence.length(first)
        short, long, damping = 0.0, 1.0, 1.0
        before = beyond = None
        for _ in range(_TRIALS):
            moved = x + damping * direction
            residuals = step.residuals(moved)
            phi = -np.inf
            if not anywhere(self._comm, not is_finite(residuals)):
                inertia = mass * damping * direction[:, : step.free]
                trial = _Trial(damping, moved, residuals, -self._factors.solve(residuals + inertia))
                phi = float(reduce(self._comm, np.vdot(scale * first, scale * trial.left)))
                is_far_enough = damping == 1 or phi < 1 - _NEARLY_LINEAR
                if convergence.size <= 1 or (phi > -_NEARLY_LINEAR and is_far_enough):
                    return trial
                before, beyond = (trial, beyond) if phi > 0 else (before, trial)
            short, long = (damping, long) if phi > 0 else (short, damping)
            # Where a storage is flat, the step can be too long by many decades.
            damping = (short * long) ** 0.5 if short else long * min(long, 0.5)
        if found := beyond or before:
            return found
        raise ConvergenceError("the equation is not finite")

    def _mass(self, jacobian: StepJacobian, mu: float) -> Callable[[Matrix], Array]:
        """What gives μD for a diagonal block of the Jacobian.

        D has the sign of each field's derivatives, or else of its operator. A row that is zero gets
        the derivatives with unit slopes.
        """
        step = self._step
        fields = step.system.layout.fields
        operator, terms, factors = jacobian.slopes[-1]
        multiples = step.shifts * factors
        with_unit_slopes = multiples @ [A.free.diagonal for A in step.system.matrices]
        diagonals = [multiples @ [A.diagonal for A in terms], operator.diagonal, with_unit_slopes]
        sums = reduce(self._comm, fields @ np.transpose(diagonals))
        signs = np.sign(sums[np.arange(len(sums)), (sums != 0).argmax(axis=1)]) @ fields
        probe = np.sign(random_rows(self._comm.rank, step.free)[0])

        def mass(block: Matrix) -> Array:
            rows = np.abs(block.diagonal) + sum(
                np.abs(block @ (probe * field)) * field for field in fields
            )
            return mu * signs * np.where(rows > 0, rows, np.abs(with_unit_slopes))

        return mass

"""When an iteration has solved the equations of a step.

A small correction proves nothing, since a Jacobian that is too steep makes every correction small.
So an iterate is accepted only if all three hold:

1. Its correction is within the tolerance.
2. Its residual is no larger than what a change within the tolerance makes of F.
3. What it loses of each storage, which is the signed sum of the residual, is negligible.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.matrix import random_rows
from dolfrac.checks import Array
from dolfrac.methods.stepping.norms import FieldNorms
from dolfrac.methods.stepping.preconditioners import SharedFactors
from dolfrac.methods.stepping.step import Step
from dolfrac.parallel import largest, reduce
from dolfrac.scalar.floats import ROUNDOFF

# One sample of the rounding can fall short of its effect by this factor.
ROUNDING_SAFETY = 20.0
# A correction that is above this fraction of an earlier one is no progress.
STALLED = 0.8
# The norms of the fields are taken again after a correction of this fraction of them.
_UNSETTLED = 0.1
# One lucky sweep must not promise more than this contraction for the next.
_BEST_RATE = 0.01
# Factors that serve may be this many times too steep, so a residual may be this much larger.
_SLACK = 2.0
# A loss below this fraction of the first residual, half its digits, is no sign of a runaway.
_REDUCED = ROUNDOFF**0.5
# A law can cancel digits, as Mualem's does near saturation. So a step whose residual has stopped
# falling may lose this fraction of what is stored.
_LOSS_AT_STALL = 1e-10


class Accuracy(NamedTuple):
    """How well a step is to be solved."""

    sizes: Callable[[Array], Array]
    """From increments to the norm of each field against which an error counts."""
    rtol: float
    """The relative error that is allowed."""
    loss: float
    """The fraction of what is stored that may be lost, beside rounding."""
    aim: float = 1.0
    """While it makes progress, the iteration goes on to this fraction of `rtol`."""
    to_rounding: bool = False
    """Whether the aim is near rounding. Then the last contraction may predict that it is met, and
    the chord method must not stall before."""


def rounding_sample(step: Step, factors: SharedFactors, increments: Array) -> Array:
    """A state by which the rounding of the terms in F may move the solution. Collective."""
    inner, outer = np.sign(random_rows(step.system.layout.comm.rank, step.free))
    state = (np.abs(step.start) + np.abs(increments[-1]))[: step.free]
    terms = np.abs(factors.slopes.operator @ (inner * state))
    terms += np.abs(factors.matrix @ (inner * increments[-1, : step.free]))
    if step.stored_at_start:
        terms += step.amounts(increments)[step.system.linear_terms :].sum(axis=0)
    return factors.response(step, ROUNDOFF * outer * terms)


class Convergence:
    """Judges the iterates of one step, from the `origin` on. All calls are collective."""

    def __init__(self, step: Step, origin: Array, accuracy: Accuracy, norms: FieldNorms) -> None:
        self._step = step
        self._origin = origin
        self.accuracy = accuracy
        self._norms = norms
        self._rounding: Array | float = 0.0
        self._loss = accuracy.loss
        self._allowed = np.empty(0)
        self.weights = np.empty(0)
        """The factors that give an error the length 1 if it is just allowed."""
        self.size = np.inf
        """The length of the last correction that was measured."""

    def restart(self) -> None:
        """Forget the iterates so far, and the rounding that they have had."""
        self._rounding = 0.0
        self._loss = self.accuracy.loss
        self.size = np.inf

    def length(self, correction: Array) -> float:
        """The length of a correction with the present `weights`, or NaN."""
        weighted = correction * self.weights
        square: np.float64 = reduce(self._norms.comm, np.vdot(weighted, weighted)).flat[0]
        return square**0.5

    def weigh(self, increments: Array) -> None:
        """Take the `weights` from the norms of some increments."""
        allowed = self.accuracy.rtol * self.accuracy.sizes(increments)
        self._allowed = np.maximum(allowed, self._rounding)
        self.weights = self._norms.weights(self._allowed * self._step.stages**0.5)

    def measure(self, increments: Array, *corrections: Array) -> float:
        """The `size` of the longest of some corrections, which have led to these increments.

        The weights follow the iterates until two corrections in a row have been small.
        """
        has_settled = self.size * self.accuracy.rtol < _UNSETTLED
        if has_settled:
            self.size = max(map(self.length, corrections))
        if not (has_settled and self.size * self.accuracy.rtol < _UNSETTLED):
            self.weigh(increments)
            self.size = max(map(self.length, corrections))
        return self.size

    def allow_rounding(self, factors: SharedFactors, increments: Array) -> bool:
        """Let each field have the error that rounding causes. Return whether that is more."""
        self._loss = max(self._loss, _LOSS_AT_STALL)
        [noise] = self._norms(rounding_sample(self._step, factors, increments)[None])
        is_more = bool((ROUNDING_SAFETY * noise * STALLED > self._allowed).any())
        if is_more:
            self._rounding = ROUNDING_SAFETY * noise
            self.weigh(increments)
        return is_more

    def is_settled(self, rate: float) -> bool:
        """Whether the last correction has met the aim, if it leaves `rate` times its size."""
        rate = min(max(rate, _BEST_RATE), 1.0) if self.accuracy.to_rounding else 1.0
        return self.size * rate <= self.accuracy.aim

    def has_stalled(self, least_before: float) -> bool:
        """Whether the last correction is allowed, and no real gain on the least of the others."""
        return STALLED * least_before < self.size <= 1

    def is_rounding(self, factors: SharedFactors, increments: Array) -> bool:
        """Whether rounding explains the last correction."""
        noise = rounding_sample(self._step, factors, increments)
        return self.size <= ROUNDING_SAFETY * self._step.stages**0.5 * self.length(noise)

    def field_residuals(self, residuals: Array) -> Array:
        """The norm of the residual of each field's equation, at its worst stage."""
        return self._norms.of_loads(residuals).max(axis=0)

    def residual_length(self, factors: SharedFactors) -> Callable[[Array], float]:
        """A norm for the residuals of all stages that is free of the equations' units."""
        norms = self._norms
        scales = np.ones(1)
        if len(self._step.system.layout.fields) > 1:
            weights = self.weights[: self._step.free]
            signs = np.sign(random_rows(norms.comm.rank, len(weights))[0])
            [scales] = norms.of_loads([factors.matrix @ (signs / weights)])
        scales = np.where(scales > 0, scales, np.inf)
        return lambda rows: float(np.hypot.reduce((norms.of_loads(rows) / scales).ravel()))

    def accepts(
        self, factors: SharedFactors, x: Array, residuals: Array, correction: Array, result: Array
    ) -> bool:
        """Whether the `result` of a small correction to x is the solution."""
        if not self._is_small(factors, x, residuals, correction):
            return False
        return not self._step.stored_at_start or self._conserves(factors, result)

    def _is_small(
        self, factors: SharedFactors, increments: Array, residuals: Array, correction: Array
    ) -> bool:
        """Whether ‖F(Δ)‖ ≤ slack · ‖F(Δ + δ) - F(Δ)‖, for an allowed δ along the correction."""
        step = self._step
        amounts = step.amounts(increments)
        linear, storages = step.system.linear_terms, len(step.stored_at_start)
        # An allowed change does this much through the matrices, and rounding through the storages.
        fractions = [self.accuracy.rtol] * linear + [ROUNDING_SAFETY * ROUNDOFF] * storages
        certain = np.dot(fractions, amounts)[None]
        *sizes, change = self._norms.of_loads(np.concatenate([residuals, certain])).tolist()
        limits = [_SLACK * step.stages * size + self._norms.floor for size in change]
        if all(size <= limit for row in sizes for size, limit in zip(row, limits, strict=True)):
            return True
        length = self.residual_length(factors)
        # The square of the correction itself can underflow.
        direction = correction / largest(self._norms.comm, correction * self.weights)
        probed = step.residuals(increments + direction / self.length(direction))
        return length(residuals) <= _SLACK * length(probed - residuals)

    def _conserves(self, factors: SharedFactors, increments: Array) -> bool:
        """Whether |Σ F| ≤ loss · Σ |what is stored| + rounding, over each field with a storage.

        Where all storages are flat, an iterate can run away until its own rounding hides any loss.
        So more rounding than at the origin counts only if it is far below the residual there.
        """
        step = self._step
        comm, fields = self._norms.comm, step.system.layout.fields
        residuals = step.residuals(increments)
        amounts = step.amounts(increments)
        stored = amounts.sum(axis=0)
        load = step.levels[step.stages - 1].load
        data = stored if load is None else stored + np.abs(load)
        states = (step.start + np.array([increments[-1], self._origin[-1]]))[:, : step.free]
        roundings = ROUNDOFF * (data + np.abs(factors.matrix.diagonal * states))
        allowed = self._loss * stored + ROUNDING_SAFETY * roundings
        rows = [step.system.has_storage, stored, *allowed, *residuals]
        storages, holdings, limits, limits_at_origin, *sums = reduce(comm, rows @ fields.T)
        losses, is_free = np.abs(sums).max(axis=0), storages == 0
        if not (is_free | (holdings == 0) | (losses <= limits)).all():
            return False
        if (is_free | (limits <= _SLACK * limits_at_origin)).all():
            return True
        unseen = reduce(comm, (fields * roundings[0]).max(axis=1, initial=0.0), MPI.MAX)
        first_residuals = reduce(comm, np.abs(step.residuals(self._origin)).max(axis=0) @ fields.T)
        limits = _SLACK * limits_at_origin + _REDUCED * first_residuals
        return bool((is_free | (np.maximum(losses, unseen) <= limits)).all())

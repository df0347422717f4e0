"""The steps of `L1` or `BDF` as a `Timeline`, with the transpose of their history."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.base import SAME_TIME
from dolfrac.methods.stepping.fixed.history import (
    BLOCK,
    CompressedHistory,
    DiscreteDerivatives,
    MonomialDerivatives,
    decay,
)
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.scalar.kernels import InitialData, Kernel
from dolfrac.scalar.schemes.scheme import Scheme, lagrange_weights

if TYPE_CHECKING:
    from dolfrac.methods.stepping.fixed.run import FixedStepRun


class FixedTimeline(Timeline):
    """The steps of a run, from its start on."""

    def __init__(self, run: "FixedStepRun") -> None:
        self.system = system = run.system
        self._scheme = run.scheme
        self.corrections = run.scheme.corrections
        velocity = 0 * system.initial if system.velocity is None else system.velocity
        self.values = [np.array([system.initial, velocity])]
        self._grid_times = self._scheme.grid.time(np.arange(run.steps + 1))

    def record(self, run: "FixedStepRun") -> None:
        """Keep the step that the run has just taken. The first one completes the start."""
        self.values[0][0], self.trial = run.current.start, run.trial
        self.values.append(run.current.carried[None])

    def times(self, n: int) -> Array:
        """The time at the end of step n."""
        return self._grid_times[[n]]

    def memory(self, kernels: Sequence[Kernel]) -> "_FixedMemory":
        """A new memory for the derivatives with these kernels."""
        return _FixedMemory(dataclasses.replace(self._scheme, kernels=tuple(kernels)), self.steps)

    def interpolation(self, t: float) -> dict[int, Array]:
        """Lagrange's weights on the last few steps, as in `FixedStepRun.state_at`."""
        n = min(int(np.searchsorted(self._grid_times * (1 + SAME_TIME), t)), self.steps)
        steps = range(max(n - self._scheme.degree, 0), n + 1)
        weights = lagrange_weights(self._grid_times[steps], t)
        return dict(zip(steps, weights[:, None, None], strict=True))


class _FixedMemory:
    """The `Memory` of a scheme with Dₙy = Σⱼ w[n, j] (yⱼ - yⱼ₋₁) + aₙ y(0) + bₙ ∂ₜy(0)."""

    def __init__(self, scheme: Scheme, steps: int) -> None:
        self._scheme = scheme
        self._steps = steps
        n = np.arange(1, steps + 1)
        self._leading = scheme.weights(n, n).T

    def weights(self, n: int) -> Array:
        return self._leading[n - 1][:, None, None]

    def forward(self, n: int, previous: Array) -> Array:
        if n == 1:
            self._start = previous[0]
            moves = any(P.start == InitialData.VELOCITY for P in self._scheme.kernels)
            velocity = previous[1] if moves else None
            self._derivatives = DiscreteDerivatives(self._scheme, CompressedHistory, velocity)
            self._history = CompressedHistory(self._scheme, MPI.COMM_SELF, previous.shape[1])
        else:
            self._history.push(previous[0], self._value)
        self._value: Array = previous[0]
        return np.array(self._derivatives.next_step(self._history, self._start, self._value)[1])[
            :, None
        ]

    def backward(self, n: int, multipliers: Array) -> Array:
        mu = multipliers[:, 0]
        if n == self._steps:
            self._sums = _TransposedSums(self._scheme, n, mu.shape)
            self._later: Array | float = 0.0
            self._of_start = np.zeros((2, mu.shape[1]))
        if self._monomials is not None:
            self._of_start += self._monomials[n - 1] @ mu
        of_increment = self._later + self._leading[n - 1] @ mu
        if n == 1:
            self._of_start[0] -= of_increment
            return self._of_start
        self._later = self._sums.before(n, mu)
        return (self._later - of_increment)[None]

    @functools.cached_property
    def _monomials(self) -> Array | None:
        """aₙ and bₙ, by step and kernel, unless all are zero."""
        scheme = self._scheme
        kinds = np.array([P.start for P in scheme.kernels])
        signs = np.array(
            [1.0 * (kinds == InitialData.NOTHING), -1.0 * (kinds == InitialData.VELOCITY)]
        )
        if not signs.any():
            return None
        monomials = MonomialDerivatives(scheme, lambda: CompressedHistory(scheme, MPI.COMM_SELF, 2))
        return np.array([signs * monomials.derivatives(n + 1).T for n in range(self._steps)])


class _TransposedSums:
    """Σₘ w[m, j] · μₘ over m > j, as j falls. It is `CompressedHistory` run backwards.

    For the block of steps j up to a, the μₘ up to a + lag are kept. The later ones are in a row for
    each rate s, which is Σₘ amplitude · exp(-s (tₘ - tₐ)) μₘ.
    """

    def __init__(self, scheme: Scheme, steps: int, shape: tuple[int, ...]) -> None:
        self._scheme = scheme
        self._steps = steps
        compressed = CompressedHistory(scheme, MPI.COMM_SELF, 0)
        self._rates, self._amplitudes_at = compressed.rates, compressed.amplitudes_at
        self._modes = np.zeros((len(self._rates), shape[1]))
        self._recent = np.zeros((BLOCK + scheme.lag, *shape))
        self._open((steps - 1) // BLOCK * BLOCK)

    def before(self, n: int, mu: Array) -> Array:
        """Take μₙ, by kernel, and return the sum for j = n - 1."""
        self._recent[n - 1 - self._base] = mu
        if n - 1 == self._base:
            self._close()
        place = n - 2 - self._base
        weights = self._weights[place, place + 1 :]
        rows = self._recent[place + 1 : place + 1 + len(weights)]
        return self._of_modes[place] + weights.ravel() @ rows.reshape(weights.size, rows.shape[2])

    def _open(self, base: int) -> None:
        """Begin the block of the steps after `base`."""
        scheme = self._scheme
        self._base = base
        j = np.arange(base + 1, min(base + BLOCK, self._steps) + 1)
        m = np.arange(base + 1, min(base + len(self._recent), self._steps) + 1)
        self._weights = scheme.weights(m, np.minimum(j[:, None], m)).transpose(1, 2, 0)
        ages = np.outer(self._rates, scheme.grid.elapsed(j[-1], j))
        self._of_modes = (scheme.uptake(self._rates, j) * decay(ages)).T @ self._modes

    def _close(self) -> None:
        """Move the steps that leave the lag into the modes, and begin the block before."""
        grid, lag, anchor = self._scheme.grid, self._scheme.lag, self._base
        leaving = np.arange(anchor + lag + 1, min(anchor + lag + BLOCK, self._steps) + 1)
        if len(leaving) and len(self._rates):
            old_anchor = min(anchor + BLOCK, self._steps)
            self._modes *= decay(self._rates * grid.elapsed(old_anchor, anchor))[:, None]
            decays = decay(np.outer(grid.elapsed(leaving, anchor), self._rates))
            amplitudes = self._amplitudes_at(leaving).transpose(1, 0, 2)
            weights = (decays[:, None] * amplitudes).reshape(-1, len(self._rates))
            self._modes += weights.T @ self._recent[lag : lag + len(leaving)].reshape(
                len(weights), -1
            )
        self._recent[BLOCK:] = self._recent[:lag]
        self._open(anchor - BLOCK)

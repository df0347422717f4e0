"""The memory terms Σ_{j<n} w[n, j] δⱼ of a scheme, where δⱼ = uⱼ - uⱼ₋₁.

The sum is either kept whole, or compressed by a sum of exponentials, as in the fast L1 method.

Steps come in blocks. When a block begins, one matrix product gives the effect of all earlier
increments on each of its steps. Row i of the block holds that effect until its step is taken, and
the step's own increment afterwards. That serves the first kernel. Any others read the same rows at
each step, and take no memory of their own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import dgemm

from dolfrac.checks import Array
from dolfrac.parallel import collective, require_memory
from dolfrac.scalar.kernels import InitialData
from dolfrac.scalar.schemes.exponentials import CUTOFF, rebasing
from dolfrac.scalar.schemes.scheme import Scheme

BLOCK = 32


class _Block(NamedTuple):
    """The weights and the rows of the steps in one block."""

    weights: Array
    """By kernel, step and row."""
    leading: list[list[float]]
    """w[n, n], by step and kernel."""
    rows: Array
    earlier: tuple[Array, Array] | None
    """Weights and rows whose product is the effect of all earlier blocks, if there are any."""


class History(ABC):
    """The history of `size` local unknowns. Only building it is collective."""

    rates: Array = np.empty(0)
    amplitudes: Array = np.empty(0)

    def __init__(
        self, scheme: Scheme, comm: MPI.Intracomm, rows: int, size: int, advice: str
    ) -> None:
        self._scheme = scheme
        require_memory(comm, 8.0 * rows * size, f"a history of {rows} vectors", advice)
        with collective(comm):
            self.rows = np.zeros((rows, size))
        self.step = 0
        self._block = self._block_after(0)

    def seek(self, step: int) -> None:
        """Take `rows` to hold the history after that many steps."""
        self.step = step
        self._block = self._block_after(step - step % BLOCK)

    def _block_after(self, start: int) -> _Block:
        n = np.arange(start + 1, min(start + BLOCK, self._scheme.grid.steps) + 1)
        steps = n[:, None]
        weights = self._scheme.weights(steps, np.minimum(n, steps))
        diagonal = np.arange(len(n))
        leading = weights[:, diagonal, diagonal].T.tolist()
        # Until a step is taken, its row holds the first kernel's memory of the earlier blocks.
        weights[0, diagonal, diagonal] = 1.0
        earlier = self._before(start, steps) if start and len(n) else None
        return _Block(weights, leading, self._rows_of_block(start), earlier)

    def next_step(self) -> tuple[list[float], list[Array]]:
        """For each kernel, w[n, n] and the memory term of the step n that comes next."""
        block = self._block
        i = self.step % BLOCK
        first = block.weights[0, i, : i + 1] @ block.rows[: i + 1]
        if len(block.weights) == 1:
            return block.leading[i], [first]
        others = block.weights[1:, i, :i] @ block.rows[:i]
        if block.earlier is not None:
            weights, rows = block.earlier
            others += weights[1:, i] @ rows
        return block.leading[i], [first, *others]

    def push(self, u: Array, previous: Array) -> None:
        """Record a step."""
        np.subtract(u, previous, out=self._block.rows[self.step % BLOCK])
        self.step += 1
        if self.step % BLOCK == 0 and self.step < self._scheme.grid.steps:
            self._close_block()
            self._resume(self.step)

    def take_over(self, shorter: "History") -> None:
        """Take over a history whose grid is the start of this one's."""
        self.step = shorter.step
        self._copy_rows(shorter)
        had_ended = self.step == shorter._scheme.grid.steps < self._scheme.grid.steps
        if self.step % BLOCK == 0 and had_ended:
            self._close_block()
        self._resume(self.step)

    def _resume(self, step: int) -> None:
        """Give the steps to come in the present block the effect of all earlier blocks."""
        self.seek(step)
        block = self._block
        coming = slice(step % BLOCK, len(block.leading))
        if block.earlier is None:
            block.rows[coming] = 0
        else:
            weights, rows = block.earlier
            np.matmul(weights[0, coming], rows, out=block.rows[coming])

    @property
    def used(self) -> Array:
        """The rows that later steps depend on."""
        return self.rows

    @abstractmethod
    def _rows_of_block(self, start: int) -> Array:
        """The rows of the block that follows step `start`."""

    @abstractmethod
    def _copy_rows(self, shorter: "History") -> None:
        """Fill `rows` from those of a shorter run."""

    @abstractmethod
    def _close_block(self) -> None:
        """Make room for the next block."""

    @abstractmethod
    def _before(self, start: int, steps: Array) -> tuple[Array, Array]:
        """Weights and rows whose product is the effect of the steps up to `start` on `steps`."""


NewHistory = Callable[[Scheme, MPI.Intracomm, int], History]


class FullHistory(History):
    """Every increment: row j - 1 is δⱼ."""

    def __init__(self, scheme: Scheme, comm: MPI.Intracomm, size: int) -> None:
        super().__init__(scheme, comm, scheme.grid.steps, size, "use history='compressed'")

    @property
    def used(self) -> Array:
        """The rows up to the end of the present block."""
        return self.rows[: self.step - self.step % BLOCK + BLOCK]

    def _rows_of_block(self, start: int) -> Array:
        return self.rows[start : start + BLOCK]

    def _copy_rows(self, shorter: History) -> None:
        self.rows[: shorter.step] = shorter.rows[: shorter.step]

    def _close_block(self) -> None:
        pass

    def _before(self, start: int, steps: Array) -> tuple[Array, Array]:
        return self._scheme.weights(steps, np.arange(1, start + 1)), self.rows[:start]


class CompressedHistory(History):
    """A row for each exponential, then the last `scheme.lag` increments, then the block.

    With m the last step that has left the lag, the row of rate s is
    Σ_{j≤m} uptake(s, j) exp(-s (tₘ - tⱼ)) δⱼ.
    """

    def __init__(
        self,
        scheme: Scheme,
        comm: MPI.Intracomm,
        size: int,
        exponentials: tuple[Array, Array] | None = None,
    ) -> None:
        if exponentials is None:
            exponentials = np.empty(0), np.empty((len(scheme.kernels), 0))
            if scheme.grid.steps > BLOCK * (scheme.lag // BLOCK + 1):
                exponentials = scheme.exponentials(_shortest_age(scheme, BLOCK))
        rows = len(exponentials[0]) + scheme.lag + BLOCK
        super().__init__(scheme, comm, rows, size, "use more nodes, or Krylov")
        self.rates, self.amplitudes = exponentials

    def amplitudes_at(self, steps: Array) -> Array:
        """The amplitudes by kernel, step and rate. One step stands for all if no order changes."""
        return self._scheme.amplitudes_at(
            steps, self.amplitudes, _shortest_age(self._scheme, BLOCK)
        )

    def _rows_of_block(self, start: int) -> Array:
        return self.rows[-BLOCK:]

    def _copy_rows(self, shorter: History) -> None:
        old, new = len(shorter.rates), len(self.rates)
        self.rows[:new] = rebasing(shorter.rates, self.rates) @ shorter.rows[:old]
        self.rows[new:] = shorter.rows[old:]

    def _first_alive(self, step: int) -> int:
        """As the steps of a graded grid lengthen, the fastest exponentials fall out for good."""
        return int(np.count_nonzero(self.rates * _shortest_age(self._scheme, step) > CUTOFF))

    def _close_block(self) -> None:
        scheme = self._scheme
        grid = self._scheme.grid
        count = len(self.rates)
        first = self._first_alive(self.step)
        m = self.step - scheme.lag
        rates = self.rates[first:]
        modes = self.rows[first:count]
        leaving = _step_numbers(m - BLOCK, m)
        m = max(m, 1)
        if modes.size:
            ages = np.outer(rates, grid.elapsed(m, leaving))
            uptake = scheme.uptake(rates, leaving) * decay(ages)
            modes *= decay(rates * grid.elapsed(m, max(m - BLOCK, 0)))[:, None]
            dgemm(1.0, self.rows[count : count + BLOCK].T, uptake.T, 1.0, modes.T, overwrite_c=True)
        for row in range(count, count + scheme.lag):
            self.rows[row] = self.rows[row + BLOCK]

    def _before(self, start: int, steps: Array) -> tuple[Array, Array]:
        scheme = self._scheme
        first = self._first_alive(start)
        m = start - self._scheme.lag
        decayed = decay(scheme.grid.elapsed(steps, max(m, 1)) * self.rates[first:])
        old = self.amplitudes_at(steps[:, 0])[..., first:] * decayed
        recent = scheme.weights(steps, _step_numbers(m, start))
        return np.concatenate([old, recent], axis=2), self.rows[first:-BLOCK]


def _step_numbers(after: int, last: int) -> Array:
    """The steps from `after` + 1 to `last`. Any before step 1 has a zero row, and counts as 1."""
    return np.maximum(np.arange(after, last) + 1, 1)


def _shortest_age(scheme: Scheme, step: int) -> float:
    """The least age that an increment in the exponentials can have after that step."""
    return (scheme.lag + 1) * scheme.grid.shortest_step(step)


def decay(exponent: Array) -> Array:
    """exp(-exponent), cut to zero before it can bring slow subnormal numbers into a product."""
    return np.exp(-np.where(exponent < 100, exponent, np.inf))


class MonomialDerivatives:
    """The scheme applied to 1 and to t, which start abruptly and are corrected as all data are.

    A history gives D(u - u₀). A Riemann-Liouville derivative is that plus D(1) u₀, and a Caputo
    derivative above order 1 is that less D(t) ∂ₜu(0). `new_history` makes an empty history of two
    numbers. Nothing here is collective.
    """

    def __init__(self, scheme: Scheme, new_history: Callable[[], History]) -> None:
        self._scheme = scheme
        self._new_history = new_history
        self._history = new_history()

    def derivatives(self, n: int) -> Array:
        """Dₙ(1) and Dₙ(t), with a row for each kernel."""
        if self._history.step >= n:
            self._history = self._new_history()
        # After a checkpoint was loaded, this takes all earlier steps again.
        while (step := self._history.step) < n - 1:
            self._history.push(self._values(step + 1), self._values(step))
        leading, memory = self._history.next_step()
        return np.outer(leading, self._values(n) - self._values(n - 1)) + memory

    def _values(self, n: int) -> Array:
        time = self._scheme.grid.time
        corrections = self._scheme.corrections
        values = np.array([n > 0, time(n)], dtype=float)
        if 0 < n <= len(corrections):
            values += sum(c * np.array([1.0, time(i)]) for i, c in enumerate(corrections[n - 1]))
        return values


class DiscreteDerivatives:
    """The discrete derivatives of one variable, which is u or a storage. Not collective."""

    def __init__(
        self, scheme: Scheme, new_history: NewHistory, velocity: Array | None = None
    ) -> None:
        self.scheme = scheme
        self._velocity = velocity
        self._monomials = None
        if velocity is not None or any(P.start == InitialData.NOTHING for P in scheme.kernels):
            self._monomials = MonomialDerivatives(
                scheme, lambda: new_history(scheme, MPI.COMM_SELF, 2)
            )

    def next_step(
        self, history: History, start: Array, value: Array
    ) -> tuple[list[float], list[Array]]:
        """For each kernel, the two parts of Dₙy = shift · yₙ + known, after yₙ₋₁ = `value`."""
        shifts, knowns = history.next_step()
        for shift, known in zip(shifts, knowns, strict=True):
            known -= shift * value
        if self._monomials is not None:
            monomials = self._monomials.derivatives(history.step + 1)
            for P, known, (of_one, of_t) in zip(
                self.scheme.kernels, knowns, monomials, strict=True
            ):
                if P.start == InitialData.NOTHING:
                    known += of_one * start
                elif P.start == InitialData.VELOCITY and self._velocity is not None:
                    known -= of_t * self._velocity
        return shifts, knowns

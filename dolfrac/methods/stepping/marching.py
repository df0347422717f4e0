"""Taking the steps of a scheme: M Dₙu + K uₙ = fₙ."""

from typing import NamedTuple

import numpy as np

from dolfrac.algebra.matrix import Blocks, Matrix
from dolfrac.algebra.newton import newton
from dolfrac.algebra.options import Options
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.algebra.system import Instant, System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.history import History
from dolfrac.methods.stepping.method import SteppingMethod
from dolfrac.parallel import anywhere, largest, require_finite

# Errors of an iterative solver add up over the steps, and restarts are promised to 1e-12.
_LINEAR_RTOL = 1e-14
_NEWTON_LINEAR_RTOL = 1e-7
# How many solves one factorisation serves while the matrix keeps changing.
_SOLVES_WHILE_CHANGING = 300


class Memory(NamedTuple):
    """Everything that the next steps depend on. All arrays are states."""

    history: History
    start: Array
    """u₀."""
    recent: list[Array]
    """The last few uₙ, newest last."""
    carried: Array
    """uₙ as the history knows it: during the first steps, with corrected Dirichlet values."""
    early: list[Array]
    """The data at t₀, t₁, …, for as long as the starting corrections need them."""


class Marching:
    """The state of a run. A step that fails changes nothing. All calls are collective."""

    def __init__(
        self, system: System, method: SteppingMethod, end: float | None, options: Options
    ) -> None:
        scheme = method.scheme(system, end)
        history = method.new_history(scheme, system)
        self.system, self.scheme, self._options = system, scheme, options
        self._free = system.mass.free.rows
        uniform = scheme.grid.uniform and system.constant_operator
        rtol = _NEWTON_LINEAR_RTOL if system.stiffness is None else _LINEAR_RTOL
        self.solver = ReusingSolver(
            system.layout,
            options,
            max(rtol, float(options.get("ksp_rtol", 0))),
            scheme.grid.steps if uniform else min(5 * scheme.grid.steps, _SOLVES_WHILE_CHANGING),
        )
        self._matrix: tuple[tuple[float, Matrix, Matrix], Matrix] | None = None
        self.memory = Memory(history, system.initial, [system.initial], system.initial, [])
        if scheme.corrections:
            self.memory.early.append(data_at_start(system, scheme.grid.shortest_step(0)))

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self.memory.history.step

    def advance(self) -> None:
        """Take one step."""
        history, start, recent, carried, early = self.memory
        n, free, corrections = self.step + 1, self._free, self.scheme.corrections
        t = float(self.scheme.grid.time(n))
        now, comm = self.system.at(t), self.system.layout.comm
        load, boundary = now.load, now.boundary
        if n <= len(corrections):
            early = [*early, _data(now, start)]
            extra = np.dot(corrections[n - 1], early[: len(corrections[n - 1])])
            load = extra[:free] if load is None else load + extra[:free]
            boundary = boundary + extra[free:]

        # Dₙu = shift · uₙ - known
        shift, known = history.next_step()
        known = np.subtract(shift * carried, known, out=known)
        known[free:] -= shift * boundary
        lifted = anywhere(comm, known[free:].any() or boundary.any())
        b = now.mass @ known if lifted else now.mass.free @ known[:free]
        if lifted and isinstance(now.operator, Blocks):
            b -= now.operator.fixed @ boundary
        if load is not None:
            b += load
        u = np.empty_like(carried)
        u[free:] = boundary
        try:
            u[:free] = self._solve(now, shift, b, carried[:free], boundary)
            if anywhere(comm, not np.isfinite(u).all()):
                raise ConvergenceError("the solution has grown beyond the floats")
        except ConvergenceError as error:
            raise ConvergenceError(f"step {n} to t = {t:g} failed: {error}") from error

        history.push(u, carried)
        shown = u if boundary is now.boundary else np.concatenate([u[:free], now.boundary])
        recent = [*recent[-self.scheme.degree :], shown]
        self.memory = Memory(history, start, recent, u, early if n < len(corrections) else [])

    def state_at(self, t: float) -> Array:
        """U at a time in the last step, by interpolation through the last few steps."""
        recent = self.memory.recent
        nodes = self.scheme.grid.time(np.arange(self.step + 1 - len(recent), self.step + 1))
        weights = [
            np.prod((t - np.delete(nodes, i)) / (node - np.delete(nodes, i)))
            for i, node in enumerate(nodes)
        ]
        return np.dot(weights, recent)

    def _solve(self, now: Instant, shift: float, b: Array, guess: Array, boundary: Array) -> Array:
        if not isinstance(now.operator, Blocks):
            state = np.concatenate([guess, boundary])
            return newton(now.operator, shift, now.mass.free, b, state, self.solver, self._options)
        key = (shift, now.operator.free, now.mass.free)
        previous = self._matrix
        if self._matrix is None or self._matrix[0] != key:
            self._matrix = key, now.operator.free.shifted(shift, now.mass.free)
        if (self._matrix is not previous or not self.solver.direct) and self.step > 1:
            # Extrapolation saves iterations, but across a sudden long step it would lose digits.
            n, elapsed = self.step, self.scheme.grid.elapsed
            growth = min(elapsed(n + 1, n) / elapsed(n, n - 1), 2)
            guess = guess + growth * (guess - self.memory.recent[-2][: self._free])
        return self.solver.solve(self._matrix[1], b, guess)


class SingularDataError(ValueError):
    """The data have no limit at t = 0."""


def _data(now: Instant, start: Array) -> Array:
    """What drives u - u₀ at one time: f - L u₀, and the change of the Dirichlet values."""
    operator = now.operator
    pull = operator @ start if isinstance(operator, Blocks) else operator.residual(start)
    residual = -pull if now.load is None else now.load - pull
    return np.concatenate([residual, now.boundary - start[len(pull) :]])


def data_at_start(system: System, tau: float) -> Array:
    """The limit of the data as t falls to 0, which a switch at t = 0 can hide. Collective."""
    comm, first = system.layout.comm, _data(system.at(tau), system.initial)
    require_finite(comm, "the operator applied to the initial data", first)
    singular = SingularDataError(
        "the source or the boundary values are singular at t = 0, where BDF needs their limit; "
        "use L1 with a graded grid"
    )
    try:
        limit, near = (_data(system.at(tau * share), system.initial) for share in (1e-100, 1e-50))
    except ValueError as error:
        raise singular from error
    if not largest(comm, limit - near) <= 0.01 * max(largest(comm, near), largest(comm, first)):
        raise singular
    return limit

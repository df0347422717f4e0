"""What all methods have in common, with time steps or without."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.stepping.timeline import Timeline
from dolfrac.scalar.kernels import FrequencyRange, PowerSum

FASTEST = 50.0
"""The solution at a time t depends on its transform from |z| = 1/t to this over t."""
SAME_TIME = 1e-13
"""A step has reached a time if it falls short by no more than this fraction, which is rounding."""
# Times up to this factor outside those of a solve can be read.
_ROOM = 100.0

RowsAt = Callable[[float], list[Array]]
"""From a time to a vector for each matrix Aⱼ, in the order of a state. Collective."""


class Trajectory(Protocol):
    """What a method leaves behind. All calls are collective."""

    @property
    def solves(self) -> int:
        """Linear solves so far."""

    @property
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""

    def observe(self, times: Array, probe: Any = None) -> Array:
        """A row for each time: the state, or `probe @ state` for a local sparse matrix."""

    @property
    def error_estimate(self) -> float | None:
        """The largest relative error at the times that were asked for or read, if it is known."""

    @property
    def has_derivatives(self) -> bool:
        """Whether `derivatives` is the cheapest way to terms that hold a time derivative."""

    def derivatives(self, times: Array, rows: RowsAt, test: Array) -> Array:
        """Σⱼ rowⱼ · Pⱼ(∂ₜ)u + test · (the terms of the storages), at each of some times."""

    def rates(self, times: Array) -> Iterator[Array]:
        """For each of some positive times, Pⱼ(∂ₜ)u with a row for each matrix Aⱼ."""


class Method(ABC):
    """A way to solve in time: `Krylov`, `Eigen`, `Adaptive`, `L1` or `BDF`. It is immutable."""

    @abstractmethod
    def _order(self, derivative: PowerSum) -> float: ...

    @abstractmethod
    def frequencies(self, times: Array) -> FrequencyRange:
        """The |z| on which a solve at these sorted times depends."""

    def convergence_order(self, alpha: float | dict[float, float]) -> float:
        """The order in 1/steps at a fixed t > 0, for a constant linear operator and rough data.

        It is infinite for a method that takes no steps.
        """
        return self._order(PowerSum.parse(alpha, most=2))


class SpectralMethod(Method):
    """A method that evaluates the solution operator, with no time steps."""

    def _order(self, derivative: PowerSum) -> float:
        return float("inf")

    def frequencies(self, times: Array) -> FrequencyRange:
        """The |z| for these sorted times, with room for reading other times later."""
        positive = times[times > 0] if times[-1] > 0 else np.ones(1)
        return FrequencyRange(1 / (_ROOM * positive[-1]), _ROOM * FASTEST / positive[0])

    @abstractmethod
    def expand(self, system: System, times: Array, options: Options) -> Any:
        """The expansion that meets the tolerance over the window of `times`."""


class Run(Protocol):
    """The state of a run. A step that fails changes nothing. All calls are collective."""

    system: System
    keeps_rates: bool
    """Whether `rates_at` will be called."""
    resolves_rates: bool
    """Whether a tolerance is to hold for `rates_at` too, at the times that will be read."""

    @property
    def solver(self) -> LinearSolver:
        """The solver of its linear systems."""

    @property
    def step(self) -> int:
        """The number of steps taken."""

    @property
    def steps(self) -> int | None:
        """The number of steps to the end, if it is known."""

    @property
    def t(self) -> float:
        """The present time."""

    @property
    def before(self) -> float:
        """The start of the last step."""

    @property
    def end(self) -> float:
        """The last time."""

    @property
    def state(self) -> Array:
        """U at the present time."""

    @property
    def states_per_step(self) -> int:
        """How many states a `timeline` and its checks keep for each step."""

    @property
    def history_vectors(self) -> int:
        """How many vectors the history holds."""

    @property
    def error_estimate(self) -> float | None:
        """The largest relative error so far, if the method knows it."""

    def advance(self) -> None:
        """Take one step."""

    def state_at(self, t: float) -> Array:
        """U at a time in the last step."""

    def rates_at(self, t: float) -> Array:
        """Each Pⱼ(∂ₜ)u, and then the sum of the storages' terms, at a time in the last step.

        The run must have taken that step itself, with `keeps_rates`.
        """

    def timeline(self) -> Timeline:
        """An empty record for the steps of this run, which has taken none yet."""

    def restarter(self) -> Callable[..., Self]:
        """What starts a run with the same steps. It keeps none of this run's vectors alive.

        Given `retraces=True`, that run saves all work that a `timeline` does not need.
        """

    def repetition(self) -> Self | None:
        """After the last step, a new run that is to replace this one because of its error."""

    def take_over(self, shorter: Self) -> None:
        """Go on from where a run with no later end stands.

        It may have had matrices in the place of this one's last storages, if those are linear.
        """


class SteppingMethod(Method):
    """A method that takes time steps."""

    error_at_start: ClassVar[float | None] = None
    """The `error_estimate` of a solve to t = 0."""

    @abstractmethod
    def start(
        self, system: System, end: float | None, options: Options, times: Array | None = None
    ) -> Run:
        """A run up to `end`. `times` are the positive ones that will be read, if they are known."""

    @abstractmethod
    def frequencies_up_to(self, end: float | None) -> FrequencyRange:
        """The |z| on which a run depends."""

    @abstractmethod
    def for_comparison(self) -> "SteppingMethod":
        """The method whose result, less that of this one, estimates the error."""

    def error_from(self, distance: Callable[[float], float]) -> float:
        """The error, from the relative `distance(floor)` to the result of `for_comparison`.

        The floor is added to the norm of each field.
        """
        return distance(0.0)

    def continued(self, end: float, later: float) -> "SteppingMethod":
        """The method that goes on as this one has up to `end`."""
        return self

    def frequencies(self, times: Array) -> FrequencyRange:
        """The |z| on which a solve at these sorted times depends."""
        return self.frequencies_up_to(float(times[-1])) if times[-1] else FrequencyRange(1.0, 1.0)

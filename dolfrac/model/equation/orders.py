"""Orders as users give them, and the kernels that they stand for at present."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.model.data.piecewise_linear import PiecewiseLinear
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.numeric import constant_value, evaluate_tree, scalar_tree
from dolfrac.model.symbolic.separation import space_free
from dolfrac.scalar.kernels import (
    ABOVE_ONE,
    ChangingPower,
    FrequencyRange,
    InitialData,
    Kernel,
    PowerSum,
    Symbol,
    SymbolKernel,
)
from dolfrac.scalar.signal_fitting import survey_times


@dataclass(frozen=True)
class RiemannLiouville:
    """The order whose Laplace transform is zᵅû. Not collective.

    It exceeds the Caputo derivative by u(0) t^-α / Γ(1 - α).

    Args:
        order: α in (0, 1), as a number, `fem.Constant`, `Function` or UFL expression of x.
    """

    order: Any

    def __post_init__(self) -> None:
        if not _is_ufl(self.order):
            require_in_range("RiemannLiouville", checks.real_number("order", self.order), True)


class Summand(NamedTuple):
    """One derivative times a weight. Each is a number or UFL; the order may be a `Symbol`."""

    order: Any
    riemann_liouville: bool
    weight: Any

    def __str__(self) -> str:
        order = "Symbol" if isinstance(self.order, Symbol) else _shown(self.order)
        return f"Riemann-Liouville {order}" if self.riemann_liouville else order


class Order(NamedTuple):
    """A sum of derivatives. `name` is the argument that it came from."""

    name: str
    summands: tuple[Summand, ...]
    time: Any = None
    """The problem's time, if the order depends on it. There is then a single summand."""

    @classmethod
    def parse(cls, name: str, given: Any, time: Any = None) -> "Order":
        """Check the types in an order. Its values are checked whenever they are read."""
        if isinstance(given, PiecewiseLinear):
            if time is None:
                raise ValueError(f"{name} is a PiecewiseLinear of time, so Problem needs time=")
            given = given(time)
        pairs = list(given.items()) if isinstance(given, Mapping) else [(given, 1.0)]
        if not pairs:
            raise ValueError(f"{name} is empty; give a number or {{order: weight}}")
        order = cls(name, tuple(_summand(name, *pair) for pair in pairs))
        changes = any(map(Clock(time).appears_in, order.expressions))
        if isinstance(given, Mapping) and (order.varies or changes):
            raise ValueError(
                f"the orders and weights in the dict {name} must not vary in space or time; write "
                "a sum of terms weight * Dt(u, order) in an equation"
            )
        if changes and isinstance(given, RiemannLiouville):
            raise ValueError("RiemannLiouville takes no order that changes in time; Caputo's does")
        return order._replace(time=time) if changes else order

    def __str__(self) -> str:
        if self.time is not None:
            return "α(x, t)" if self.varies else "α(t)"
        return " + ".join(map(str, self.summands))

    @property
    def expressions(self) -> list[Any]:
        """The orders and weights that are UFL."""
        return [value for summand in self.summands for value in summand if _is_ufl(value)]

    @property
    def varies(self) -> bool:
        """Whether the order may vary in space, in which case it has a single summand."""
        return not all(map(space_free, self.expressions))

    def kernels(self, frequencies: FrequencyRange | None) -> list[Kernel]:
        """The kernels of an order that does not vary in space.

        Without a frequency range, symbols are left out.
        """
        if self.time is not None:
            return [self._changing_power(frequencies)]
        powers: dict[InitialData, dict[float, float]] = {}
        symbols: list[Kernel] = []
        for given, riemann_liouville, factor in self.summands:
            weight = _value(f"a weight in {self.name}", factor)
            if weight <= 0:
                raise ValueError(f"weights in {self.name} must be positive, got {weight}")
            if isinstance(given, Symbol):
                symbols += [SymbolKernel(given, weight, frequencies)] if frequencies else []
                continue
            order = _value(self.name, given)
            require_in_range(self.name, order, riemann_liouville)
            weights = powers.setdefault(start_of(order, riemann_liouville), {})
            weights[order] = weights.get(order, 0.0) + weight
        sums = [PowerSum(tuple(sorted(powers[start].items())), start) for start in sorted(powers)]
        return [*sums, *symbols]

    def _changing_power(self, frequencies: FrequencyRange | None) -> ChangingPower:
        """The kernel of α(t). That is checked at once, for the times of the frequency range."""
        tree = scalar_tree(self.summands[0].order)

        # A step asks for the same times twice, and a long broken line is slow to evaluate.
        @functools.lru_cache(maxsize=1)
        def orders(packed: bytes) -> Array:
            times = np.frombuffer(packed)
            return changing_orders(
                self.name, evaluate_tree(tree, {self.time: times}) + 0 * times, times
            )

        def terms_at(times: Array) -> list[tuple[Array, float]]:
            return [(orders(np.asarray(times, float).tobytes()).reshape(np.shape(times)), 1.0)]

        highest = 1.0
        if frequencies is not None:
            [(surveyed, _)] = terms_at(survey_times(1 / frequencies.high, 1 / frequencies.low))
            highest = float(surveyed.max())
        return ChangingPower(terms_at, highest)


def changing_orders(name: str, values: Array, times: Any) -> Array:
    """The values of an order that changes, at some times. They are refused outside (0, 1]."""
    is_valid = (values > 0) & (values <= ABOVE_ONE)
    if not is_valid.all():
        first = np.argmin(is_valid)
        t = np.broadcast_to(times, values.shape).flat[first]
        raise ValueError(
            f"{name} changes in time, so it must lie in (0, 1], got {values.flat[first]} at "
            f"t = {t:g}"
        )
    return np.minimum(values, 1.0)


def start_of(order: float, riemann_liouville: bool) -> InitialData:
    """The initial data that a derivative takes."""
    if riemann_liouville:
        return InitialData.NOTHING
    return InitialData.VELOCITY if order > 1 else InitialData.VALUE


def require_in_range(name: str, order: float, riemann_liouville: bool, where: str = "") -> None:
    """Refuse an order that no method takes."""
    if riemann_liouville and not 0 < order < 1:
        raise ValueError(f"RiemannLiouville needs an order in (0, 1), got {order}{where}")
    if not 0 < order <= 2:
        raise ValueError(f"{name} must be an order in (0, 2], got {order}{where}")


def _shown(order: Any) -> str:
    if not _is_ufl(order):
        return f"{order:g}"
    return f"{constant_value(order)[0]:g}" if space_free(order) else "α(x)"


def _is_ufl(value: Any) -> bool:
    return isinstance(value, ufl.core.expr.Expr)


def _summand(name: str, order: Any, weight: Any) -> Summand:
    riemann_liouville = isinstance(order, RiemannLiouville)
    if not isinstance(order, Symbol):
        order = _scalar(name, order.order if riemann_liouville else order)
    return Summand(order, riemann_liouville, _scalar(f"a weight in {name}", weight))


def _scalar(name: str, value: Any) -> Any:
    if _is_ufl(value):
        if value.ufl_shape or value.ufl_free_indices or extract_type(value, ufl.Argument):
            raise ValueError(f"{name} must be a scalar without test functions, got {brief(value)}")
        return value
    if callable(value):
        raise TypeError(
            f"{name} must be no Python function; pass a UFL expression of x and time, or "
            "Symbol(P) for a function of the Laplace variable"
        )
    return checks.real_number(name, value)


def _value(name: str, value: Any) -> float:
    return checks.real_number(
        name, np.float64(constant_value(value)[0]) if _is_ufl(value) else value
    )

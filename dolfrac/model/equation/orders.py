"""Orders as users give them, and the kernels that they stand for at present."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfrac import checks
from dolfrac.checks import brief
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.model.symbolic.separation import space_free
from dolfrac.scalar.kernels import (
    FrequencyRange,
    InitialData,
    Kernel,
    PowerSum,
    Symbol,
    SymbolKernel,
)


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

    @classmethod
    def parse(cls, name: str, given: Any) -> "Order":
        """Check the types in an order. Its values are checked whenever they are read."""
        if not isinstance(given, Mapping):
            return cls(name, (_summand(name, given, 1.0),))
        if not given:
            raise ValueError(f"{name} is empty; give a number or {{order: weight}}")
        order = cls(name, tuple(_summand(name, *pair) for pair in given.items()))
        if not all(map(space_free, order.expressions)):
            raise ValueError(
                f"the orders and weights in the dict {name} must not vary in space; write a sum "
                "of terms weight * Dt(u, order) in an equation"
            )
        return order

    def __str__(self) -> str:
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
        """The kernels of an order that does not vary.

        Without a frequency range, symbols are left out.
        """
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
            f"{name} must be no Python function; pass a UFL expression of x, or Symbol(P) for a "
            "function of the Laplace variable"
        )
    return checks.real_number(name, value)


def _value(name: str, value: Any) -> float:
    return checks.real_number(
        name, np.float64(constant_value(value)[0]) if _is_ufl(value) else value
    )

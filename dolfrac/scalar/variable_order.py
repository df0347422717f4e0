"""An order that varies in space, as a few fixed orders: z^α(x) ≈ Σₖ ℓₖ(α(x)) z^αₖ."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.scalar.kernels import FrequencyRange

MOST_NODES = 22
"""The most nodes of one interpolating polynomial in α. `_WIDEST` and `_TOLERANCE` ensure it."""

# Over one polynomial, z^α varies by at most e to twice this. Its terms cancel by as much.
_WIDEST = 2.5
# The relative error of z^α on the frequency range.
_TOLERANCE = 1e-14


class OrderNode(NamedTuple):
    """One fixed order and its weight ℓ(α), which is zero outside `above` < α ≤ `up_to`.

    Within, ℓ(α) = rate^(α - order) Π (α - other) / (order - other). The first factor makes the
    interpolation independent of the unit of time.
    """

    order: float
    above: float
    up_to: float
    others: tuple[float, ...] = ()
    rate: float = 1.0


def exact_nodes(orders: Array) -> list[OrderNode]:
    """The nodes for an α that takes only these values, which are sorted."""
    edges = [-np.inf, *((orders[1:] + orders[:-1]) / 2).tolist(), np.inf]
    return [OrderNode(order, edges[i], edges[i + 1]) for i, order in enumerate(orders.tolist())]


def chebyshev_nodes(least: float, most: float, frequencies: FrequencyRange) -> list[OrderNode]:
    """The nodes for an α from `least` to `most`. No polynomial reaches across α = 1."""
    rate = math.sqrt(frequencies.low) * math.sqrt(frequencies.high)
    largest_log = math.hypot(math.log(frequencies.high / rate), np.pi)
    edges = [least]
    for a, b in itertools.pairwise([least, 1.0, most] if least <= 1 < most else [least, most]):
        count = max(1, math.ceil((b - a) / 2 * largest_log / _WIDEST))
        edges += np.linspace(a, b, count + 1)[1:].tolist()
    limits = [-np.inf, *edges[1:-1], np.inf]
    nodes = []
    for i, (a, b) in enumerate(itertools.pairwise(edges)):
        count = _node_count((b - a) / 2 * largest_log)
        orders = ((a + b) / 2 + (b - a) / 2 * np.polynomial.chebyshev.chebpts1(count)).tolist()
        for k, order in enumerate(orders):
            others = (*orders[:k], *orders[k + 1 :])
            nodes.append(OrderNode(order, limits[i], limits[i + 1], others, rate))
    return nodes


def _node_count(spread: float) -> int:
    """How many Chebyshev nodes give e^{spread · s} on -1 ≤ s ≤ 1 to a relative `_TOLERANCE`."""
    errors = (2 * (spread / 2) ** n / math.factorial(n) for n in range(1, MOST_NODES + 1))
    return next(n for n, error in enumerate(errors, 1) if error * math.exp(spread) < _TOLERANCE)

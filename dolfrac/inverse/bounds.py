"""The bounds of the controls of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfrac.checks import Array, brief
from dolfrac.inverse.parameters import OwnControls
from dolfrac.model.data.piecewise_linear import KnotValues
from dolfrac.model.discretisation import Discretisation
from dolfrac.parallel import collective, require_same
from dolfrac.sensitivity.controls import Control, Controls

# An order stays this far from an end that its range leaves out.
_OFF_THE_END = 1e-3


def parse_bounds(controls: Controls, given: Any) -> Array:
    """The lower and the upper limits of the vector of controls, in two rows. Collective."""
    groups = controls.groups
    with collective(controls.comm):
        pairs = [None] * len(groups) if given is None else given
        labels: list[Any] = list(range(len(groups)))
        if isinstance(given, Mapping):
            labels = [group.name for group in groups]
            if unknown := [name for name in given if name not in labels]:
                raise ValueError(f"bounds has {unknown[0]!r}, and the controls are named {labels}")
            pairs = [given.get(name) for name in labels]
        if not hasattr(pairs, "__len__") or len(pairs) != len(groups):
            raise ValueError(
                f"bounds must be a list with a pair (lower, upper) for each of the {len(groups)} "
                f"controls, got {brief(given)}"
            )
        limits = [
            _limits(f"bounds[{label!r}]", member, pair)
            for label, group, pair in zip(labels, groups, pairs, strict=True)
            for member in group.members
        ]
    require_same(controls.comm, "bounds", *limits)
    rows = [
        np.broadcast_to(pair, (2, m.array.size))[:, : m.size]
        for m, pair in zip(controls.members, limits, strict=True)
    ]
    return np.hstack(rows)


def keep_within_orders(
    bounds: Array, start: Array, discretisation: Discretisation, own: OwnControls
) -> None:
    """Narrow, in place, the bounds of each order and each exponent of a power to its range."""
    members = own.controls.members if own.controls else []

    def narrow(value: Any, most: float, time: Any = None) -> None:
        for place in (own.places[m.place] for m in members if _is_order(m.given, value, time)):
            limits = np.minimum(start[place], _OFF_THE_END), np.maximum(start[place], most)
            bounds[:, place] = bounds[:, place].clip(*limits)

    for power in discretisation.equation.powers:
        narrow(power.exponent, 1.0)
    for derivative in discretisation.derivatives:
        for order, riemann_liouville, _ in derivative.order.summands:
            time = derivative.order.time
            highest = derivative.highest_order if time is None else 1.0
            narrow(order, 1 - _OFF_THE_END if riemann_liouville else highest, time)


def _is_order(control: Any, order: Any, time: Any) -> bool:
    """Whether a control is an order, or has the values of a broken line in time that is one."""
    if isinstance(control, KnotValues) and time is not None:
        return bool(control.line(time) == order)
    return control is order


def _limits(name: str, control: Control, pair: Any) -> Array:
    """Lower and upper limits as two rows: a column per entry of a Constant, one per Function."""
    shape = () if control.is_function else control.array.shape
    try:
        lower, upper = (None, None) if pair is None else pair
        given = -np.inf if lower is None else lower, np.inf if upper is None else upper
        limits = np.array(
            [np.broadcast_to(np.asarray(x, dtype=float), shape).ravel() for x in given]
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a pair (lower, upper) of numbers or None, got {brief(pair)}"
        ) from None
    if not (limits[0] < limits[1]).all():
        raise ValueError(f"{name} must have its lower limit below its upper, got {brief(pair)}")
    values = control.array.ravel()
    outside = ~((limits[0] <= values) & (values <= limits[1]))
    if outside.any():
        raise ValueError(
            f"{control.name} starts at {values[outside][0]:g}, outside its bounds {brief(pair)}"
        )
    return limits

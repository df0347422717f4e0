"""Dividing times into windows, each of which one path can serve. Not collective."""

import math

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.base import FASTEST
from dolfrac.methods.stepfree.expansion import Task

WINDOW = 16.0
"""The times of one window span this ratio."""

# Those after the last that was asked for get narrower windows, since a wave costs more the later
# it is.
_LATER_WINDOW = 2.0


def windows(task: Task, times: Array) -> list[tuple[float, Array]]:
    """The last time of each window, with the positions of those positive `times` that it holds.

    The latest come first, since they are the first to show growth, or a wave that is out of reach.
    """
    band, latest = task.system.band, float(task.times.max()) if len(task.times) else 1.0
    if band and (1 / times.max() < band.low or FASTEST / times.min() > band.high):
        raise ValueError(
            f"the order that varies in space was resolved for t from {FASTEST / band.high:g} "
            f"to {1 / band.low:g} only; solve again with this time in times"
        )
    lasts = np.array([_window_of(t, latest) for t in times])
    return [(last, np.flatnonzero(lasts == last)) for last in np.unique(lasts)[::-1].tolist()]


def _window_of(t: float, latest: float) -> float:
    ratio = WINDOW if t <= latest else _LATER_WINDOW
    return latest * ratio ** math.ceil((math.log(t) - math.log(latest)) / math.log(ratio) - 1e-12)

"""The user's `time` Constant, and what may depend on it."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from dolfrac.checks import brief
from dolfrac.model.symbolic.cached import Input, reader, terminals


class Clock:
    """Sets and restores the user's `time` Constant, which may be None."""

    def __init__(self, time: Any) -> None:
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError(f"time must be a scalar dolfinx.fem.Constant, got {brief(time)}")
        self.time: Any = time
        self.moves_callables = time is not None
        """Whether a Python callable must be taken to read `time`."""
        self._solves = np.zeros(1)

    def for_callables_at_rest(self) -> "Clock":
        """A copy of the clock, for callables that the user has declared free of time."""
        clock = copy.copy(self)
        clock.moves_callables = False
        return clock

    def at_rest(self) -> "Clock":
        """A clock without `time`, for data that are only read at t = 0."""
        clock = self.for_callables_at_rest()
        clock.time = None
        return clock

    def set(self, t: float) -> None:
        """Set the `time` Constant to `t`."""
        if self.time is not None:
            self.time.value = t

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Give the `time` Constant its present value back after the block."""
        before = 0.0 if self.time is None else float(self.time.value)
        try:
            yield
        finally:
            self.set(before)

    def appears_in(self, expression: Any) -> bool:
        """Whether a UFL form or expression depends on time."""
        return any(constant is self.time for constant in terminals(expression, fem.Constant))

    def new_solve(self) -> None:
        """Mark what Python callables returned as out of date."""
        self._solves[0] += 1

    @property
    def callable_inputs(self) -> list[Input]:
        """What stands for the inputs of a Python callable, which cannot be seen.

        The callable is called again for every solve, for every step of the user's loop and,
        if there is a `time`, whenever that moves.
        """
        solves = self._solves
        return [lambda: solves] + ([reader(self.time)] if self.moves_callables else [])

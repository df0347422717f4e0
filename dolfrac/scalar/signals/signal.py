"""What every time signal provides."""

import numpy as np

from dolfrac.checks import Array


class Signal:
    """The constant signal g = 1, and the base of all others."""

    reach = 0.0
    """How far along the hyperbola the transform takes to decay, if slower than e^{zt}."""
    misfit: "Signal | None" = None
    """A signal like the error with which this one stands for the user's g."""

    def transform(self, z: Array, times: Array) -> Array:
        """e^{zt} ĝ(z), with a row for each time."""
        return np.exp(np.outer(times, z)) / z

    def smooth_transform(self, z: Array, times: Array) -> tuple[Array, Array]:
        """`transform` for a g that goes on smoothly after each time, and the size of its terms.

        It decays fast enough for responses that differentiate g up to twice.
        """
        transform = self.transform(z, times)
        return transform, np.abs(transform)

    def values(self, times: Array) -> Array:
        """g(t), which is the limit of λ y(t) for large λ."""
        return np.ones(len(times))

    def time_scale(self, times: Array) -> Array:
        """The time scale on which the response varies at each of `times`."""
        return times

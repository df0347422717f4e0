"""The primal-dual interior point method for min ½ dᵀH d + gᵀd, with lower ≤ d ≤ upper.

With slacks s and multipliers z of the bounds, each iteration solves

    (H + Σ z/s) Δd = -(H d + g) ± μ/s,

and lets μ fall. An active set method moves the edge of the active set by a few nodes at a time.
This one needs about as many iterations on any mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfrac.checks import Array
from dolfrac.parallel import reduce

# The start keeps this far inside the bounds, for unknowns of size 1.
_INSIDE = 0.1
# Each iteration aims at this fraction of the present mean of s z.
_CENTRING = 0.1
# It goes at most this fraction of the way to a bound.
_TO_BOUND = 0.995
# It ends when the duality gap is this fraction of the objective, which tells the active bounds.
_GAP = 1e-9
# That takes about 15 iterations.
_MOST_ITERATIONS = 40
# The sides of the lower and of the upper bounds.
_SIGNS = np.array([[1.0], [-1.0]])


class Quadratic(NamedTuple):
    """The quadratic model of an objective, in distributed arrays."""

    value: float
    gradient: Array
    product: Callable[[Array], Array]
    """The Hessian H times a vector."""
    solve: Callable[[Array, Array], Array]
    """(H + diag(D))⁻¹ b, from D and b."""


def bounded_minimum(comm: MPI.Intracomm, model: Quadratic, bounds: Array) -> Array:
    """The approximate minimiser of a quadratic model, exactly on its active bounds. Collective."""
    lower, upper = bounds
    bounded = np.isfinite(bounds)
    count = int(reduce(comm, bounded.sum()))
    margin = np.minimum(_INSIDE, (upper - lower) / 4)
    d = np.clip(0.0, lower + margin, upper - margin)
    slacks = np.where(bounded, _SIGNS * (d - bounds), 1.0)
    multipliers = bounded * model.value / count / slacks
    before = slacks
    for _ in range(_MOST_ITERATIONS):
        gap = float(reduce(comm, (slacks * multipliers).sum()))
        if comm.bcast(gap <= _GAP * model.value):
            break

        central = bounded * _CENTRING * gap / count / slacks
        slope = model.product(d) + model.gradient - (_SIGNS * central).sum(axis=0)
        step = -model.solve((multipliers / slacks).sum(axis=0), slope)
        slack_steps = bounded * _SIGNS * step
        multiplier_steps = central - multipliers * (1 + slack_steps / slacks)
        length = _longest(comm, slacks, slack_steps)
        d = d + length * step
        before = slacks
        slacks = slacks + length * slack_steps
        multipliers = multipliers + _longest(comm, multipliers, multiplier_steps) * multiplier_steps
    # The slack of an active bound falls with μ, while that of any other settles.
    active = bounded & (slacks < before * _CENTRING**0.5)
    return np.where(active[0], lower, np.where(active[1], upper, d))


def _longest(comm: MPI.Intracomm, values: Array, steps: Array) -> float:
    """The fraction of a step, up to 1, with which all values stay positive."""
    room = (values[steps < 0] / -steps[steps < 0]).min(initial=np.inf)
    return min(1.0, _TO_BOUND * float(reduce(comm, room, MPI.MIN)))

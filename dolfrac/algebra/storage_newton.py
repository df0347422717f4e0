"""The line search of Newton's method on stages with a storage."""

import numpy as np

from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.system import StorageTerm
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError

# Along a step, d · F may reach this multiple of its first value.
_OVERSHOOT = -0.3
# The line search halves a step this often. Where a storage is flat, it is decades too long.
_MOST_HALVINGS = 40

STORAGE_ADVICE = (
    "There is no solution if a storage is full or empty, or has a jump. At a sharp front, "
    "mass='lumped' keeps u from overshooting"
)


def storage_jacobian(term: StorageTerm, state: Array, earlier: Array | None = None) -> Matrix:
    """S'(state). One that is not finite is a failure of the iteration. Collective."""
    try:
        return term.jacobian(state, earlier)
    except ValueError as error:
        raise ConvergenceError(f"the Jacobian of {error}") from error


def dampings() -> Array:
    """The fractions of a step that the line search tries in turn."""
    return 0.5 ** np.arange(_MOST_HALVINGS)


def overshoots(first: Array, slope: Array) -> bool:
    """Whether d · F has gone too far beyond zero from its first value, or is not finite."""
    return not _OVERSHOOT < slope / first < np.inf

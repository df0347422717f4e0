"""Facts about double precision."""

from typing import Any

import numpy as np

from dolfrac.checks import Array

ROUNDOFF = 2.0**-53
"""The largest relative error of one rounding."""


def power_of_two(size: Any) -> Any:
    """The next power of two above a size. Scaling by it rounds nothing."""
    return np.ldexp(1.0, np.frexp(size)[1])


def row_norms(rows: Array) -> Array:
    """The norm of each row, also where its square would leave the floats."""
    return np.hypot.reduce(np.abs(rows), axis=1, initial=0.0)


def is_finite(values: Array) -> bool:
    """Whether no entry is NaN or infinite. A finite square shows that soonest."""
    return bool(np.vdot(values, values) < np.inf or np.isfinite(values).all())

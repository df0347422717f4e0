"""Conversion of plain arguments, with errors that name them."""

import numbers
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def real_array(name: str, value: Any) -> Array:
    """Return a float copy of `value`, which must be real and finite."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, got {value!r}") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real-valued, got {value!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
    return np.array(array, dtype=float, order="C")


def real_number(name: str, value: Any) -> float:
    """Return `value` as one finite float."""
    array = real_array(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got {value!r}")
    return float(array)


def count(name: str, value: Any) -> int:
    """Return `value` as an integer of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def tolerance(name: str, value: Any) -> None:
    """Refuse a relative tolerance that double precision cannot meet, or that asks for nothing."""
    if not 1e-13 <= real_number(name, value) < 1:
        raise ValueError(f"{name} must be at least 1e-13 and below 1, got {value}")


def choice(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    """Refuse a `value` that is not one of `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def time_array(name: str, value: Any) -> Array:
    """Return one or more times as a flat array, in the order given."""
    times = np.atleast_1d(real_array(name, value))
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"{name} must be a number or a flat, non-empty array, got {value!r}")
    if times.min() < 0:
        raise ValueError(f"{name} must not be negative, got {times.min()}")
    return times

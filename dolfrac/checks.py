"""Conversion of plain arguments, with errors that name them."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]

_LONGEST_SHOWN = 80
# NumPy's codes for integers, floats and complex numbers.
_NUMBERS = "iufc"
# As many steps as this take years, and their times differ in only the last four digits.
_LARGEST_COUNT = 10**12
# Each time that is asked for costs at least a few arrays of its own.
_MOST_TIMES = 10**8
# No method can be asked for less than this in double precision.
LEAST_RTOL = 1e-13


def brief(value: Any) -> str:
    """A value for a message. The `repr` of a UFL object can run to pages."""
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_SHOWN else f"an object of type {type(value).__name__}"


def unmasked(name: str, value: Any) -> tuple[Any, Array]:
    """A value with 0 in its missing entries, and where those are. `np.asarray` would lose them.

    An entry is missing if it is masked, None, or the NA of pandas.
    """
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):
        return _from_pandas(name, value)
    if np.ma.isMaskedArray(value):
        entries, missing = unmasked(name, np.ma.filled(value, 0))
        return entries, missing | np.ma.getmaskarray(value)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        return unmasked(name, value.tolist())
    if not isinstance(value, list | tuple) or _is_plain(value):
        return value, np.zeros((), dtype=bool)
    parts = [(0, True) if _is_missing(entry) else unmasked(name, entry) for entry in value]
    values = _rectangular(name, [entries for entries, _ in parts])
    return values, np.array([np.broadcast_to(missing, values.shape[1:]) for _, missing in parts])


def _is_plain(value: Any) -> bool:
    """Whether NumPy reads a value as it is meant."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray):
        return not np.ma.isMaskedArray(value) and value.dtype != object
    return not _is_missing(value) and not hasattr(value, "isna")


def _is_missing(entry: Any) -> bool:
    return entry is None or type(entry).__name__ == "NAType"


def _from_pandas(name: str, table: Any) -> tuple[Array, Array]:
    """A Series, DataFrame, Index or array of pandas, whose columns must be numbers."""
    columns = list(table.items()) if table.ndim == 2 else [(getattr(table, "name", None), table)]
    parts = []
    for label, column in columns:
        missing = np.asarray(column.isna())
        entries = np.asarray(
            column[~missing].tolist() if column.dtype.kind == "O" else column[~missing]
        )
        if entries.dtype.kind not in _NUMBERS or column.dtype.kind in "bmM":
            where = name if label is None else f"the column {label!r} of {name}"
            raise TypeError(
                f"{where} must be numbers, {_other_content(entries, column.dtype.kind)}"
            )
        values = np.zeros(len(missing), dtype=entries.dtype)
        values[~missing] = entries
        parts.append((values, missing))
    if table.ndim == 1:
        return parts[0]
    values, missing = (np.reshape([part[i] for part in parts], table.shape[::-1]).T for i in (0, 1))
    return values, missing


def _other_content(entries: Array, kind: str) -> str:
    """The end of a message on entries that are not all numbers."""
    if kind in "mM":
        return "and holds dates or durations; subtract the start, and divide by the unit of time"
    for entry in entries.ravel().tolist():
        if isinstance(entry, str) and not _is_number(entry):
            return f"and holds the text {brief(entry)}; mark a gap as NaN or None"
    if entries.dtype.kind in "US":
        return "and holds them as text; convert them to floats"
    return "and holds true and false" if kind == "b" else "and holds other objects"


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _rectangular(name: str, value: Any) -> Array:
    try:
        return np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, got {brief(value)}") from None


def with_gaps(name: str, value: Any) -> Array:
    """Return a copy of measured numbers, real or complex, with NaN for those that are missing."""
    if hasattr(value, "ufl_shape") or value is None or isinstance(value, Mapping):
        raise TypeError(f"{name} must be an array of numbers, got {brief(value)}")
    value, missing = unmasked(name, value)
    array = _rectangular(name, value)
    if array.dtype.kind not in _NUMBERS:
        raise TypeError(f"{name} must be numbers, {_other_content(array, array.dtype.kind)}")
    if np.isinf(array).any():
        raise ValueError(f"{name} must be finite or missing, got {array[np.isinf(array)][0]}")
    return np.where(missing, np.nan, array.astype(complex if array.dtype.kind == "c" else float))


def real_array(name: str, value: Any) -> Array:
    """Return a float copy of `value`, which must be real and finite."""
    if hasattr(value, "ufl_shape"):
        # NumPy would try to iterate over it.
        raise TypeError(f"{name} must be real numbers and no UFL expression, got {brief(value)}")
    entries, missing = unmasked(name, value)
    if missing.any():
        raise ValueError(f"{name} has masked entries or gaps, and none may be missing; drop them")
    array = _rectangular(name, entries)
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} must be numbers, {_other_content(array, array.dtype.kind)}")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real-valued, got {brief(value)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
    return np.array(array, dtype=float, order="C")


def real_number(name: str, value: Any) -> float:
    """Return `value` as one finite float."""
    array = real_array(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got {brief(value)}")
    return float(array)


def count(name: str, value: Any, most: int = _LARGEST_COUNT) -> int:
    """Return `value` as an integer from 1 to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {brief(value)}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:g}, got {value}")
    return int(value)


def tolerance(name: str, value: Any) -> None:
    """Refuse a relative tolerance that double precision cannot meet, or that asks for nothing."""
    if not LEAST_RTOL <= real_number(name, value) < 1:
        raise ValueError(f"{name} must be at least {LEAST_RTOL:g} and below 1, got {value}")


def choice(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    """Refuse a `value` that is not one of `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, allowed))}, got {brief(value)}"
        )


def flat_column(array: Array) -> Array:
    """The entries of a table with one column, such as a DataFrame. Any other array is kept."""
    return array[:, 0] if array.shape[1:] == (1,) else array


def time_array(name: str, value: Any) -> Array:
    """Return one or more times as a flat array, in the order given."""
    if isinstance(value, np.ndarray | range | list | tuple):
        size = value.size if isinstance(value, np.ndarray) else len(value)
        if size > _MOST_TIMES:
            raise ValueError(f"{name} must have at most {_MOST_TIMES:.0e} entries, got {size}")
    times = flat_column(np.atleast_1d(real_array(name, value)))
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"{name} must be a number or a flat, non-empty array, got {brief(value)}")
    if times.min() < 0:
        raise ValueError(f"{name} must not be negative, got {times.min()}")
    return times

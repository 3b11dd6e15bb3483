"""Checks of the arrays and numbers that users pass in."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import TypeVar

import numpy as np
import pandas as pd

from vmlmm._utils.arrays import Floats
from vmlmm._utils.errors import InputError

T = TypeVar("T")
LARGEST = 1e60  # products of four such numbers, summed over any data set, stay finite


class _NotNumbersError(InputError, TypeError):
    """A TypeError too, as NumPy and scikit-learn raise for the same input."""


def numbers(value: object, name: str) -> Floats:
    """`value` as doubles; masked and pandas-missing cells become NaN. May share memory with `value`."""
    try:
        if isinstance(value, pd.DataFrame | pd.Series):
            return _frame_numbers(value, name)
        if hasattr(value, "toarray"):  # a sparse matrix
            value = value.toarray()
        if isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise InputError(f"{name} must be an array of real numbers. Complex data not supported")
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"got {'None' if value is None else array.dtype}")
        return array.astype(np.float64, copy=False)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        kind = _NotNumbersError if isinstance(error, TypeError) else InputError
        raise kind(f"{name} must be a rectangular array of real numbers: {error}") from None


def _frame_numbers(value: "pd.DataFrame | pd.Series[float]", name: str) -> Floats:
    frame = value.to_frame() if isinstance(value, pd.Series) else value
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes):
        return np.ascontiguousarray(frame.to_numpy(np.float64)).reshape(value.shape)
    out = np.empty(frame.shape)
    for place, (label, column) in enumerate(frame.items()):
        try:
            if column.dtype.kind in "cmM":
                raise TypeError(f"its type is {column.dtype}")
            out[:, place] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"column {label!r} of {name} is not numeric: {error}") from None
    return out.reshape(value.shape)


def is_moderate(array: Floats) -> bool:
    """Whether there is no NaN, infinity or absurd magnitude."""
    return bool(array.size == 0 or (array.max() <= LARGEST and array.min() >= -LARGEST))


def check_values(array: Floats, name: str, place: Callable[..., str], *, missing: bool = False) -> None:
    """Refuse infinities, absurd magnitudes and, unless `missing`, NaN. `place` words an index."""
    if is_moderate(array):
        return
    bad = (array > LARGEST) | (array < -LARGEST)
    if not missing:
        bad |= np.isnan(array)
    if bad.any():
        index = np.unravel_index(np.argmax(bad), array.shape)
        advice = f"; rescale it to below {LARGEST:g}" if np.isfinite(array[index]) else ""
        found = "NaN" if np.isnan(array[index]) else "an infinity" if np.isinf(array[index]) else array[index]
        raise InputError(f"{name} has {found} at {place(*map(int, index))}{advice}")


def matrix(
    value: object, name: str, n_rows: int | None, per: str, row: Callable[[int], str] | None = None
) -> Floats:
    """A finite matrix with a row per `per`. A vector is one column."""
    array = numbers(value, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or n_rows not in (None, len(array)):
        count = "" if n_rows is None else f" ({n_rows} rows)"
        raise InputError(
            f"{name} must be a matrix with a row per {per}{count}, but has shape {np.shape(array)}"
        )
    check_values(array, name, lambda i, j: f"{row(i) if row else f'row {i}'}, column {j}")
    return array


def as_integer(value: T) -> T | int:
    return int(value) if isinstance(value, float | np.floating) and float(value).is_integer() else value


def whole_number(value: object, name: str, lowest: int, highest: float = np.inf) -> int:
    """50.0 is one too: R has no other kind unless asked."""
    value = as_integer(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        limits = f"of at least {lowest}" if highest == np.inf else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def real_number(value: object, name: str, wanted: str, accept: Callable[[float], bool]) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not accept(float(value)):
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def band_level(level: object) -> float:
    """The probability inside a band."""
    return real_number(level, "level", "between 0 and 1", lambda x: 0 < x < 1)

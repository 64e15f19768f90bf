"""Numbers that float64 would round, such as times in nanoseconds, held in twice its precision.

Each is a complex number: the real part is the nearest float, and the imaginary one the remainder.
NumPy then joins them with floats, sorts and compares them, and subtracts a point from them without
loss. `np.longdouble` would not do, as it is float64 itself on Windows and on Apple's processors.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._layout import Floats

_LARGEST_WHOLE = 2.0**53


def _remainders(source: NDArray[Any], nearest: Floats) -> NDArray[Any] | None:
    """Give the rounding errors ``source - nearest``, or None if the conversion is surely exact."""
    if source.dtype.kind == "f":
        rounded = source.dtype.itemsize > 8 and not np.array_equal(nearest, source, equal_nan=True)
        return np.where(np.isfinite(nearest), source - nearest, 0) if rounded else None
    if source.dtype.kind not in "iuO" or (source.dtype.kind != "O" and source.dtype.itemsize < 8):
        return None
    large = np.abs(nearest) >= _LARGEST_WHOLE
    if not large.any():
        return None
    if source.dtype.kind != "O":
        high, low = (source >> 32 << 32).astype(np.float64), (source & 0xFFFFFFFF).astype(float)
        return np.asarray((high - nearest) + low)
    large &= np.isfinite(nearest)
    remainders = np.zeros(nearest.shape)
    remainders[large] = [int(value) - int(float(value)) for value in source[large]]
    return remainders


@np.errstate(over="ignore", invalid="ignore")
def as_floats(source: NDArray[Any]) -> NDArray[Any]:
    """Convert real numbers to float64, or to wide ones if that would round them."""
    nearest = np.ascontiguousarray(source, dtype=np.float64)
    remainders = _remainders(source.reshape(nearest.shape), nearest)
    if remainders is None:
        return nearest
    wide = nearest.astype(np.complex128)
    wide.imag = remainders
    return wide


def is_wide(values: NDArray[Any]) -> bool:
    """Check for wide numbers, not complex data: ``real + imag`` rounds to ``real`` throughout."""
    if values.dtype != np.complex128:
        return False
    return np.array_equal(values.real + values.imag, values.real, equal_nan=True)


def rounded_off(values: Any) -> Floats:
    """Round wide numbers to float64, which loses little once they have been centred."""
    values = np.asarray(values)
    return np.asarray(values.real + values.imag if values.dtype.kind == "c" else values, np.float64)


def wide_sum(first: Floats, second: Floats) -> NDArray[Any]:
    """Add floats, and keep what rounding drops as the remainder."""
    nearest = first + second
    from_second = nearest - first
    wide = nearest.astype(np.complex128)
    wide.imag = np.nan_to_num((first - (nearest - from_second)) + (second - from_second))
    return wide

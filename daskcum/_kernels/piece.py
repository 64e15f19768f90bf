"""Turn a stretch of the user's rows into what the kernels read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.wide import as_floats, is_wide, rounded_off
from daskcum._layout import Floats

#: Whether rows with a missing value are dropped; or only those whose weight is missing.
Omit: TypeAlias = bool | Literal["weights"]


class Piece(NamedTuple):
    """The usable rows of some consecutive samples, with their weights."""

    #: Float64 that lies by rows or by columns, or wide numbers where float64 would round the input
    values: NDArray[Any]
    weights: Floats | None
    n_omitted: int = 0  #: rows dropped for a missing value
    lowest_weight: float = 0.0  #: of the rows dropped for a weight that is not positive
    missing: NDArray[np.int64] | int = 0  #: the missing values of each variable, if no row is left
    #: What has been subtracted from the values, in two rows as a mean is.
    origin: Floats | None = None
    #: If it is cut from another piece: that one's number, and its rows and weight before this.
    within: tuple[int, int, float] | None = None
    placing: Any = None  #: for a stack, what tells the rows of each member

    def rows(self, rows: slice) -> Piece:
        weights = None if self.weights is None else np.ascontiguousarray(self.weights[rows])
        return self._replace(values=np.ascontiguousarray(self.values[rows]), weights=weights)

    def centred(self, centre: Floats) -> tuple[Floats, Floats]:
        """Give float64 values, and the part of `centre` that has yet to be subtracted from them."""
        centre = centre if self.origin is None else centre - self.origin
        if self.values.dtype == np.float64:
            return self.values, centre
        return rounded_off(self.values - centre[0]) - centre[1], np.zeros_like(centre)


def check_dtype(dtype: np.dtype[Any], what: str = "the data", real: bool = True) -> None:
    if dtype.kind == "c" and real:
        raise TypeError(
            f"{what} is complex, and this takes real numbers only. For complex data, there are "
            "daskcum.analysis.complex_cumulant and daskcum.analysis.music; or pass the real and "
            "imaginary parts as separate variables"
        )
    if dtype.kind == "m":
        raise TypeError(f"{what} holds durations; make them numbers, as .dt.total_seconds() does")
    # Kind "V" with a safe cast covers add-on float types such as bfloat16.
    if dtype.kind not in "biufcO" and not (dtype.kind == "V" and np.can_cast(dtype, np.float64)):
        raise TypeError(f"{what} must hold real numbers, but has type {dtype}")


def is_sparse(array: Any) -> bool:
    """Check for a sparse array, from SciPy or from the library `sparse`."""
    return hasattr(type(array), "todense")


def dense_chunk(chunk: Any) -> Any:
    return np.asarray(chunk.todense()) if is_sparse(chunk) else chunk


def _from_objects(array: NDArray[Any], what: str) -> NDArray[Any]:
    import pandas as pd

    array = np.where(pd.isna(array), np.nan, array)
    for kind in set(map(type, array.flat)):
        if issubclass(kind, complex | np.complexfloating):
            check_dtype(np.dtype(complex), what)
        if issubclass(kind, str | bytes) or not hasattr(kind, "__float__"):
            example = next(value for value in array.flat if type(value) is kind)
            advice = f"; if that means missing, pass na_values={example!r}" * (kind is str)
            raise TypeError(f"{what} must hold real numbers, but holds {example!r}" + advice)
    return array


def real_array(array: Any, what: str = "the data") -> NDArray[Any]:
    """Convert to floats without rounding, with NaN for masked and null values."""
    mask = np.ma.getmask(array)
    source = np.asarray(dense_chunk(array))
    if is_wide(source):
        values = np.ascontiguousarray(source)
    else:
        check_dtype(source.dtype, what)
        values = as_floats(_from_objects(source, what) if source.dtype.kind == "O" else source)
    return values if mask is np.ma.nomask else np.where(mask, np.nan, values)


def float_array(array: Any, what: str) -> Floats:
    """Copy to a new float64 array, for input that can be rounded without harm."""
    if getattr(getattr(array, "dtype", None), "kind", "") == "c":
        check_dtype(array.dtype, what)
    return np.array(real_array(array, what).real)


def number_array(array: Any, what: str = "the data") -> NDArray[Any]:
    """Convert to floats with `real_array`, but keep complex input complex."""
    if (array := dense_chunk(array)).dtype.kind != "c":
        return real_array(array, what)
    return np.asarray(np.ma.filled(array, np.nan))


def _join(arrays: list[Any], axis: int) -> Any:
    if len(arrays) == 1:
        return arrays[0]
    if any(type(array) is not np.ndarray or array.dtype != arrays[0].dtype for array in arrays):
        arrays = [real_array(array) for array in arrays]
    return np.concatenate(arrays, axis)


def _as_it_lies(matrix: Any) -> NDArray[Any]:
    """Convert with `real_array`, but do not copy float64 with contiguous rows or columns."""
    floats = type(matrix) is np.ndarray and matrix.dtype == np.float64 and matrix.flags.aligned
    return matrix if floats and matrix.itemsize in matrix.strides else real_array(matrix)


def make_piece(
    chunks: list[list[Any]], weights: list[Any] | None, rows: slice, omit: Omit
) -> Piece:
    """Join a grid of chunks, take `rows` of it, and drop the rows that `usable` rejects."""
    if len(chunks) == 1:
        values = _as_it_lies(_join([chunk[rows] for chunk in chunks[0]], 1))
    else:
        values = _as_it_lies(_join([_join(band, 1) for band in chunks], 0)[rows])

    counts = None
    if weights is not None:
        lengths = [len(band[0]) for band in chunks]
        for chunk, length in zip(weights, lengths, strict=True):
            if len(chunk) != length:
                raise ValueError(
                    f"there are {len(chunk):,} weights for a chunk of {length:,} rows; if these "
                    "are dask arrays whose totals agree, call compute_chunk_sizes() on both"
                )
        counts = rounded_off(real_array(_join(weights, 0)[rows], "weights"))
    return usable(values, counts, omit)[0]


def check_finite_weights(
    weights: Floats, may_lack: bool, where: Callable[[bool], str] = lambda infinite: ""
) -> None:
    if np.isinf(weights).any():
        raise ValueError(f"weights must be finite, but one is infinite{where(True)}")
    if not may_lack and np.isnan(weights).any():
        raise ValueError(
            f"weights must be finite, but one is missing (NaN){where(False)}; "
            "pass nan_policy='omit' to drop its row"
        )


def usable(values: NDArray[Any], counts: Floats | None, omit: Omit) -> tuple[Piece, Any, Any]:
    """Drop rows whose weight is not positive, and those with missing values as `omit` says.

    Also give masks of the rows kept and of those omitted as missing, or None if all are kept.
    """
    kept: Any = True
    omitted: Any = False
    lowest = 0.0
    if counts is not None:
        check_finite_weights(counts, bool(omit))
        kept, omitted, lowest = counts > 0, np.isnan(counts), float(np.nanmin(counts, initial=0.0))
    gaps: Any = 0
    if omit is True and (missing := np.isnan(values)).any():
        incomplete = missing.any(axis=1) & kept
        if not (kept & ~incomplete).any():
            gaps = missing[incomplete].sum(axis=0)
        kept, omitted = kept & ~incomplete, omitted | incomplete
    if kept is True or kept.all():
        return Piece(values, counts), None, None
    counts = None if counts is None else counts[kept]
    return Piece(values[kept], counts, int(omitted.sum()), lowest, gaps), kept, omitted

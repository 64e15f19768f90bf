"""Read columns, with NaN for the numbers that the user says are missing."""

from __future__ import annotations

from collections import defaultdict
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.conventions import Packing
from daskcum._inputs.na_values import NaValues
from daskcum._inputs.table import Table
from daskcum._kernels.piece import real_array


def _packing(table: Table, column: int) -> Packing:
    if table.packings:
        return table.packings[column]
    dtype = table.dtypes[column] if table.dtypes else None
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))  # pandas' own types
    return Packing(dtype if isinstance(dtype, np.dtype) else np.dtype(float))


class _Mask:
    def __init__(self, spans: dict[tuple[Any, Any], NDArray[np.bool_]], starts: list[int]) -> None:
        self.spans, self.starts = spans, starts

    def __call__(self, chunk: Any, block_id: tuple[int, ...]) -> NDArray[Any]:
        values, start = real_array(chunk), self.starts[block_id[-1]]
        missing = np.zeros(values.shape, dtype=bool)
        for span, columns in self.spans.items():
            low, high = np.array(span).astype(values.dtype)
            missing |= (
                (low <= values) & (values <= high) & columns[start : start + values.shape[-1]]
            )
        return np.where(missing, np.nan, values)


def read_masked(table: Table, columns: list[int], na_values: NaValues) -> da.Array:
    """Read a table's columns. The readers of text have seen to the words of `na_values`."""
    matrix, codes = table.read(columns), na_values.per_column(table.names, table.where)
    spans: dict[tuple[Any, Any], NDArray[np.bool_]] = defaultdict(
        lambda: np.zeros(len(columns), dtype=bool)
    )
    for at, column in enumerate(columns):
        for number in codes[column].numbers:
            spans[_packing(table, column).span(number)][at] = True
    if not spans:
        return matrix
    mask = _Mask(dict(spans), [0, *accumulate(matrix.chunks[-1])])
    return matrix.map_blocks(mask, meta=np.empty((0,) * matrix.ndim))  # type: ignore[no-any-return]

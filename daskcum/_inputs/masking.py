"""Read columns, with NaN for the numbers that the user says are missing, and any in parts."""

from __future__ import annotations

from collections import defaultdict
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.conventions import Packing
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype, number_array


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
        numbers, start = number_array(chunk), self.starts[block_id[-1]]
        values, missing = numbers.real, np.zeros(numbers.shape, dtype=bool)
        for span, columns in self.spans.items():
            low, high = np.array(span).astype(values.dtype)
            missing |= (
                (low <= values) & (values <= high) & columns[start : start + values.shape[-1]]
            )
        return np.where(missing & np.isreal(numbers), np.nan, numbers)


def _in_parts(chunk: Any) -> NDArray[Any]:
    numbers = number_array(chunk)
    return np.stack([numbers.real, numbers.imag], axis=-1).reshape(len(numbers), 2 * chunk.shape[1])


def _check_real(table: Table, columns: list[int], matrix: da.Array) -> None:
    kinds = [getattr(table.dtypes[k], "kind", "") for k in columns if table.dtypes]
    if "c" in kinds and len(set(kinds)) > 1:
        name = table.names[columns[kinds.index("c")]]
        check_dtype(np.dtype(complex), f"column {name!r} of {table.where}")
    check_dtype(np.dtype(complex) if "c" in kinds else matrix.dtype, table.where)


def read_masked(table: Table, columns: list[int], reading: Reading) -> da.Array:
    """Read a table's columns. The readers of text have seen to the words of `na_values`."""
    matrix, codes = table.read(columns), reading.missing.per_column(table.names, table.where)
    if not reading.in_parts:
        _check_real(table, columns, matrix)
    spans: dict[tuple[Any, Any], NDArray[np.bool_]] = defaultdict(
        lambda: np.zeros(len(columns), dtype=bool)
    )
    for at, column in enumerate(columns):
        for number in codes[column].numbers:
            spans[_packing(table, column).span(number)][at] = True
    meta = np.empty((0,) * matrix.ndim)
    if spans:
        mask = _Mask(dict(spans), [0, *accumulate(matrix.chunks[-1])])
        matrix = matrix.map_blocks(mask, meta=meta)
    if reading.in_parts:
        chunks = (matrix.chunks[0], tuple(2 * width for width in matrix.chunks[1]))
        matrix = matrix.map_blocks(_in_parts, chunks=chunks, meta=meta)
    return matrix

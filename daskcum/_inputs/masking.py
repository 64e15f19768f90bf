"""Read columns, with NaN for the numbers that the user says are missing, and any in parts."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.conventions import Packing
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype, number_array, real_array
from daskcum._samples.arrays import Chunked, as_dask

#: One for each column.
Flags: TypeAlias = NDArray[np.bool_]


def _packing(table: Table, column: int) -> Packing:
    if table.conventions:
        return table.conventions[column].packing
    dtype = table.dtypes[column] if table.dtypes else None
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))  # pandas' own types
    return Packing(dtype if isinstance(dtype, np.dtype) else np.dtype(float))


class _Mask:
    def __init__(
        self, spans: dict[tuple[Any, Any], Flags], starts: list[int], is_complex: Flags
    ) -> None:
        self.spans, self.starts, self.is_complex = spans, starts, is_complex

    @np.errstate(invalid="ignore")
    def __call__(self, chunk: Any, block_id: tuple[int, ...]) -> NDArray[Any]:
        numbers, start = number_array(chunk), self.starts[block_id[-1]]
        own, missing = slice(start, start + numbers.shape[-1]), np.zeros(numbers.shape, dtype=bool)
        for span, columns in self.spans.items():
            ends = real_array(np.array(span, dtype=object))
            low, high = ends if numbers.dtype.kind == "c" else ends.real
            missing |= (low <= numbers) & (numbers <= high) & columns[own]
        missing &= ~self.is_complex[own] | np.isreal(numbers)
        return np.where(missing, np.nan, numbers)


def _in_parts(chunk: Any, is_complex: Flags) -> NDArray[Any]:
    numbers = number_array(chunk)
    parts = numbers.real, np.where(is_complex, numbers.imag, 0.0)
    if numbers[:, ~is_complex].imag.any():  # the remainders of wide numbers
        parts = np.where(is_complex, numbers.real, numbers), parts[1]
    return np.stack(parts, axis=-1).reshape(len(numbers), 2 * chunk.shape[1])


def _are_complex(table: Table, columns: list[int], matrix: Chunked) -> Flags:
    if not table.dtypes:
        return np.full(len(columns), matrix.dtype.kind == "c")
    return np.array([getattr(table.dtypes[k], "kind", "") == "c" for k in columns])


def _check_real(table: Table, columns: list[int], is_complex: Flags) -> None:
    if is_complex.any():
        column = f"column {table.names[columns[is_complex.argmax()]]!r} of "
        check_dtype(np.dtype(complex), column * (not is_complex.all()) + table.where)


def read_masked(table: Table, columns: list[int], reading: Reading) -> Chunked:
    """Read columns, with NaN for numeric `na_values`. The text readers handle those in words."""
    matrix, codes = table.read(columns), reading.missing.per_column(table.names, table.where)
    is_complex = _are_complex(table, columns, matrix)
    if not reading.in_parts:
        _check_real(table, columns, is_complex)
    spans: dict[tuple[Any, Any], Flags] = defaultdict(lambda: np.zeros(len(columns), dtype=bool))
    for at, column in enumerate(columns):
        for number in codes[column].numbers:
            spans[_packing(table, column).span(number)][at] = True
    meta = np.empty((0,) * len(matrix.chunks))
    if spans:
        mask = _Mask(dict(spans), [0, *accumulate(matrix.chunks[-1])], is_complex)
        matrix = as_dask(matrix).map_blocks(mask, meta=meta)
    if reading.in_parts:
        matrix, chunks = as_dask(matrix).rechunk({1: -1}), (matrix.chunks[0], (2 * len(columns),))
        matrix = matrix.map_blocks(
            partial(_in_parts, is_complex=is_complex), chunks=chunks, meta=meta
        )
    return matrix

"""Read a ``.npy`` file: its header now, and runs of rows in the tasks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.chunks import (
    FileArray,
    lazy_array,
    read_chunks,
)
from daskcum._inputs.formats.streams import check_unchanged, opened, size_of
from daskcum._inputs.objects.arrays import check_shape, matrix_table
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype
from daskcum._urls import Url


def _read_npy(
    array: FileArray, region: tuple[Any, ...], url: Url, size: int, offset: int, by_column: bool
) -> NDArray[Any]:
    check_unchanged(url, size)
    length, width = array.shape[0], math.prod(array.shape[1:])
    start, stop, step = region[0].indices(length)
    runs = [(start * width, (stop - start) * width)]
    if by_column:
        runs = [(column * length + start, stop - start) for column in range(width)]
    parts = []
    with opened(url) as file:
        for first, count in runs:
            file.seek(offset + first * array.dtype.itemsize)
            parts.append(np.frombuffer(file.read(count * array.dtype.itemsize), array.dtype))
    rows = np.column_stack(parts) if by_column else parts[0]
    return rows.reshape(stop - start, *array.shape[1:])[::step, *region[1:]]


def npy_table(url: Url) -> Table:
    with opened(url) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        try:
            shape, by_column, dtype = header(file)
        except Exception as error:  # NumPy lets out those of Python's tokenizer
            raise OSError(f"its header is damaged ({error})") from error
        offset = file.tell()
    if dtype.hasobject:
        raise TypeError(f"{url} holds pickled objects, which are not read; save it as numbers")
    check_shape(shape, str(url))
    check_dtype(dtype, str(url))
    size = size_of(url)
    if size < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{url} is truncated: it is too short for its shape {shape}")
    source = FileArray(shape, dtype, _read_npy, (url, size, offset, by_column))
    return matrix_table(lazy_array(source, read_chunks(shape, 1, [1])), where=str(url))

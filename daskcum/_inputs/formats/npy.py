"""Read a ``.npy`` file: its header now, and runs of rows in the tasks."""

from __future__ import annotations

import math
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.chunks import (
    FileArray,
)
from daskcum._inputs.formats.streams import check_unchanged, opened, size_of
from daskcum._inputs.objects.arrays import array_table, read_lazily
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype
from daskcum._urls import Url


def _read_npy(
    array: FileArray, region: tuple[Any, ...], url: Url, size: int, offset: int, by_column: bool
) -> NDArray[Any]:
    check_unchanged(url, size)
    # A file in Fortran's order is that of the transpose in C's.
    region = (*region, *[slice(None)] * (array.ndim - len(region)))
    shape, region = (array.shape[::-1], region[::-1]) if by_column else (array.shape, region)
    spans = [range(length)[part] for length, part in zip(shape, region, strict=True)]
    # From this axis on, the region is one run of bytes.
    axis = max((k for k, span in enumerate(spans) if len(span) < shape[k]), default=0)
    out = np.empty([len(span) for span in spans], array.dtype)
    with opened(url) as file:
        for place in np.ndindex(out.shape[:axis]):
            corner = [span[k] for span, k in zip(spans, place, strict=False)]
            corner += [span.start for span in spans[axis:]]
            file.seek(offset + int(np.ravel_multi_index(corner, shape)) * array.dtype.itemsize)
            run = out[place]
            run[...] = np.frombuffer(file.read(run.nbytes), array.dtype).reshape(run.shape)
    return out.T if by_column else out


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Give the shape, whether the order is Fortran's, and the type."""
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    try:
        return header(file)
    except Exception as error:  # NumPy lets out those of Python's tokenizer
        raise OSError(f"its header is damaged ({error})") from error


def npy_table(url: Url, reading: Reading) -> Table:
    reading.refuse(f"a .npy file ({url})", but=["dim"])
    with opened(url) as file:
        shape, by_column, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise TypeError(f"{url} holds pickled objects, which are not read; save it as numbers")
    check_dtype(dtype, str(url), real=False)
    size = size_of(url)
    if size < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{url} is truncated: it is too short for its shape {shape}")
    source = FileArray(shape, dtype, _read_npy, (url, size, offset, by_column))
    return array_table(read_lazily(source, reading, [1] * len(shape), str(url)), reading, str(url))

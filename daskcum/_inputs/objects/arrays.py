"""Read plain arrays: NumPy, Dask, Zarr and ``.npy`` files."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.formats.streams import check_unchanged, opened, size_of
from daskcum._inputs.table import CHUNK_BYTES, Table, from_memory
from daskcum._kernels.piece import check_dtype
from daskcum._names import numbered
from daskcum._planning.limits import check_tensor
from daskcum._urls import Url


def check_shape(shape: Sequence[float], where: str = "the data") -> None:
    if len(shape) not in (1, 2):
        raise ValueError(
            f"{where} has {len(shape)} dimensions, shape {tuple(shape)}, but must have two: "
            "samples by variables. Reshape it, or pass an xarray object with dim="
        )
    if len(shape) == 2 and math.isnan(shape[1]):
        raise ValueError("the number of columns is unknown; call compute_chunk_sizes() first")
    if 0 in shape:
        lacks = "samples" if shape[0] == 0 else "variables"
        raise ValueError(f"{where} is empty: with shape {tuple(shape)}, it has no {lacks}")


def matrix_table(array: Any, names: Sequence[str] | None = None, where: str = "the data") -> Table:
    """Describe a NumPy array or a dask array."""
    check_shape(array.shape, where)
    check_dtype(array.dtype, where)
    matrix = array[:, None] if array.ndim == 1 else array
    lazy, n = isinstance(array, da.Array), matrix.shape[1]
    check_tensor(n, 1, matrix.shape[0])

    def read(columns: list[int]) -> da.Array:
        whole = matrix if lazy else from_memory(matrix)
        return whole if columns == list(range(n)) else take_columns(whole, columns)

    return Table(
        tuple(names or numbered(n)),
        read,
        where=where,
        in_memory=not lazy,
        estimated_rows=matrix.shape[0],
        remote=not isinstance(array, np.memmap),  # pickling one would ship the whole file
    )


def take_columns(matrix: da.Array, columns: list[int]) -> da.Array:
    if matrix.numblocks[1] > 1:
        return matrix[:, columns]  # type: ignore[no-any-return]
    chunks = (matrix.chunks[0], (len(columns),))
    return matrix.map_blocks(np.take, columns, axis=1, chunks=chunks, meta=matrix._meta)  # type: ignore[no-any-return]


def as_numpy(data: Any) -> NDArray[Any]:
    if isinstance(data, np.ma.MaskedArray | np.memmap):
        return data
    nested = isinstance(data, list | tuple)
    try:
        masked = nested and any(isinstance(row, np.ma.MaskedArray) for row in data)
        array: NDArray[Any] = np.ma.array(data) if masked else np.asarray(data)
    except ValueError as error:
        raise ValueError(f"the rows of the data differ in length: {error}") from None
    if array.ndim == 0 and array.dtype == object:
        way = next((name for name in ("toarray", "collect") if hasattr(data, name)), None)
        remedy = f"; call {way}() on it" if way else ""
        raise TypeError(
            f"the data must be an array, a table or a path, not {type(data).__name__}{remedy}"
        )
    return array


def read_chunks(shape: Sequence[int], n_sample_axes: int, native: Sequence[int]) -> tuple[int, ...]:
    """Choose chunks of whole rows, in runs, that are multiples of a file's `native` ones."""
    chunks = list(shape)
    for axis in range(n_sample_axes):
        fitting = CHUNK_BYTES // (8 * max(1, math.prod(chunks[axis + 1 :])))
        chunks[axis] = min(shape[axis], max(1, fitting // native[axis]) * native[axis])
        if fitting:
            break
    return tuple(chunks)


def lazy_array(source: Any, chunks: Sequence[int]) -> da.Array:
    """Read anything that can be sliced. The name is new, as its content may be."""
    meta = np.empty((0,) * len(source.shape), source.dtype)
    name = f"read-{uuid.uuid4().hex}"
    return da.from_array(source, tuple(chunks), name, fancy=False, meta=meta, inline_array=True)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class FileArray:
    """An array in a file that is opened anew, by path, for each read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[..., NDArray[Any]]
    arguments: tuple[Any, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: Any) -> NDArray[Any]:
        return self.read(self, region if isinstance(region, tuple) else (region,), *self.arguments)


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

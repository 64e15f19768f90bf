"""Read plain arrays, of NumPy or of Dask."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskcum._engine.dask_internals import meta_of
from daskcum._extras import is_a
from daskcum._inputs.chunks import (
    cube_chunks,
    from_memory,
    lazy_array,
    read_chunks,
    take_columns,
)
from daskcum._inputs.conventions import find_conventions
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype, dense_chunk, is_sparse
from daskcum._names import numbered
from daskcum._planning.limits import check_tensor


def _axes_hint(ndim: int) -> str:
    example = f"dim={tuple(range(ndim - 1))}"
    return f". Say which axes are the samples, as in {example}, and any to keep=" if ndim else ""


def check_shape(shape: Sequence[float], where: str = "the data") -> None:
    if len(shape) not in (1, 2):
        raise ValueError(
            f"{where} has {len(shape)} dimensions, shape {tuple(shape)}, but must have two: "
            "samples by variables" + _axes_hint(len(shape))
        )
    if len(shape) == 2 and math.isnan(shape[1]):
        raise ValueError("the number of columns is unknown; call compute_chunk_sizes() first")
    if 0 in shape:
        lacks = "samples" if shape[0] == 0 else "variables"
        raise ValueError(f"{where} is empty: with shape {tuple(shape)}, it has no {lacks}")


def matrix_table(array: Any, names: Sequence[str] | None = None, where: str = "the data") -> Table:
    """Describe a NumPy array or a dask array. With `names`, it may have axes of cells."""
    check_shape((array.shape[0], array.shape[-1]) if names else array.shape, where)
    check_dtype(array.dtype, where, real=False)
    if isinstance(array, da.Array) and is_sparse(meta_of(array)):
        array = array.map_blocks(dense_chunk, meta=np.empty((0,) * array.ndim, array.dtype))
    matrix = array[:, None] if array.ndim == 1 else array
    lazy, n = isinstance(array, da.Array), matrix.shape[-1]
    check_tensor(n, 1, matrix.shape[0])

    def read(columns: list[int]) -> da.Array:
        whole = matrix if lazy else from_memory(matrix)
        return whole if columns == list(range(n)) else take_columns(whole, columns)

    return Table(
        tuple(names or numbered(n)),
        read,
        where=where,
        dtypes=[array.dtype] * n,
        in_memory=not lazy,
        estimated_rows=matrix.shape[0],
        remote=not isinstance(array, np.memmap),  # pickling one would ship the whole file
    )


def transposed_note(shape: Sequence[float], where: str, other: str, this: str) -> tuple[str, ...]:
    """Point out a matrix that is more likely channels by time than samples by variables."""
    if len(shape) != 2 or not (shape[1] >= 100 and shape[1] > 10 * shape[0]):
        return ()
    return (
        f"{where} is read as {shape[0]:,} samples of {shape[1]:,} variables. If it is channels by "
        f"time, pass dim={other}; dim={this} confirms this reading",
    )


def sample_axes(dim: Any, ndim: int, where: str, option: str = "dim") -> list[int]:
    axes = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not axes or not all(isinstance(k, Integral) and -ndim <= int(k) < ndim for k in axes):
        raise ValueError(
            f"{option}={dim!r} does not apply to {where}, whose {ndim} dimensions have no names; "
            f"give axes, from 0 to {ndim - 1}"
        )
    return list(dict.fromkeys(int(axis) % ndim for axis in axes))


def array_table(
    array: Any,
    reading: Reading,
    where: str = "the data",
    attributes: Mapping[str, Any] | None = None,
) -> Table:
    """Describe a NumPy array or a dask array, whose samples lie along the axes `reading.dim`."""
    conventions = find_conventions(array.dtype, attributes or {}, where)
    array = conventions.decode(array)
    axes = [0] if reading.dim is None else sample_axes(reading.dim, array.ndim, where)
    if reading.keep is None and (reading.dim is None or (len(axes) == 1 and array.ndim <= 2)):
        table = matrix_table(array.T if axes == [1] else array, where=where)
        if reading.dim is None:
            table = replace(table, notes=transposed_note(array.shape, where, "1", "0"))
    else:
        import xarray as xr

        from daskcum._inputs.objects.labelled import labelled_table

        if math.isnan(array.size):
            raise ValueError(
                "the sizes of the chunks are unknown; call compute_chunk_sizes() first"
            )
        named = xr.DataArray(array).rename(None)
        dim = None if reading.dim is None else [named.dims[k] for k in axes]
        table = labelled_table(named, replace(reading, dim=dim), where)
        shape = [array.shape[axis] for axis in axes]
        table = replace(table, label=lambda values: values.reshape(shape))
    return replace(table, packings=[conventions.packing] * len(table.names))


def read_lazily(source: Any, reading: Reading, native: Sequence[int], where: str) -> da.Array:
    """Chunk anything that can be sliced into runs of whole samples."""
    ndim = len(source.shape)
    if reading.keep is not None:
        cells = sample_axes(reading.keep, ndim, where, "keep")
        return lazy_array(source, cube_chunks(source.shape, cells, native))
    if reading.dim is None:
        check_shape(source.shape, where)
    axes = [0] if reading.dim is None else sample_axes(reading.dim, ndim, where)
    order = [*axes, *(axis for axis in range(ndim) if axis not in axes)]
    chunks = read_chunks([source.shape[k] for k in order], len(axes), [native[k] for k in order])
    return lazy_array(source, [chunks[order.index(axis)] for axis in range(ndim)])


def attributes_of(data: Any) -> Mapping[str, Any]:
    """Give the attributes of an array that is as its file holds it, such as h5py's."""
    attributes = getattr(data, "attrs", None)
    raw = isinstance(attributes, Mapping) and not hasattr(data, "iloc")
    return data.attrs if raw and not hasattr(data, "encoding") else {}


def decoded(data: Any, where: str = "the data") -> Any:
    """Give the values of any array, with its mask and its attributes applied."""
    if hasattr(data, "encoding") and hasattr(data, "attrs"):  # xarray
        return find_conventions(data.dtype, data.attrs, where, data.encoding).decode(data.data)
    array = as_numpy(data)
    return find_conventions(array.dtype, attributes_of(data), where).decode(array)


def _with_mask(data: Any) -> Any:
    """Keep the mask of an array of any library, which `np.asarray` drops."""
    if not hasattr(data, "__array__") or isinstance(data, np.generic):
        return data
    array = np.asanyarray(data)
    if isinstance(array, np.ma.MaskedArray):
        return array
    mask: Any = getattr(data, "mask", None)
    masked = isinstance(mask, np.ndarray) and mask.shape == array.shape
    return np.ma.array(np.asarray(array), mask=mask) if masked else np.asarray(array)


def as_numpy(data: Any) -> NDArray[Any]:
    if isinstance(data, np.ma.MaskedArray | np.memmap):
        return data
    refusal = f"the data must be an array, a table or a path, not {type(data).__name__}"
    if is_sparse(data):
        raise TypeError(
            f"{refusal}; call {'toarray' if hasattr(data, 'toarray') else 'todense'}() on it"
        )
    if is_a(data, "netCDF4", "Dataset"):
        raise TypeError(f"{refusal}; pass the file's path, or one of its variables")
    try:
        if isinstance(data, list | tuple):
            rows = list(map(_with_mask, data))
            masked = any(isinstance(row, np.ma.MaskedArray) for row in rows)
            array: NDArray[Any] = np.ma.array(rows) if masked else np.asarray(rows)
        else:
            array = np.asanyarray(_with_mask(data))
    except ValueError as error:
        raise ValueError(f"the rows of the data differ in length: {error}") from None
    if array.ndim == 0 and array.dtype == object:
        raise TypeError(refusal + "; call collect() on it" * hasattr(data, "collect"))
    return array

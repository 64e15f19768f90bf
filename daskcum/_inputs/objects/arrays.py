"""Read plain arrays, of NumPy or of Dask."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._extras import da, is_a
from daskcum._inputs.chunks import (
    cube_chunks,
    lazy_array,
    read_chunks,
)
from daskcum._inputs.conventions import Masks, find_conventions, is_masked
from daskcum._inputs.objects.matrices import check_shape, matrix_table, sample_axes, transposed_note
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._kernels.piece import is_sparse


def array_table(
    array: Any,
    reading: Reading,
    where: str = "the data",
    attributes: Mapping[str, Any] | None = None,
) -> Table:
    """Describe a NumPy array or a dask array, whose samples lie along the axes `reading.dim`."""
    masks = Masks.of(reading.masks)
    conventions = find_conventions(
        array.dtype, attributes or {}, where, None, masks, is_masked(array)
    )
    array = conventions.decode(array)
    axes = [0] if reading.dim is None else sample_axes(reading.dim, array.ndim, where)
    if reading.keep is None and (reading.dim is None or (len(axes) == 1 and array.ndim <= 2)):
        table = matrix_table(array.T if axes == [1] else array, where=where)
        if reading.dim is None and (notes := transposed_note(array.shape, where, "1", "0")):
            table = replace(table, notes=notes)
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
    return replace(table, conventions=[conventions] * len(table.names))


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
    """Give the attributes of an array that is not decoded yet, such as h5py's; else none."""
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
            if array.dtype == np.float64 and not masked and (np.abs(array) >= 2.0**53).any():
                array = np.array(rows, dtype=object)  # floats beside them would round integers
        else:
            array = np.asanyarray(_with_mask(data))
    except ValueError as error:
        raise ValueError(f"the rows of the data differ in length: {error}") from None
    if array.ndim == 0 and array.dtype == object:
        method = next((name for name in ("collect", "to_pandas") if hasattr(data, name)), None)
        raise TypeError(refusal + (f"; call {method}() on it" if method else ""))
    return array

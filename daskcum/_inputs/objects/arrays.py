"""Read plain arrays, of NumPy or of Dask."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.chunks import (
    from_memory,
    take_columns,
)
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype
from daskcum._names import numbered
from daskcum._planning.limits import check_tensor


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

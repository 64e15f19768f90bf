"""Describe a plain matrix as a table, and check its shape and its axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from daskcum._engine.dask_internals import meta_of
from daskcum._extras import is_dask_array
from daskcum._inputs.chunks import at_hand, take_columns
from daskcum._inputs.table import Table
from daskcum._kernels.piece import check_dtype, dense_chunk, is_sparse
from daskcum._names import numbered
from daskcum._planning.limits import check_tensor
from daskcum._samples.arrays import Chunked, as_dask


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
    if is_dask_array(array) and is_sparse(meta_of(array)):
        array = array.map_blocks(dense_chunk, meta=np.empty((0,) * array.ndim, array.dtype))
    matrix = array[:, None] if array.ndim == 1 else array
    lazy, n = is_dask_array(array), matrix.shape[-1]
    check_tensor(n, 1, matrix.shape[0])

    def read(columns: list[int]) -> Chunked:
        whole = matrix if lazy else at_hand(matrix)
        return whole if columns == list(range(n)) else take_columns(as_dask(whole), columns)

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

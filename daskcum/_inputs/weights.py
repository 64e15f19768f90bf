"""Check an array of weights, and chunk it as the rows of the data are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskcum._engine.dask_internals import has_shuffle
from daskcum._extras import is_dask_array
from daskcum._inputs.chunks import at_hand, with_known_rows
from daskcum._inputs.objects.arrays import decoded
from daskcum._kernels.piece import check_dtype, float_array, real_array
from daskcum._samples.arrays import ArrayAtHand, Chunked, as_dask
from daskcum._samples.samples import Samples
from daskcum._samples.weighting import check_not_negative


def _checked(weights: Any, cells: tuple[Any, ...], role: str) -> Any:
    """Validate per-row values, and give them as a dask array or as a private copy in floats."""
    if hasattr(weights, "to_dask_array"):
        from daskcum._inputs.objects.dask_frames import repeatable

        with repeatable():
            weights = weights.to_dask_array()
    if not is_dask_array(weights):
        weights = decoded(weights, f"the {role}")
    if not weights.ndim or weights.shape[1:] not in (
        (),
        cells if is_dask_array(weights) else (),
    ):
        raise ValueError(
            f"{role} must be a column's name or have one value for each row, "
            f"not shape {weights.shape}"
        )
    check_dtype(weights.dtype, role)
    if is_dask_array(weights):
        return weights
    values = float_array(weights, role)  # the user's may change
    if role == "weights":
        check_not_negative(np.nanmin(values, initial=0.0), np.nanmax(values, initial=0.0))
        if not values.any():
            raise ValueError("all the weights are zero; at least one must be positive")
    return as_declared(values, weights.dtype)


def as_declared(weights: Any, dtype: Any) -> Any:
    """Cast weights back to the float32 or float16 they came in, so their precision is known."""
    dtype = getattr(dtype, "numpy_dtype", dtype)  # of pandas' own types
    narrow = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    if not narrow or weights.dtype == dtype:
        return weights
    return (as_dask(weights) if isinstance(weights, ArrayAtHand) else weights).astype(dtype)


def pair_weights(data: Chunked, weights: Any, role: str) -> tuple[Chunked, Chunked]:
    """Give the data and the weights, with the same chunks of rows."""
    given = as_dask(weights) if isinstance(weights, ArrayAtHand) else weights
    values = _checked(given, data.shape[1:-1], role)
    counts = values if is_dask_array(values) else at_hand(values)
    unknown = math.isnan(data.shape[0]), math.isnan(counts.shape[0])
    if data.numblocks[0] == counts.numblocks[0] and (
        all(unknown) or (any(unknown) and data.numblocks[0] == 1)
    ):
        return data, counts  # their lengths are compared chunk by chunk, once they are read
    data, counts = with_known_rows(data), with_known_rows(counts)
    if len(counts) != len(data):
        what = role if role == "weights" else f"values of the {role}"
        raise ValueError(f"there are {len(counts):,} {what} for {len(data):,} rows")
    if isinstance(counts, ArrayAtHand):
        return data, ArrayAtHand.of(values, data.chunks[0])
    return data, counts.rechunk({0: data.chunks[0]}, method="tasks")


def _beside(chunk: Any, column: Any, codes: Sequence[Any], role: str) -> Any:
    if len(chunk) != len(column):
        raise ValueError(f"there are {len(column):,} values of the {role} for {len(chunk):,} rows")
    kind = column.dtype if column.dtype.kind == "f" else float
    column = np.where(np.isin(column, np.array(codes).astype(kind)), np.nan, real_array(column))
    in_each_cell = np.broadcast_to(column, (*chunk.shape[:-1], 1))
    return np.concatenate([real_array(chunk), in_each_cell], axis=-1)


def with_column(data: Chunked, values: Chunked, codes: Sequence[Any], role: str) -> Chunked:
    """Append a variable that has a value for each row. In it, `codes` mean missing."""
    whole_rows = as_dask(data).rechunk({-1: -1}, method="tasks")
    *others, (n,) = whole_rows.chunks
    column = as_dask(values)[(slice(None), *[None] * len(others))]
    chunks, meta = (*others, (n + 1,)), np.empty((0,) * whole_rows.ndim)
    joined: Chunked = whole_rows.map_blocks(_beside, column, codes, role, chunks=chunks, meta=meta)
    return joined


def check_fixed_order(samples: Samples) -> None:
    if not samples.in_memory and has_shuffle(samples.graph):
        raise ValueError("the rows come from a shuffle, in no fixed order; persist() them first")


def with_rows_counted(samples: Samples, chunk_rows: Sequence[int] = ()) -> Samples:
    """Find the chunk lengths of the data and the weights, from `chunk_rows` or by reading."""
    data = with_known_rows(samples.data, chunk_rows)
    weights = samples.weights
    if weights is not None:
        weights = with_known_rows(weights, chunk_rows)
        if len(weights) != len(data):
            raise ValueError(f"there are {len(weights):,} weights for {len(data):,} rows")
    return replace(samples, data=data, weights=weights)

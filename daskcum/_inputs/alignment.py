"""Match labelled weights to the rows of the data by their labels."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from daskcum._engine.dask_internals import meta_of
from daskcum._extras import is_a
from daskcum._inputs.chunks import from_calls
from daskcum._inputs.objects.arrays import decoded
from daskcum._inputs.objects.dask_frames import partitions, repeatable
from daskcum._inputs.objects.frames import (
    frame_matrix,
)
from daskcum._inputs.table import Grid, Partitions, Table
from daskcum._names import as_name, find_label, listing
from daskcum._warnings import warn


def _are_positions(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def _labels(weights: Any) -> pd.Index | None:
    labels = None
    if isinstance(weights, pd.Series):
        labels = weights.index
    elif is_a(weights, "xarray", "DataArray") and weights.ndim == 1:
        labels = weights.indexes.get(weights.dims[0])
    return labels


def places(labels: pd.Index, rows: pd.Index) -> slice | NDArray[np.intp]:
    """Find the labels of the `rows` among the `labels` of the weights."""
    if isinstance(labels, pd.MultiIndex) and set(labels.names) == set(rows.names) - {None}:
        labels = labels.reorder_levels(rows.names)
    if labels.equals(rows):
        return slice(None)
    if labels.is_unique and rows.is_unique and labels.nlevels == rows.nlevels:
        found = labels.get_indexer(rows)
        if (found >= 0).all():
            return found
    raise ValueError(
        "the labels of the weights do not match those of the data's rows; "
        "align them, or pass weights.values to go by position"
    )


def by_label(weights: Any, rows: Callable[[], pd.Index]) -> Any:
    """Put the weights in the order of the rows' labels, if they have labels too."""
    if is_a(weights, "dask.dataframe", "Series"):
        weights = weights.compute()
    labels = _labels(weights)
    if labels is None:
        return weights
    index = rows()
    try:
        found = places(labels, index)
    except ValueError:
        if _are_positions(labels) and len(labels) == len(index):
            return weights
        raise
    return weights.iloc[found] if isinstance(weights, pd.Series) else weights[found]


def warn_of_labels(weights: Any) -> None:
    """Say so if labelled weights meet rows whose own labels are not read."""
    labels = _labels(weights)
    if is_a(weights, "dask.dataframe", "Series"):
        labels = meta_of(weights).index
    if labels is not None and not _are_positions(labels):
        warn(
            "the weights are matched to these rows by position, not by their labels; "
            "pass weights.values to confirm that"
        )


def _part_weights(weights: pd.Series, rows: pd.Index) -> NDArray[Any]:
    return frame_matrix(by_label(weights, lambda: rows).to_frame(), "the weights")


def _by_partition(weights: Any, frame: Any) -> Any:
    if is_a(weights, "dask.dataframe", "Series") and weights.divisions == frame.divisions:
        counts, labels = partitions(weights), partitions(frame.index)
        if len(counts) == len(labels):  # the optimiser may have joined partitions
            pairs = zip(counts, labels, strict=True)
            calls = [(_part_weights, TaskRef(w.key), TaskRef(i.key)) for w, i in pairs]
            graph = {**counts[0].dask, **labels[0].dask}
            return from_calls(calls, [math.nan] * len(calls), 1, graph)[:, 0]
    with repeatable():
        return by_label(weights, frame.index.compute)


def _on_grid(weights: Any, grid: Grid, where: str) -> Any:
    import xarray as xr

    holder, samples, source = grid
    sizes = {name: holder.sizes[name] for name in samples}

    def rows() -> pd.Index:
        labels = [holder.get_index(name) for name in samples]
        return labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels, names=samples)

    if isinstance(weights, str):
        names = [*holder.coords, *getattr(holder, "data_vars", ())]
        weights = holder[find_label(weights, names, "column, coordinate or array", where)]
        if source and weights.name not in holder.indexes:
            weights = weights.copy(data=source(weights)[...])
    if not isinstance(weights, xr.DataArray):
        if len(samples) > 1 and getattr(weights, "shape", ()) == tuple(sizes.values()):
            return weights.reshape(-1)
        return by_label(weights, rows) if any(n in holder.indexes for n in samples) else weights
    weights = weights.copy(data=decoded(weights, "the weights"))
    if others := [as_name(name) for name in weights.dims if name not in samples]:
        raise ValueError(f"the weights vary along {listing(others)}, not only along the samples")
    shared = [name for name in weights.dims if name in weights.indexes and name in holder.indexes]
    weights = weights.isel({n: places(weights.indexes[n], holder.indexes[n]) for n in shared})
    try:
        xr.align(holder, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the weights do not match the data's coordinates: {error}") from None
    variable: Any = weights.variable
    return variable.set_dims(sizes).transpose(*samples).data.reshape(-1)


def aligned(weights: Any, table: Table) -> Any:
    """Put weights in the order of a table's labelled rows. On a grid, they may be a name."""
    labels = table.row_labels
    assert labels is not None
    if isinstance(labels, Grid):
        return _on_grid(weights, labels, table.where)
    if isinstance(labels, Partitions):
        return _by_partition(weights, labels.frame)
    return by_label(weights, lambda: labels)

"""Match labelled weights, or the groups of `by`, to the rows of the data by their labels."""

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
from daskcum._inputs.chunks import flattened, from_calls
from daskcum._inputs.objects.arrays import decoded
from daskcum._inputs.objects.dask_frames import partitions, repeatable
from daskcum._inputs.objects.frames import (
    frame_matrix,
)
from daskcum._inputs.options import PER_ROW
from daskcum._inputs.table import Partitions, SampleAxes, Table
from daskcum._names import as_name, find_label, listing
from daskcum._warnings import LabelWarning, warn


def _are_positions(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def _labels(weights: Any) -> pd.Index | None:
    labels = None
    if isinstance(weights, pd.Series):
        labels = weights.index
    elif is_a(weights, "xarray", "DataArray") and weights.ndim == 1:
        labels = weights.indexes.get(weights.dims[0])
    return labels


def places(labels: pd.Index, rows: pd.Index, option: str) -> slice | NDArray[np.intp]:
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
        f"the labels of {PER_ROW[option]} do not match those of the data's rows; "
        f"align them, or pass {option}.values to go by position"
    )


def by_label(weights: Any, rows: Callable[[], pd.Index], option: str = "weights") -> Any:
    """Put the weights in the order of the rows' labels, if they have labels too."""
    if is_a(weights, "dask.dataframe", "Series"):
        weights = weights.compute()
    labels = _labels(weights)
    if labels is None:
        return weights
    index = rows()
    try:
        found = places(labels, index, option)
    except ValueError:
        if _are_positions(labels) and len(labels) == len(index):
            return weights
        raise
    return weights.iloc[found] if isinstance(weights, pd.Series) else weights[found]


def warn_of_labels(weights: Any, option: str = "weights") -> None:
    """Warn that labelled weights are matched by position, as the rows' labels are not read."""
    labels = _labels(weights)
    if is_a(weights, "dask.dataframe", "Series"):
        labels = meta_of(weights).index
    if labels is not None and not _are_positions(labels):
        warn(
            LabelWarning,
            f"{PER_ROW[option].replace('by=', 'the groups')} are matched to these rows by "
            f"position, not by their labels; pass {option}.values to confirm that",
        )


def _part_weights(weights: pd.Series, rows: pd.Index, option: str) -> NDArray[Any]:
    return frame_matrix(by_label(weights, lambda: rows, option).to_frame(), PER_ROW[option])


def _by_partition(weights: Any, frame: Any, option: str) -> Any:
    if is_a(weights, "dask.dataframe", "Series") and weights.divisions == frame.divisions:
        counts, labels = partitions(weights), partitions(frame.index)
        if len(counts) == len(labels):  # the optimiser may have joined partitions
            pairs = zip(counts, labels, strict=True)
            calls = [(_part_weights, TaskRef(w.key), TaskRef(i.key), option) for w, i in pairs]
            graph = {**counts[0].dask, **labels[0].dask}
            return from_calls(calls, [math.nan] * len(calls), 1, graph)[:, 0]
    with repeatable():
        return by_label(weights, frame.index.compute, option)


def named_array(grid: SampleAxes, name: Any, where: str) -> Any:
    """Give a coordinate or an array of an xarray object, which for a file is read now."""
    holder, _, source, _ = grid
    names = [*holder.coords, *getattr(holder, "data_vars", ())]
    array = holder[find_label(name, names, "column, coordinate or array", where)]
    if source and array.name not in holder.indexes:
        array = array.copy(data=source(array)[...])
    return array


def on_grid(weights: Any, grid: SampleAxes, where: str, option: str = "weights") -> Any:
    """Align weights to an xarray grid: one per row, or per row and cell if they vary by cell."""
    import xarray as xr

    holder, samples, _, keep = grid
    what, keep = PER_ROW[option], keep if option == "weights" else ()
    sizes = {name: holder.sizes[name] for name in samples}

    def rows() -> pd.Index:
        labels = [holder.get_index(name) for name in samples]
        return labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels, names=samples)

    if isinstance(weights, str):
        weights = named_array(grid, weights, where)
    points = {name: size for name, size in holder.sizes.items() if name in (*samples, *keep)}
    if not hasattr(weights, "dims") and np.ndim(weights) > 1:
        own, given = list(points), [*samples, *keep]
        orders = (
            [own, given]
            if np.ndim(weights) > len(samples)
            else [samples, [n for n in own if n in sizes]]
        )
        fitting = [each for each in orders if np.shape(weights) == tuple(map(points.get, each))]
        if len(fitting) > 1 and fitting[0] != fitting[1]:
            warn(
                LabelWarning,
                f"the axes of {what} are taken as ({listing(map(as_name, fitting[0]))}), but could "
                "be in another order; pass a DataArray, or give dim= and keep= in the data's order",
            )
        weights = xr.DataArray(decoded(weights, what), dims=fitting[0]) if fitting else weights
    if not isinstance(weights, xr.DataArray):
        labelled = any(name in holder.indexes for name in samples)
        return by_label(weights, rows, option) if labelled else weights
    weights = weights.copy(data=decoded(weights, what))
    if others := [as_name(name) for name in weights.dims if name not in points]:
        vary = "the labels of by= vary" if option == "by" else f"{what} vary"
        raise ValueError(f"{vary} along {listing(others)}, not only along the samples")
    shared = [name for name in weights.dims if name in weights.indexes and name in holder.indexes]
    found = {n: places(weights.indexes[n], holder.indexes[n], option) for n in shared}
    weights = weights.isel(found)
    try:
        xr.align(holder, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"{what} do not match the data's coordinates: {error}") from None
    variable: Any = weights.variable
    if set(keep) & set(weights.dims):
        cube = variable.chunk().set_dims(points).transpose(*samples, *keep).data
        return flattened(cube, len(samples), len(keep))[..., 0]
    return variable.set_dims(sizes).transpose(*samples).data.reshape(-1)


def aligned(weights: Any, table: Table, option: str) -> Any:
    """Put weights in the order of a table's labelled rows. For xarray, they may be a name."""
    labels = table.row_labels
    assert labels is not None
    if isinstance(labels, SampleAxes):
        return on_grid(weights, labels, table.where, option)
    if isinstance(labels, Partitions):
        return _by_partition(weights, labels.frame, option)
    return by_label(weights, lambda: labels, option)

"""The group of each row, from any form of `by`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskcum._engine.dask_internals import meta_of
from daskcum._extras import is_a
from daskcum._inputs import alignment
from daskcum._inputs.objects.dask_frames import repeatable
from daskcum._inputs.options import Keys, Reading
from daskcum._inputs.stacking import labels as reader
from daskcum._inputs.stacking.labels import Labels, coded
from daskcum._inputs.stacking.times import as_times, bins
from daskcum._inputs.table import SampleAxes, Table
from daskcum._inputs.variables import Choice
from daskcum._names import as_name, find

_ONE_KEY = "takes one label for each row; for several keys, pass a list of them"
#: A longer list is of labels for the rows.
_MOST_KEYS = 8


def pandas_keys(grouper: Any, frame: Any) -> tuple[Any, Keys]:
    """Give the rows in their own order, and their labels for each key of pandas' own grouper."""
    codes = grouper.ids if hasattr(grouper, "ids") else grouper.group_info[0]  # pandas 2
    order = getattr(grouper, "indexer", None)
    if order is not None:  # it has sorted the rows by their times
        frame, codes = frame.iloc[np.argsort(order)], codes[np.argsort(order)]
    index = grouper.result_index
    levels = list(map(index.get_level_values, range(index.nlevels)))
    if any(level.hasnans for level in levels):
        raise ValueError("rows with no label make no group; give them one with fillna()")
    return frame, Keys(tuple(Labels(codes, level).mapped(level) for level in levels))


def selected_columns(grouped: Any) -> list[str] | None:
    chosen = grouped._selection  # pandas has no public way to this, nor to the grouper
    return None if chosen is None or grouped.obj.ndim == 1 else list(map(as_name, np.ravel(chosen)))


def _of_pandas(grouped: Any) -> tuple[Any, Keys, Any]:
    if type(grouped).__name__.lower().endswith("resamplergroupby"):
        raise ValueError(
            "resampling within groups gives each its own bins, but a stack's groups share theirs; "
            "group by [key, pandas.Grouper(freq=...)]"
        )
    (frame, keys), columns = pandas_keys(grouped._grouper, grouped.obj), selected_columns(grouped)
    if frame.ndim > 1 and columns is None:
        frame = frame.drop(columns=list(grouped.exclusions), errors="ignore")
    return frame, keys, columns


def _of_xarray(grouped: Any) -> tuple[Any, Keys, list[Any]]:
    """Give the data of an xarray GroupBy, its keys, and the dimensions that they run along."""
    data, keys, dims = grouped._original_obj, [], []
    for grouper in grouped.groupers:
        codes = grouper.codes
        name = codes.dims[0] if grouper.name == "__resample_dim__" else grouper.name
        if not set(codes.dims) <= set(data.dims):
            raise ValueError("these groups overlap, but a stack takes one label for each row")
        if name in getattr(data, "data_vars", ()):
            data = data.set_coords(name)
        values = grouper.full_index.rename(name)
        labels = Labels(codes.to_numpy(), values).mapped(values)
        keys.append(labels._replace(codes=xr.DataArray(labels.codes, dims=codes.dims)))  # type: ignore[arg-type]
        dims += [dim for dim in codes.dims if dim not in dims]
    return data, Keys(tuple(keys)), dims


def ungrouped(data: Any, reading: Reading) -> tuple[Any, Reading]:
    """Take a GroupBy or a Resampler apart into its data and its labels."""
    columns, dim = None, reading.dim
    if type(data).__module__.startswith("pandas"):
        data, by, columns = _of_pandas(data)
    else:
        data, by, dims = _of_xarray(data)
        dim = dims if dim is None else dim
    if reading.by is not None:
        raise ValueError("data that is grouped already takes no by=; give it all its keys at once")
    columns = columns if reading.columns is None else reading.columns
    return data, replace(reading, by=by, columns=columns, dim=dim)


def _component(labels: Labels, part: str, name: str) -> Labels:
    """Give a part of dates, such as their season."""
    if not len(labels.values):
        return labels
    times = as_times(labels.values, name)
    times = times.tz_localize(None) if getattr(times, "tz", None) else times
    found = getattr(xr.DataArray(times.to_numpy()).dt, part, None)
    if not isinstance(found, xr.DataArray):
        raise ValueError(f"{name} names no part of a date, such as year, season, month or hour")
    return labels.mapped(pd.Index(found.to_numpy(), name=part))


def _in_row_order(labels: Labels, like: Any, choices: Sequence[Choice], reading: Reading) -> Labels:
    """Match codes to the rows as weights are, by the index or the dimensions of `like`."""
    table = choices[0].table
    codes: Any = labels.codes
    if isinstance(like, pd.Series):
        codes = pd.Series(codes, like.index)
    elif isinstance(like, xr.DataArray):
        codes = xr.DataArray(codes.reshape(like.shape), like.coords, like.dims)
    elif np.ndim(like) > 1:
        codes = codes.reshape(np.shape(like))
    if len(choices) > 1 or table.row_labels is None:
        if len(choices) > 1 or table.left_out:
            alignment.warn_of_labels(codes, "by")
    elif isinstance(table.row_labels, SampleAxes):
        codes = alignment.on_grid(codes, table.row_labels, table.where, "by")
    else:
        codes = alignment.by_label(codes, lambda: reader.of_index(choices, reading), "by")  # type: ignore[arg-type,return-value]
    if np.ndim(codes) != 1:
        raise ValueError(f"by= has the shape {np.shape(codes)}, but {_ONE_KEY}")
    return Labels(np.asarray(codes), labels.values)


def _given(by: Any, choices: Sequence[Choice], reading: Reading) -> Labels:
    if is_a(by, "dask.dataframe", "Series"):
        with repeatable():
            by = by.compute()
    if isinstance(by, list | tuple):
        by = pd.Index(by, tupleize_cols=False) if not by or np.ndim(by[0]) == 0 else np.array(by)
    if not hasattr(by, "__len__") or isinstance(by, dict | set):
        raise TypeError(
            f"by= takes a name, labels for the rows, a pandas.Grouper or a list of them, "
            f"not {by!r:.80}"
        )
    flat = by
    if isinstance(by, xr.DataArray):
        flat = by.to_index() if by.ndim == 1 and not by.chunks else by.data.ravel()
    elif isinstance(by, pd.api.extensions.ExtensionArray):
        flat = pd.Series(by)
    elif not isinstance(by, pd.Series | pd.Index):
        flat = (by if isinstance(by, da.Array) else np.asanyarray(by)).ravel()
    found = reader.read_parts(flat.to_delayed()) if isinstance(flat, da.Array) else coded(flat)
    name = None if isinstance(by, da.Array) else getattr(by, "name", None)
    found = _in_row_order(found._replace(values=found.values.rename(name)), by, choices, reading)
    is_met = np.zeros(len(found.values) + 1, dtype=bool)  # the last stands for no label
    is_met[found.codes] = True
    used = is_met[:-1]
    return found if used.all() else found.recoded(np.cumsum(used) - 1, found.values[used])


def _of_grids(name: str, choices: Sequence[Choice], reading: Reading) -> Labels:
    grids: list[Any] = [choice.table.row_labels for choice in choices]
    arrays = [
        reader.grid_array(g, name, c.table.where) for g, c in zip(grids, choices, strict=True)
    ]
    reader.check_same_units(arrays, choices)
    parts = [_given(array, [c], reading) for array, c in zip(arrays, choices, strict=True)]
    labels = reader.without_missing(reader.joined(parts), reading.missing.everywhere)
    return Labels(labels.codes, labels.values.rename(name))


def _nameable(table: Table) -> tuple[list[str], list[str]]:
    """Give the names of the columns or the coordinates, and those of the index's levels."""
    rows = table.row_labels
    if isinstance(rows, SampleAxes):
        return list(map(as_name, [*rows.holder.coords, *getattr(rows.holder, "data_vars", ())])), []
    if rows is None:
        return list(table.names), []
    index = rows if isinstance(rows, pd.Index) else meta_of(rows.frame).index
    return list(table.names), [as_name(level or "time") for level in index.names]


def possible_keys(by: Any) -> Keys | None:
    """Give a short list as `Keys` if each of its items could be a key; else None."""
    if not isinstance(by, list) or not 0 < len(by) <= _MOST_KEYS:
        return None
    names = [key for key in by if isinstance(key, str)]
    others = (key for key in by if not isinstance(key, str))
    fit = all(isinstance(key, pd.Grouper) or hasattr(key, "__len__") for key in others)
    return Keys(tuple(by)) if fit and len(set(names)) == len(names) else None


def are_keys(keys: Keys, tables: Sequence[Table]) -> bool:
    """Tell whether a list is several keys, and not a label for each row, which wins if in doubt."""
    rows = tables[0].row_labels
    if all(isinstance(key, list | np.ndarray) for key in keys.each):
        return not (isinstance(rows, SampleAxes) and len(rows.dims) > 1)
    if not all(isinstance(key, str | tuple) for key in keys.each):
        return True
    columns, levels = _nameable(tables[0])
    known = {*columns, *levels, "time"}
    named = any({name, name.rpartition(".")[0]} & known for name in map(as_name, keys.each))
    return named and sum(table.estimated_rows for table in tables) != len(keys.each)


def _named(name: str, choices: Sequence[Choice], reading: Reading) -> Labels:
    """Read a column, a coordinate or a level of the index; or a part of one that holds dates."""
    table, (whole, _, part) = choices[0].table, name.rpartition(".")
    rows, (names, levels) = table.row_labels, _nameable(table)
    if rows is None and table.dates in names and not {name, whole} & {*names}:
        whole = table.dates if whole == "time" else whole
    own = whole if name not in [*names, *levels] and whole in [*names, *levels] else name
    find(own, [*names, *levels], "column or coordinate", f" in {table.where} for by=")
    if isinstance(rows, SampleAxes):
        labels = _of_grids(own, choices, reading)
    elif own in names:
        columns = [find(own, c.table.names, "column", f" in {c.table.where}") for c in choices]
        labels = reader.of_columns(choices, columns, reading)
    else:
        found: Any = reader.of_index(choices, reading)
        labels = coded(found.get_level_values(levels.index(own)))
    return labels if own == name else _component(labels, part, f"by={name!r}")


def _of_grouper(grouper: Any, choices: Sequence[Choice], reading: Reading) -> Labels:
    if reading.by_name is not None:
        labels = _named(reading.by_name, choices, reading)
    else:
        index = reader.of_index(choices, reading)
        if isinstance(index, pd.Index):
            index = coded(index.get_level_values(grouper.level or 0))
        labels = index or Labels(np.empty(0, int), pd.Index([]))
    if grouper.freq is None:
        return labels
    labels = labels.mapped(as_times(labels.values, f"a Grouper by {grouper.freq.freqstr!r}"))
    counts = bins(reader.plain(labels.values), grouper)
    return labels.recoded(np.repeat(np.arange(len(counts)), counts), counts.index)


def groups(choices: Sequence[Choice], reading: Reading) -> Labels:
    """Read the labels of one key."""
    by = reading.by
    if isinstance(by, Labels):
        return _in_row_order(by._replace(codes=np.asarray(by.codes)), by.codes, choices, reading)
    if isinstance(by, pd.Grouper):
        return _of_grouper(by, choices, reading)
    if reading.by_name is not None:
        return _named(reading.by_name, choices, reading)
    return _given(by, choices, reading)

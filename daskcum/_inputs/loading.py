"""The steps from the user's data to samples: open it, choose the variables, make the matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskcum._engine.dask_internals import check_array_backend
from daskcum._extras import is_a
from daskcum._inputs.lagging import lagged
from daskcum._inputs.matrix import as_samples
from daskcum._inputs.opening import open_tables
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._inputs.variables import Choice, choose_variables, point_out
from daskcum._inputs.weights import check_fixed_order, with_rows_counted
from daskcum._names import as_name
from daskcum._planning.limits import check_tensor
from daskcum._samples.grouping import Stacking
from daskcum._samples.samples import Samples
from daskcum._samples.segments import Segments


def load(data: Any, reading: Reading, order: int) -> Samples:
    """Load data as samples. Data in memory raises if its tensor of `order` exceeds the limits."""
    return load_labelled(data, reading, order)[0]


def _open(data: Any, reading: Reading) -> tuple[list[Table], Reading]:
    check_array_backend()
    if isinstance(reading.weights, tuple) and any(isinstance(w, str) for w in reading.weights):
        reading = replace(reading, weights=as_name(reading.weights))  # a column of a MultiIndex
    if is_a(data, "dask.dataframe", "DataFrame", "Series"):
        from daskcum._inputs.objects.dask_frames import with_own_columns

        data, reading = with_own_columns(data, reading)
    return open_tables(data, reading), reading


def _choose(tables: list[Table], reading: Reading, order: int) -> list[Choice]:
    choices = choose_variables(tables, reading)
    width = len(choices[0].columns) * max(1, len(reading.delays))
    check_tensor(width, order if tables[0].in_memory else 1, tables[0].estimated_rows)
    point_out(choices, reading)
    return choices


def _samples(choices: list[Choice], reading: Reading) -> Samples:
    samples = as_samples(choices, reading)
    if reading.delays:
        from daskcum._inputs.stacking.sequence import check_in_time  # pandas is slow to import

        check_fixed_order(samples)
        check_in_time(choices, reading.by is not None)
    return samples


def _padded(label: Callable[[Any], Any], count: int, values: Any) -> Any:
    """Label per-row values, after padding with NaN or False for the rows lost to lags."""
    blank = np.zeros(count, dtype=bool) if values.dtype == bool else np.full(count, np.nan)
    return label(np.concatenate([blank, values]))


def load_labelled(data: Any, reading: Reading, order: int) -> tuple[Samples, Callable[[Any], Any]]:
    """Load the samples, and a function that puts the data's row labels on per-row values."""
    tables, reading = _open(data, reading)
    choices = _choose(tables, reading, order)
    label = choices[0].table.label if len(choices) == 1 else lambda values: values
    samples = _samples(choices, reading)
    if reading.trend_degree is not None:
        from daskcum._inputs.stacking.detrending import with_time  # pandas is slow to import

        samples = with_time(with_rows_counted(samples), choices, reading)
    if reading.delays:
        from daskcum._inputs.stacking.sequence import warn_of_gaps  # pandas is slow to import

        warn_of_gaps(choices, reading)
        samples = lagged(with_rows_counted(samples), reading)[0]
        label = partial(_padded, label, samples.first_row)
    return samples, label


def is_grouped(data: Any) -> bool:
    of_pandas = is_a(data, "pandas.core.groupby.groupby", "BaseGroupBy")
    return of_pandas or is_a(data, "xarray.core.groupby", "GroupBy")


def is_rolling(data: Any) -> bool:
    return is_a(data, "pandas.core.window.rolling", "BaseWindow")


def _choose_for_members(data: Any, reading: Reading, order: int) -> tuple[list[Choice], Reading]:
    from daskcum._inputs.stacking import groups, members  # pandas is slow to import

    if is_grouped(data):
        data, reading = groups.ungrouped(data, reading)
    keys = groups.possible_keys(reading.by)
    tables, opened = _open(data, replace(reading, by=keys) if keys else reading)
    if keys and not groups.are_keys(keys, tables):
        tables, opened = _open(data, reading)
    choices = _choose(tables, opened, order)
    if opened.keep is not None:
        members.check_cells(choices)
    return choices, opened


def load_stack(
    data: Any, reading: Reading, order: int, window: Any, step: Any, halflife: Any
) -> tuple[Samples, Stacking]:
    """Load the samples, and find the members of the stack. Labels of lazy data are read now."""
    from daskcum._inputs.stacking import members, windows

    spans = windows.Windows.of(window, step, halflife) if reading.windowed else None
    choices, reading = _choose_for_members(data, reading, order)
    return members.stacked(_samples(choices, reading), choices, reading, spans)


def load_segments(
    data: Any, reading: Reading, length: int, step: int
) -> tuple[Samples, Stacking, Segments]:
    """Load the samples, and find any members and the segments of `length` rows in each."""
    from daskcum._inputs.stacking import members, segments

    reading = replace(reading, dim=segments.with_time_last(reading.dim))
    choices, reading = _choose_for_members(data, reading, 1)
    samples = _samples(choices, reading)
    check_fixed_order(samples)
    samples, stacking = members.stacked(samples, choices, reading, None)
    groups = stacking.grouping.codes, math.prod(stacking.groups)
    found = segments.find_segments(choices, reading, len(samples.data), *groups, length, step)
    return samples, stacking, found

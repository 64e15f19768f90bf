"""Check that the rows follow each other in time, as lags take them to."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from itertools import pairwise

import pandas as pd

from daskcum._inputs.stacking.labels import computed, grid_array, plain
from daskcum._inputs.stacking.times import run_backwards
from daskcum._inputs.table import SampleAxes
from daskcum._inputs.variables import Choice
from daskcum._names import as_name, listing
from daskcum._warnings import TimeOrderWarning, warn

#: In a long table, many rows have the first date.
_SEEN = 100_000


def _first_times(choice: Choice) -> pd.Index:
    """Give the first distinct times of the rows, if they have any. It reads one chunk at most."""
    table, rows, found = choice.table, choice.table.row_labels, []
    if isinstance(rows, SampleAxes):
        dims = [name for name in rows.dims if rows.holder.sizes[name] > 1] or rows.dims[:1]
        if len(dims) > 1:
            raise ValueError(
                f"lags run along one dimension of samples, but {table.where} has "
                f"{listing(map(as_name, dims))}; put the others in keep=, and pool() them"
            )
        if dims[0] in rows.holder.indexes and rows.holder.indexes[dims[0]].nlevels == 1:
            found = [grid_array(rows, dims[0], table.where).to_index()]
    elif table.times:
        return pd.Index(list(dict.fromkeys(map(str, table.times))))
    elif table.labels and (rows is not None or table.dates in table.names):
        column = table.names.index(table.dates) if table.dates in table.names else None
        chosen = choice.read if column is None else [column]
        part = computed(table.labels(column, chosen)[:1], table.remote)[0]
        labels = part if isinstance(part, pd.Index) else pd.Index(part)
        if column is not None:
            return plain(labels[:_SEEN].dropna().unique())  # type: ignore[no-any-return]
        found = list(map(labels.get_level_values, range(labels.nlevels)))
    kinds = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
    timed = (each for each in found if isinstance(each, kinds) or hasattr(each, "calendar"))
    return next(timed, pd.Index([]))[:_SEEN].unique()


def check_in_time(choices: Sequence[Choice], grouped: bool) -> None:
    seen = [(choice.table.where, _first_times(choice)) for choice in choices]
    for where, times in seen:
        if len(times) > 1 and run_backwards(times):
            warn(
                TimeOrderWarning,
                f"{where} starts with the newest row, so each lag is a later time; sort it",
            )
            return
    for (first, earlier), (second, later) in pairwise(() if grouped else seen):
        with contextlib.suppress(TypeError):  # times of unlike kinds
            if len(both := earlier[:1].append(later[:1]).unique()) > 1 and run_backwards(both):
                warn(
                    TimeOrderWarning,
                    f"{second} starts before {first}, but the lags take it to follow; "
                    "list the files in the order of time",
                )
                return

"""Check that the rows follow each other in time, as lags take them to."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from daskcum._inputs.stacking.times import run_backwards
from daskcum._inputs.table import Grid, Table
from daskcum._inputs.variables import Choice
from daskcum._names import as_name, listing
from daskcum._warnings import warn


def _starts_earlier(table: Table, other: Table) -> bool:
    """Compare the first times of two files: dates as text, or numbers with their units."""
    if not table.times or not other.times or type(table.times[0]) is not type(other.times[0]):
        return False
    if isinstance(table.times[0], str):
        return run_backwards(pd.Index([other.times[0], table.times[0]]))
    return bool(table.times[0][0] == other.times[0][0] and table.times[0] < other.times[0])


def check_in_time(choices: Sequence[Choice], grouped: bool) -> None:
    """Go by the labels that are at hand; none is read."""
    for table, *_ in choices:
        rows: Any = table.row_labels
        if isinstance(rows, Grid):
            if sum(rows.holder.sizes[name] > 1 for name in rows.dims) > 1:
                raise ValueError(
                    f"lags run along one dimension of samples, but {table.where} has "
                    f"{listing(map(as_name, rows.dims))}; put the others in keep=, and pool() them"
                )
            rows = rows.holder.indexes.get(rows.dims[0])
        timed = isinstance(rows, pd.DatetimeIndex | pd.PeriodIndex)
        labels = rows if timed else pd.Index(table.times)
        if labels.nlevels == 1 and len(labels) > 1 and run_backwards(labels):
            warn(f"{table.where} starts with the newest row, so each lag is a later time; sort it")
            return
    for first, second in pairwise(choice.table for choice in choices if not grouped):
        if _starts_earlier(second, first):
            warn(
                f"{second.where} starts before {first.where}, but the lags take it to follow; "
                "list the files in the order of time"
            )
            return

"""The times of the rows, and checks that they follow each other, as lags take them to."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskcum._inputs.lagging import Groups
from daskcum._inputs.options import Reading
from daskcum._inputs.stacking.labels import computed, grid_array, of_columns, of_index, plain
from daskcum._inputs.stacking.times import as_times, run_backwards, tick_of
from daskcum._inputs.stacking.windows import one_level
from daskcum._inputs.table import Partitions, SampleAxes
from daskcum._inputs.variables import Choice
from daskcum._layout import Floats, Ints
from daskcum._names import as_name, listing
from daskcum._warnings import GapWarning, TimeOrderWarning, warn

#: In a long table, many rows have the first date.
_SEEN = 100_000
#: A step so much longer than the usual one is a gap. Months, and days in a zone, differ by less.
GAP = 1.5
NAMES_OF_TIME = ("time", "t", "year", "date")


def _first_times(choice: Choice, need: str = "lags") -> pd.Index:
    """Give the first distinct times of the rows, if they have any. It reads one chunk at most."""
    table, rows, found = choice.table, choice.table.row_labels, []
    if isinstance(rows, SampleAxes):
        dims = [name for name in rows.dims if rows.holder.sizes[name] > 1] or rows.dims[:1]
        if len(dims) > 1:
            raise ValueError(
                f"{need} must run along one dimension of samples, but {table.where} has "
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
    found = [
        plain(each[:_SEEN]) if each.inferred_type in ("date", "datetime") else each
        for each in found
    ]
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


def _all_times(choices: Sequence[Choice], reading: Reading) -> Any:
    """Read the time of each row, or give None if they have none."""
    if not len(_first_times(choices[0])):
        return None
    with contextlib.suppress(ValueError, TypeError):  # they are in no form that gives durations
        if all(choice.table.dates in choice.table.names for choice in choices):
            columns = [choice.table.names.index(choice.table.dates) for choice in choices]
            return as_times(of_columns(choices, columns, reading).per_row(), "lags")
        index = of_index(choices, reading)
        return as_times(one_level(index) if isinstance(index, pd.Index) else None, "lags")
    return None


class Clock(NamedTuple):
    """The time of each row."""

    elapsed: Floats  #: since the earliest, in ticks; NaN where it is missing
    ticks_per_second: float | None  #: None for times that are plain numbers

    @classmethod
    def of(cls, labels: Any) -> Clock | None:
        """Read dates, durations or numbers; or give None."""
        try:
            times = as_times(labels, "a clock")  # also numbers such as 20201231
        except ValueError:
            if labels.dtype.kind not in "iuf":
                return None
            return cls(np.asarray((labels - labels.min()).to_numpy(float, na_value=np.nan)), None)
        known = ~np.asarray(times.isna())
        earliest = times.asi8.min(where=known, initial=np.iinfo(np.int64).max)
        return cls(np.where(known, times.asi8 - earliest, np.nan), 1e9 / tick_of(times).value)


def _labels_named_time(choices: Sequence[Choice], reading: Reading) -> Any:
    """Give an index or a coordinate, if its name says that it holds times."""
    rows = choices[0].table.row_labels
    names: Sequence[Any] = rows.dims if isinstance(rows, SampleAxes) else getattr(rows, "names", ())
    if isinstance(rows, Partitions):
        names = [rows.frame.index.name]
    is_time = len(names) == 1 and as_name(names[0]).lower() in NAMES_OF_TIME
    return of_index(choices, reading) if is_time else None


def _column_named_time(choices: Sequence[Choice], reading: Reading) -> pd.Index | None:
    """Read a column named "time", if it is no variable, and its values mostly ascend."""
    columns = []
    for table, chosen, *_ in choices:
        named = [k for k, name in enumerate(table.names) if name.lower() == "time"]
        if len(named) != 1 or named[0] in chosen or isinstance(table.row_labels, SampleAxes):
            return None
        columns += named
    labels = of_columns(choices, columns, reading)
    return labels.per_row() if np.mean(np.diff(labels.codes) < 0) < 0.1 else None


def clock_of(choices: Sequence[Choice], reading: Reading, need: str) -> Clock | None:
    """Read the rows' times, or give None if they have none. `need` names the option in errors."""
    _first_times(choices[0], need)
    if (times := _all_times(choices, reading)) is None:
        times = _labels_named_time(choices, reading)
    if times is None:
        times = _column_named_time(choices, reading)
    return Clock.of(times) if isinstance(times, pd.Index) else None


def _without_weekends(times: Any) -> Ints:
    """Count time as if Monday followed Friday, if no row falls between them."""
    if not isinstance(times, pd.DatetimeIndex) or (times.day_of_week > 4).any():
        return np.asarray(times.asi8)
    clocks, day = times.tz_localize(None).asi8, pd.Timedelta(days=1) // tick_of(times)
    weeks = (clocks // day + 3) // 7  # the first of January 1970 was a Thursday
    return np.asarray(clocks - 2 * day * weeks)


def warn_of_gaps(choices: Sequence[Choice], reading: Reading, groups: Groups = None) -> None:
    """Warn of gaps in time within a group, as lags count rows and would reach across them."""
    times = _all_times(choices, reading) if max(reading.delays) else None
    if times is None:
        return
    groups = np.zeros(len(times), np.int8) if groups is None else groups
    rows = np.flatnonzero((groups >= 0) & ~times.isna())
    rows = rows[np.argsort(groups[rows], kind="stable")]
    follows = np.diff(groups[rows]) == 0
    earlier, later = rows[:-1][follows], rows[1:][follows]
    for ticks in (times.asi8, _without_weekends(times)):
        steps = ticks[later] - ticks[earlier]
        usual = np.quantile(steps[steps > 0], 0.5, method="lower") if (steps > 0).any() else 0
        if not len(gaps := np.flatnonzero(steps > GAP * usual)):
            return
    warn(
        GapWarning,
        f"lags count rows, but the times have {len(gaps):,} gap{'s' * (len(gaps) > 1)}, as from "
        f"{times[earlier[gaps[0]]]} to {times[later[gaps[0]]]}, which the lags reach across. To "
        "leave those products out, put rows of NaN there, as pandas' asfreq() does, and pass "
        "nan_policy='omit'",
    )

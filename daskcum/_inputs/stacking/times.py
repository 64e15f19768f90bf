"""Labels as times, and the durations and frequencies that go with them."""

from __future__ import annotations

import contextlib
import copy
import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from daskcum._inputs.guessing.columns import are_dates
from daskcum._inputs.stacking.labels import plain
from daskcum._planning.limits import check_members

#: Dates that are written as whole numbers, by their length.
_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def as_times(labels: pd.Index | None, need: str) -> Any:
    """Give a `DatetimeIndex` or a `TimedeltaIndex`, or refuse what has this `need` of one."""
    if labels is not None:
        labels = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else plain(labels)
        if hasattr(labels, "calendar"):
            raise ValueError(
                f"{need} needs dates of the standard calendar, not {labels.calendar!r}; count "
                "rows, pass a resampled object, or use xarray's convert_calendar()"
            )
        if labels.dtype.kind == "f" and (labels % 1 == 0).all():
            labels = labels.astype(np.int64)
        if labels.dtype.kind in "iu" and are_dates(text := labels[:2000].astype(str).tolist()):
            with contextlib.suppress(ValueError):
                labels = pd.to_datetime(labels.astype(str), format=_FORMATS[len(text[0])])
        if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
            return labels if labels.unit == "ns" else labels.as_unit("us")
    found = "none" if labels is None or not len(labels) else f"such as {labels[:1].tolist()[0]!r}"
    raise ValueError(
        f"{need} needs a time index, but the labels of the rows are {found}. Give a frame one "
        "with set_index() and pandas.to_datetime(), or an xarray object one dimension of samples "
        "with dates. In a file, dates must be ISO's, as 2020-12-31 or 20201231"
    )


def run_backwards(labels: pd.Index) -> bool:
    """Tell dates, in any spelling, that start with the newest."""
    first = labels[:20]
    if first.dtype.kind in "iuf":
        return are_dates(first.astype(str).tolist()) and first.is_monotonic_decreasing
    if first.inferred_type == "string":
        with warnings.catch_warnings(action="ignore"):  # of the format that is guessed
            first = pd.to_datetime(first, errors="coerce", utc=True)
    return first.is_monotonic_decreasing and not first.is_monotonic_increasing


def is_timed(value: Any) -> bool:
    return isinstance(value, str | datetime.timedelta | np.timedelta64 | pd.DateOffset)


def duration(value: Any, option: str) -> pd.Timedelta:
    found: pd.Timedelta | None = None
    with contextlib.suppress(ValueError):
        with_unit = isinstance(value, str) and re.fullmatch(r"\s*\d.*[a-zA-Z]\s*", value)
        if with_unit or not isinstance(value, str | pd.DateOffset):
            found = pd.Timedelta(value)
        else:
            found = pd.Timedelta(pd.tseries.frequencies.to_offset(value).nanos)
    if found is None or not found > pd.Timedelta(0):
        raise ValueError(
            f"{option} must be a number of rows or a fixed, positive duration such as '365D' or "
            f"'30min', not {value!r}; months and years have no fixed length"
        )
    return found


def frequency(value: Any) -> pd.Grouper:
    with contextlib.suppress(ValueError):
        given = pd.Timedelta(value) if isinstance(value, np.timedelta64) else value
        if (offset := pd.tseries.frequencies.to_offset(given)).n > 0:
            return pd.Grouper(freq=offset)
    raise ValueError(
        f"step must be a number of rows or a frequency such as 'D' or 'ME', not {value!r}"
    )


def bins(times: Any, grouper: Any) -> pd.Series:
    """Count the sorted `times` in each bin of a grouper, as `resample` labels them."""
    if isinstance(grouper.freq, pd.offsets.Tick):
        check_members((times[-1] - times[0]) / pd.Timedelta(grouper.freq.nanos))
    grouper = copy.copy(grouper)
    grouper.key = grouper.level = None
    return pd.Series(0, times).groupby(grouper).size()

"""Labels as times, and the durations and frequencies that go with them."""

from __future__ import annotations

import contextlib
import copy
import datetime
import re
from fractions import Fraction
from typing import Any, cast

import numpy as np
import pandas as pd

from daskcum._inputs.guessing.columns import are_dates
from daskcum._inputs.stacking.labels import plain
from daskcum._planning.limits import check_members

#: Dates that are written as whole numbers, by their length.
_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def as_times(labels: pd.Index | None, need: str) -> Any:
    """Convert labels to dates, in any calendar, or durations. `need` names the option in errors."""
    if labels is not None:
        labels = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else plain(labels)
        if hasattr(labels, "calendar"):
            return labels
        if labels.dtype.kind == "f" and (labels % 1 == 0).all():
            labels = labels.astype(np.int64)
        if labels.dtype.kind in "iu" and are_dates(text := labels[:2000].astype(str).tolist()):
            with contextlib.suppress(ValueError):
                labels = pd.to_datetime(labels.astype(str), format=_FORMATS[len(text[0])])
        if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
            return labels if labels.unit == "ns" else labels.as_unit("us")
    if labels is not None and labels.inferred_type == "string":
        times = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)
        odd = np.asarray(times.isna()) & ~np.asarray(labels.isna())
        if 0 < odd.sum() <= len(labels) / 2:
            raise ValueError(
                f"{need} needs a time index, but the label {labels[odd][0]!r} is no date"
            )
    found = "none" if labels is None or not len(labels) else f"such as {labels[:1].tolist()[0]!r}"
    raise ValueError(
        f"{need} needs a time index, but the labels of the rows are {found}. Give a frame one "
        "with set_index() and pandas.to_datetime(), or an xarray object one dimension of samples "
        "with dates. In a file, dates must be ISO's, as 2020-12-31 or 20201231"
    )


def tick_of(times: Any) -> pd.Timedelta:
    """Give the time unit of the integers `times.asi8`. For cftime it is a microsecond."""
    return pd.Timedelta(1, getattr(times, "unit", "us"))


def in_ticks(length: pd.Timedelta, times: Any) -> Fraction:
    """Give a duration in the unit of `times`, exactly, even where nanoseconds would overflow."""
    own = int(length.asm8.view(np.int64)) * pd.Timedelta(1, length.unit).value
    return Fraction(own, tick_of(times).value)


def run_backwards(labels: pd.Index) -> bool:
    """Tell whether labels are dates, in any format, that start with the newest."""
    first = labels[:20]
    if first.dtype.kind in "iuf":
        return are_dates(first.astype(str).tolist()) and first.is_monotonic_decreasing
    readings = [first]
    if first.inferred_type == "string":
        readings = [
            pd.to_datetime(first, errors="coerce", utc=True, format="mixed", dayfirst=dayfirst)
            for dayfirst in (False, not re.match(r"\d{4}", str(first[0])))
        ]
    descend = any(times.is_monotonic_decreasing for times in readings)
    return descend and not any(times.is_monotonic_increasing for times in readings)


def is_timed(value: Any) -> bool:
    return isinstance(value, str | datetime.timedelta | np.timedelta64 | pd.DateOffset)


def _fixed_length(value: Any) -> pd.Timedelta:
    if not isinstance(value, str | pd.DateOffset):
        return cast("pd.Timedelta", pd.Timedelta(value))
    with contextlib.suppress(ValueError):
        if isinstance(value, str) and re.fullmatch(r"\s*\d.*[a-zA-Z]\s*", value):
            return pd.Timedelta(value)
    nanoseconds = pd.tseries.frequencies.to_offset(value).nanos
    if nanoseconds <= pd.Timedelta.max.value:
        return pd.Timedelta(nanoseconds)
    return pd.Timedelta(np.timedelta64(nanoseconds // 1000, "us"))


def duration(value: Any, option: str) -> pd.Timedelta:
    try:
        if (length := _fixed_length(value)) > pd.Timedelta(0):
            return length
    except OverflowError:
        raise ValueError(f"{option}={value!r} is longer than any span of dates") from None
    except ValueError:
        pass
    of_months = re.search("M[ES]?$|[YQ]|(?i:month|year)", str(value))
    raise ValueError(
        f"{option} must be a number of rows or a fixed, positive duration such as '365D' or "
        f"'30min', not {value!r}" + "; months and years have no fixed length" * bool(of_months)
    )


def frequency(value: Any) -> pd.Grouper:
    with contextlib.suppress(ValueError):
        given = pd.Timedelta(value) if isinstance(value, np.timedelta64) else value
        if (offset := pd.tseries.frequencies.to_offset(given)).n > 0:
            return pd.Grouper(freq=offset)
    raise ValueError(
        f"step must be a number of rows or a frequency such as 'D' or 'ME', not {value!r}"
    )


def _bins_of_calendar(times: Any, grouper: Any) -> pd.Series:
    import xarray as xr

    options = {name: getattr(grouper, name) for name in ("closed", "label", "origin", "offset")}
    try:
        resampler = xr.groupers.TimeResampler(grouper.freq.freqstr, **options)
        encoded = resampler.factorize(xr.DataArray(times, {"time": times}, "time", "time"))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the frequency {grouper.freq.freqstr!r} does not apply to the calendar "
            f"{times.calendar!r} ({error}); use days, months, quarters or years"
        ) from None
    labels = encoded.full_index.rename(times.name)
    return pd.Series(np.bincount(encoded.codes, minlength=len(labels)), labels)


def bins(times: Any, grouper: Any) -> pd.Series:
    """Count the sorted `times` in each bin of a grouper, as `resample` labels them."""
    if isinstance(grouper.freq, pd.offsets.Tick):
        check_members((times[-1] - times[0]) / pd.Timedelta(grouper.freq.nanos))
    if hasattr(times, "calendar"):
        return _bins_of_calendar(times, grouper)
    grouper = copy.copy(grouper)
    grouper.key = grouper.level = None
    return pd.Series(0, times).groupby(grouper).size()

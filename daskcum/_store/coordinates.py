"""Labels as plain arrays with attributes, by the CF conventions where those reach."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskcum._calendars import decoded_times, has_times

#: The attribute that says what plain labels stand for.
_TYPE = "daskcum_labels"


def _plain(labels: pd.Index) -> tuple[Any, dict[str, str]]:
    """Give zoned times in UTC, periods by their starts, and intervals as text."""
    if isinstance(labels, pd.DatetimeIndex) and labels.tz:
        return labels.tz_convert(None), {_TYPE: f"zone {labels.tz}"}
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp(), {_TYPE: f"period {labels.freqstr}"}
    if isinstance(labels, pd.IntervalIndex):
        numeric = labels.left.dtype.kind in "iuf"
        return labels.astype(str), {_TYPE: f"interval {labels.closed}"} if numeric else {}
    return labels.astype(str) if labels.inferred_type == "string" else labels, {}


def _typed(labels: pd.Index, kind: str, detail: str) -> Any:
    if kind == "zone":
        return pd.DatetimeIndex(labels, tz="UTC").tz_convert(detail)
    if kind == "period":
        return pd.DatetimeIndex(labels).to_period(detail)
    ends = np.array([text[1:-1].split(", ") for text in labels], dtype=object)
    numbers = pd.to_numeric(ends.ravel()).reshape(ends.shape)
    exact = numbers if numbers.dtype.kind in "iu" else ends.astype(float)
    return pd.IntervalIndex.from_arrays(exact[:, 0], exact[:, 1], closed=detail)  # type: ignore[call-overload]


def encoded(coords: xr.Dataset) -> dict[str, xr.Variable]:
    found = {}
    for name, variable in coords.variables.items():
        values, attributes = variable.to_numpy(), dict(variable.attrs)
        if variable.ndim < 2:
            index = variable.to_index() if variable.ndim else pd.Index([variable.to_numpy()[()]])
            labels, marks = _plain(index)
            values, attributes = np.asarray(labels).reshape(variable.shape), attributes | marks
        plain = xr.Variable(variable.dims, values, attributes)
        for coder in (xr.coders.CFDatetimeCoder(), xr.coders.CFTimedeltaCoder()):
            plain = coder.encode(plain)
        found[str(name)] = plain
    return found


def decoded(variables: dict[str, xr.Variable]) -> xr.Dataset:
    fine = any("nanoseconds" in str(each.attrs.get("units")) for each in variables.values())
    unit: Any = "ns" if fine else "us"
    dated = {name: decoded_times(v, unit) if has_times(v) else v for name, v in variables.items()}
    durations = xr.coders.CFTimedeltaCoder(time_unit=unit, decode_via_units=False)
    coords = xr.decode_cf(xr.Dataset(coords=dated), decode_timedelta=durations).load()
    for name, variable in dict(coords.variables).items():
        if mark := variable.attrs.pop(_TYPE, None):
            labels = _typed(pd.Index(variable.to_numpy().ravel()), *mark.split(" ", 1))
            coords.coords[name] = variable.dims, labels if variable.ndim else labels[0]
    return coords

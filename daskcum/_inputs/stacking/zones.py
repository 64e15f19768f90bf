"""Read ISO times whose offsets from UTC may change, as they do in summer."""

from __future__ import annotations

import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from daskcum._warnings import ReadingWarning, warn

#: Tried first, as their names claim no place.
_REGIONS = ("CET", "EET", "WET", "EST5EDT", "CST6CDT", "MST7MDT", "PST8PDT")


def _zone_of(instants: Any, clocks: Any) -> str | None:
    """Find a time zone in which the `instants` have these local times. Any match will do."""
    offsets = (clocks - instants.tz_localize(None)).asi8
    some = np.unique(offsets, return_index=True)[1]  # these rule out most zones at once
    known = zoneinfo.available_timezones()
    for zone in [*(each for each in _REGIONS if each in known), *sorted(known)]:
        tests = (
            instants[rows].tz_convert(zone).tz_localize(None).equals(clocks[rows])
            for rows in (some, slice(None))
        )
        if all(tests):
            return zone
    return None


def iso_times(text: pd.Index) -> pd.Index:
    """Parse ISO times, in a zone that keeps their local days and hours if the offsets change."""
    parts = text.str.extract(r"(.{1,16}.*?)\s*(Z|[-+]\d\d(?::?\d\d)?)?$")
    if parts[1].nunique(dropna=False) == 1:
        return pd.to_datetime(text, format="ISO8601")
    if parts[1].hasnans:
        raise ValueError("only some of the times have an offset, so their order is not known")
    instants = pd.to_datetime(text, format="ISO8601", utc=True)
    zone = _zone_of(instants, pd.to_datetime(pd.Index(parts[0]), format="ISO8601"))
    if zone is None:
        warn(
            ReadingWarning,
            f"times such as {text[0]!r} have offsets that fit no one zone, so their days and hours "
            "are taken in UTC",
        )
    return instants.tz_convert(zone or "UTC")

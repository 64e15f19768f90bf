"""The rows of each window, and its label."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskcum._inputs.stacking.labels import plain
from daskcum._inputs.stacking.times import (
    as_times,
    bins,
    duration,
    frequency,
    is_timed,
    run_backwards,
)
from daskcum._planning.limits import check_members, whole_number
from daskcum._samples.grouping import Grouping
from daskcum._warnings import TimeOrderWarning, warn


class Windows(NamedTuple):
    length: int | pd.Timedelta | None
    step: int | pd.Grouper
    halflife: float | pd.Timedelta | None
    need: str  #: the first option that needs a time index, if any

    @classmethod
    def of(cls, window: Any, step: Any, halflife: Any) -> Windows:
        given = {"window": window, "step": step, "halflife": halflife}
        need = next((f"{name}={v!r}" for name, v in given.items() if is_timed(v)), "")
        if window is not None:
            window = (
                duration(window, "window") if is_timed(window) else whole_number(window, "window")
            )
        if is_timed(halflife):
            halflife = duration(halflife, "halflife")
        elif halflife is not None:
            if (
                isinstance(halflife, bool)
                or not isinstance(halflife, Real)
                or not 0 < float(halflife) < math.inf
            ):
                raise ValueError(f"halflife must be a positive number of rows, not {halflife!r}")
            halflife = float(halflife)
        step = (
            frequency(step) if is_timed(step) else 1 if step is None else whole_number(step, "step")
        )
        return cls(window, step, halflife, need)

    def over(self, index: pd.Index | None, n_rows: int, first: int) -> tuple[Grouping, pd.Index]:
        """Give the windows over the rows from `first` on, and the windows' own labels."""
        length, step, halflife, need = self
        index, n_rows = None if index is None else index[first:], n_rows - first
        if isinstance(index, pd.MultiIndex):
            timed = [k for k, level in enumerate(index.levels) if level.dtype.kind in "mM"]
            index = index.get_level_values(timed[0]) if len(timed) == 1 else None
        times: Any = as_times(index, need) if need else None
        if need and (times.hasnans or not times.is_monotonic_increasing):
            raise ValueError(f"{need} needs times that ascend, with none missing; sort the rows")

        if not need and index is not None and run_backwards(index):
            warn(
                TimeOrderWarning,
                "the rows start with the newest, so each window holds its label's future; "
                "sort them",
            )

        shortest = length if isinstance(length, int) else 0
        labels: Any
        if isinstance(step, int):
            check_members((n_rows - shortest) / step)
            stops = np.arange(n_rows, max(shortest, 1) - 1, -step)[::-1].copy()
            labels = pd.Index(first + stops - 1) if index is None else plain(index[stops - 1])
            ends = times.asi8[stops - 1] if need else stops - 1
            if need and not isinstance(labels, pd.PeriodIndex) and labels.dtype.kind not in "mM":
                labels = times[stops - 1]
        else:
            labels = bins(times, step).index
            ends = labels.as_unit(times.unit).asi8
            stops = times.asi8.searchsorted(ends, side="right")
            labels, ends, stops = (each[stops >= shortest] for each in (labels, ends, stops))
        if not len(stops):
            raise ValueError(
                f"there is no whole window of {length:,} rows in the data's {n_rows:,}"
            )

        tick = pd.Timedelta(1, times.unit) if need else pd.Timedelta(1)
        starts = stops - shortest if shortest else 0 * stops
        if isinstance(length, pd.Timedelta):
            starts = times.asi8.searchsorted(ends + -length // tick, side="right")
        if isinstance(halflife, pd.Timedelta):
            return Grouping(starts, stops, None, halflife / tick, times.asi8, ends), labels
        return Grouping(
            starts, stops, None, halflife, None, stops - 1 if halflife else None
        ), labels

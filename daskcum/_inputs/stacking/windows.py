"""The rows of each window, and its label."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskcum._inputs.stacking.labels import plain
from daskcum._inputs.stacking.times import (
    as_times,
    bins,
    duration,
    frequency,
    in_ticks,
    is_timed,
    run_backwards,
)
from daskcum._layout import Ints
from daskcum._planning.limits import check_members, whole_number
from daskcum._samples.grouping import Grouping
from daskcum._warnings import TimeOrderWarning, warn


class Windows(NamedTuple):
    length: int | pd.Timedelta | None
    step: int | pd.Grouper
    halflife: float | pd.Timedelta | None
    need: str  #: the first option that needs a time index, if any
    #: For windows as pandas has them, which count steps from the first row: the fewest rows.
    from_start: int | None = None

    @classmethod
    def of(cls, window: Any, step: Any, halflife: Any) -> Windows:
        if isinstance(window, Windows):
            return window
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

    def _times(self, index: pd.Index | None) -> Any:
        """Give the times of the rows if the windows need them, and check their order."""
        if not self.need:
            if index is not None and run_backwards(index):
                warn(
                    TimeOrderWarning,
                    "the rows start with the newest, so each window holds its label's future; "
                    "sort them",
                )
            return None
        times = as_times(index, self.need)
        if times.hasnans or not times.is_monotonic_increasing:
            row = times.isna().argmax() if times.hasnans else (np.diff(times.asi8) < 0).argmax() + 1
            fault = "has none" if times.hasnans else f"has {times[row]}, after {times[row - 1]}"
            raise ValueError(
                f"{self.need} needs times that ascend, with none missing, but sample {row + 1:,} "
                f"{fault}; {'drop such rows' if times.hasnans else 'sort the rows'}"
            )
        return times

    def _ends(self, index: pd.Index, times: Any) -> tuple[Ints, Ints, pd.Index]:
        """Give the row that each window stops before, its end in time or in rows, and its label."""
        shortest = self.from_start or (self.length if isinstance(self.length, int) else 0)
        if not isinstance(self.step, int):
            labels: Any = bins(times, self.step).index
            ends = (labels if hasattr(labels, "calendar") else labels.as_unit(times.unit)).asi8
            stops = times.asi8.searchsorted(ends, side="right")
            whole = stops >= shortest
            return stops[whole], ends[whole], labels[whole]

        shortest, step = (min(each, len(index) + 1) for each in (shortest, self.step))
        check_members((len(index) - shortest) / step)
        if self.from_start is None:
            stops = np.arange(len(index), max(shortest, 1) - 1, -step)[::-1].copy()
        else:
            stops = np.arange(1, len(index) + 1, step)
            stops = stops[stops >= shortest]
        labels = plain(index[stops - 1])
        if times is None:
            return stops, stops - 1, labels
        if not isinstance(labels, pd.PeriodIndex) and labels.dtype.kind not in "mM":
            labels = times[stops - 1]
        return stops, times.asi8[stops - 1], labels

    def _over(self, index: pd.Index, times: Any) -> tuple[Grouping, pd.Index]:
        stops, ends, labels = self._ends(index, times)
        if isinstance(self.length, pd.Timedelta):
            ticks = times.asi8
            span = int(ends.max(initial=ticks[-1])) - int(ticks[0]) + 1
            length = min(math.ceil(in_ticks(self.length, times)), span)
            starts = ticks.searchsorted(ends - length, side="right")
        else:
            starts = np.maximum(stops - min(self.length or len(index), len(index)), 0)
        if isinstance(self.halflife, pd.Timedelta):
            halflife = float(in_ticks(self.halflife, times))
            return Grouping(starts, stops, None, halflife, times.asi8, ends), labels
        last_rows = stops - 1 if self.halflife else None
        return Grouping(starts, stops, None, self.halflife, None, last_rows), labels

    def _no_window(self, where: str) -> ValueError:
        return ValueError(
            f"there is no whole window of {self.from_start or self.length:,} rows in {where}"
        )

    def _check_any_row(self, grouping: Grouping, labels: pd.Index) -> None:
        if (grouping.starts == grouping.stops).all():
            raise ValueError(
                f"no window holds a row: they end at {labels[0]} and at each step after that, and "
                f"reach back only {self.length}; lengthen window= (--window), or change the step"
            )

    def over(self, index: pd.Index | None, n_rows: int, first: int) -> tuple[Grouping, pd.Index]:
        """Give the windows over the rows from `first` on, and the windows' own labels."""
        index = one_level(index)
        times = self._times(None if index is None else index[first:])
        grouping, labels = self._over(
            (pd.RangeIndex(n_rows) if index is None else index)[first:], times
        )
        if not len(labels):
            raise self._no_window(f"the data's {n_rows - first:,}")
        self._check_any_row(grouping, labels)
        return grouping, labels

    def within(
        self, index: pd.Index | None, codes: NDArray[Any], n_groups: int, lags: Sequence[int]
    ) -> tuple[Grouping, pd.Index]:
        """Give each group's windows over its own rows, at the union of their labels.

        The grouping's keys are the rows' ranks, once they are sorted by their groups. With `lags`,
        it has only the rows that have them all.
        """
        index, order = one_level(index), np.argsort(codes, kind="stable")
        first = max(lags, default=0)
        edges = codes[order].searchsorted(np.arange(n_groups + 1))
        own_rows = {
            g: order[edges[g] + first : edges[g + 1]]
            for g in np.flatnonzero(np.diff(edges) > first)
        }
        each = {}
        for group, rows in own_rows.items():
            own = pd.Index(rows) if index is None else index[rows]
            each[group] = self._over(own, self._times(None if index is None else own))
        labels = _union([own for _, own in each.values() if len(own)])
        if not len(labels):
            raise self._no_window("any group")
        check_members(n_groups * len(labels))

        starts, stops, ends = np.zeros((3, n_groups, len(labels)), dtype=np.int64)
        ranks, times = np.full(len(codes), -1), np.zeros(len(codes), dtype=np.int64)
        n_before = 0
        for group, (grouping, own) in each.items():
            places, rows = labels.get_indexer(own), own_rows[group]
            starts[group, places] = n_before + grouping.starts
            stops[group, places] = n_before + grouping.stops
            if grouping.ends is not None:
                ends[group, places] = grouping.ends
                times[rows] = np.arange(len(rows)) if grouping.times is None else grouping.times
            ranks[rows] = n_before + np.arange(len(rows))
            n_before += len(rows)
        kept = ranks >= 0 if lags else slice(None)
        joint = Grouping(starts.ravel(), stops.ravel(), ranks[kept], ranked=True)
        self._check_any_row(joint, labels)
        if self.halflife:
            joint = replace(joint, halflife=grouping.halflife, times=times[kept], ends=ends.ravel())
        return joint, labels


def one_level(index: pd.Index | None) -> pd.Index | None:
    if not isinstance(index, pd.MultiIndex):
        return index
    timed = [k for k, level in enumerate(index.levels) if level.dtype.kind in "mM"]
    return index.get_level_values(timed[0]) if len(timed) == 1 else None


def _union(each: Sequence[pd.Index]) -> pd.Index:
    if not all(labels.is_monotonic_increasing and labels.is_unique for labels in each):
        raise ValueError(
            "windows within groups are matched by the labels of their last rows, which must ascend "
            "in each group, with none twice; sort the rows, or give step= a frequency such as 'D'"
        )
    return each[0].append(list(each[1:])).unique().sort_values() if each else pd.Index([])

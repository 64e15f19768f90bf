"""Which rows each member of a stack has, in each of its cells."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._hashing import digest
from daskcum._layout import Ints


class Stretch(NamedTuple):
    """The group codes, windows and times of a range of rows, for the task that loads it."""

    rows: range
    codes: NDArray[Any] | None
    spans: tuple[Ints, Ints] | None  #: the windows that meet the rows, if some rows are in none
    times: Ints | None

    def keys(self) -> tuple[Ints, Ints | None]:
        """Return the sorted keys of the rows in any member, and their indices (None: as is)."""
        if self.codes is not None:
            # NumPy sorts numbers of 16 bits in linear time.
            places = np.argsort(self.codes.astype(np.uint16), kind="stable")
            if self.codes.itemsize > 2:
                places = places[
                    np.argsort((self.codes[places] >> 16).astype(np.uint16), kind="stable")
                ]
            places = places[: np.count_nonzero(self.codes >= 0)]
            return self.codes[places].astype(np.int64), places
        keys = np.arange(self.rows.start, self.rows.stop)
        if self.spans is None:
            return keys, None
        begun, ended = (np.searchsorted(edges, keys, side="right") for edges in self.spans)
        return keys[begun > ended], np.flatnonzero(begun > ended)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Member `k` has the rows whose keys run from ``starts[k]`` to ``stops[k]``.

    Both ascend, among the members that have any keys. A row's key is its code, which is -1 if it
    is in no group; or else its position.
    """

    starts: Ints
    stops: Ints
    codes: NDArray[Any] | None = None  #: of a signed type
    #: In the unit of `times`, which are the positions unless they are given.
    halflife: float | None = None
    times: Ints | None = None
    ends: Ints | None = None  #: the time of each member's label
    #: Whether each row has a code of its own, for windows within groups, and not its group's.
    ranked: bool = False

    @property
    def overlapping(self) -> bool:
        """Whether members share rows or have decaying weights, and so cannot be pooled."""
        used = self.stops > self.starts
        return bool(self.halflife or (self.starts[used][1:] < self.stops[used][:-1]).any())

    def token(self) -> str:
        return digest(self.starts, self.stops, self.codes, self.halflife, self.times, self.ends)

    @cached_property
    def _time_step(self) -> float:
        """The mean time from one row of a member to its next."""
        if self.times is None or self.ends is None:
            return 1.0
        longest = int(np.argmax(self.stops - self.starts))
        keys = np.arange(len(self.times)) if self.codes is None else self.codes
        times = self.times[(self.starts[longest] <= keys) & (keys < self.stops[longest])]
        return max(1.0, float(times.max() - times.min())) / max(1, len(times) - 1)

    def rows_within(self, halvings: float) -> float:
        """Estimate the number of rows in `halvings` half-lives; infinite without decay."""
        return math.ceil(halvings * self.halflife / self._time_step) if self.halflife else math.inf

    def sizes(self) -> tuple[float, float]:
        """Return the mean number of rows per member, and of members per row."""
        if self.codes is not None and not self.ranked:
            return len(self.codes) / len(self.starts), 1.0
        lengths, n_rows = self.stops - self.starts, self.stops.max() - self.starts.min()
        return float(lengths.mean()), lengths.sum(dtype=float) / max(1, n_rows)

    def members_in(self, rows: range) -> Ints:
        """List the members that may have some of these rows."""
        if self.codes is not None:
            codes = self.codes[rows.start : rows.stop]
            if not self.ranked:
                return np.flatnonzero(np.bincount(codes[codes >= 0]))
            ranks = np.sort(codes)
            return np.flatnonzero(ranks.searchsorted(self.stops) > ranks.searchsorted(self.starts))
        first = np.searchsorted(self.stops, rows.start, side="right")
        return np.arange(first, np.searchsorted(self.starts, rows.stop))

    def stretch(self, rows: range) -> Stretch:
        part, spans = slice(rows.start, rows.stop), None
        times = None if self.times is None else self.times[part]
        if self.codes is not None:
            return Stretch(rows, self.codes[part], None, times)
        met = self.members_in(rows)
        starts, stops = self.starts[met], self.stops[met]
        if (np.append(rows.start, stops) < np.append(starts, rows.stop)).any():
            spans = starts, stops
        return Stretch(rows, None, spans, times)


class Stacking(NamedTuple):
    """The members that are asked for. Any groups and windows are the first dimensions."""

    grouping: Grouping
    dims: tuple[str, ...]
    coords: Any
    #: The shape that the members of the grouping are laid out in.
    groups: tuple[int, ...]
    block_size: int | None = None  #: of a member that is taken out, if the user chose one

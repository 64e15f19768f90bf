"""Where the segments of a signal lie: at even steps in each unbroken spell of a group's rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Ints


class Spells(NamedTuple):
    """Runs of evenly spaced segments with no gap, sorted by group and then by time."""

    groups: Ints
    first_rows: Ints
    counts: Ints
    earlier: Ints  #: the segments of the same group that come before

    def take(self, chosen: Ints | slice) -> Spells:
        return Spells(*(field[chosen] for field in self))

    def in_piece(self, piece: Piece, step: int, grouped: bool) -> tuple[Ints, Ints, Ints]:
        """Return each segment's first row in a piece, its group, and its index in the group."""
        keys, rows = piece.placing.keys, piece.placing.numbers
        if grouped:  # the piece has the rows of each group together
            span = rows.max() + 1
            firsts = np.searchsorted(keys * span + rows, self.groups * span + self.first_rows)
        else:
            firsts = self.first_rows - rows[0]
        spell = np.repeat(np.arange(len(self.counts)), self.counts)
        within = np.arange(len(spell)) - (np.cumsum(self.counts) - self.counts)[spell]
        return firsts[spell] + step * within, self.groups[spell], self.earlier[spell] + within


@dataclass(frozen=True, eq=False)
class Segments:
    """The positions of all segments. A row's *rank* is its index once rows are sorted by group."""

    length: int
    step: int
    n_groups: int
    #: For each spell that has any segments: its group, the rank of its first row, and their number.
    groups: Ints
    ranks: Ints
    counts: Ints
    #: If there are groups, the code and the row of each rank.
    ranked: tuple[Ints, Ints] | None = None
    #: The rows in a unit of time, and whether that is a second; if the rows have times.
    rate: float | None = None
    in_seconds: bool = False

    @cached_property
    def per_group(self) -> Ints:
        return np.bincount(self.groups, self.counts, self.n_groups).astype(np.int64)

    def inflation(self, correlations: Floats) -> Floats:
        """Give the factor by which overlap raises the variance of a mean, for each group.

        The `correlations` are those of segments that are one step apart, two steps, and so on.
        """
        lags, distinct = np.arange(1, len(correlations) + 1), np.unique(self.counts)
        covariances = np.maximum(distinct[:, None] - lags, 0) @ correlations
        by_spell = covariances[np.searchsorted(distinct, self.counts)]
        by_group = np.bincount(self.groups, by_spell, self.n_groups)
        return np.asarray(1 + 2 * by_group / np.maximum(self.per_group, 1))

    def _rows(self, ranks: Ints) -> Ints:
        return ranks if self.ranked is None else self.ranked[1][ranks]

    @cached_property
    def _sorted_keys(self) -> tuple[Ints, int]:
        assert self.ranked is not None
        codes, rows = self.ranked
        return codes * (int(rows.max()) + 2) + rows, int(rows.max()) + 2

    def _starting_before(self, row: int) -> Ints:
        """Count each spell's segments that start before a row."""
        rank: Ints | int = row
        if self.ranked is not None:
            keys, span = self._sorted_keys
            rank = np.searchsorted(keys, self.groups * span + min(row, span - 1))
        return np.asarray(np.clip(-((self.ranks - rank) // self.step), 0, self.counts))

    def starting_in(self, rows: range) -> tuple[Spells, range]:
        """Return the segments that start in `rows`, and `rows` extended to cover their ends."""
        done, counts = self._starting_before(rows.start), self._starting_before(rows.stop)
        counts -= done
        before = np.cumsum(self.counts) - self.counts
        earlier = before - (np.cumsum(self.per_group) - self.per_group)[self.groups] + done
        some = np.flatnonzero(counts)
        firsts = (self.ranks + self.step * done)[some]
        last_rows = self._rows(firsts + self.step * (counts[some] - 1) + self.length - 1)
        spells = Spells(self.groups[some], self._rows(firsts), counts[some], earlier[some])
        return spells, range(rows.start, int(last_rows.max(initial=rows.stop - 1)) + 1)

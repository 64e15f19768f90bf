"""Where the segments of a signal lie: at even steps in each unbroken spell of a group's rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Ints


def run_edges(labels: NDArray[Any]) -> Ints:
    """Give the index at which each run of equal labels starts, and then the number of labels."""
    return np.concatenate([[0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [len(labels)]])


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
class GroupOrder:
    """The rows of all groups, sorted by group. A row's *rank* is its index in that order.

    They are held as runs of adjacent rows, which a long signal has few of.
    """

    groups: Ints  #: of each run
    first_rows: Ints
    edges: Ints  #: the rank at which each run starts, and then the number of ranks
    n_rows: int  #: also those in no group

    @classmethod
    def of(cls, codes: NDArray[Any] | None, n_rows: int) -> GroupOrder:
        """Sort the rows by their codes, of which -1 is no group. With none, they are one group."""
        if codes is None:
            return cls(np.array([0]), np.array([0]), np.array([0, n_rows]), n_rows)
        row_edges = run_edges(codes)
        first_rows, lengths = row_edges[:-1], np.diff(row_edges)
        groups = codes[first_rows]
        runs = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
        edges = np.append(0, np.cumsum(lengths[runs]))
        return cls(groups[runs].astype(np.int64), first_rows[runs], edges, n_rows)

    def _runs_at(self, ranks: Ints) -> Ints:
        return self.edges.searchsorted(ranks, side="right") - 1

    def groups_at(self, ranks: Ints) -> Ints:
        return self.groups[self._runs_at(ranks)]

    def rows_at(self, ranks: Ints) -> Ints:
        runs = self._runs_at(ranks)
        return self.first_rows[runs] + ranks - self.edges[runs]

    def arranged(self, by_row: Floats) -> Floats:
        """Put a value of each row in the order of the ranks."""
        if len(self.groups) == 1:  # which needs no copy
            return by_row[self.first_rows[0] :][: self.edges[-1]]
        return by_row[self.rows_at(np.arange(self.edges[-1]))]

    def _keys(self, groups: Ints, rows: Ints | int) -> Ints:
        return groups * (self.n_rows + 1) + rows

    @cached_property
    def _first_keys(self) -> Ints:
        return self._keys(self.groups, self.first_rows)

    def ranks_from(self, groups: Ints, row: int) -> Ints:
        """Give the rank at which each group goes on from a row, or else that after its end."""
        keys = self._keys(groups, row)
        runs = np.maximum(self._first_keys.searchsorted(keys, side="right") - 1, 0)
        starts, stops = self.edges[runs], self.edges[runs + 1]
        return np.asarray(np.clip(starts + keys - self._first_keys[runs], starts, stops))


@dataclass(frozen=True, eq=False)
class Segments:
    """The positions of all segments."""

    length: int
    step: int
    n_groups: int
    #: For each spell that has any segments: its group, the rank of its first row, and their number.
    groups: Ints
    ranks: Ints
    counts: Ints
    order: GroupOrder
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

    def _starting_before(self, row: int) -> Ints:
        """Count each spell's segments that start before a row."""
        ranks = self.order.ranks_from(self.groups, row)
        return np.asarray(np.clip(-((self.ranks - ranks) // self.step), 0, self.counts))

    def starting_in(self, rows: range) -> tuple[Spells, range]:
        """Return the segments that start in `rows`, and `rows` extended to cover their ends."""
        done, counts = self._starting_before(rows.start), self._starting_before(rows.stop)
        counts -= done
        before = np.cumsum(self.counts) - self.counts
        earlier = before - (np.cumsum(self.per_group) - self.per_group)[self.groups] + done
        some = np.flatnonzero(counts)
        firsts = (self.ranks + self.step * done)[some]
        last_rows = self.order.rows_at(firsts + self.step * (counts[some] - 1) + self.length - 1)
        spells = Spells(self.groups[some], self.order.rows_at(firsts), counts[some], earlier[some])
        return spells, range(rows.start, int(last_rows.max(initial=rows.stop - 1)) + 1)

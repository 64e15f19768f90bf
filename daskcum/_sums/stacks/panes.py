"""Merge windows from their panes: the stretches between the ends of any of them.

Nothing is subtracted. Each window is cut at a pivot that it shares with its neighbours, and is the
merge of a running merge back from there and of one onward. So a pane is merged a few times,
however many windows hold it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from daskcum._layout import Ints
from daskcum._sums.stacks.members import Form, Members, gathered, merged, taken


def pane_edges(starts: Ints, stops: Ints) -> Ints:
    return np.union1d(starts, stops)


def windows_of(form: Form, panes: Members, starts: Ints, stops: Ints) -> Members:
    """Give the sums of the windows. Both they and the panes have each cell in turn."""
    edges = pane_edges(starts, stops)
    lows, highs, count = edges.searchsorted(starts), edges.searchsorted(stops), len(edges) - 1
    cells = np.arange(len(panes["n_samples"]) // count)

    def flat(places: Ints) -> Ints:
        return np.where(places[:, None] < 0, -1, places[:, None] * len(cells) + cells).ravel()

    def join(first: Members, there: Ints, second: Members, here: Ints) -> Members:
        found = merged(form, taken(first, flat(there)), taken(second, flat(here)))
        assert found is not None
        return found

    def running(sums: Members, begins: NDArray[np.bool_]) -> Members:
        """Merge each pane with those before it, back to one that `begins`: first in pairs."""
        if begins[1:].all():
            return sums
        odd, even = np.arange(1, len(begins), 2), np.arange(0, len(begins), 2)
        pairs = join(sums, np.where(begins[odd], -1, odd - 1), sums, odd)
        pairs = running(pairs, begins[odd] | begins[odd - 1])
        rest = join(pairs, np.where(begins[even], -1, even // 2 - 1), sums, even)
        parts = [(pairs, slice(None), flat(odd)), (rest, slice(None), flat(even))]
        return gathered(len(begins) * len(cells), parts)

    pivots, done = np.empty_like(lows), 0
    while done < len(lows):
        first, done = done, int(lows.searchsorted(highs[done], side="right"))
        pivots[first:done] = highs[first]
    back, onward = np.arange(pivots[-1])[::-1], np.arange(min(pivots[0], count - 1), count)
    back = back if len(back) else np.zeros(1, dtype=np.int64)
    before = running(taken(panes, flat(back)), np.isin(back + 1, pivots))
    after = running(taken(panes, flat(onward)), np.isin(onward, pivots))
    there = np.where(lows < pivots, back[0] - lows, -1)
    return join(before, there, after, np.where(highs > pivots, highs - 1 - onward[0], -1))

"""Merge windows from their panes: the stretches between the ends of any of them.

Nothing is subtracted. Each window is cut at a pivot that it shares with its neighbours, and is the
merge of a running merge back from there and of one onward. So a pane is merged a few times,
however many windows hold it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.windows import Parts, merge_windows
from daskcum._layout import Ints
from daskcum._planning.boxes import is_univariate
from daskcum._samples.summary import Summary, exact_mean_of
from daskcum._sums.sums import Decay, Sums


def pane_edges(starts: Ints, stops: Ints) -> Ints:
    used = stops > starts
    edges = np.sort(np.append(starts[used], stops[used]), kind="stable")  # which merges two runs
    return edges[np.diff(edges, prepend=-1) > 0]


def around_core(starts: Ints, stops: Ints) -> tuple[Ints, Ints] | None:
    """Give the runs of the rows that all windows share, then of each one's before, and after."""
    first, last = starts.max(keepdims=True), stops.min(keepdims=True)
    if first >= last:
        return None
    firsts, lasts = (np.broadcast_to(each, starts.shape) for each in (first, last))
    return np.concatenate([first, starts, lasts]), np.concatenate([last, firsts, stops])


def windows_around_core(runs: Sums, n_windows: int) -> Sums:
    """Merge the sums `around_core`: at once, where a scan over short panes takes many rounds."""
    lanes = np.arange(len(runs.summary.n_samples)).reshape(2 * n_windows + 1, -1)
    core = np.tile(lanes[0], n_windows)
    before, after = lanes[1:].reshape(2, -1)
    return runs.take(core).merge(runs.take(before), runs.take(after))


def _pivots(firsts: Ints, stops: Ints) -> Ints:
    """Give the edge that each window is cut at: the end of the first one that it meets."""
    pivots, done = np.empty_like(firsts), 0
    while done < len(firsts):
        first, done = done, int(firsts.searchsorted(stops[done], side="right"))
        pivots[first:done] = stops[first]
    return pivots


def windows_of(panes: Sums, starts: Ints, stops: Ints) -> Sums:
    """Give the sums of the windows. Both they and the panes have each cell in turn."""
    edges, used = pane_edges(starts, stops), stops > starts
    n_cells = len(panes.summary.n_samples) // (len(edges) - 1)
    first_panes, last_edges = edges.searchsorted(starts[used]), edges.searchsorted(stops[used])
    merged = _in_one_loop if is_univariate(panes.layout) and not panes.rounding else _in_rounds
    windows = merged(panes, first_panes, last_edges, n_cells)
    return (
        windows if used.all() else _take(windows, np.where(used, np.cumsum(used) - 1, -1), n_cells)
    )


def _take(sums: Sums, places: Ints, n_cells: int) -> Sums:
    """Take some places in each cell. A negative one is empty."""
    lanes = places[:, None] * n_cells + np.arange(n_cells)
    return sums.take(np.where(places[:, None] < 0, -1, lanes).ravel())


def _in_one_loop(panes: Sums, first_panes: Ints, last_edges: Ints, n_cells: int) -> Sums:
    """Merge pane after pane, in compiled code, where each variable is on its own."""
    summary, decay = panes.summary, panes.decay

    def counted(counts: NDArray[Any]) -> Ints:
        running = np.cumsum(np.vstack([np.zeros(n_cells, int), counts.reshape(-1, n_cells)]), 0)
        return np.ravel(running[last_edges] - running[first_panes])

    times = decay.times if decay else np.zeros_like(summary.n_samples)
    sums = np.array([each.T for each in (*exact_mean_of(summary), *panes.moments.values())])
    halflife, centred = decay.halflife if decay else 0.0, bool(panes.centred)
    parts = Parts(summary.total_weight, times, sums)
    weights, times, sums = merge_windows(parts, first_panes, last_edges, n_cells, centred, halflife)
    summary = Summary(
        n_samples=counted(summary.n_samples),
        n_omitted=counted(summary.n_omitted),
        total_weight=weights,
        whole_weights=counted(~summary.whole_weights) == 0,
        mean=sums[:2].swapaxes(1, 2),
        single=summary.single,
    )
    moments = {order: sums[order].T for order in panes.moments}
    return replace(panes, summary=summary, moments=moments, decay=decay and Decay(halflife, times))


def _in_rounds(panes: Sums, first_panes: Ints, last_edges: Ints, n_cells: int) -> Sums:
    """Merge many pairs of lanes at once, in as many rounds as halve the longest window."""
    n_panes, take = len(panes.summary.n_samples) // n_cells, partial(_take, n_cells=n_cells)

    def running(sums: Sums, begins: NDArray[np.bool_]) -> Sums:
        """Merge each pane with those before it, back to one that `begins`: first in pairs."""
        if begins[1:].all():
            return sums
        odd, even = np.arange(1, len(begins), 2), np.arange(0, len(begins), 2)
        pairs = take(sums, np.where(begins[odd], -1, odd - 1)).merge(take(sums, odd))
        to_odd = running(pairs, begins[odd] | begins[odd - 1])
        to_even = take(to_odd, np.where(begins[even], -1, even // 2 - 1)).merge(take(sums, even))
        return take(to_odd.followed_by(to_even), np.argsort(np.append(odd, even)))

    pivots = _pivots(first_panes, last_edges)
    back = np.arange(max(pivots[-1], 1))[::-1]
    onward = np.arange(min(pivots[0], n_panes - 1), n_panes)
    to_pivots = running(take(panes, back), np.isin(back + 1, pivots))
    from_pivots = running(take(panes, onward), np.isin(onward, pivots))
    before = take(to_pivots, np.where(first_panes < pivots, back[0] - first_panes, -1))
    after = take(from_pivots, np.where(last_edges > pivots, last_edges - 1 - onward[0], -1))
    return before.merge(after)

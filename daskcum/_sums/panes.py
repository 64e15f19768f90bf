"""Merge windows from their panes: the stretches between the ends of any of them.

Nothing is subtracted. Each window is cut at a pivot that it shares with its neighbours, and is the
merge of a running merge back from there and of one onward. So a pane is merged a few times,
however many windows hold it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.regression import shear_updates
from daskcum._kernels.windows import Parts, merge_windows
from daskcum._layout import Ints
from daskcum._planning.boxes import is_univariate
from daskcum._samples.summary import Summary, exact_mean_of
from daskcum._sums.sums import Decay, Sums


def pane_edges(starts: Ints, stops: Ints) -> Ints:
    used = stops > starts
    edges = np.sort(np.append(starts[used], stops[used]), kind="stable")  # which merges two runs
    return edges[np.diff(edges, prepend=-1) > 0]


def windows_of(panes: Sums, starts: Ints, stops: Ints) -> Sums:
    """Merge panes into the sums of the windows. In both, the cell varies fastest by lane."""
    edges, used = pane_edges(starts, stops), stops > starts
    n_cells = len(panes.summary.n_samples) // (len(edges) - 1)
    first_panes, last_edges = edges.searchsorted(starts[used]), edges.searchsorted(stops[used])
    windows = _merged(panes, first_panes, last_edges, n_cells)
    return (
        windows if used.all() else _take(windows, np.where(used, np.cumsum(used) - 1, -1), n_cells)
    )


def _take(sums: Sums, places: Ints, n_cells: int) -> Sums:
    """Take the windows at the indices `places`, in every cell. A negative index is empty."""
    lanes = places[:, None] * n_cells + np.arange(n_cells)
    return sums.take(np.where(places[:, None] < 0, -1, lanes).ravel())


def _merged(panes: Sums, first_panes: Ints, last_edges: Ints, n_cells: int) -> Sums:
    summary, decay = panes.summary, panes.decay

    def counted(counts: NDArray[Any]) -> Ints:
        running = np.cumsum(np.vstack([np.zeros(n_cells, int), counts.reshape(-1, n_cells)]), 0)
        return np.ravel(running[last_edges] - running[first_panes])

    layout, n_panes = panes.layout, len(summary.n_samples)
    moments, no_rows = [each.T for each in panes.moments.values()], np.empty((0, n_panes))
    own, tensors = (moments, []) if is_univariate(layout) else ([], moments)
    parts = Parts(
        summary.total_weight,
        decay.times if decay else np.zeros_like(summary.n_samples),
        np.array([*(each.T for each in exact_mean_of(summary)), *own]),
        np.vstack([no_rows, *tensors]),
        np.vstack([no_rows, *(each.T for each in panes.rounding.values())]),
    )
    # To shift the variables is to add to them multiples of a constant one.
    shift = shear_updates(layout.n + 1, layout.order, (0,))[0] if tensors else np.empty((0, 3), int)
    halflife = decay.halflife if decay else 0.0
    windows = merge_windows(
        parts, first_panes, last_edges, n_cells, shift if panes.centred else None, halflife
    )
    summary = Summary(
        n_samples=counted(summary.n_samples),
        n_omitted=counted(summary.n_omitted),
        total_weight=windows.weights,
        whole_weights=counted(~summary.whole_weights) == 0,
        mean=windows.sums[:2].swapaxes(1, 2),
        single=summary.single,
    )
    merged = (
        np.split(windows.tensors, np.cumsum(list(map(len, tensors)))[:-1])
        if tensors
        else windows.sums[2:]
    )
    noise = windows.noise.reshape(-1, layout.n, len(windows.weights))
    return replace(
        panes,
        summary=summary,
        moments={order: each.T for order, each in zip(panes.moments, merged, strict=True)},
        decay=decay and Decay(halflife, windows.times),
        rounding={order: each.T for order, each in zip(panes.rounding, noise, strict=True)},
    )

"""Merge moments over sliding windows, with three merges for each.

Each window is cut at a pivot that it shares with its neighbours, and merged from two cumulative
merges: one backward from the pivot, and one forward. Nothing is subtracted.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, inlined, reads, writes
from daskcum._kernels.scan import two_sum
from daskcum._layout import Floats, Ints

#: The first rows of `Parts.sums`. The moment of each order from two is in the row of that number.
NEAREST, REMAINDER = 0, 1


class Parts(NamedTuple):
    """The weights, means and moments of several sets of rows, which the last axis indexes."""

    weights: Floats
    times: Ints  #: at which the weights hold, if they decay
    sums: Floats  #: the two rows of the mean and then any moments of its own, by variable
    tensors: Floats  #: or else the entries of all orders from two
    noise: Floats  #: any measures of rounding, of which the worst counts


def merge_windows(
    panes: Parts, firsts: Ints, stops: Ints, n_cells: int, shift: Ints | None, halflife: float
) -> Parts:
    """Merge the panes ``firsts[k]:stops[k]`` into window `k`. Both bounds must ascend.

    Each pane and each window has a part for each cell. If `shift` is None, the moments are raw.
    Otherwise it lists the updates that recentre the tensors, as `shearing.update_in_turn` takes
    them.
    """
    n_panes, n_windows = len(panes.weights), len(firsts) * n_cells
    # The running merges take the place of the panes, and the onward one follows them.
    running, windows = _room_like(panes, n_panes + n_cells), _room_like(panes, n_windows)
    for room, each in zip(running, panes, strict=True):
        room[..., :n_panes] = each
    orders, centred = range(len(panes.sums)), shift is not None
    binomials = np.array([[math.comb(d, k) * centred for k in orders] for d in orders], float)
    updates = np.empty((0, 3), dtype=np.int64) if shift is None else shift
    _merge_windows(*running, firsts, stops, n_cells, binomials, updates, halflife, *windows)
    return windows


def _room_like(parts: Parts, count: int) -> Parts:
    return Parts._make(np.empty((*each.shape[:-1], count), each.dtype) for each in parts)


@inlined
def _copy(sums: Floats, part: np.uint64, out: Floats, target: np.uint64) -> None:
    for row in range(len(sums)):
        for k in range(sums.shape[1]):
            out[row, k, target] = sums[row, k, part]


@inlined
def _average(
    sums: Floats,
    heavy: np.uint64,
    light: np.uint64,
    share: float,
    binomials: Floats,
    out: Floats,
    target: np.uint64,
) -> None:
    """Recentre two parts on their joint mean, and average them, with weight `share` on `light`."""
    rest, centred = 1 - share, binomials[0, 0] != 0
    for k in range(sums.shape[1]):
        near, left = sums[NEAREST, k, heavy], sums[REMAINDER, k, heavy]
        gap = (sums[NEAREST, k, light] - near) + (sums[REMAINDER, k, light] - left)
        to_heavy, to_light = -share * gap, rest * gap
        for order in range(len(sums) - 1, 1, -1):  # the highest first, as the target may be a part
            of_heavy = of_light = 0.0
            if centred:  # the binomial theorem, by Horner's rule
                of_heavy, of_light = to_heavy * to_heavy, to_light * to_light
                for lower in range(2, order):
                    ways = binomials[order, lower]
                    of_heavy = (of_heavy + ways * sums[lower, k, heavy]) * to_heavy
                    of_light = (of_light + ways * sums[lower, k, light]) * to_light
            of_heavy += sums[order, k, heavy]
            of_light += sums[order, k, light]
            out[order, k, target] = of_heavy + share * (of_light - of_heavy)
        near, error = two_sum(near, -to_heavy)
        out[NEAREST, k, target], out[REMAINDER, k, target] = two_sum(near, left + error)


@inlined
def _average_tensors(
    sums: Floats,
    tensors: Floats,
    heavy: np.uint64,
    light: np.uint64,
    share: float,
    updates: Ints,
    work: Floats,
    out: Floats,
    target: np.uint64,
) -> None:
    """Recentre two parts' whole tensors on their joint mean, and average them, like `_average`.

    `work` has a column for each part: its entries of all orders, then the shift of each variable.
    """
    n, lower = sums.shape[1], np.uint64(sums.shape[1] + 1)
    shifts = lower + np.uint64(len(tensors))
    work[0, 0] = work[0, 1] = 1.0
    for k in range(n):
        gap = sums[NEAREST, k, light] - sums[NEAREST, k, heavy]
        gap += sums[REMAINDER, k, light] - sums[REMAINDER, k, heavy]
        work[1 + k, 0] = work[1 + k, 1] = 0.0
        at = shifts + np.uint64(k)
        work[at, 0], work[at, 1] = -share * gap, (1 - share) * gap
    for entry in range(np.uint64(len(tensors))):
        work[lower + entry, 0], work[lower + entry, 1] = (
            tensors[entry, heavy],
            tensors[entry, light],
        )
    for step in range(len(updates)):
        into, source = np.uint64(updates[step, 0]), np.uint64(updates[step, 1])
        at = shifts + np.uint64(updates[step, 2])
        of_heavy = work[into, 0] + work[at, 0] * work[source, 0]
        of_light = work[into, 1] + work[at, 1] * work[source, 1]
        work[into, 0], work[into, 1] = of_heavy, of_light
    for entry in range(np.uint64(len(tensors))):
        of_heavy, of_light = work[lower + entry, 0], work[lower + entry, 1]
        out[entry, target] = of_heavy + share * (of_light - of_heavy)


_PARTS = (writes(FLOAT), writes(INT), writes(FLOAT, 3), writes(FLOAT, 2), writes(FLOAT, 2))


@compiled(*_PARTS, reads(INT), reads(INT), INT, reads(FLOAT, 2), reads(INT, 2), FLOAT, *_PARTS)
def _merge_windows(
    weights: Floats,
    times: Ints,
    sums: Floats,
    tensors: Floats,
    noise: Floats,
    firsts: Ints,
    stops: Ints,
    n_cells: int,
    binomials: Floats,
    updates: Ints,
    halflife: float,
    out_weights: Floats,
    out_times: Ints,
    out_sums: Floats,
    out_tensors: Floats,
    out_noise: Floats,
) -> None:
    work = np.empty((len(tensors) + 2 * sums.shape[1] + 1, 2))

    def merge(earlier: int, later: int, into: Any, place: int) -> None:
        into_weights, into_times, into_sums, into_tensors, into_noise = into
        for cell in range(n_cells):
            a, b = np.uint64(earlier * n_cells + cell), np.uint64(later * n_cells + cell)
            target, of_a, of_b = np.uint64(place * n_cells + cell), weights[a], weights[b]
            time = max(times[a], times[b])
            if halflife and of_a and of_b:
                of_a *= np.exp2((times[a] - time) / halflife)
                of_b *= np.exp2((times[b] - time) / halflife)
            heavy, light = (a, b) if of_a >= of_b else (b, a)
            share = min(of_a, of_b) / (of_a + of_b)
            for k in range(len(noise)):
                into_noise[k, target] = np.fmax(
                    noise[k, heavy], noise[k, light if share > 0 else heavy]
                )
            if share > 0:
                if len(tensors):
                    _average_tensors(
                        sums, tensors, heavy, light, share, updates, work, into_tensors, target
                    )
                _average(sums, heavy, light, share, binomials, into_sums, target)
            else:  # no share of NaN is nothing
                _copy(sums, heavy, into_sums, target)
                for entry in range(len(tensors)):
                    into_tensors[entry, target] = tensors[entry, heavy]
            into_weights[target], into_times[target] = of_a + of_b, time

    running, onward = (weights, times, sums, tensors, noise), len(weights) // n_cells - 1
    pivot = reached = 0
    for window in range(len(firsts)):
        first, stop = firsts[window], stops[window]
        if first >= pivot:
            pivot = reached = stop
            for pane in range(pivot - 2, first - 1, -1):
                merge(pane, pane + 1, running, pane)
            for part in range(onward * n_cells, len(weights)):
                weights[part], times[part] = 0.0, np.iinfo(np.int64).min
        for pane in range(reached, stop):
            merge(onward, pane, running, onward)
        reached = stop
        merge(first, onward, (out_weights, out_times, out_sums, out_tensors, out_noise), window)

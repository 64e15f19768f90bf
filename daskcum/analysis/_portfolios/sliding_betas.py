"""The moments behind betas in long windows, by matrix products.

Each pane is summed about one value of the benchmark, which all variables share. Moving those sums
to a window's value is then the same linear map for all variables. Only at the end does each move to
the means of its own rows. Where that could cancel digits, it is left to the general way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._engine.recipe import Node
from daskcum._engine.reduce import Collector, Reduce
from daskcum._engine.session import Session
from daskcum._kernels.piece import Piece
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats, Ints
from daskcum._planning.limits import fits_memory
from daskcum._samples.first_pass import FirstPass
from daskcum._samples.grouping import Grouping, Stacking
from daskcum._samples.member_pieces import MemberRows
from daskcum._samples.passes import FirstPassRecipe
from daskcum._samples.samples import Samples
from daskcum._sums.estimate import Request
from daskcum._sums.panes import pane_edges
from daskcum.analysis._blas import one_blas_thread

#: Shorter panes than this, on average, save nothing.
_SHORTEST_PANES = 2
#: The most that cancelling may multiply the rounding by.
_MOST_GROWTH = 1e7
_WINDOWS_AT_ONCE = 16


def suits(samples: Samples, request: Request, stacking: Stacking) -> bool:
    grouping = stacking.grouping
    if request.error_method or request.single or request.nan_policy == "propagate":
        return False
    if len(samples.data.shape) > 2 or grouping.codes is not None:
        return False
    n_panes = len(pane_edges(grouping.starts, grouping.stops)) - 1
    nbytes = 16 * n_panes * (request.layout.order + 1) * len(samples.variables)
    return n_panes * _SHORTEST_PANES <= len(samples.data) and fits_memory(4 * nbytes)


class _Panes(NamedTuple):
    """The sums of some panes. A pane that lies in several pieces comes once for each."""

    starts: Ints
    points: Floats  #: of the benchmark
    times: Ints  #: at which any decaying weights hold
    counts: Floats  #: by pane and variable
    #: By pane, power of the benchmark less its point, and variable: alone, and times the variable.
    of_benchmark: Floats
    of_products: Floats


@dataclass(frozen=True)
class _PaneSums(Collector):
    label, light = "betas", False
    panes: MemberRows
    order: int

    def partial(self, piece: Piece, number: int, *known: Any) -> list[_Panes]:
        runs, _, times, _ = self.panes.in_piece(piece)
        values = np.ascontiguousarray(rounded_off(runs.values))
        used, n = np.flatnonzero(runs.stops > runs.starts), values.shape[1] - 1
        sums = _Panes(
            self.panes.starts[used],
            np.zeros(len(used)),
            0 * used if times is None else times[used],
            np.empty((len(used), n)),
            np.empty((len(used), self.order + 1, n)),
            np.empty((len(used), self.order, n)),
        )
        with one_blas_thread():
            for k, pane in enumerate(used):
                rows = slice(runs.starts[pane], runs.stops[pane])
                self._sum_pane(
                    values[rows], 1.0 if runs.weights is None else runs.weights[rows], sums, k
                )
        return [sums]

    def _sum_pane(self, values: Floats, weights: Any, sums: _Panes, k: int) -> None:
        benchmark, present = values[:, -1], values[:, :-1] == values[:, :-1]
        has_value = benchmark == benchmark
        sums.points[k] = benchmark[has_value].mean() if has_value.any() else 0.0
        offsets = np.where(has_value, benchmark - sums.points[k], 0.0)
        powers = np.vander(offsets, self.order + 1, increasing=True).T * (has_value * weights)
        totals = np.vstack([has_value, powers]) @ present.astype(np.float64)
        sums.counts[k], sums.of_benchmark[k] = totals[0], totals[1:]
        sums.of_products[k] = powers[:-1] @ np.where(present, values[:, :-1], 0.0)


def _shifts(gaps: Floats, shares: Floats, size: int) -> Floats:
    """Give the matrix from the power sums of panes to those of windows, by the binomial theorem."""
    powers = np.arange(size)
    binomials = np.array([[math.comb(k, j) for j in powers] for k in powers])
    exponents = np.maximum(powers[:, None] - powers, 0)
    each = shares[..., None, None] * binomials * (gaps[..., None] ** powers)[..., exponents]
    return np.asarray(each.swapaxes(1, 2).reshape(len(gaps) * size, -1))


def _window_sums(
    panes: _Panes, grouping: Grouping, windows: slice
) -> tuple[Floats, Floats, Floats]:
    """Give the counts and the two kinds of sums of some windows, each about its own point."""
    starts, stops = grouping.starts[windows, None], grouping.stops[windows, None]
    met = slice(*panes.starts.searchsorted([starts.min(), stops.max()]))
    panes = _Panes._make(each[met] for each in panes)
    inside = (starts <= panes.starts) & (panes.starts < stops)
    shares = inside.astype(np.float64)
    if grouping.halflife:
        times = np.broadcast_to(panes.times, inside.shape)
        latest = times.max(axis=1, where=inside, initial=panes.times.min(initial=0))
        shares *= np.exp2(np.minimum(panes.times - latest[:, None], 0) / grouping.halflife)
    weights = shares * panes.of_benchmark[:, 0].max(axis=1)
    points = np.nan_to_num(weights @ panes.points / weights.sum(axis=1))
    gaps = np.where(inside, panes.points - points[:, None], 0.0)

    def moved(sums: Floats) -> Floats:
        _, size, n = sums.shape
        return (_shifts(gaps, shares, size) @ sums.reshape(-1, n)).reshape(-1, size, n)

    return inside @ panes.counts, moved(panes.of_benchmark), moved(panes.of_products)


def _about(offset: Floats, raw: Floats) -> Floats:
    """Shift the origin of moments by `offset`, in place. The second axis is the power."""
    for lowest in range(1, raw.shape[1]):
        raw[:, lowest:] -= offset[:, None] * raw[:, lowest - 1 : -1]
    return raw


@np.errstate(all="ignore")
def moments(
    first: FirstPassRecipe, request: Request, grouping: Grouping
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Give the co-moments and the benchmark's own, by window, variable and order from two.

    Also tell the variables for which they may have lost digits.
    """
    order, edges = request.layout.order, pane_edges(grouping.starts, grouping.stops)
    accumulator = _PaneSums(MemberRows(edges[:-1], edges[1:], grouping.halflife), order)
    nodes = [Node(first), Node(Reduce(accumulator, Node(first.loaded)))]
    found = dict(Session(only_request=True).results(nodes, "daskcum: betas"))
    first_pass: FirstPass = found[nodes[0]]
    panes = _Panes(*map(np.concatenate, zip(*found.pop(nodes[1]), strict=True)))

    low, high = first_pass.ranges
    offset_too_large = np.abs(low.real) > 1e3 * rounded_off(high - low)
    doubtful = offset_too_large[:-1] | offset_too_large[-1]
    co_moments, own = np.empty((2, len(grouping.starts), order - 1, len(doubtful)))
    for start in range(0, len(own), _WINDOWS_AT_ONCE):
        windows = slice(start, start + _WINDOWS_AT_ONCE)
        counts, of_benchmark, of_products = _window_sums(panes, grouping, windows)
        enough = counts >= request.min_samples
        scale = np.where(enough, 1 / of_benchmark[:, 0], np.nan)[:, None]
        mean, mean_square = of_benchmark[:, 1] * scale[:, 0], of_benchmark[:, 2] * scale[:, 0]
        central, products = _about(mean, of_benchmark * scale), _about(mean, of_products * scale)
        own[windows] = central[:, 2:]
        co_moments[windows] = products[:, 1:] - products[:, :1] * central[:, 1:-1]
        keeps_digits = mean_square < central[:, 2] * _MOST_GROWTH ** (2 / order)
        doubtful |= (enough & ~keeps_digits).any(axis=0)
    return co_moments.swapaxes(1, 2), own.swapaxes(1, 2), doubtful

"""The sums of a batch's members over one piece of the samples."""

from __future__ import annotations

import numpy as np

from daskcum._kernels.members import Runs, member_means, member_sums
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Ints, n_unique
from daskcum._samples.member_pieces import runs_in, spread, times_of
from daskcum._samples.weighting import Weighting
from daskcum._sums.stacks.members import Form, Members, as_mean, blank, named, no_sums


def split_orders(sums: Floats, n: int, order: int) -> dict[int, Floats]:
    """Cut what `member_sums` gives into orders one and up."""
    return {d: sums[n_unique(n + 1, d - 1) : n_unique(n + 1, d)] for d in range(1, order + 1)}


def aged(piece: Piece, runs: Runs, time: Ints, halflife: float | None) -> tuple[Runs, Ints]:
    """Copy each member's rows, with their weights at its `time`. Also give each row's member."""
    own, rows, owners = spread(runs)
    if halflife and len(rows):
        ages = time[owners] - times_of(piece, rows)
        own = own._replace(weights=own.weights * np.exp2(-ages / halflife))
    return own, owners


def piece_sums(
    piece: Piece, form: Form, weighting: Weighting, starts: Ints, stops: Ints
) -> Members:
    """Sum each member about its own mean in this piece, or about zero for raw moments."""
    runs, n_omitted = runs_in(piece, starts, stops)
    n_samples = runs.stops - runs.starts
    if not (used := n_samples > 0).any():
        return no_sums(form, len(used)) | {"n_omitted": n_omitted}
    sums = {"n_samples": n_samples, "n_omitted": n_omitted, "whole_weights": ~used}
    if form.halflife:
        last = times_of(piece, np.maximum(runs.stops - 1, 0))
        sums["time"] = np.where(used, last, blank("time"))
        runs = aged(piece, runs, last, form.halflife)[0]
    elif runs.weights is None:
        sums["whole_weights"] = np.ones_like(used)
    else:
        shares = np.flatnonzero(weighting.are_shares(runs.weights))
        sums["whole_weights"] = shares.searchsorted(runs.starts) == shares.searchsorted(runs.stops)

    totals, mean = member_means(runs)
    found = member_sums(runs, np.zeros_like(mean) if form.raw else mean, totals, form.order)
    found[:, ~used] = np.nan
    held = {d: each for d, each in split_orders(found, form.n, form.order).items() if d > 1}
    return sums | {"total_weight": totals} | as_mean(*mean) | named("held", held)

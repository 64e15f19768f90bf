"""Join the batches of several parts, so that their merge has as many, and errors of its own.

About one point, the sums of a batch are those of its part less those without it. So each new
replicate is a weighted sum of the old ones, and the weights follow from the `Batches` alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.entrywise import Entrywise
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder, Term, polynomial
from daskcum._algebra.shifting import shift
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._kernels.jackknife import signs
from daskcum._layout import Floats, Ints
from daskcum._samples.summary import Summary
from daskcum._sums.dependence import DependenceCheck
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import Bundle, Replicates
from daskcum._tensors.replicates import (
    central_replicates,
    in_each_replicate,
    recentred,
    shifts_of,
    with_jackknife,
)

#: Keeps the signs of a join apart from those that its rows were dealt with.
_SALT = 2**40


class Joining(NamedTuple):
    """The weights that make the replicates of a merge from those of its parts, by member."""

    table: Floats  #: of the new `Batches`
    #: The weight of a part's whole in each new replicate: by that, the part and the member.
    of_whole: Floats
    #: The new replicate that each old one counts in, and its weight: by batch, part and member.
    targets: Ints
    of_replicate: Floats

    def apply(self, replicates: Floats, part: slice = slice(None)) -> Floats:
        """Return the new replicates, or the term of some parts. The old lanes go part by part."""
        from scipy.sparse import csr_array

        n_old, n_members = len(replicates), self.of_whole.shape[-1]
        of_whole = self.of_whole[:, part]
        targets, of_replicate = (each[: n_old - 1, part] for each in self[2:])
        old = np.arange(n_old * of_whole[0].size).reshape(n_old, -1, n_members)
        new = np.arange(len(of_whole) * n_members).reshape(-1, 1, n_members)

        weights = np.concatenate([of_whole, of_replicate])
        rows = np.concatenate([new + 0 * old[0], targets * n_members + new[0]])
        columns = np.concatenate([old[0] + 0 * new, old[1:]])
        counts = np.abs(weights) > 0  # no share of NaN is nothing
        matrix = csr_array((weights[counts], (rows[counts], columns[counts])), (new.size, old.size))
        joined = matrix @ replicates.reshape(old.size, -1)
        return np.asfortranarray(joined.reshape(*self.table.shape[:-1], -1))


def _before_each(amounts: NDArray[Any]) -> Floats:
    """Return the exclusive cumulative sum over the batches, taking the parts in turn."""
    in_turn = amounts.swapaxes(0, 1).reshape(-1, amounts.shape[-1])
    before = np.cumsum(in_turn, axis=0) - in_turn
    return np.asarray(before.reshape(amounts.shape[1], len(amounts), -1).swapaxes(0, 1))


def _weight_up_to_middles(places: Floats, weights: Floats) -> Floats:
    """Return the cumulative weight at each batch's midpoint, with batches sorted by position.

    Batches at the very same place, as those of cells are, count as one.
    """
    order = places.argsort(axis=0, kind="stable")
    places, weights = (np.take_along_axis(each, order, axis=0) for each in (places, weights))
    ends = np.cumsum(weights, axis=0)
    apart = np.diff(places, axis=0, prepend=-np.inf, append=np.inf) > 1e-12
    low = np.maximum.accumulate(np.where(apart[:-1], ends - weights, 0.0), axis=0)
    high = np.minimum.accumulate(np.where(apart[1:], ends, 1.0)[::-1], axis=0)[::-1]
    middles = np.empty_like(weights)
    np.put_along_axis(middles, order, (low + high) / 2, axis=0)
    return middles


def _new_batches(
    old: Batches, shares: Floats, n_batches: int, undivided: NDArray[np.bool_]
) -> Ints:
    """Give the new batch of each old one. Runs go to where the middle of their weight lies."""
    places = np.where(undivided, (old.share * old.place).sum(axis=0), old.place)
    by_member = (each.reshape(-1, shares.shape[-1]) for each in (places, shares * old.share))
    middles = _weight_up_to_middles(*by_member).reshape(places.shape)
    runs = np.clip(middles * n_batches, 0, n_batches - 1)
    in_turn = _before_each(1.0 * old.used) % n_batches
    return np.where(old.dealt.any(axis=(0, 1)), in_turn, runs).astype(np.int64)


@np.errstate(invalid="ignore", divide="ignore")
def joining(
    table: Floats, weights: Floats, n_batches: int, least_weight: int, end_to_end: bool = False
) -> Joining:
    """Join parts, from their `table` by replicate, part and member, and their total `weights`.

    The batches are lined up by their places in the data, or else the parts `end_to_end`, and
    neighbours are joined. A part whose replicates have less than the `least_weight` that their
    kind needs is not divided.

    If any part was dealt, all are: each old batch gets a random sign. A run then stands for the
    chance in its count too, with its own deviations and ``sqrt(sum(w**2))`` times its part's whole.
    """
    old = Batches.of(table)
    old = old._replace(dealt=old.dealt & old.used.any(axis=0))
    shares, rest, used = np.nan_to_num(weights / weights.sum(axis=0)), old.rest, old.used
    undivided = weights * rest.min(axis=0) < least_weight - 1e-9
    if end_to_end:
        old = old._replace(place=np.cumsum(shares, axis=0) - shares * (1 - old.place))
    targets = _new_batches(old, shares, n_batches, undivided)

    dealt = old.dealt.any(axis=(0, 1))
    positions = _SALT + _before_each(old.rows)[0] + np.arange(len(used))[:, None, None]
    flips = np.where(dealt & (shares < 1), signs(positions.astype(np.int64)), 1.0)
    signed = np.where(used, flips * shares, 0.0)
    chance = np.where(dealt & ~old.dealt, np.sqrt(old.squares) - old.share, 0.0)

    def by_new_batch(amounts: NDArray[Any]) -> Floats:
        lanes = targets * shares.size + np.arange(shares.size).reshape(shares.shape)
        totals = np.bincount(lanes.ravel(), amounts.ravel(), n_batches * shares.size)
        return np.asarray(totals, dtype=np.float64).reshape(n_batches, *shares.shape)

    # Leaving out a batch takes away its part's whole, and puts back that without the batch.
    of_whole, of_replicate = shares - by_new_batch(signed * (1 + chance)), signed * rest
    all_left_out = (by_new_batch(1.0 * used) == used.sum(axis=0)) & ~dealt
    of_whole[all_left_out] = 0.0
    of_replicate[np.take_along_axis(all_left_out, targets, axis=0)] = 0.0
    left = (of_whole + by_new_batch(of_replicate)).sum(axis=1, keepdims=True)
    of_whole, of_replicate = of_whole / left, of_replicate / np.take_along_axis(left, targets, 0)

    amounts = (old.rows, signed * (old.share + chance), shares**2 * old.squares)
    rows, share, squares = (by_new_batch(each).sum(axis=1) for each in amounts)
    place = by_new_batch(old.rows * old.place).sum(axis=1) / rows
    new = Batches(rows, share, squares, np.broadcast_to(dealt, rows.shape), place)
    return Joining(new.table(), np.insert(of_whole, 0, shares, axis=0), targets + 1, of_replicate)


def joining_of_results(least_weight: int, *tables_and_summaries: Any) -> Joining:
    """Join several results member by member. The merge has the fewest batches of any."""
    tables: Sequence[Floats] = tables_and_summaries[::2]
    summaries: Sequence[Summary] = tables_and_summaries[1::2]
    weights = np.array([np.ravel(each.total_weight) for each in summaries], dtype=np.float64)
    table = np.zeros((max(map(len, tables)), *weights.shape, len(Batches._fields)))
    for part, own in enumerate(tables):
        table[: len(own), part] = own.reshape(len(own), *table.shape[2:])
    joint = joining(table, weights, min(map(len, tables)) - 1, least_weight, end_to_end=True)
    return joint._replace(table=joint.table.reshape(-1, *tables[0].shape[1:], order="F"))


def _or_whole(whole: Floats, replicates: Floats) -> Floats:
    return np.where(np.isnan(replicates), whole, replicates)


def about_own_mean(bundle: Bundle, moments: ByOrder) -> dict[int, TensorRecipe]:
    """Return the replicates' moments about the full-sample mean; if raw, only order one is so.

    Where a replicate has too few rows for its k-statistics, the result's own `moments` stand in.

    K-statistics of too few rows tell no moments, and the result's own `moments` stand in.
    """
    tensors = dict(bundle.replicate_tensors)
    if bundle.kind == "moment":
        return tensors
    about = shift("shift", central_replicates(bundle), tensors[1], max(tensors))
    for d in moments if bundle.kind == "kstat" else ():
        about[d] = Entrywise(
            "restore", _or_whole, moments[d], about[d], replicates=about[d].replicates
        )
    return about


def moved(about: ByOrder, offset: TensorRecipe, raw: bool) -> dict[int, TensorRecipe]:
    """Re-express moments from `about_own_mean` about that mean minus `offset`."""
    offsets = in_each_replicate(offset, about[1])
    if raw:
        return {**about, 1: polynomial("shift", [Term(1, about[1]), Term(1, offsets)])}
    return shift("shift", about, offsets, max(about))


def with_joined_errors(joint: Bundle, about: ByOrder, table: Node, wanted: bool) -> Bundle:
    """Give a merge its errors, from its new replicates `about_own_mean` and their `table`."""
    grid = joint.members.grid
    check = DependenceCheck(joint.variables, about[1].replicates - 1, grid.n_blocks, grid.size)
    diagonals = [diagonal(about[d]) for d in about if d <= 2]
    table = apply("check", check.check_replicates, table, *diagonals)
    if joint.kind == "moment":
        tensors = {**about, 1: shifts_of(about[1])}
    else:
        tensors = recentred(joint.kind, about, joint.summary, table)
    return with_jackknife(joint, Replicates(tensors, table, wanted))

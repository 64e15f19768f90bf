"""The standard errors of a batch's members, from a second pass over their rows.

The groups and the formulas are those of a single result, so each member gets the errors of a
call on its own rows. The replicates of all members lie along one batch axis.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from daskcum._algebra.extraction import diagonal_places
from daskcum._engine.recipe import Node
from daskcum._engine.values import Constant
from daskcum._kernels.jackknife import (
    BATCHES,
    REPLICATES,
    error_terms,
    leave_out,
    replicate_sizes,
    signs,
    standard_error,
)
from daskcum._kernels.members import Runs, member_sums
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Ints
from daskcum._samples.member_pieces import runs_in
from daskcum._sums.jackknife import recentred
from daskcum._sums.raw_moments import raw_errors
from daskcum._sums.stacks.members import (
    Form,
    Members,
    as_arrays,
    as_tensors,
    named,
    weight_at,
)
from daskcum._sums.stacks.sums import aged, split_orders


def counts_of(sums: Members) -> Members:
    return {name: sums[name] for name in ("n_samples", "total_weight", "time") if name in sums}


def about(form: Form, sums: Members, *parts: Members) -> tuple[Members, list[tuple[Ints, Floats]]]:
    """Give what the second pass needs: the members' centres, and what comes before each piece."""
    centres = np.array([sums["mean"], sums["mean_remainder"]])
    if form.raw and form.order > 1:  # as for a single result, only what stays near its mean
        squares = sums["held_2"][diagonal_places(form.n, 2)]
        centres = np.where(squares <= (1 + 2**-10) * sums["mean"] ** 2, centres, 0.0)
    rows = np.cumsum([0 * sums["n_samples"], *(part["n_samples"] for part in parts)], axis=0)
    weights = [weight_at(part, sums.get("time"), form.halflife) for part in parts]  # type: ignore[arg-type]
    before = zip(rows, np.cumsum([0 * sums["total_weight"], *weights], axis=0), strict=True)
    return counts_of(sums) | {"centres": centres, "dealt": _dealt(sums)}, list(before)


def _dealt(sums: Members) -> Floats:
    """Give the number of repeated rows where the weights are counts, not all one; else NaN."""
    repeats = sums["whole_weights"] & (sums["total_weight"] != sums["n_samples"])
    return np.where(repeats, sums["total_weight"], np.nan)


@np.errstate(all="ignore")
def piece_errors(
    piece: Piece,
    form: Form,
    known: tuple[Members, list[tuple[Ints, Floats]]],
    number: int,
    starts: Ints,
    stops: Ints,
) -> list[Floats]:
    """Give sums that add up over the pieces. The weights in them are shares of a member's own."""
    members, (rows_before, weight_before) = known[0], known[1][number]
    totals, centres, count = members["total_weight"], members["centres"], len(members["dealt"])
    runs, owners = aged(piece, runs_in(piece, starts, stops)[0], members.get("time"), form.halflife)  # type: ignore[arg-type]
    assert runs.weights is not None
    weights, shares = runs.weights, runs.weights / totals[owners]
    whole = member_sums(runs, centres, totals, form.order)
    if form.raw:
        centred = ((runs.columns - centres[0][:, owners]) - centres[1][:, owners]).astype(float)
        squares = [centred * (centred + 2 * centres[0][:, owners]), centred**2]
        found = [
            member_sums(runs._replace(columns=each), np.zeros_like(centres), totals, order)
            for each, order in zip(squares, (form.order, 1), strict=True)
        ]
        found[0][: form.n + 1] = found[1]  # at order 1, the term in the centre averages to zero
        return [whole, found[0], np.bincount(owners, shares**2, count).astype(float)]

    running = np.append(0.0, np.cumsum(shares))
    ends = running[1:] - running[runs.starts][owners] + (weight_before / totals)[owners]
    groups = np.clip((ends - 0.01 / members["n_samples"][owners]) * BATCHES, 0, BATCHES - 1)
    dealt = ~np.isnan(members["dealt"])[owners]
    positions = np.arange(len(owners)) + (rows_before - runs.starts)[owners]
    slots = np.where(dealt, positions % BATCHES, groups.astype(np.int64)) + BATCHES * owners
    shares = np.where(dealt, signs(positions) * np.sqrt(weights) / totals[owners], shares)
    order = np.argsort(slots, kind="stable")
    edges = slots[order].searchsorted(np.arange(BATCHES * count + 1))
    by_group = Runs(runs.columns.take(order, -1), shares[order], edges[:-1], edges[1:])
    grouped = member_sums(
        by_group, centres.repeat(BATCHES, -1), np.ones(len(edges) - 1), form.order
    )
    sizes = [np.bincount(slots, np.abs(shares) ** power, BATCHES * count) for power in (1, 2)]
    return [whole, grouped, np.array(sizes)]


def added(*parts: Sequence[Floats]) -> list[Floats]:
    return [np.sum(each, axis=0) for each in zip(*parts, strict=True)]


@np.errstate(all="ignore")
def errors_of(form: Form, method: str, members: Members, sums: Sequence[Floats]) -> Members:
    n, order, dealt = form.n, form.order, members["dealt"]
    if form.raw:
        moments, squares = (split_orders(each, n, order) for each in sums[:2])
        moments[1] = np.where(members["centres"][0] != 0, 0.0, moments[1])
        centre = as_tensors({1: members["centres"][0]}, n)[1]
        size = Node(Constant("size", np.where(np.isnan(dealt), 1 / sums[2], dealt)[:, None]))
        tensors = (as_tensors(moments, n), as_tensors(squares, n), centre)
        return named("stderr", as_arrays(raw_errors(*tensors, size, method == "bound")))

    whole, grouped = sums[0].ravel(), dict(enumerate(sums[1].reshape(-1, BATCHES).T))
    left = leave_out(grouped, len(whole)).reshape(REPLICATES, -1, len(dealt))
    if not np.isnan(dealt).all():
        of_counts = leave_out(grouped | {BATCHES: whole}, len(whole)).reshape(left.shape)
        left = np.where(np.isnan(dealt), left, of_counts)
    means = left.swapaxes(0, 1).reshape(left.shape[1], -1)  # the weight comes first
    replicates = split_orders(means / means[0], n, order)
    sizes = replicate_sizes(members["total_weight"], members["n_samples"]).ravel()
    found = recentred(form.kind, as_tensors(replicates, n), Node(Constant("count", sizes)))
    terms = error_terms(sums[2].T.reshape(len(dealt), BATCHES, 2), dealt)
    return named("stderr", {d: standard_error(each, terms) for d, each in as_arrays(found).items()})

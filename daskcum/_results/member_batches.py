"""How the batches of a stack's members relate, for a function that may rest on several of them.

The jackknife leaves the batch of one number out of every member at once. That is right for members
that are independent, and for those whose batches have the same rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.entrywise import Entrywise
from daskcum._engine.session import Session
from daskcum._engine.values import apply
from daskcum._kernels.jackknife import signs
from daskcum._layout import Floats, Ints
from daskcum._results.stack_arrays import gathered
from daskcum._samples.summary import Summary
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import Bundle, Members
from daskcum._warnings import DaskcumWarning, DependenceWarning, WindowWarning, warn


def _shuffles(table: Floats, summary: Summary) -> tuple[Any, Floats]:
    """Return a pseudo-random permutation and signs for the replicates of each dealt member.

    Rows are dealt by their positions, so two histograms would seem to vary together. Members with
    the very same weights, as cells that share their rows have, still do.
    """
    batches = Batches.of(table)
    order, flips = np.indices(table.shape[:-1])[0], np.ones(table.shape[:-1])
    numbers = np.arange(len(batches.rows))
    # A member's seed is the bits of a number that any of its weights would change.
    marks = summary.total_weight * (1 + np.sqrt(2 + numbers) @ batches.squares)
    seeds = np.nan_to_num(marks).astype(np.float32).view(np.int32).astype(np.int64) << 16
    # Of 16 tosses for each batch, one is its sign, and the rest are the digits of a key to sort by.
    tosses = signs(seeds + 16 * numbers[:, None] + np.arange(16)[:, None, None])
    keys = np.tensordot(2.0 ** np.arange(15), tosses[1:], 1)
    order[1:] = np.where(batches.dealt, 1 + keys.argsort(axis=0, kind="stable"), order[1:])
    flips[1:] = np.where(batches.dealt, tosses[0], 1.0)
    return order[..., None], flips[..., None]


def _shuffled(shuffles: tuple[Any, Floats], replicates: Floats) -> Floats:
    order, flips = shuffles
    if (flips > 0).all() and (np.diff(order, axis=0) == 1).all():
        return replicates
    taken = np.take_along_axis(replicates, order, axis=0)
    return np.asfortranarray(np.where(flips > 0, taken, 2 * taken[0] - taken))


def _shuffled_table(shuffles: tuple[Any, Floats], table: Floats) -> Floats:
    order, flips = shuffles
    batches = Batches.of(np.take_along_axis(table, order, axis=0))
    return batches._replace(share=batches.share * flips[1:, ..., 0]).table()


def with_members_apart(stack: Bundle) -> Bundle:
    assert stack.replicates is not None
    table, count = stack.replicates.batches, stack.replicates.count
    shuffles = apply("shuffle", _shuffles, table, stack.summary)
    replicates = stack.replicates.map(
        lambda tensor: Entrywise("shuffle", _shuffled, shuffles, tensor, replicates=count)
    )
    table = apply("shuffle", _shuffled_table, shuffles, table)
    return replace(stack, replicates=replace(replicates, batches=table))


def tables(bundle: Bundle) -> Floats:
    """Give the table of a result's batches, with any dimensions of a stack."""
    assert bundle.replicates is not None
    table = bundle.replicates.batches
    if not bundle.is_stack:
        return np.asarray(Session().value(table, "daskcum"))
    by_member = {"table": apply("table", np.swapaxes, table, 0, 1)}
    return np.moveaxis(gathered(bundle, by_member, 4 * bundle.replicates.count)["table"], -2, 0)


@np.errstate(invalid="ignore")
def common_table(tables: Floats) -> Floats:
    """Return one batch table for a statistic of many members, each batch left out of them all."""
    each = Batches.of(tables.reshape(len(tables), -1, tables.shape[-1]))
    dealt = np.broadcast_to(each.dealt.any(), len(each.rows))
    share = np.abs(each.share).sum(axis=1)
    squares = each.squares.sum(axis=1) / np.count_nonzero(each.used.any(axis=0)) ** 2
    rows = np.where(each.rows.any(axis=1), np.maximum(each.rows.sum(axis=1), 2), 0)
    return Batches(rows, share / share.sum(), squares, dealt, 0 * share).table()


def misaligned_axes(members: Members, tables: Floats) -> dict[int, str]:
    """Find the axes along which members share rows, but their batches do not line up.

    Examples are windows that overlap, and cells whose missing values or weights differ.
    """
    batches, axes = Batches.of(tables), {}
    for axis, dim in enumerate(members.dims):
        windows = dim == "window" and members.overlapping and members.grid.shape[axis] > 1
        if windows or (dim in members.cells and batches.out_of_line(axis)):
            axes[axis] = dim
    return axes


def mixes_members(numbers: Callable[[NDArray[np.bool_]], Floats], positions: Ints) -> bool:
    """Return whether any output depends on members at several positions along an axis.

    `numbers` leaves a batch out of the members that are flagged. Any two positions differ in some
    bit. So for each bit, one half is changed, and then the other.
    """
    unchanged = numbers(positions < 0)

    def changed(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return ~np.isclose(numbers(chosen), unchanged, rtol=1e-13, atol=0, equal_nan=True)

    halves = ((positions >> bit) % 2 == 1 for bit in range(int(positions.max()).bit_length()))
    return any((changed(half) & changed(~half)).any() for half in halves)


def warn_of_misaligned(dim: str) -> None:
    cause: type[DaskcumWarning] = DependenceWarning
    remedy = "pass nan_policy='pairwise', which cuts all cells alike, or give them the same weights"
    if dim == "window":
        cause, remedy = WindowWarning, "take windows that do not overlap"
    warn(
        cause,
        f"the members along {dim!r} share rows, but their batches do not line up. So an error or "
        f"a covariance that rests on several of them is wrong; {remedy}",
    )

"""The jackknife of any function of a result: call it on the result without each batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.entrywise import Entrywise
from daskcum._engine.boxes import KnownBoxes
from daskcum._engine.recipe import TensorRecipe
from daskcum._engine.values import apply, known_value
from daskcum._kernels.jackknife import signs
from daskcum._layout import Floats
from daskcum._planning.limits import check_memory
from daskcum._results.forms import Form, form_of
from daskcum._results.stack_arrays import gathered
from daskcum._samples.summary import Summary
from daskcum._steps.select import join_boxes, take_from_box
from daskcum._tensors.batches import Batches, changes
from daskcum._tensors.bundle import Bundle, Members
from daskcum._tensors.intervals import Spread, check_level
from daskcum._tensors.replicates import estimates_in, replicates_of, summaries
from daskcum._warnings import DependenceWarning, WindowWarning, warn


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A function of a result with its uncertainty, as ``jackknife`` gives it.

    The first four attributes have the form that the function gave: a number, an array, or a
    labelled object of pandas or xarray.

    Attributes
    ----------
    value
        The function of the result for all rows.
    stderr
        Its standard error.
    low, high
        The ends of its confidence interval.
    level : float
        The chance that each interval covers the true value.

    Examples
    --------
    >>> result = dc.cumulants(np.random.default_rng(0).normal(size=10_000), errors=True)
    >>> deviation = result.jackknife(lambda c: c.entry(0, 0) ** 0.5)
    >>> round(deviation.value, 2), round(deviation.stderr, 2)
    (1.0, 0.01)
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    level: float
    _changes: Floats = field(kw_only=True)  #: by batch and number
    _form: Form = field(kw_only=True)
    _misaligned: Sequence[str] = field(kw_only=True)  #: see `_misaligned_axes`

    def covariance(self) -> Any:
        """Give the covariance of each number of `value` with each other.

        It rests on one change for each batch, so its rank is below their number. Use more
        ``batches`` before you invert it. It warns for members of a stack that share rows but
        not batches, as windows that overlap do.

        Returns
        -------
        float, ndarray, DataFrame or DataArray
            With the axes of `value` twice. A `DataArray` has ``_2`` after the second of each.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(1000, 3))
        >>> result = dc.cumulants(x, errors=True)
        >>> result.jackknife(lambda c: c.diagonal(2)).covariance().shape
        (3, 3)
        """
        size = self._changes.shape[1]
        check_memory(8 * size**2, "the covariance", "let the function give fewer numbers")
        for dim in self._misaligned if size > 1 else ():
            _warn_of_misaligned(dim)
        return self._form.of_pairs(self._changes.T @ self._changes)

    def __repr__(self) -> str:
        title = f"<daskcum.Estimate, with {100 * self.level:g}% intervals>"
        columns = {name: getattr(self, name) for name in ("value", "stderr", "low", "high")}
        return f"{title}\n{self._form.table(columns)}"


def _shuffles(table: Floats, summary: Summary) -> tuple[Any, Floats]:
    """Give each member whose rows were dealt its own order and signs of the replicates.

    Rows are dealt by their positions, so two histograms would seem to vary together. Members with
    the very same weights, as cells that share their rows have, still do.
    """
    batches = Batches.of(table)
    order, flips = np.indices(table.shape[:-1])[0], np.ones(table.shape[:-1])
    numbers = np.arange(len(batches.rows))
    marks = summary.total_weight * (1 + np.sqrt(2 + numbers) @ batches.squares)
    seeds = np.nan_to_num(marks).astype(np.float32).view(np.int32).astype(np.int64) << 16
    chances = signs(seeds + 16 * numbers[:, None] + np.arange(16)[:, None, None])
    keys = np.tensordot(2.0 ** np.arange(15), chances[1:], 1)
    order[1:] = np.where(batches.dealt, 1 + keys.argsort(axis=0, kind="stable"), order[1:])
    flips[1:] = np.where(batches.dealt, chances[0], 1.0)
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


def _with_members_apart(stack: Bundle) -> Bundle:
    assert stack.replicates is not None
    table, count = stack.replicates.batches, stack.replicates.count
    shuffles = apply("shuffle", _shuffles, table, stack.summary)
    replicates = stack.replicates.map(
        lambda tensor: Entrywise("shuffle", _shuffled, shuffles, tensor, replicates=count)
    )
    table = apply("shuffle", _shuffled_table, shuffles, table)
    return replace(stack, replicates=replace(replicates, batches=table))


def _lane(number: int, order: int, values: Floats, replicates: Floats) -> Floats:
    own = values + (replicates[number] - replicates[0]) if order == 1 else replicates[number]
    return np.where(np.isnan(values), np.nan, own)


def _summary_in_lane(number: int, whole: Summary, each: Summary) -> Summary:
    counts = {name: getattr(each, name)[number] for name in ("n_samples", "total_weight")}
    if not whole.has_members:
        counts = {name: count.item() for name, count in counts.items()}
    return replace(
        whole.with_mean(whole.mean if each.mean is None else each.mean[:, number]), **counts
    )


def _without_each_batch(bundle: Bundle) -> Callable[[int], Bundle]:
    """Give a function from the number of a replicate to that as a computed result."""
    estimates = estimates_in(bundle)
    each = None if bundle.kind == "tensor" else summaries(bundle)
    bare = replace(bundle.without_errors(), n_samples=None)
    bare = replace(bare, members=replace(bare.members, min_samples=1))

    def replicate(number: int) -> Bundle:
        values: dict[int, TensorRecipe] = {
            order: Entrywise("replicate", _lane, number, order, bundle.values[order], tensor)
            for order, tensor in estimates.items()
        }
        summary = (
            apply("summary", _summary_in_lane, number, bare.summary, each) if each else bare.summary
        )
        return bare.derive(
            "replicate", "replicate", number, values=values, summary=summary
        ).computed(None)

    return replicate


def _tables(bundle: Bundle) -> Floats:
    """Give the table of a computed result's batches, with any dimensions of a stack."""
    assert bundle.replicates is not None
    table = bundle.replicates.batches
    if not bundle.is_stack:
        return np.asarray(known_value(table))
    by_member = {"table": apply("table", np.swapaxes, table, 0, 1)}
    return np.moveaxis(gathered(bundle, by_member, 4 * bundle.replicates.count)["table"], -2, 0)


@np.errstate(invalid="ignore")
def _common_table(tables: Floats) -> Floats:
    """Give the batches of a number that may rest on any members: each one is left out of all."""
    each = Batches.of(tables.reshape(len(tables), -1, tables.shape[-1]))
    dealt = np.broadcast_to(each.dealt.any(), len(each.rows))
    share = np.abs(each.share).sum(axis=1)
    squares = each.squares.sum(axis=1) / np.count_nonzero(each.used.any(axis=0)) ** 2
    rows = np.where(each.rows.any(axis=1), np.maximum(each.rows.sum(axis=1), 2), 0)
    return Batches(rows, share / share.sum(), squares, dealt, 0 * share).table()


def _misaligned_axes(members: Members, tables: Floats) -> list[int]:
    """Find the axes along which members share rows, and yet have other rows in a batch.

    So do windows that overlap, and cells whose missing values or weights differ.
    """
    batches, axes = Batches.of(tables), []
    for axis, dim in enumerate(members.dims):
        windows = dim == "window" and members.overlapping and members.grid.shape[axis] > 1
        if windows or (dim in members.cells and batches.out_of_line(axis)):
            axes.append(axis)
    return axes


def _partly(whole: Bundle, replicate: Bundle, chosen: NDArray[np.bool_]) -> Bundle:
    """Give a stack whose `chosen` members are those of a replicate."""
    grid, boxes = whole.members.grid, {}
    for own, other in zip(whole.boxes.nodes(), replicate.boxes.nodes(), strict=True):
        here = chosen[grid.slices(own.at)].ravel()
        both = join_boxes([known_value(own), known_value(other)])
        boxes[own.at] = take_from_box(both, np.arange(len(here)) + len(here) * here)
    return whole.in_boxes(KnownBoxes(grid, boxes))


def _mixes_members(
    numbers: Callable[[Bundle], Floats], whole: Bundle, replicate: Bundle, axis: int
) -> bool:
    """Tell whether any number rests on several members along an axis.

    Any two differ in some bit of their positions. So for each bit, one half is changed, and then
    the other.
    """
    positions, unchanged = np.indices(whole.members.grid.shape)[axis], numbers(whole)

    def changed(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        own = numbers(_partly(whole, replicate, chosen))
        return ~np.isclose(own, unchanged, rtol=1e-13, atol=0, equal_nan=True)

    halves = ((positions >> bit) % 2 == 1 for bit in range(int(positions.max()).bit_length()))
    return any((changed(half) & changed(~half)).any() for half in halves)


def _warn_of_misaligned(dim: str) -> None:
    remedy = (
        "take windows that do not overlap"
        if dim == "window"
        else (
            "pass nan_policy='pairwise', which cuts all cells alike, or give them the same weights"
        )
    )
    warn(
        WindowWarning if dim == "window" else DependenceWarning,
        f"the members along {dim!r} share rows, but their batches do not line up. So an error or "
        f"a covariance that rests on several of them is wrong; {remedy}",
    )


def jackknife(bundle: Bundle, function: Callable[[Bundle], Any], level: float) -> Estimate:
    level, count = check_level(level), replicates_of(bundle, "take the jackknife").count
    bundle = bundle.with_replicates_wanted()
    bundle = (_with_members_apart(bundle) if bundle.is_stack else bundle).computed()

    form, whole = form_of(function(bundle.without_errors()), bundle.members)
    replicates, replicate = np.empty((count, *whole.shape)), _without_each_batch(bundle)
    replicates[0] = whole
    for number in range(1, count):
        try:
            value = function(replicate(number))
        except Exception as error:
            error.add_note(f"in the jackknife, without batch {number} of {count - 1}")
            raise
        replicates[number] = form.numbers(value)

    table, own_batches = _tables(bundle), bundle.pairwise
    dims, axes = (
        bundle.members.dims,
        _misaligned_axes(bundle.members, table) if bundle.is_stack else [],
    )
    for axis in axes:
        ends = replicate(0), replicate(count - 1)
        if _mixes_members(lambda stack: form.numbers(function(stack)), *ends, axis):
            _warn_of_misaligned(dims[axis])
    if bundle.is_stack and not form.by_member:
        table, own_batches = _common_table(table), True

    spread = Spread.of(table, replicates, own_batches).where_known(whole)
    low, high = spread.interval(whole, level)
    parts = np.where(np.isnan(spread.stderr), np.nan, changes(table, replicates))
    return Estimate(
        form.labelled(whole),
        form.labelled(spread.stderr),
        form.labelled(low),
        form.labelled(high),
        level,
        _changes=np.array(list(map(form.flat, parts))),
        _form=form,
        _misaligned=[dims[axis] for axis in axes],
    )

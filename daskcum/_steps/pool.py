"""Merge the members of a stack along some of its dimensions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from daskcum._algebra.lanes import as_blocks, as_tensors, join_members, take_members
from daskcum._engine.boxes import (
    Box,
    Boxes,
    InBox,
    ReducedBoxes,
    Slot,
    TensorInBox,
    each_box,
    whole_block,
)
from daskcum._engine.recipe import Call, Keep, Node
from daskcum._engine.reduce import Accumulator
from daskcum._engine.values import apply
from daskcum._layout import Floats, Index, Ints, Layout
from daskcum._names import listing
from daskcum._planning.boxes import Grid
from daskcum._refusals import PAIRWISE_MERGE, POOLED_OVERLAPS
from daskcum._samples.summary import Summary, exact_mean_of, gap_between
from daskcum._steps.select import single_if_no_dimension
from daskcum._sums import joining
from daskcum._sums.sums import Sums, moments_in
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import BATCHES, Bundle, check_orders, check_shared_rows
from daskcum._tensors.conversion import from_moments, moments_behind
from daskcum._tensors.replicates import warn_if_dropped
from daskcum._tensors.withholding import least_weight_of
from daskcum._warnings import DependenceWarning, warn

_SUMS = Slot("sums")


class _Parts(NamedTuple):
    """The sums of some members, and any replicates of them."""

    sums: Sums
    table: Floats | None  #: of their `Batches`
    about: Mapping[int, Floats]  #: as `joining.about_own_mean` gives them

    def take(self, places: Ints) -> _Parts:
        table = None if self.table is None else take_members(self.table, places)
        about = {order: take_members(each, places) for order, each in self.about.items()}
        return _Parts(self.sums.take(places), table, about)


def _joined(parts: _Parts, joint: Sums, least_weight: int) -> _Parts:
    """Return the replicates of the pooled members `joint`, from those of their parts."""
    if parts.table is None:
        return _as_parts(joint)
    own, layout, n_members = parts.sums.summary, joint.layout, len(joint.summary.n_samples)
    weights = own.total_weight.reshape(-1, n_members)
    table = parts.table.reshape(len(parts.table), *weights.shape, -1)
    plan = joining.joining(table, weights, len(table) - 1, least_weight)

    joint_means = np.tile(exact_mean_of(joint.summary), (1, len(weights), 1))
    offset = as_tensors({1: gap_between(exact_mean_of(own), joint_means)}, layout)[1]
    about = as_blocks(joining.moved(as_tensors(parts.about, layout), offset, not joint.centred))
    return _Parts(joint, plan.table, {order: plan.apply(each) for order, each in about.items()})


def _as_parts(sums: Sums, table: Floats | None = None, *about: Floats) -> _Parts:
    return _Parts(sums, table, dict(enumerate(about, 1)))


def _as_sums(layout: Layout, centred: bool, summary: Summary, *arrays: Floats) -> Sums:
    """Build `Sums` from `arrays`: the moments of orders two and up, then any losses of each."""
    orders = range(2, layout.order + 1)
    moments, losses = arrays[: len(orders)], arrays[len(orders) :]
    rounding = dict(zip(orders, losses, strict=False))
    return Sums(layout, summary, dict(zip(orders, moments, strict=True)), centred, None, rounding)


class _Pooling(NamedTuple):
    axes: Sequence[int]
    cells: Mapping[int, str]  #: those of them that are dimensions of cells
    least_weight: int  #: see `joining`


def _check_cells(extent: tuple[int, ...], cells: Mapping[int, str], table: Floats) -> None:
    batches = Batches.of(table.reshape(len(table), *extent, -1))
    if dims := [dim for axis, dim in cells.items() if batches.out_of_line(axis)]:
        warn(
            DependenceWarning,
            f"the cells along {listing(dims)} have different gaps or weights, so their batches "
            "do not line up. If they vary together, the pooled errors may be a quarter too small; "
            "to avoid that, pass this dimension in dim=, after the time, and not in keep=",
        )


def _pool_box(extent: tuple[int, ...], pooling: _Pooling, box: Box) -> _Parts:
    """Pool a box's members along some axes, by merging halves until one member is left."""
    axes, cells, least_weight = pooling
    if box[_SUMS].table is not None:
        _check_cells(extent, cells, box[_SUMS].table)
    places = np.moveaxis(np.arange(math.prod(extent)).reshape(extent), axes, range(len(axes)))
    count = math.prod(extent[axis] for axis in axes)
    parts = box[_SUMS].take(places.ravel())
    width, sums = places.size // count, parts.sums
    while count > 1:
        first = np.arange(math.ceil(count / 2) * width)
        second = np.where(first + len(first) < count * width, first + len(first), -1)
        sums, count = sums.take(first).merge(sums.take(second)), len(first) // width
    return _joined(parts, sums, least_weight)


class _PooledWithin(Boxes):
    """The sums of each box, pooled within it. They are small enough to keep."""

    keep = Keep.WHILE_NEEDED

    def __init__(self, sums: Boxes, pooling: _Pooling) -> None:
        super().__init__("pool", sums.grid, sums.member_bytes)
        self.sums, self.pooling, self.axes = sums, pooling, pooling.axes

    def call(self, index: Index) -> Call:
        return (_pool_box, self.grid.extent(index), self.pooling, Node(self.sums, index))


@dataclass(frozen=True)
class _Merged(Accumulator):
    label, light = "pooled", True
    least_weight: int

    def partial(self, piece: _Parts, number: int, *known: Any) -> _Parts:
        return piece

    def merge(self, *parts: _Parts) -> _Parts:
        first, *others = (part.sums for part in parts)
        tables = [part.table for part in parts if part.table is not None]
        if not tables:
            return _as_parts(first.merge(*others))
        about = {d: join_members([part.about[d] for part in parts]) for d in parts[0].about}
        in_turn = _Parts(first.followed_by(*others), join_members(tables), about)
        return _joined(in_turn, first.merge(*others), self.least_weight)

    def finish(self, total: _Parts, *known: Any) -> Box:
        about = {Slot("about", order): each for order, each in total.about.items()}
        return {**total.sums.as_box(), **about, BATCHES: total.table}


class _Pooled(ReducedBoxes):
    def __init__(self, within: _PooledWithin, grid: Grid) -> None:
        super().__init__(_Merged(within.pooling.least_weight), grid)
        self.within = within

    def inputs(self, index: Index) -> list[Node]:
        left, sides = iter(index), enumerate(self.within.grid.sides)
        along = [range(side) if axis in self.within.axes else [next(left)] for axis, side in sides]
        return [Node(self.within, at) for at in itertools.product(*along)]

    def pieces_at(self, index: Index) -> Sequence[Any]:
        return [TaskRef(node.key) for node in self.inputs(index)]

    def n_pieces(self, index: Index) -> int:
        return math.prod(self.within.grid.sides[axis] for axis in self.within.axes)

    def footprint(self, index: Index, threads: int) -> int:
        return int(self.within.member_bytes * math.prod(self.grid.box))


def pool(stack: Bundle, axes: Sequence[int]) -> Bundle:
    members, layout, replicates = stack.members, stack.layout, stack.replicates
    check_orders(stack, "pool")
    check_shared_rows(stack, PAIRWISE_MERGE, "pool")
    if members.overlapping and "window" in (members.dims[axis] for axis in axes):
        raise POOLED_OVERLAPS.error("pool these windows")

    def left(values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(value for axis, value in enumerate(values) if axis not in axes)

    moments = moments_behind(stack)
    arrays = [*map(whole_block, moments.values()), *stack.losses.values()]
    sums = apply("sums", _as_sums, layout, stack.kind != "moment", stack.summary, *arrays)
    of_batches = []
    if replicates:
        about = joining.about_own_mean(stack, moments)
        of_batches = [replicates.batches, *(whole_block(about[d]) for d in sorted(about))]
    parts = each_box(members.grid, {_SUMS: apply("sums", _as_parts, sums, *of_batches)}, "sums")
    cells = {axis: members.dims[axis] for axis in axes if members.dims[axis] in members.cells}
    within = _PooledWithin(parts, _Pooling(axes, cells, least_weight_of(stack)))
    boxes = _Pooled(within, Grid(left(members.grid.shape), left(members.grid.box)))

    coords = members.coords.drop_dims([members.dims[axis] for axis in axes], errors="ignore")
    like = stack.without_errors().in_boxes(boxes, dims=left(members.dims), coords=coords)
    like = replace(like, origin=stack.origin.then("pool", "pool", *axes))
    pooled = from_moments(like, moments_in(boxes, layout))
    if replicates:
        joined = {
            d: TensorInBox(boxes, Slot("about", d), layout.with_order(d), replicates.count)
            for d in replicates.tensors
        }
        table = Node(InBox(boxes, BATCHES))
        pooled = joining.with_joined_errors(pooled, joined, table, replicates.wanted)
    warn_if_dropped([stack], pooled)
    return single_if_no_dimension(pooled)

"""Merge the members of a stack along some of its dimensions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from dask.task_spec import TaskRef

from daskcum._engine.boxes import Box, Boxes, ReducedBoxes, Slot, each_box, whole_block
from daskcum._engine.recipe import Call, Keep, Node
from daskcum._engine.reduce import Accumulator
from daskcum._engine.values import apply
from daskcum._layout import Floats, Index, Layout
from daskcum._planning.boxes import Grid
from daskcum._refusals import PAIRWISE_MERGE, POOLED_OVERLAPS
from daskcum._samples.summary import Summary
from daskcum._steps.select import single_if_no_dimension
from daskcum._sums.sums import Sums, moments_in
from daskcum._tensors.bundle import Bundle, check_orders, check_shared_rows
from daskcum._tensors.conversion import from_moments, moments_behind

_SUMS = Slot("sums")


def _as_sums(layout: Layout, centred: bool, summary: Summary, *arrays: Floats) -> Sums:
    """Gather the moments of orders two and up, and then any losses of the same."""
    orders = range(2, layout.order + 1)
    moments, losses = arrays[: len(orders)], arrays[len(orders) :]
    rounding = dict(zip(orders, losses, strict=False))
    return Sums(layout, summary, dict(zip(orders, moments, strict=True)), centred, None, rounding)


def _pool_box(extent: tuple[int, ...], axes: Sequence[int], box: Box) -> Sums:
    """Merge one half of the members along some axes with the other, until one is left."""
    places = np.moveaxis(np.arange(math.prod(extent)).reshape(extent), axes, range(len(axes)))
    count = math.prod(extent[axis] for axis in axes)
    width, sums = places.size // count, box[_SUMS].take(places.ravel())
    while count > 1:
        first = np.arange(math.ceil(count / 2) * width)
        second = np.where(first + len(first) < count * width, first + len(first), -1)
        sums, count = sums.take(first).merge(sums.take(second)), len(first) // width
    return cast("Sums", sums)


class _PooledWithin(Boxes):
    """The sums of each box, pooled within it. They are small enough to keep."""

    keep = Keep.WHILE_NEEDED

    def __init__(self, sums: Boxes, axes: Sequence[int]) -> None:
        super().__init__("pool", sums.grid, sums.member_bytes)
        self.sums, self.axes = sums, axes

    def call(self, index: Index) -> Call:
        return _pool_box, self.grid.extent(index), self.axes, Node(self.sums, index)


class _Merged(Accumulator):
    label, light = "pooled", True

    def partial(self, piece: Sums, number: int, *known: Any) -> Sums:
        return piece

    def merge(self, *parts: Sums) -> Sums:
        return parts[0].merge(*parts[1:])

    def finish(self, total: Sums, *known: Any) -> Box:
        return total.as_box()


class _Pooled(ReducedBoxes):
    def __init__(self, within: _PooledWithin, grid: Grid) -> None:
        super().__init__(_Merged(), grid)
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
    members, layout = stack.members, stack.layout
    check_orders(stack, "pool")
    check_shared_rows(stack, PAIRWISE_MERGE, "pool")
    if members.overlapping and "window" in (members.dims[axis] for axis in axes):
        raise POOLED_OVERLAPS.error("pool these windows")

    def left(values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(value for axis, value in enumerate(values) if axis not in axes)

    moments = moments_behind(stack)
    arrays = [*map(whole_block, moments.values()), *stack.losses.values()]
    sums = apply("sums", _as_sums, layout, stack.kind != "moment", stack.summary, *arrays)
    within = _PooledWithin(each_box(members.grid, {_SUMS: sums}, "sums"), axes)
    boxes = _Pooled(within, Grid(left(members.grid.shape), left(members.grid.box)))

    coords = members.coords.drop_dims([members.dims[axis] for axis in axes], errors="ignore")
    like = stack.without_errors().in_boxes(boxes, dims=left(members.dims), coords=coords)
    like = replace(like, origin=stack.origin.then("pool", "pool", *axes))
    return single_if_no_dimension(from_moments(like, moments_in(boxes, layout)))

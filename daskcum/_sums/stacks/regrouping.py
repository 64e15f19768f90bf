"""Choose among the members of stacks, and merge them: along a dimension, or label by label."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import GraphNode, Task, TaskRef

from daskcum._algebra.subtensor import reblock
from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe, reduction_tree
from daskcum._engine.values import after, apply
from daskcum._layout import Floats, Index, Ints, Layout
from daskcum._planning.batches import Grid, box_within
from daskcum._planning.sizes import default_layout
from daskcum._samples.summary import Summary
from daskcum._sums.stacks.bundle import Batches, Mapped, StackBundle
from daskcum._sums.stacks.members import (
    COUNTS,
    Form,
    Members,
    finished,
    gathered,
    merged,
    taken,
    unfinished,
)
from daskcum._tensors.bundle import TensorBundle, joint_origin
from daskcum._tensors.origin import Origin, joint_fingerprint
from daskcum._tuning import tuning


def _take(
    grid: Grid, places: Sequence[Ints], indices: Sequence[Index], *batches: Members
) -> Members:
    shape, parts = [len(each) for each in places], []
    for index, members in zip(indices, batches, strict=True):
        axes = list(zip(places, grid.slices(index), strict=True))
        here = [np.flatnonzero((part.start <= each) & (each < part.stop)) for each, part in axes]
        there = [each[at] - part.start for (each, part), at in zip(axes, here, strict=True)]
        flat = (
            np.ravel_multi_index(np.ix_(*a), s).ravel()
            for a, s in [(there, grid.extent(index)), (here, shape)]
        )
        parts.append((members, *flat))
    return gathered(math.prod(shape), parts)  # type: ignore[arg-type]


class Taken(Batches):
    """The members at the product of some places. A lone place drops its axis; -1 is no member."""

    def __init__(self, stack: StackBundle, places: Sequence[Ints], grid: Grid) -> None:
        super().__init__("take", grid, stack.member_bytes)
        self.source, self.source_grid, self.places = stack.batches, stack.grid, places

    def call(self, index: Index) -> Call:
        parts = iter(self.grid.slices(index))
        places = [each[next(parts)] if each.ndim else each[None] for each in self.places]
        # With no member at all, any batch gives the arrays to leave empty.
        owners = (
            np.unique(each[each >= 0] // edge).tolist() or [0]
            for each, edge in zip(places, self.source_grid.box, strict=True)
        )
        indices = tuple(itertools.product(*owners))
        return _take, self.source_grid, places, indices, *(Node(self.source, j) for j in indices)


def select(stack: StackBundle, places: Sequence[Ints], coords: Any) -> StackBundle:
    axes = [axis for axis, each in enumerate(places) if each.ndim]
    shape = tuple(len(places[axis]) for axis in axes)
    grid = Grid(shape, tuple(min(len(places[axis]), stack.grid.box[axis]) for axis in axes))
    dims, origin = (
        tuple(stack.dims[axis] for axis in axes),
        stack.origin.then("select", "select", *places),
    )
    batches = Taken(stack, places, grid)
    return replace(stack, dims=dims, coords=coords, grid=grid, batches=batches, origin=origin)


def _pool_batch(form: Form, extent: tuple[int, ...], axes: Sequence[int], members: Members) -> Any:
    """Merge one half of the members along some axes with the other, until one is left."""
    places = np.moveaxis(np.arange(math.prod(extent)).reshape(extent), axes, range(len(axes)))
    places = places.reshape(math.prod(extent[axis] for axis in axes), -1)
    sums: Any = taken(unfinished(form, members), places.ravel())
    count, width = places.shape
    while count > 1:
        first = np.arange(-(-count // 2) * width)
        second = np.where(first + len(first) < count * width, first + len(first), -1)
        sums, count = merged(form, taken(sums, first), taken(sums, second)), len(first) // width
    return sums


class _PooledWithin(Batches):
    """The sums of each batch, pooled within it. They are small enough to keep."""

    def __init__(self, stack: StackBundle, axes: Sequence[int]) -> None:
        super().__init__("pool", stack.grid, 4 * stack.member_bytes)
        self.keep = Keep.WHILE_NEEDED
        self.source, self.form, self.axes = stack.batches, stack.member_form, axes

    def call(self, index: Index) -> Call:
        return _pool_batch, self.form, self.grid.extent(index), self.axes, Node(self.source, index)


class _Pooled(Batches):
    def __init__(self, within: _PooledWithin, grid: Grid) -> None:
        super().__init__("pooled", grid, within.nbytes)
        self.within = within

    def inputs(self, index: Index) -> list[Node]:
        left, sides = iter(index), enumerate(self.within.grid.sides)
        along = [range(side) if axis in self.within.axes else [next(left)] for axis, side in sides]
        return [Node(self.within, j) for j in itertools.product(*along)]

    def tasks(self, index: Index) -> Iterable[GraphNode]:
        merge, name = partial(merged, self.within.form), f"partial_{self.name}"
        parts = [Task((name, *index, *n.at), merge, TaskRef(n.key)) for n in self.inputs(index)]
        tasks = reduction_tree((f"reduce_{self.name}", *index), merge, parts)
        return [*tasks, Task((self.name, *index), finished, self.within.form, tasks[-1].ref())]


def pool(stack: StackBundle, axes: Sequence[int]) -> StackBundle:
    def left(values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(value for axis, value in enumerate(values) if axis not in axes)

    grid = Grid(left(stack.grid.shape), left(stack.grid.box))
    return replace(
        stack,
        dims=left(stack.dims),
        coords=stack.coords.drop_dims([stack.dims[axis] for axis in axes], errors="ignore"),
        grid=grid,
        batches=_Pooled(_PooledWithin(stack, axes), grid),
        error_method=None,
        origin=stack.origin.then("pool", "pool", *axes),
    )


def _merge_batches(forms: Sequence[Form], form: Form, *batches: Members) -> Members:
    total = None
    for own, members in zip(forms, batches, strict=True):
        total = merged(form, total, unfinished(own, members))
    assert total is not None
    return finished(form, total)


def _joint_summary(origins: Sequence[Origin], *summaries: Summary) -> Summary:
    return Summary(joint_fingerprint("merge", origins, *summaries))


def merge_stacks(
    stacks: Sequence[StackBundle], places: Sequence[Sequence[Ints]], coords: Any
) -> StackBundle:
    """Merge stacks, each with the places of the joint labels along its dimensions."""
    first, shape = stacks[0], tuple(map(len, places[0]))
    grid = first.grid
    if shape != grid.shape:
        grid = Grid(shape, box_within(shape, 8 * tuning.box_values // first.member_bytes))
    origins = tuple(stack.origin for stack in stacks)
    joint = replace(
        first,
        coords=coords,
        grid=grid,
        summary=apply("summary", _joint_summary, origins, *(stack.summary for stack in stacks)),
        error_method=None,
        origin=joint_origin("merge", stacks),
        min_samples=max(stack.min_samples for stack in stacks),
        overlapping=any(stack.overlapping for stack in stacks),
        has_losses=any(stack.has_losses for stack in stacks),
    )
    parts = (Taken(stack, own, grid) for stack, own in zip(stacks, places, strict=True))
    forms = [stack.member_form for stack in stacks]
    nbytes = 6 * first.member_bytes
    return replace(
        joint,
        batches=Mapped("merge", grid, nbytes, _merge_batches, forms, joint.member_form, *parts),
    )


def _column(members: Members, name: str, place: int, n: int = 0) -> Floats:
    return np.array(members[name][:, place]) if name in members else np.zeros(n)


class _MemberTensor(TensorRecipe):
    def __init__(self, layout: Layout, batch: Node, array: str, place: int) -> None:
        super().__init__("member", layout)
        self.batch, self.array, self.place = batch, array, place

    def call(self, index: Index) -> Call:
        return _column, self.batch, self.array, self.place


def _member_summary(summary: Summary, members: Members, place: int, least: int | None) -> Summary:
    if least is None:
        return Summary(summary.fingerprint)
    counts = {name: members[name][place].item() for name in COUNTS}
    mean = np.array([members["mean"][:, place], members["mean_remainder"][:, place]])
    return Summary(
        summary.fingerprint, mean=mean + (np.nan if counts["n_samples"] < least else 0), **counts
    )


def member(stack: StackBundle, batches: Recipe, index: Index = (), place: int = 0) -> TensorBundle:
    """Describe one member of a batch as a single result."""
    batch = apply("member", after, None, Node(batches, index))  # kept for all of its tensors
    n, order = len(stack.variables), max(stack.orders)
    size = stack.block_size or default_layout(n, order).block_size

    def tensors(prefix: str) -> dict[int, TensorRecipe]:
        whole = (
            _MemberTensor(Layout(n, d, n), batch, f"{prefix}_{d}", place) for d in stack.orders
        )
        return {tensor.layout.order: reblock(tensor, size) for tensor in whole}

    least = None if stack.kind == "tensor" else stack.min_samples
    lossy = [d for d in stack.orders if d > 1 and stack.has_losses]
    return TensorBundle(
        stack.kind,
        stack.variables,
        tensors("value"),
        apply("summary", _member_summary, stack.summary, batch, place, least),
        tensors("stderr") if stack.error_method else {},
        stack.error_method,
        origin=stack.origin.then("member", index, place),
        losses={d: apply("loss", _column, batch, f"rounding_{d}", place, n) for d in lossy},
    )

"""Choose among the members of a stack, and take one out as a single result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import OneBlock
from daskcum._algebra.lanes import join_members, take_members
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.subtensor import reblock
from daskcum._engine.boxes import Box, Boxes, KnownBoxes, Slot
from daskcum._engine.recipe import Call, Node, TensorRecipe
from daskcum._engine.session import Session
from daskcum._engine.values import Constant, after, apply
from daskcum._layout import Diagonal, Floats, Index, Ints
from daskcum._planning.boxes import Grid
from daskcum._planning.sizes import default_layout
from daskcum._samples.summary import NO_COUNTS, Summary, bare_summary
from daskcum._steps.step import Step
from daskcum._tensors.bundle import BATCHES, SUMMARY, Bundle
from daskcum._tensors.origin import Token


def take_from_box(box: Box, places: Ints) -> Box:
    """Take some members. A negative place gives an empty one."""

    def take(slot: Slot, value: Any) -> Any:
        if isinstance(value, Summary):
            return value.take(places)
        return take_members(value, places, 0.0 if slot.part == "rounding" else np.nan)

    return {slot: take(slot, value) for slot, value in box.items()}


def join_boxes(boxes: Sequence[Box]) -> Box:
    """Put the members of several boxes end to end."""
    parts = {slot: [box[slot] for box in boxes] for slot in boxes[0]}
    return {
        slot: Summary.joined(each) if slot == SUMMARY else join_members(each)
        for slot, each in parts.items()
    }


def _gather(grid: Grid, places: Sequence[Ints], indices: Sequence[Index], *boxes: Box) -> Box:
    """Fill a box with the members at the product of `places`, from the boxes at `indices`."""
    shape, count = [len(each) for each in places], 0
    order, taken = np.full(math.prod(shape), -1), []
    for index, box in zip(indices, boxes, strict=True):
        axes = list(zip(places, grid.slices(index), strict=True))
        here = [np.flatnonzero((part.start <= each) & (each < part.stop)) for each, part in axes]
        there = [each[at] - part.start for (each, part), at in zip(axes, here, strict=True)]
        lanes = np.ravel_multi_index(np.ix_(*there), grid.extent(index)).ravel()
        order[np.ravel_multi_index(np.ix_(*here), shape).ravel()] = count + np.arange(len(lanes))
        lanes = lanes if len(lanes) else np.array([-1])
        taken.append(take_from_box(box, lanes))
        count += len(lanes)

    joined = join_boxes(taken)
    return joined if np.array_equal(order, np.arange(count)) else take_from_box(joined, order)


class _Taken(Boxes):
    """The members at the outer product of `places`. A scalar drops its axis; -1 is empty."""

    def __init__(self, source: Boxes, places: Sequence[Ints], grid: Grid, nbytes: float) -> None:
        super().__init__("take", grid, nbytes)
        self.source, self.places = source, places

    def only(self, slots: Collection[Slot]) -> Boxes:
        fewer = self.source.only(slots)
        return (
            self
            if fewer is self.source
            else _Taken(fewer, self.places, self.grid, self.member_bytes)
        )

    def call(self, index: Index) -> Call:
        parts = iter(self.grid.slices(index))
        places = [each[next(parts)] if each.ndim else each[None] for each in self.places]
        # With no member at all, any box gives the arrays to leave empty.
        owners = (
            np.unique(each[each >= 0] // edge).tolist() or [0]
            for each, edge in zip(places, self.source.grid.box, strict=True)
        )
        indices = tuple(itertools.product(*owners))
        return _gather, self.source.grid, places, indices, *(Node(self.source, j) for j in indices)


def rearranged(stack: Bundle, places: Sequence[Ints], grid: Grid, **members: Any) -> Bundle:
    """Lay the members at the product of some places out on another grid."""
    if grid == stack.members.grid and all(np.array_equal(p, np.arange(p.size)) for p in places):
        return replace(stack, members=replace(stack.members, **members))
    nbytes = (stack.nbytes + stack.replicate_bytes) / stack.members.grid.size
    return stack.in_boxes(_Taken(stack.boxes, places, grid, nbytes), **members)


@dataclass(frozen=True, eq=False)
class Select(Step):
    """Selects the members at the outer product of `places`. A scalar drops its dimension."""

    per_variable = exact = True
    places: Sequence[Ints]
    coords: Any

    def token(self, bundle: Bundle) -> Token:
        return Token("select", ("select", *self.places))

    def on_blocks(self, bundle: Bundle) -> Bundle:
        members = bundle.members
        axes = [axis for axis, each in enumerate(self.places) if each.ndim]
        shape = tuple(len(self.places[axis]) for axis in axes)
        box = tuple(min(len(self.places[axis]), members.grid.box[axis]) for axis in axes)
        dims = tuple(members.dims[axis] for axis in axes)
        chosen = rearranged(bundle, self.places, Grid(shape, box), dims=dims, coords=self.coords)
        return single_if_no_dimension(
            replace(chosen, origin=bundle.origin.then("select", "select", *self.places))
        )


def select(stack: Bundle, places: Sequence[Ints], coords: Any) -> Bundle:
    """Select members. A lazy result keeps its source, which applies the selection last."""
    step, source = Select(places, coords), stack.source
    source = source and replace(source, selections=(*source.selections, step))
    return replace(step.on_blocks(stack), source=source)


def _lane(box: Box, slot: Slot, place: int) -> Floats:
    return np.array(box[slot][..., place, :], order="F")


def _member_summary(overall: Summary, box: Box, place: int, least: int | None) -> Summary:
    if least is None:
        return bare_summary(overall.fingerprint, overall)
    summary = box[SUMMARY]
    counts = {name: getattr(summary, name)[place].item() for name in NO_COUNTS}
    mean = summary.mean[:, place] + (np.nan if counts["n_samples"] < least else 0)
    return Summary(overall.fingerprint, mean=mean, single=overall.single, **counts)


def member(stack: Bundle, box: Node, place: int) -> Bundle:
    """Build the lazy single result for the member at index `place` of a box."""
    kept = apply("member", after, None, box)  # for all of its tensors
    layout, members = stack.layout, stack.members
    size = members.block_size or default_layout(layout.n, layout.order).block_size

    def tensors(part: str, stacked: ByOrder) -> dict[int, TensorRecipe]:
        whole = {
            d: OneBlock(
                "member", t.layout, _lane, kept, Slot(part, d), place, replicates=t.replicates
            )
            for d, t in stacked.items()
        }
        return {
            d: t if isinstance(layout, Diagonal) else reblock(t, size) for d, t in whole.items()
        }

    least = None if stack.kind == "tensor" else members.min_samples
    replicates = stack.replicates and replace(
        stack.replicates,
        tensors=tensors("replicates", stack.replicates.tensors),
        batches=apply("batches", _lane, kept, BATCHES, place),
    )
    single = Bundle(
        stack.kind,
        stack.variables,
        tensors("value", stack.values),
        apply("summary", _member_summary, stack.overall, kept, place, least),
        tensors("stderr", stack.errors),
        stack.error_method,
        origin=stack.origin.then("member", box.at, place),
        losses={d: apply("loss", _lane, kept, Slot("rounding", d), place) for d in stack.losses},
        pairwise=stack.pairwise,
        counts=tensors("count", stack.counts),
        replicates=replicates,
    )
    # A merge or a conversion of order two alone gives the means too, but a member is one tensor.
    return single.only(layout.order) if members.one_order and len(stack.values) > 1 else single


def single_if_no_dimension(stack: Bundle) -> Bundle:
    return stack if stack.members.dims else member(stack, Node(stack.boxes), 0)


def each_member(stack: Bundle, label: str | None) -> Iterator[tuple[Index, Bundle]]:
    """Give each member's place and its computed result, with only a wave of boxes in memory."""
    grid, session, boxes = stack.members.grid, Session(), stack.nodes()[1:]
    overall = Node(Constant("summary", session.value(stack.overall, label)))
    stack = replace(stack, members=replace(stack.members, overall=overall))
    for node, box in session.results(boxes, label):
        at_hand = Node(KnownBoxes(grid, {node.at: box}), node.at)
        spans = (range(part.start, part.stop) for part in grid.slices(node.at))
        for place, position in enumerate(itertools.product(*spans)):
            yield position, member(stack, at_hand, place).computed(None)

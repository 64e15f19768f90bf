"""Take some variables of a tensor, reorder them, or cut it into other blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from daskcum._engine.recipe import Call, Keep, Node, TensorRecipe
from daskcum._kernels.positions import box_of, positions, split_box
from daskcum._layout import Floats, Index, Ints, Layout


class Subtensor(TensorRecipe):
    """The tensor whose variable `i` is the source's ``chosen[i]``."""

    def __init__(self, source: TensorRecipe, chosen: Ints, block_size: int) -> None:
        layout = Layout(len(chosen), source.layout.order, block_size)
        super().__init__("select", layout.with_block_size(block_size), source.replicates)
        self.source, self.chosen = source, chosen

    def call(self, index: Index) -> Call:
        layout = self.source.layout
        cut = split_box(box_of(self.layout, index), self.chosen // layout.block_size)
        needed = tuple(dict.fromkeys(source for source, _ in cut))
        blocks = (Node(self.source, source) for source in needed)
        return assemble, self.layout, index, layout, self.chosen, needed, *blocks


def assemble(
    layout: Layout,
    index: Index,
    source: Layout,
    chosen: Ints,
    needed: Sequence[Index],
    *blocks: Floats,
) -> Floats:
    """Fill one block of a selection from the source's blocks at `needed`."""
    available = dict(zip(needed, blocks, strict=True))
    out = np.empty((*blocks[0].shape[:-1], layout.size(index)), order="F")
    for at, box in split_box(box_of(layout, index), chosen // source.block_size):
        theirs = [(chosen[variables], times) for variables, times in box]
        out.T[positions(box, layout, index)] = available[at].T[positions(theirs, source, at)]
    return out


class Pinned(TensorRecipe):
    """What is left of a tensor once some modes are fixed at variables that lead its layout.

    The first `lead` variables of the source are each a block of their own.
    """

    def __init__(self, source: TensorRecipe, pinned: Index, lead: int) -> None:
        whole = source.layout
        layout = Layout(whole.n - lead, whole.order - len(pinned), whole.block_size)
        super().__init__("pinned", layout.with_block_size(whole.block_size), source.replicates)
        self.keep = Keep.NEVER
        self.source, self.pinned, self.lead = source, pinned, lead

    def call(self, index: Index) -> Call:
        return np.asarray, Node(self.source, (*self.pinned, *(j + self.lead for j in index)))


def reblock(tensor: TensorRecipe, block_size: int) -> TensorRecipe:
    if tensor.layout == tensor.layout.with_block_size(block_size):
        return tensor
    return Subtensor(tensor, np.arange(tensor.layout.n), block_size)

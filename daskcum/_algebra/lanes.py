"""Work on tensors in memory, whose blocks may have lanes.

*Lanes* are the leading axes of a block: one for the jackknife's replicates, if it has them, and
then one for the members of a stack. They lie innermost in memory, which is Fortran's order.
Counts have the same lanes, and no axis of entries after them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Node, TensorRecipe, walk
from daskcum._engine.session import evaluate
from daskcum._engine.values import Computed
from daskcum._layout import Floats, Ints, Layout


def as_tensors(blocks: Mapping[int, Floats], layout: Layout) -> dict[int, TensorRecipe]:
    """Wrap each order's block in a recipe for a tensor of one block."""
    return {
        order: Computed("lanes", layout.with_order(order), {(0,) * order: block})
        for order, block in blocks.items()
    }


@np.errstate(all="ignore")
def as_blocks(tensors: ByOrder) -> dict[int, Floats]:
    """Compute tensors of one block each, in this thread, and give the blocks by order."""
    nodes = {order: Node(tensor, (0,) * order) for order, tensor in tensors.items()}
    values = evaluate(walk(nodes.values()))
    return {order: values[node.key] for order, node in nodes.items()}


def _member_axis(array: NDArray[Any]) -> int:
    """Give the axis of the members in the transpose of a block, or of counts."""
    return min(1, array.ndim - 1)


def take_members(array: NDArray[Any], places: Ints, blank: Any = np.nan) -> NDArray[Any]:
    """Select members of a block, or of counts, by index. A negative index gives `blank`."""
    axis = _member_axis(array)
    taken = array.T.take(places, axis, mode="clip")
    if (absent := places < 0).any():
        taken.swapaxes(0, axis)[absent] = blank
    return taken.T


def join_members(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    if len(arrays) == 1:
        return arrays[0]
    return np.concatenate([array.T for array in arrays], _member_axis(arrays[0])).T

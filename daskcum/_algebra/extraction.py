"""Take a small dense array out of a tensor, as one node."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Diagonal, Floats, Ints, Layout, rank


@lru_cache(maxsize=256)
def diagonal_places(width: int, order: int) -> Ints:
    return rank(((width, order),), np.arange(width)[:, None].repeat(order, axis=1))


def block_diagonal(layout: Layout, place: int, block: Floats) -> Floats:
    """Take the entries with equal indices out of the block ``(place, ..., place)``."""
    if isinstance(layout, Diagonal):
        return block
    return block[..., diagonal_places(len(layout.span(place)), layout.order)]


def _diagonal(layout: Layout, *blocks: Floats) -> Floats:
    return np.concatenate([block_diagonal(layout, *each) for each in enumerate(blocks)], axis=-1)


def diagonal(tensor: TensorRecipe) -> Node:
    """Give the node of the vector of a tensor's entries with equal indices."""
    layout = tensor.layout
    blocks = (Node(tensor, (j,) * layout.order) for j in range(layout.side))
    return apply("diagonal", _diagonal, layout, *blocks)


def _dense_matrix(layout: Layout, *blocks: Floats) -> Floats:
    out = np.empty((*blocks[0].shape[:-1], layout.n, layout.n))
    for index, block in zip(layout.indices(), blocks, strict=True):
        rows, columns = layout.entries(index).T
        out[..., rows, columns] = out[..., columns, rows] = block
    return out


def dense_matrix(tensor: TensorRecipe) -> Node:
    """Give the node of the dense form of a tensor of order two."""
    return apply("matrix", _dense_matrix, tensor.layout, *tensor.nodes())

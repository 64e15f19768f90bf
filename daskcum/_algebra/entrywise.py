"""Tensors whose blocks need no other block: vectors, and functions entry by entry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from daskcum._engine.recipe import Call, Node, TensorRecipe
from daskcum._layout import Floats, Index, Layout


class Vector(TensorRecipe):
    """A tensor of order one, cut from a node whose value is the whole vector."""

    def __init__(self, label: str, layout: Layout, vector: Node, replicates: int = 1) -> None:
        super().__init__(label, layout.with_order(1), replicates)
        self.vector = vector

    def call(self, index: Index) -> Call:
        return _cut, self.vector, self.layout.span(index[0])


def _cut(vector: Floats, span: range) -> Floats:
    return vector[..., span.start : span.stop].copy(order="F")


class OneBlock(TensorRecipe):
    """A tensor of one block, which is a function of constants and small nodes."""

    def __init__(self, label: str, layout: Layout, *call: Any, replicates: int = 1) -> None:
        super().__init__(label, layout.with_block_size(layout.n), replicates)
        self._call = call

    def call(self, index: Index) -> Call:
        return self._call


class Entrywise(TensorRecipe):
    """A function of constants, small nodes and the corresponding blocks of tensors."""

    def __init__(
        self, label: str, function: Callable[..., Any], *arguments: Any, replicates: int = 1
    ) -> None:
        layout = next(a.layout for a in arguments if isinstance(a, TensorRecipe))
        super().__init__(label, layout, replicates)
        self.function, self.arguments = function, arguments

    def call(self, index: Index) -> Call:
        blocks = (Node(a, index) if isinstance(a, TensorRecipe) else a for a in self.arguments)
        return self.function, *blocks


def zeros_like(tensor: TensorRecipe) -> TensorRecipe:
    """Give a tensor of zeros, with NaN wherever `tensor` is not finite."""
    return Entrywise("zero", np.subtract, tensor, tensor, replicates=tensor.replicates)

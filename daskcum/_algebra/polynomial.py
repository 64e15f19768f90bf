"""Sums of products of tensors, block by block: the second layer of the graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from daskcum._engine.recipe import Call, Node, TensorRecipe
from daskcum._kernels.diagonals import combine_diagonals
from daskcum._kernels.products import combine, splits
from daskcum._layout import Diagonal, Index

#: A tensor for each order.
ByOrder: TypeAlias = Mapping[int, TensorRecipe]


class Term(NamedTuple):
    """A scaled tensor, or a scaled pointed product of two."""

    scale: float | Node
    first: TensorRecipe
    second: TensorRecipe | None = None


class Polynomial(TensorRecipe):
    """A sum of terms. Each block reads only the lower-order blocks within it."""

    def __init__(self, label: str, terms: Sequence[Term]) -> None:
        _, first, second = terms[0]
        order = first.layout.order + (second.layout.order if second else 0)
        super().__init__(label, first.layout.with_order(order), first.replicates)
        self.terms = terms

    def call(self, index: Index) -> Call:
        shapes: list[tuple[int, ...] | None] = []
        operands: list[Any] = []
        for scale, first, second in self.terms:
            if second is None:
                shapes.append(None)
                operands += [scale, Node(first, index)]
                continue
            for split in splits(index, first.layout.order):
                shapes.append(split.times)
                operands += [scale, Node(first, split.first), Node(second, split.second)]
        if isinstance(self.layout, Diagonal):
            return combine_diagonals, len(index), tuple(shapes), *operands
        return combine, self.layout.factors(index), tuple(shapes), *operands


def polynomial(label: str, terms: Sequence[Term]) -> TensorRecipe:
    if len(terms) == 1 and terms[0].second is None and terms[0].scale == 1:
        return terms[0].first
    return Polynomial(label, terms)


def products(scale: float | Node, first: ByOrder, second: ByOrder, order: int) -> list[Term]:
    """List the pointed products of `order`. Orders that a series lacks count as zero."""
    return [Term(scale, first[d], second[order - d]) for d in first if order - d in second]

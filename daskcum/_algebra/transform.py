"""Apply a matrix to every mode of a tensor, without its dense form.

A symmetric tensor is a polynomial ``sum(T[S] * y[S])`` over all multi-indices. Putting
``y = matrix.T @ w`` gives the polynomial of the transformed tensor. Horner's rule does
that for the first index of each entry, then for the next, and so on.
"""

from __future__ import annotations

import bisect

import numpy as np

from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe
from daskcum._kernels.positions import box_of, multiplicities, positions
from daskcum._kernels.substitution import Substitution, substitute
from daskcum._layout import Floats, Index, Layout, n_unique
from daskcum._planning.limits import machine_memory
from daskcum._planning.sizes import default_layout

_STAGE_ENTRIES = 2**22


def transformed_layout(source: Layout, n: int) -> Layout:
    """Choose blocks for `n` new variables, so that no block of any stage is too large."""

    def largest(size: int) -> int:
        return max(
            Layout(n, k, size).largest_block() * source.with_order(source.order - k).largest_block()
            for k in range(1, source.order + 1)
        )

    sizes = range(1, default_layout(n, source.order).block_size + 1)
    limit = max(_STAGE_ENTRIES, 4 * largest(1))
    return Layout(n, source.order, bisect.bisect_right(sizes, limit, key=largest))


class _Stage(Recipe):
    """The coefficients once `done` modes are new; indexed by a new block, then an old one."""

    def __init__(self, before: Recipe, done: int, old: Layout, new: Layout, matrix: Node) -> None:
        super().__init__(f"transform_{old.order}")
        self.before, self.done, self.old, self.new, self.matrix = before, done, old, new, matrix
        # Many later blocks read each of these. Making them again is slow, but takes no memory.
        nbytes = 8 * n_unique(new.n, done) * n_unique(old.n, old.order - done)
        fits = nbytes < 2**26 or nbytes * old.order < machine_memory() / 4
        self.keep = Keep.WHILE_NEEDED if fits and 0 < done < old.order else Keep.NEVER

    def call(self, index: Index) -> Call:
        new, old = index[: self.done], index[self.done :]
        if not self.done:
            return _coefficients, self.old, old, Node(self.before, old)
        sources = (
            Node(self.before, (*_without(new, j), i, *old))
            for j in dict.fromkeys(new)
            for i in _leading(self.old, old)
        )
        return _substitute, self.new, new, self.old, old, self.matrix, *sources

    def footprint(self, index: Index, threads: int) -> int:
        return 8 * self.new.size(index[: self.done]) * self.old.size(index[self.done :])


def _without(index: Index, block: int) -> Index:
    return index[: index.index(block)] + index[index.index(block) + 1 :]


def _leading(layout: Layout, index: Index) -> range:
    """Give the blocks that can come before a block multi-index."""
    return range(index[0] + 1 if index else layout.side)


def _coefficients(layout: Layout, index: Index, block: Floats) -> Floats:
    return np.asarray(block * multiplicities(layout.factors(index)))[None]


def _substitute(
    new: Layout, new_index: Index, old: Layout, old_index: Index, matrix: Floats, *sources: Floats
) -> Floats:
    blocks, remaining, steps = _leading(old, old_index), iter(sources), []
    for j in dict.fromkeys(new_index):
        rows = np.array(new.span(j))
        box = [*box_of(new, _without(new_index, j)), (rows, 1)]
        places = positions(box, new, new_index).reshape(-1, len(rows))
        part = matrix[rows, : old.span(blocks[-1]).stop]
        steps.append(Substitution([next(remaining) for _ in blocks], part, places))
    factors = [old.factors((i, *old_index)) for i in blocks]
    return substitute((new.size(new_index), old.size(old_index)), factors, steps)


class Transformed(TensorRecipe):
    def __init__(self, source: TensorRecipe, matrix: Node, layout: Layout) -> None:
        super().__init__("transformed", layout.with_order(source.layout.order))
        self._last: Recipe = source
        for done in range(self.layout.order + 1):
            self._last = _Stage(self._last, done, source.layout, self.layout, matrix)

    def call(self, index: Index) -> Call:
        return _per_entry, self.layout, index, Node(self._last, index)


def _per_entry(layout: Layout, index: Index, coefficients: Floats) -> Floats:
    return np.asarray(coefficients[:, 0] / multiplicities(layout.factors(index)))

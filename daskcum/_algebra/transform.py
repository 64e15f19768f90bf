"""Apply a matrix to every mode of a tensor, without its dense form.

A symmetric tensor is a polynomial ``sum(T[S] * y[S])`` over all multi-indices. Putting
``y = matrix.T @ w`` gives the polynomial of the transformed tensor. Horner's rule does
that for the first index of each entry, then for the next, and so on.
"""

from __future__ import annotations

import bisect
from functools import lru_cache

import numpy as np

from daskcum._algebra.entrywise import OneBlock
from daskcum._algebra.subtensor import reblock
from daskcum._engine.boxes import whole_block
from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe
from daskcum._kernels.positions import box_of, multiplicities, positions
from daskcum._kernels.substitution import Substitution, substitute
from daskcum._layout import Floats, Index, Ints, Layout, entries, n_unique, rank
from daskcum._planning.limits import check_memory, machine_memory
from daskcum._planning.sizes import default_layout
from daskcum._tuning import tuning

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
    """The coefficients after `done` modes are transformed, indexed by new blocks, then old."""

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


@lru_cache(maxsize=64)
def _with_each_variable(n: int, order: int) -> Ints:
    """Give ``table[i, S]``: the position of entry `S` plus index `i` in the next higher order."""
    rest = np.broadcast_to(entries(((n, order),)), (n, n_unique(n, order), order))
    last = np.broadcast_to(np.arange(n)[:, None, None], (*rest.shape[:2], 1))
    return rank(((n, order + 1),), np.sort(np.concatenate([rest, last], axis=-1)))


def _stage_values(n: int, m: int, order: int) -> int:
    return max(n, m) * max(n_unique(m, k) * n_unique(n, order - k - 1) for k in range(order))


def _substituted(order: int, block: Floats, matrix: Floats) -> Floats:
    """Replace the old modes by new ones, one at a time, and keep only sorted indices of each.

    `matrix` is one for all lanes, for each member, or for each lane.
    """
    (m, n), lanes = matrix.shape[-2:], block.shape[:-1]
    tensor = block.T.reshape(block.shape[-1], -1)
    matrices = (np.broadcast_to(matrix, (*lanes, m, n)) if matrix.ndim > 2 else matrix).T
    matrices = matrices.reshape(n, m, -1)
    step = max(1, 4 * tuning.box_values // _stage_values(n, m, order))
    parts = []
    for start in range(0, tensor.shape[1], step):
        some = slice(start, start + step)
        stage = tensor[None, :, some]
        for done in range(order):
            old = stage[:, _with_each_variable(n, order - done - 1)]
            if matrix.ndim == 2:
                new = (matrix @ old.reshape(len(old), n, -1)).reshape(len(old), m, *old.shape[2:])
            else:
                new = np.einsum("nml,anrl->amrl", matrices[..., some], old)
            lowest = entries(((m, done),)).max(axis=1, initial=0)
            stage = new[np.arange(m) >= lowest[:, None]]
        parts.append(stage[:, 0])
    return np.hstack(parts).reshape(-1, *reversed(lanes)).T


def _transform_lanes(order: int, block: Floats, matrix: Floats) -> Floats:
    """Transform each lane, so that NaN spreads only through nonzero coefficients."""
    if not (missing := np.isnan(block)).any():
        return _substituted(order, block, matrix)
    spoilt = _substituted(order, 1.0 * missing, 1.0 * (matrix != 0)) > 0
    return np.where(spoilt, np.nan, _substituted(order, np.where(missing, 0.0, block), matrix))


def _contract_lanes(order: int, times: int, block: Floats, vector: Floats) -> Floats:
    """Contract `times` modes with `vector`, which all lanes share, or which is by member."""
    n = vector.shape[-1]
    used = np.flatnonzero(vector.reshape(-1, n).any(axis=0))
    for left in reversed(range(order - times, order)):
        places = _with_each_variable(n, left)
        total = np.zeros((*block.shape[:-1], places.shape[1]), order="F")
        for k in used:
            weight = vector[..., k, None]  # one of zero keeps NaN out
            np.add(total, weight * block[..., places[k]], out=total, where=weight != 0)
        block = total
    return block


def contracted_lanes(tensor: TensorRecipe, vector: Floats | Node, times: int) -> TensorRecipe:
    """Contract some modes of a tensor whose blocks have lanes."""
    n, order = tensor.layout.n, tensor.layout.order
    call = (_contract_lanes, order, times, whole_block(reblock(tensor, n)), vector)
    return OneBlock("contracted", Layout(n, order - times, n), *call, replicates=tensor.replicates)


def transformed_lanes(tensor: TensorRecipe, matrix: Node, m: int, n_members: int) -> TensorRecipe:
    """Transform a tensor whose blocks have lanes to `m` variables, vectorised across the lanes."""
    n, order = tensor.layout.n, tensor.layout.order
    layout, lanes = Layout(m, order, m), n_members * tensor.replicates
    values = max(_stage_values(n, m, order), lanes * n_unique(max(m, n), order))
    check_memory(
        24 * values, "this transformation", "take fewer variables or members, or no errors"
    )
    block = whole_block(reblock(tensor, n))
    call = (_transform_lanes, order, block, matrix)
    return OneBlock("transformed", layout, *call, replicates=tensor.replicates)

"""The block structure of a symmetric tensor, and the order of entries in a block.

A block holds only its unique entries: the sorted multi-indices inside it, in
lexicographic order. A block multi-index that names block ``a`` ``m`` times
gives a *factor* ``(width of a, m)``, and the block is the C-ordered product of
its factors. *Local* variables number the variables of the factors end to end.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Index: TypeAlias = tuple[int, ...]
Factors: TypeAlias = tuple[tuple[int, int], ...]


def n_unique(n: int, order: int) -> int:
    """Count the sorted multi-indices of length `order` over `n` variables."""
    return math.comb(n + order - 1, order) if order else 1


def n_entries(factors: Factors) -> int:
    return math.prod(n_unique(width, times) for width, times in factors)


def order_of(factors: Factors) -> int:
    return sum(times for _, times in factors)


def dimension_names(order: int) -> list[str]:
    return [f"i{mode + 1}" for mode in range(order)]


def runs(values: Iterable[int]) -> list[tuple[int, int]]:
    """Give ``(value, repeats)`` for each run of equal values."""
    return [(value, len(list(run))) for value, run in itertools.groupby(values)]


@lru_cache(maxsize=4096)
def bounds(factors: Factors) -> tuple[Ints, Ints]:
    """Give the half-open range of local variables that each mode runs over."""
    widths, times = np.array(factors, dtype=np.int64).reshape(-1, 2).T
    stops = np.cumsum(widths)
    return np.repeat(stops - widths, times), np.repeat(stops, times)


def modes(factors: Factors, start: int, stop: int) -> Factors:
    """Keep the modes from `start` to `stop`; local variables keep their numbers."""
    kept, first = [], 0
    for width, times in factors:
        kept.append((width, max(0, min(first + times, stop) - max(first, start))))
        first += times
    return tuple(kept)


def entries(factors: Factors) -> Ints:
    """List a block's sorted multi-indices in local variables, one to a row."""
    rows = np.zeros((1, 0), dtype=np.int64)
    for low, high in zip(*bounds(factors), strict=True):
        first = np.maximum(rows[:, -1], low) if rows.shape[1] else np.array([low])
        counts = high - first
        last = np.arange(counts.sum()) + np.repeat(high - np.cumsum(counts), counts)
        rows = np.column_stack([np.repeat(rows, counts, axis=0), last])
    return rows


@lru_cache(maxsize=4096)
def rank_table(factors: Factors) -> Ints:
    """Give `table` such that sorted `i` is entry ``sum(table[k, i[k]] for k)``.

    The entries after `i` are those that agree with it before some mode ``k`` and
    exceed it there. Their number depends only on ``k`` and ``i[k]``.
    """
    order = order_of(factors)
    stop = sum(width for width, _ in factors)
    table = np.zeros((order, stop), dtype=np.int64)
    mode, stride = order, 1
    for width, times in reversed(factors):
        larger = np.arange(width - 1, -1, -1)
        count = np.ones(width, dtype=np.int64)
        for length in range(1, times + 1):
            mode -= 1
            count = count * (larger + length - 1) // length
            table[mode, stop - width : stop] = -stride * count
        stop -= width
        stride *= n_unique(width, times)
    table[:1] += stride - 1
    table.flags.writeable = False
    return table


def rank(factors: Factors, local: Ints) -> Ints:
    """Find the positions in a block of sorted multi-indices, one to a row."""
    terms = rank_table(factors)[np.arange(local.shape[-1]), local]
    return np.asarray(terms.sum(axis=-1))


def unrank(factors: Factors, places: Ints) -> Ints:
    """Find the sorted multi-indices at positions in a block: the inverse of `rank`."""
    after = -rank_table(factors)
    after[:1] += n_entries(factors) - 1
    left = n_entries(factors) - 1 - places
    local = np.empty((len(places), len(after)), dtype=np.int64)
    for mode, (low, high) in enumerate(zip(*bounds(factors), strict=True)):
        local[:, mode] = low + np.searchsorted(-after[mode, low:high], -left)
        left = left - after[mode, local[:, mode]]
    return local


@dataclass(frozen=True)
class Layout:
    """A tensor of `order` modes over `n` variables, cut every `block_size`."""

    n: int
    order: int
    block_size: int

    @property
    def side(self) -> int:
        return -(-self.n // self.block_size)

    @property
    def n_blocks(self) -> int:
        return n_unique(self.side, self.order)

    @property
    def nbytes(self) -> int:
        return 8 * n_unique(self.n, self.order)

    def with_order(self, order: int) -> Layout:
        return replace(self, order=order)

    def with_block_size(self, block_size: int) -> Layout:
        return replace(self, block_size=min(block_size, self.n))

    def indices(self) -> Iterator[Index]:
        """Iterate over the sorted block multi-indices."""
        return itertools.combinations_with_replacement(range(self.side), self.order)

    def span(self, block: int) -> range:
        """Give the variables of one block along a mode."""
        return range(block * self.block_size, min((block + 1) * self.block_size, self.n))

    def owners(self, variables: Ints) -> Ints:
        """Give the block of each variable."""
        return variables // self.block_size

    def factors(self, index: Index) -> Factors:
        return tuple((len(self.span(block)), times) for block, times in runs(index))

    def size(self, index: Index) -> int:
        return n_entries(self.factors(index))

    def variables(self, index: Index) -> Ints:
        """Give the global number of each local variable of a block."""
        spans = [self.span(block) for block, _ in runs(index)]
        return np.fromiter(itertools.chain(*spans), dtype=np.int64)

    def entries(self, index: Index) -> Ints:
        """List a block's sorted multi-indices in global variables."""
        return self.variables(index)[entries(self.factors(index))]

    def largest_block(self) -> int:
        """Count the entries of the largest block, without listing the blocks."""
        # log U(width, times) is concave in times, so adding modes greedily is optimal.
        widths = [len(self.span(block)) for block in range(min(self.side, self.order))]
        times = [0] * len(widths)
        for _ in range(self.order):
            gains = [(w + m) / (m + 1) for w, m in zip(widths, times, strict=True)]
            times[gains.index(max(gains))] += 1
        return n_entries(tuple(zip(widths, times, strict=True)))


@dataclass(frozen=True)
class Uneven(Layout):
    """Blocks between given edges, so that one can hold just the entries that are asked for."""

    edges: tuple[int, ...]

    @classmethod
    def of(cls, groups: Iterable[int], order: int, block_size: int) -> Uneven:
        """Cut each of some groups of variables, given by their sizes, every `block_size`."""
        edges = [0]
        for size in filter(None, groups):
            edges += [
                *range(edges[-1] + block_size, edges[-1] + size, block_size),
                edges[-1] + size,
            ]
        return cls(edges[-1], order, block_size, tuple(edges))

    @property
    def side(self) -> int:
        return len(self.edges) - 1

    def span(self, block: int) -> range:
        return range(self.edges[block], self.edges[block + 1])

    def owners(self, variables: Ints) -> Ints:
        return np.searchsorted(self.edges, variables, side="right") - 1


class Diagonal(Layout):
    """Only the entries with equal indices: block ``(j, ..., j)`` has one for each variable."""

    @property
    def n_blocks(self) -> int:
        return self.side

    @property
    def nbytes(self) -> int:
        return 8 * self.n

    def indices(self) -> Iterator[Index]:
        return ((block,) * self.order for block in range(self.side))

    def size(self, index: Index) -> int:
        return len(self.span(index[0]))


class Block(NamedTuple):
    """What one task sums: a block of a tensor, and perhaps all lower orders with it.

    With `all_orders`, the sums are the total weight, then each order from 1 up. Those are the
    entries of the highest order with a constant 1 as an extra first variable, so one sweep over the
    rows gives them all.
    """

    layout: Layout
    at: Index
    all_orders: bool = False

    @classmethod
    def up_to(cls, layout: Layout) -> Block:
        return cls(layout.with_block_size(layout.n), (0,) * layout.order, True)

    def _stop(self, order: int) -> int:
        n = self.layout.n
        return 1 + order * n if isinstance(self.layout, Diagonal) else n_unique(n + 1, order)

    @property
    def size(self) -> int:
        return self._stop(self.layout.order) if self.all_orders else self.layout.size(self.at)

    def order(self, order: int, sums: Floats) -> Floats:
        """Slice the entries of one order out of the sums of all orders."""
        return sums[..., self._stop(order - 1) : self._stop(order)]

    def higher_orders(self, sums: Floats) -> dict[int, Floats]:
        return {order: self.order(order, sums) for order in range(2, self.layout.order + 1)}

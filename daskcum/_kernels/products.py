"""Products of symmetric tensors: the step of every conversion between kinds.

The *pointed product* of tensors ``a`` and ``b`` has, at multi-index ``S``, the sum
of ``a[T] * b[S - T]`` over the subsets ``T`` of ``a``'s order that hold the last
element of ``S``.

`S` is cut in half, into a *head* and a *tail*. A subset is one of the head with one of the tail,
and a position in a block is a head's start plus a tail's rank. So the subsets of each half are
listed once, and the loop over both lists has no arithmetic on indices left to do.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import BITS, FLOAT, INT, SMALL, compiled, reads, writes
from daskcum._layout import (
    Factors,
    Floats,
    Index,
    Ints,
    entries,
    modes,
    n_entries,
    order_of,
    rank,
    rank_table,
    runs,
)


class Split(NamedTuple):
    """One way to share a block's modes between the two factors of a product."""

    times: tuple[int, ...]  #: how many modes of each factor go to ``a``
    first: Index  #: the block of ``a``
    second: Index  #: the block of ``b``


@lru_cache(maxsize=4096)
def splits(index: Index, order: int) -> list[Split]:
    """List the splits of block `index` that give ``a`` `order` modes, including the last."""
    blocks = runs(index)
    found = []
    for times in itertools.product(*(range(total + 1) for _, total in blocks)):
        if times[-1] and sum(times) == order:
            shares = list(zip(blocks, times, strict=True))
            first = tuple(block for (block, _), taken in shares for _ in range(taken))
            second = tuple(block for (block, total), taken in shares for _ in range(total - taken))
            found.append(Split(times, first, second))
    return found


def _share(factors: Factors, times: Sequence[int]) -> tuple[Factors, Factors]:
    """Give ``times[k]`` modes of factor `k` to ``a``, and the rest to ``b``."""
    shares = list(zip(factors, times, strict=True))
    first = tuple((width, taken) for (width, _), taken in shares)
    return first, tuple((width, total - taken) for (width, total), taken in shares)


@lru_cache(maxsize=512)
def _subsets(half: Factors, times: tuple[int, ...], pointed: bool) -> NDArray[np.uint32]:
    """List the ranks of ``A + B``, `A` and `B`, sorted by the first, and their count of subsets.

    The count is ``prod(C(i + j, j))`` over the variables, which `A` holds `i` times and `B` holds
    `j` times. If `pointed`, the last element is fixed in `A`, and so is left out of the count.
    """
    a, b = map(entries, _share(half, times))
    fit = np.ones((len(a), len(b)), dtype=bool)
    a_at, b_at = np.nonzero(a[:, -1:] >= b[:, -1] if pointed and b.shape[1] else fit)
    a, b = a[a_at], b[b_at]
    ways, free = np.ones(len(a), dtype=np.int64), a[:, : a.shape[1] - pointed]
    for mode in range(b.shape[1]):
        in_a, in_b = ((each == b[:, mode, None]).sum(axis=1) for each in (free, b[:, : mode + 1]))
        ways = ways * (in_a + in_b) // in_b
    whole = rank(half, np.sort(np.hstack([a, b]), axis=1))
    return np.column_stack([whole, a_at, b_at, ways]).astype(np.uint32)[
        whole.argsort(kind="stable")
    ]


@lru_cache(maxsize=512)
def head_starts(factors: Factors, cut: int) -> Ints:
    """Give each `cut`-mode head's offset, which plus a tail's rank is a position in the block."""
    if not cut:
        return np.zeros(1, dtype=np.int64)
    ends = rank_table(factors)[np.arange(cut), entries(modes(factors, 0, cut))].sum(axis=1)
    return np.asarray(ends - (n_entries(modes(factors, cut, order_of(factors))) - 1))


@lru_cache(maxsize=512)
def _halves(factors: Factors, times: tuple[int, ...]) -> tuple[Ints, NDArray[np.uint32]]:
    """List the subsets of the heads, and of the tails, for one `Split`.

    A head's row has its start in the result, in ``a`` and in ``b``, its count, the range of the
    tails that can follow it, and whether those go to ``a`` whole.
    """
    order = order_of(factors)
    head, tail = modes(factors, 0, order // 2), modes(factors, order // 2, order)
    first_tail = np.searchsorted(entries(tail)[:, 0], entries(head)[:, -1])
    choices = (
        range(max(0, taken - after), min(taken, before) + 1)
        for taken, (_, before), (_, after) in zip(times, head, tail, strict=True)
    )
    (a, b), heads, tails, count = _share(factors, times), [], [], 0
    for early in itertools.product(*choices):
        late = tuple(taken - before for taken, before in zip(times, early, strict=True))
        if not late[-1]:
            continue
        whole, a_at, b_at, ways = _subsets(head, early, False).T
        tails.append(_subsets(tail, late, True))
        row = np.empty((len(whole), 7), dtype=np.int64)
        row[:, 0] = head_starts(factors, order // 2)[whole]
        row[:, 1] = head_starts(a, sum(early))[a_at]
        row[:, 2] = head_starts(b, order // 2 - sum(early))[b_at]
        row[:, 3] = ways
        row[:, 4] = count + np.searchsorted(tails[-1][:, 0], first_tail[whole])
        row[:, 5] = count = count + len(tails[-1])
        row[:, 6] = sum(late) == order - order // 2
        heads.append(row)
    rows = np.vstack(heads)
    return rows[rows[:, 0].argsort(kind="stable")], np.vstack(tails)


@lru_cache(maxsize=32)
def _all_halves(
    factors: Factors, shares: tuple[tuple[int, ...], ...]
) -> tuple[Ints, NDArray[np.uint32], Ints]:
    """Concatenate the head and tail tables of several splits, and give each split's offsets."""
    halves = [_halves(factors, times) for times in shares]
    heads, tails = zip(*halves, strict=True)
    places = np.cumsum([(0, 0), *((len(head), len(tail)) for head, tail in halves)], axis=0)
    return np.vstack(heads), np.vstack(tails), places


def combine(factors: Factors, terms: Sequence[tuple[int, ...] | None], *operands: Floats) -> Floats:
    """Sum scaled blocks and scaled pointed products.

    A term of None takes a scale and a block from `operands`. Any other is the ``times`` of a
    `Split`, and takes a scale and two blocks. Blocks may have leading axes of lanes, and scales
    then a value for each. Lanes lie innermost in memory, so the work on indices is done once.
    """
    lanes = operands[1].shape[:-1]
    out, n_lanes = np.zeros((n_entries(factors), *reversed(lanes))), math.prod(lanes)
    remaining, shares = iter(operands), []
    blocks: list[tuple[Floats, Floats | float]] = []

    def next_block() -> Floats:
        block = next(remaining)
        return block.T.reshape(block.shape[-1], -1)

    for times in terms:
        scale = np.full(lanes, next(remaining), dtype=np.float64).T.ravel()
        first = next_block()
        if times is None:
            _add_scaled(out.ravel(), scale, first.ravel())
            continue
        shares.append(times)
        blocks += [(first, scale), (next_block(), 1.0)]
    if shares:
        edges = [0, *itertools.accumulate(len(block) for block, _ in blocks)]
        pool = np.empty((edges[-1], n_lanes))
        with np.errstate(over="ignore", invalid="ignore"):
            for (block, factor), edge in zip(blocks, edges, strict=False):
                np.multiply(block, factor, out=pool[edge : edge + len(block)])
        heads, tails, places = _all_halves(factors, tuple(shares))
        tables = (np.array(edges), heads, tails, places, places[:-1, 0].copy())
        _add_products(out.ravel(), pool.ravel(), np.uint64(n_lanes), *tables)
    return out.T


def add_share(total: Floats | None, share: Floats, block: Floats) -> Floats:
    """Add ``share * block`` to `total` in place, by lane. A zero share adds 0, even of NaN."""
    total = np.zeros(block.shape, order="F") if total is None else total
    _add_scaled(total.T.reshape(-1), share.T.ravel(), block.T.ravel())
    return total


@compiled(writes(FLOAT), reads(FLOAT), reads(FLOAT))
def _add_scaled(out: Floats, scale: Floats, block: Floats) -> None:
    n_lanes = np.uint64(len(scale))
    if n_lanes <= 1:
        factor = scale[0] if n_lanes else 0.0
        for at in range(len(out) if factor else 0):  # no share of NaN is nothing
            out[at] += factor * block[at]
        return
    for start in range(np.uint64(0), np.uint64(len(out)), n_lanes):
        for lane in range(n_lanes):
            term = scale[lane] * block[start + lane]
            out[start + lane] += term if scale[lane] else 0.0


_HALVES = (reads(INT, 2), reads(SMALL, 2), reads(INT, 2))


@compiled(writes(FLOAT), reads(FLOAT), BITS, reads(INT), *_HALVES, writes(INT))
def _add_products(
    target: Floats,
    source: Floats,
    batch: np.uint64,
    edges: Ints,
    heads: Ints,
    tails: NDArray[np.uint32],
    places: Ints,
    cursors: Ints,
) -> None:
    """Add all the products, a head at a time, so that its entries stay in the cache.

    The blocks lie in `source` between `edges`, two for each product, with a `batch` of lanes for
    each entry. A product's heads and tails begin at its row of `places`, as does its cursor.
    Every product has every head.
    """
    while cursors[0] < places[1, 0]:
        start = heads[cursors[0], 0]
        for term in range(len(cursors)):
            while cursors[term] < places[term + 1, 0] and heads[cursors[term], 0] == start:
                head = heads[cursors[term]]
                cursors[term] += 1
                here, ways = np.uint64(start), float(head[3])
                a, b = (
                    np.uint64(edges[2 * term] + head[1]),
                    np.uint64(edges[2 * term + 1] + head[2]),
                )
                low, high = (
                    np.uint64(places[term, 1] + head[4]),
                    np.uint64(places[term, 1] + head[5]),
                )
                if batch > 1:
                    for k in range(low, high):
                        at, count = (here + tails[k, 0]) * batch, ways * tails[k, 3]
                        a_at, b_at = (a + tails[k, 1]) * batch, (b + tails[k, 2]) * batch
                        for m in range(batch):
                            target[at + m] += count * source[a_at + m] * source[b_at + m]
                elif head[6]:
                    at, a_at, factor = here + tails[low, 0], a + tails[low, 1], ways * source[b]
                    for k in range(high - low):
                        target[at + k] += factor * source[a_at + k]
                else:
                    for k in range(low, high):
                        product = source[a + tails[k, 1]] * source[b + tails[k, 2]]
                        target[here + tails[k, 0]] += ways * tails[k, 3] * product

"""Products of symmetric tensors: the step of every conversion between kinds.

The *pointed product* of tensors ``a`` and ``b`` has, at multi-index ``S``, the sum
of ``a[T] * b[S - T]`` over the subsets ``T`` of ``a``'s order that hold the last
element of ``S``. Singling out the last element makes the inner loop contiguous.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.positions import advance
from daskcum._layout import Factors, Floats, Index, Ints, bounds, n_entries, rank_table, runs


class Split(NamedTuple):
    """One way to share a block's modes between the two factors of a product."""

    times: tuple[int, ...]  #: how many modes of each factor go to ``a``
    first: Index  #: the block of ``a``
    second: Index  #: the block of ``b``


@lru_cache(maxsize=4096)
def splits(index: Index, order: int) -> list[Split]:
    """List the splits of block `index` that give `order` modes, and the last, to ``a``."""
    blocks = runs(index)
    found = []
    for times in itertools.product(*(range(total + 1) for _, total in blocks)):
        if times[-1] and sum(times) == order:
            shares = list(zip(blocks, times, strict=True))
            first = tuple(block for (block, _), taken in shares for _ in range(taken))
            second = tuple(block for (block, total), taken in shares for _ in range(total - taken))
            found.append(Split(times, first, second))
    return found


def combine(factors: Factors, terms: Sequence[tuple[int, ...] | None], *operands: Floats) -> Floats:
    """Sum scaled blocks and scaled pointed products.

    A term of None takes a scale and a block from `operands`. Any other is the
    ``times`` of a `Split`, and takes a scale and two blocks. Blocks may have a
    leading batch axis, of replicates or of a stack's members, and scales then a value for
    each. That axis lies innermost in memory, so the work on indices is done once for all.
    """
    out = np.zeros((n_entries(factors), *operands[1].shape[:-1]))
    rows = out.reshape(len(out), -1)
    remaining = iter(operands)
    for times in terms:
        scale = np.full(rows.shape[1], next(remaining), dtype=np.float64)
        first = np.ascontiguousarray(np.atleast_2d(next(remaining)).T)
        if times is None:
            _add_scaled(rows, scale, first)
            continue
        second = np.ascontiguousarray(np.atleast_2d(next(remaining)).T)
        shares = list(zip(factors, times, strict=True))
        first_bounds = bounds(tuple((width, taken) for (width, _), taken in shares))
        second_bounds = bounds(tuple((width, total - taken) for (width, total), taken in shares))
        _add_product(rows, scale, first, second, *first_bounds, *second_bounds, rank_table(factors))
    return out.T


@compiled(writes(FLOAT, 2), reads(FLOAT), reads(FLOAT, 2))
def _add_scaled(out: Floats, scale: Floats, block: Floats) -> None:
    if len(scale) == 1:
        target, source, factor = out.reshape(-1), block.reshape(-1), scale[0]
        for at in range(len(target) if factor else 0):  # no share of NaN is nothing
            target[at] += factor * source[at]
        return
    for at in range(len(out)):
        for member in range(len(scale)):
            term = scale[member] * block[at, member]
            out[at, member] += term if scale[member] else 0.0


@compiled(writes(FLOAT, 2), reads(FLOAT), *[reads(FLOAT, 2)] * 2, *[reads(INT)] * 4, reads(INT, 2))
def _add_product(
    out: Floats,
    scale: Floats,
    a: Floats,
    b: Floats,
    a_low: Ints,
    a_high: Ints,
    b_low: Ints,
    b_high: Ints,
    table: Ints,
) -> None:
    """Add ``scale * ways(A, B) * a[A] * b[B]`` to ``out[sorted(A + B)]``, for the whole batch.

    `A` and `B` run over the sorted multi-indices of the two blocks, with ``A[-1] >= B[-1]``.
    ``ways(A, B) = prod(C(i + j, j))`` over the variables, where ``A[:-1]`` holds one `i`
    times and `B` holds it `j` times. For fixed ``A[:-1]`` and `B`, the entries of `a` and
    of `out` each lie in one run, which is the inner loop.
    """
    last, b_order = len(a_low) - 1, len(b_low)
    stop = a_high[last]
    target, source, factors = out.reshape(-1), a.reshape(-1), np.empty(len(scale))
    a_index, b_index = a_low.copy(), b_low.copy()
    a_at, more = 0, True
    while more:
        for mode in range(b_order):
            b_index[mode] = b_low[mode]
        for b_at in range(len(b)):
            # Merge the two sorted indices: `position` sums the rank, `subsets` is ways(A, B).
            position, subsets, taken, in_a, in_b = 0, 1.0, 0, 0, 0
            for mode in range(b_order):
                value = b_index[mode]
                if mode == 0 or value != b_index[mode - 1]:
                    in_a, in_b = 0, 0
                    while taken < last and a_index[taken] <= value:
                        position += table[taken + mode, a_index[taken]]
                        in_a += a_index[taken] == value
                        taken += 1
                in_b += 1
                if in_a:
                    subsets = subsets * (in_a + in_b) / in_b
                position += table[taken + mode, value]
            for mode in range(taken, last):
                position += table[mode + b_order, a_index[mode]]

            start = max(a_index[last], b_index[b_order - 1])
            write_at = np.uint64(position + table[last + b_order, start])
            read_at = np.uint64(a_at + start - a_index[last])
            if len(scale) == 1:
                factor = scale[0] * subsets * b[b_at, 0]
                for step in range(np.uint64(stop - start)):
                    target[write_at + step] += factor * source[read_at + step]
            else:
                for member in range(len(scale)):
                    factors[member] = scale[member] * subsets * b[b_at, member]
                for step in range(np.uint64(stop - start)):
                    sums, terms = out[write_at + step], a[read_at + step]
                    for member in range(len(scale)):
                        sums[member] += factors[member] * terms[member]
            advance(b_index, b_low, b_high, b_order)
        a_at += stop - a_index[last]
        more = advance(a_index, a_low, a_high, last)

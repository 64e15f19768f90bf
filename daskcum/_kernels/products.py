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
    leading axis of replicates, and scales then a value for each.
    """
    out = np.zeros((*operands[1].shape[:-1], n_entries(factors)))
    rows = np.atleast_2d(out)
    remaining = iter(operands)
    for times in terms:
        scale = np.full(len(rows), next(remaining), dtype=np.float64)
        first = np.ascontiguousarray(np.atleast_2d(next(remaining)))
        if times is None:
            _add_scaled(rows, scale, first)
            continue
        second = np.ascontiguousarray(np.atleast_2d(next(remaining)))
        shares = list(zip(factors, times, strict=True))
        first_bounds = bounds(tuple((width, taken) for (width, _), taken in shares))
        second_bounds = bounds(tuple((width, total - taken) for (width, total), taken in shares))
        _add_product(rows, scale, first, second, *first_bounds, *second_bounds, rank_table(factors))
    return out


@compiled(writes(FLOAT, 2), reads(FLOAT), reads(FLOAT, 2))
def _add_scaled(out: Floats, scale: Floats, block: Floats) -> None:
    for replicate in range(len(out)):
        factor = scale[replicate]
        for at in range(out.shape[1] if factor else 0):  # no share of NaN is nothing
            out[replicate, at] += factor * block[replicate, at]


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
    """Add ``scale * ways(A, B) * a[A] * b[B]`` to ``out[sorted(A + B)]``, for each replicate.

    `A` and `B` run over the sorted multi-indices of the two blocks, with ``A[-1] >= B[-1]``.
    ``ways(A, B) = prod(C(i + j, j))`` over the variables, where ``A[:-1]`` holds one `i`
    times and `B` holds it `j` times. For fixed ``A[:-1]`` and `B`, the entries of `a` and
    of `out` each lie in one run, which is the inner loop.
    """
    last, b_order = len(a_low) - 1, len(b_low)
    stop = a_high[last]
    for replicate in range(len(out)):
        target, source = out[replicate], a[replicate]
        a_index, b_index = a_low.copy(), b_low.copy()
        a_at, more = 0, True
        while more:
            for mode in range(b_order):
                b_index[mode] = b_low[mode]
            for b_at in range(b.shape[1]):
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
                factor = scale[replicate] * subsets * b[replicate, b_at]
                for step in range(np.uint64(stop - start)):
                    target[write_at + step] += factor * source[read_at + step]
                advance(b_index, b_low, b_high, b_order)
            a_at += stop - a_index[last]
            more = advance(a_index, a_low, a_high, last)

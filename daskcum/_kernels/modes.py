"""Take one mode out of a block: to contract it, or to unfold along it."""

from __future__ import annotations

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.positions import advance
from daskcum._layout import Factors, Floats, Ints, bounds, n_entries, rank_table


def _without(factors: Factors, factor: int) -> tuple[Factors, int, int]:
    """Take a mode from one factor, and give that factor's range of local variables."""
    width, times = factors[factor]
    first = sum(earlier for earlier, _ in factors[:factor])
    return (*factors[:factor], (width, times - 1), *factors[factor + 1 :]), first, first + width


def contract_mode(block: Floats, factors: Factors, factor: int, vector: Floats) -> Floats:
    """Give ``sum(vector[i] * block[S + i] for i)``, with `i` over one factor, for each `S`."""
    rest, first, stop = _without(factors, factor)
    out = np.zeros(n_entries(rest))
    _remove_mode(block, *bounds(factors), rank_table(rest), first, stop, vector, 0, out)
    return out


def unfold_mode(block: Floats, factors: Factors, factor: int, out: Floats) -> None:
    """Add ``block[S + i]`` to ``out[i, S]``, with `i` over one factor."""
    rest, first, stop = _without(factors, factor)
    ones, flat = np.ones(stop - first), out.reshape(-1)
    _remove_mode(block, *bounds(factors), rank_table(rest), first, stop, ones, out.shape[1], flat)


@compiled(
    reads(FLOAT), reads(INT), reads(INT), reads(INT, 2), INT, INT, reads(FLOAT), INT, writes(FLOAT)
)
def _remove_mode(
    block: Floats,
    low: Ints,
    high: Ints,
    table: Ints,
    first: int,
    stop: int,
    vector: Floats,
    stride: int,
    out: Floats,
) -> None:
    """Add ``vector[v] * block[S]`` to ``out[v * stride + rank(S without first + v)]``.

    `S` runs over the block's sorted multi-indices, and ``first + v`` over the distinct
    variables of `S` from `first` to `stop`. So a `stride` of 0 contracts the mode, and one
    of a row's length unfolds along it. `table` gives the ranks of the shorter indices.
    The block is read in runs of entries that differ only in their last variable.
    A factor of zero leaves its variable out, even if that has NaN.
    """
    last = len(low) - 1
    index, end = low.copy(), high[last]
    at, more = 0, True
    while more:
        start = index[last]
        position = 0
        for mode in range(last):
            position += table[mode, index[mode]]
        # Removing the last variable leaves one index for the whole run.
        if stop == end and stride:
            for step in range(end - start):
                out[np.uint64((start + step - first) * stride + position)] += block[at + step]
        elif stop == end:
            total = 0.0
            for step in range(end - start):
                factor = vector[np.uint64(start + step - first)]
                total += factor * block[np.uint64(at + step)] if factor else 0.0
            out[position] += total

        # Removing an earlier variable leaves a run in the result too.
        if last:
            position -= table[last - 1, index[last - 1]]
        for mode in range(last - 1, -1, -1):
            value = index[mode]
            if first <= value < stop and (mode == 0 or index[mode - 1] != value):
                begin = max(start, value + 1)
                factor = vector[value - first]
                if begin < end and factor:
                    read_at = np.uint64(at + begin - start)
                    write_at = np.uint64(
                        (value - first) * stride + position + table[last - 1, begin]
                    )
                    for offset in range(np.uint64(end - begin)):
                        out[write_at + offset] += factor * block[read_at + offset]
            if mode:
                position += table[mode - 1, value] - table[mode - 1, index[mode - 1]]
        at += end - start
        more = advance(index, low, high, last)

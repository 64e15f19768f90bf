"""Find where the entries of one box of indices lie in a block."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, inlined, reads, writes
from daskcum._layout import (
    Factors,
    Floats,
    Index,
    Ints,
    Layout,
    bounds,
    n_entries,
    rank_table,
    runs,
)

#: A product of groups. Each is some variables, and how many modes run over them
#: in sorted order. A dense box has a group for each mode.
Ranges: TypeAlias = Sequence[tuple[Ints, int]]


@inlined
def advance(index: Ints, low: Ints, high: Ints, length: int) -> bool:
    """Step the first `length` modes to the next sorted multi-index, if there is one."""
    mode = length - 1
    while mode >= 0 and index[mode] == high[mode] - 1:
        mode -= 1
    if mode < 0:
        return False
    index[mode] += 1
    for later in range(mode + 1, len(index)):
        index[later] = max(low[later], index[later - 1])
    return True


@compiled(reads(INT), reads(INT), reads(INT), reads(INT, 2), writes(INT))
def _locate(low: Ints, high: Ints, mapping: Ints, table: Ints, out: Ints) -> None:
    """Give ``sum(table[k, sorted(mapping[S])[k]] for k)`` for each sorted multi-index `S`."""
    last = len(low) - 1
    index, prefix = low.copy(), low.copy()
    at, more = 0, True
    while more:
        for mode in range(last):
            value, place = mapping[index[mode]], mode
            while place > 0 and prefix[place - 1] > value:
                prefix[place] = prefix[place - 1]
                place -= 1
            prefix[place] = value
        # `base` is the prefix's share of the rank when the last variable sorts to `place`.
        base, place = 0, last
        for mode in range(last):
            base += table[mode, prefix[mode]]
        variable, stop = index[last], high[last]
        while variable < stop:
            value = mapping[variable]
            while place > 0 and prefix[place - 1] > value:
                place -= 1
                base += table[place + 1, prefix[place]] - table[place, prefix[place]]
            while place < last and prefix[place] < value:
                base += table[place, prefix[place]] - table[place + 1, prefix[place]]
                place += 1
            # The variables that follow mostly sort to the same place.
            lowest, highest = value, prefix[place] if place < last else table.shape[1]
            while variable < stop and lowest <= mapping[np.uint64(variable)] <= highest:
                own = np.uint64(mapping[np.uint64(variable)])
                out[np.uint64(at)] = base + table[np.uint64(place), own]
                at, variable = at + 1, variable + 1
        more = advance(index, low, high, last)


def _look_up(factors: Factors, mapping: Ints, table: Ints) -> Ints:
    out = np.empty(n_entries(factors), dtype=np.int64)
    _locate(*bounds(factors), mapping, table, out)
    return out


def box_of(layout: Layout, index: Index) -> Ranges:
    """Give a block's unique entries as `Ranges`: groups of variables, with their mode counts."""
    return [(np.array(layout.span(block)), times) for block, times in runs(index)]


def positions(box: Ranges, layout: Layout, index: Index) -> Ints:
    """Give the position in block `index` of each entry of `box`, which lies within it."""
    factors = tuple((len(variables), times) for variables, times in box)
    wanted = np.concatenate([variables for variables, _ in box])
    mapping = np.searchsorted(layout.variables(index), wanted)
    return _look_up(factors, mapping, rank_table(layout.factors(index)))


def dense_positions(factors: Factors) -> Ints:
    """Give the position of each unique entry of a block in its dense form."""
    low, high = bounds(factors)
    strides = np.append(np.cumprod((high - low)[:0:-1])[::-1], 1)
    local = np.arange(high[-1])
    return _look_up(factors, local, (local - low[:, None]) * strides[:, None])


def gather(block: Floats, layout: Layout, index: Index, axes: Sequence[Ints]) -> Floats:
    """Read the dense array at the outer product of `axes` from one block."""
    out = np.empty([len(axis) for axis in axes])
    # A slab at a time, so that the positions take little memory beside the result.
    step = max(1, 2**20 * len(out) // max(1, out.size))
    for start in range(0, len(out), step):
        box = [(axes[0][start : start + step], 1), *((axis, 1) for axis in axes[1:])]
        part = out[start : start + step]
        part[...] = block[positions(box, layout, index)].reshape(part.shape)
    return out


def split_box(box: Ranges, sources: Ints) -> Iterator[tuple[Index, Ranges]]:
    """Cut `box` so that each part lies in one block; variable `v` is in ``sources[v]``."""
    choices = []
    for variables, times in box:
        owners = sources[variables]
        parts = {int(owner): variables[owners == owner] for owner in np.unique(owners)}
        choices.append(
            [
                (chosen, [(parts[owner], repeats) for owner, repeats in runs(chosen)])
                for chosen in itertools.combinations_with_replacement(parts, times)
            ]
        )
    for choice in itertools.product(*choices):
        index = tuple(sorted(owner for chosen, _ in choice for owner in chosen))
        yield index, [group for _, groups in choice for group in groups]


@compiled(reads(INT), reads(INT), FLOAT, writes(FLOAT))
def _count_permutations(low: Ints, high: Ints, total: float, out: Floats) -> None:
    """Give ``total / prod(r!)`` for each sorted multi-index, with `r` the repeats of a variable."""
    last = len(low) - 1
    index = low.copy()
    at, more = 0, True
    while more:
        count, run = total, 0
        for mode in range(last):
            run = run + 1 if mode and index[mode] == index[mode - 1] else 1
            count /= run
        for variable in range(index[last], high[last]):
            out[at] = count / (run + 1) if last and variable == index[last - 1] else count
            at += 1
        more = advance(index, low, high, last)


@lru_cache(maxsize=4)
def multiplicities(factors: Factors) -> Floats:
    """Count the entries of the dense tensor that each unique entry stands for."""
    out = np.ones(n_entries(factors))
    low, high = bounds(factors)
    if len(low):
        _count_permutations(low, high, float(math.factorial(len(low))), out)
    out.flags.writeable = False
    return out


def move_chunk(block: Floats, table: Ints, low: Ints, high: Ints, dense: Floats, out: bool) -> None:
    """Copy the sorted entries from `low` to `high`: block to `dense` if `out`, else the reverse."""
    strides = np.array(dense.strides) // 8
    source, target = (block, dense.reshape(-1))[:: 1 if out else -1]
    _move_runs(source, target, table, low, high, strides, int(out))


@compiled(reads(FLOAT), writes(FLOAT), reads(INT, 2), *[reads(INT)] * 3, INT)
def _move_runs(
    source: Floats, target: Floats, table: Ints, low: Ints, high: Ints, strides: Ints, out: int
) -> None:
    index, more = low.copy(), True
    while more:
        in_block = in_dense = 0
        for mode in range(len(low)):
            in_block += table[mode, index[mode]]
            in_dense += (index[mode] - low[mode]) * strides[mode]
        read_at, write_at = (in_block, in_dense) if out else (in_dense, in_block)
        for k in range(np.uint64(high[-1] - index[-1])):
            target[np.uint64(write_at) + k] = source[np.uint64(read_at) + k]
        more = advance(index, low, high, len(low) - 1)

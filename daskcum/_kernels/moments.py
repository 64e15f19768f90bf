"""The moment kernel: sums over samples of every monomial of one block."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba import types

from daskcum._kernels import dots, panels
from daskcum._kernels.dots import add_slab, untile
from daskcum._kernels.jit import (
    FLOAT,
    INT,
    SINGLE,
    compiled,
    inlined,
    reads,
    specialized,
    strided,
    writes,
)
from daskcum._kernels.monomials import VARIABLES, WEIGHTS, put_centred
from daskcum._kernels.scaling import Scaling, choose_scaling, sizes_of, unscale
from daskcum._kernels.tiling import Choice, Tables, Tiling
from daskcum._kernels.vectors import address_of, lanes_of
from daskcum._layout import Factors, Floats, Ints, n_entries, order_of

#: Pairs repay the look at the data from so many entries for each variable, and rows in each run.
_PAIRED_ENTRIES, _PAIRED_ROWS = 600, 64
#: The search for fewer tiles takes some milliseconds, which so many rows of so small a block repay.
_SEARCHED_ROWS, _SEARCHED_ENTRIES = 100_000, 512


@lru_cache(maxsize=128)
def _quickest(factors: Factors, weighted: bool, single: bool) -> Choice:
    return min([*dots.choices(factors, weighted), *panels.choices(factors, single)])


def _may_pair(factors: Factors, choice: Choice, edges: Ints) -> bool:
    if not panels.HAS_IDLE_ADDERS or choice.kind != "panels":
        return False
    n_variables, n_rows = sum(width for width, _ in factors), edges[-1] - edges[0]
    is_large = n_entries(factors) >= _PAIRED_ENTRIES * n_variables
    return bool(is_large and n_rows >= _PAIRED_ROWS * (len(edges) - 1))


@lru_cache(maxsize=128)
def tiling_of(
    factors: Factors,
    weighted: bool,
    constant: bool,
    single: bool = False,
    paired: bool = False,
    search: bool = False,
) -> Tiling:
    """Cover a block with the quickest tiles. With `constant`, its first variable is 1."""
    choice = _quickest(factors, weighted, single)
    if choice.kind == "dots":
        return dots.tiling(factors, choice.split, weighted, constant, search)
    return panels.tiling(factors, choice.split, weighted, constant, single, paired)


def driver(function: Callable[..., None], kind: str, *signature: Any) -> Callable[..., None]:
    """Compile a loop over slabs for one kind of tile. Its first argument is `Tiling.tables`."""
    helpers = {} if kind == "dots" else panels.helpers(paired=kind == "pairs")
    tables = types.UniTuple(reads(INT, 2), 3 if kind == "dots" else 5)
    return compiled(tables, *signature)(specialized(function, kind, helpers))


def moment_sums(
    values: Floats,
    weights: Floats | None,
    centre: Floats,
    variables: Ints,
    factors: Factors,
    constant: bool = False,
    single: bool = False,
    edges: Ints | None = None,
) -> Floats:
    """Sum ``weight * prod(x[i] - centre[i] for i in entry)`` for each entry of a block.

    `centre` has two rows, a mean and its rounding remainder, subtracted in turn. `variables` gives
    the column of `values` for each local variable. With `constant`, the first variable is 1
    instead, and the first entry means nothing. With `single`, the products are float32 if they fit
    its range. With `edges`, the result has a row for each interval between them.
    """
    runs = np.array([0, len(values)]) if edges is None else edges
    choice = _quickest(factors, weights is not None, single)
    may_pair, scaling = _may_pair(factors, choice, runs), Scaling()
    if single or may_pair:
        rows = slice(runs[0], runs[-1])
        own = None if weights is None else weights[rows]
        sizes = sizes_of(values[rows], own, centre, variables, constant)
        scaling = choose_scaling(sizes, order_of(factors), choice.split, single, may_pair)
    scales, single, paired = scaling

    search = len(values) >= _SEARCHED_ROWS and n_entries(factors) <= _SEARCHED_ENTRIES
    tiling = tiling_of(factors, weights is not None, constant, single, paired, search)
    sums = np.empty((len(runs) - 1, n_entries(factors)))
    _accumulator(tiling.kind, single)(
        tiling.tables,
        values,
        np.empty(0) if weights is None else weights,
        centre,
        variables,
        int(constant),
        np.ones(len(variables) + 1) if scales is None else scales,
        runs,
        tiling.depth,
        *tiling.room(np.float32 if single else np.float64),
        sums,
    )
    if scales is not None:
        unscale(sums, tiling.staircase, scales)
    return sums[0] if edges is None else sums


@cache
def _accumulator(kind: str, single: bool) -> Callable[..., None]:
    samples = (strided(FLOAT, 2), reads(FLOAT), reads(FLOAT, 2), reads(INT), INT, reads(FLOAT))
    room = (writes(SINGLE if single else FLOAT), writes(FLOAT), writes(FLOAT, 2))
    return driver(_accumulate, kind, *samples, reads(INT), INT, *room)


def _accumulate(
    tables: Tables,
    values: Floats,
    weights: Floats,
    centre: Floats,
    variables: Ints,
    first: int,
    scales: Floats,
    edges: Ints,
    most: int,
    work: Floats,
    tiles: Floats,
    sums: Floats,
) -> None:
    n, (down, across) = len(variables), values.strides
    for run in range(len(sums)):
        for k in range(len(tiles) if run else 0):
            tiles[k] = 0.0
        stop = edges[run + 1]
        depth = slab_depth(work, most, stop - edges[run])
        for start in range(edges[run], stop, depth):
            length, address = min(depth, stop - start), address_of(values) + start * down
            for local in range(first, n):
                k = variables[local]
                terms = (centre[0, k], centre[1, k], scales[local])
                put_centred((work, VARIABLES + local, address + k * across, down, length, *terms))
            if len(weights):
                own = address_of(weights) + 8 * start
                put_centred((work, WEIGHTS, own, 8, length, 0.0, 0.0, scales[n]))
            ahead = address + length * down
            add_slab(work, tiles, tables, length, ahead, ahead + length * down)
        untile(work, tiles, tables, sums[run])


@inlined
def slab_depth(work: Floats, most: int, n_samples: int) -> int:
    """Give the samples per slab, in whole vectors, for an even split into the fewest slabs."""
    lanes, slabs = lanes_of(work), max(1, (n_samples + most - 1) // most)
    return max(1, (n_samples + slabs * lanes - 1) // (slabs * lanes)) * lanes  # type: ignore[no-any-return]

"""Sum a small block in tiles of dot products, whose vectors run along the samples.

The operands come straight from the table of monomials, so nothing is copied or transposed, and the
tiles are small enough to follow a short staircase closely.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from daskcum._kernels.covering import cover, products_of
from daskcum._kernels.jit import inlined
from daskcum._kernels.monomials import (
    ONES,
    SLAB,
    STRIDE,
    WEIGHTS,
    Monomials,
    fetch_ahead,
    multiply,
    rows_named,
)
from daskcum._kernels.staircase import Staircase, covered, sides, staircase
from daskcum._kernels.tiling import Choice, Tables, Tiling
from daskcum._kernels.vectors import (
    LANES,
    Row,
    add_to,
    crossed,
    lanes_of,
    loop_writer,
    sum_products,
)
from daskcum._layout import Factors, Floats, Ints, n_entries, order_of, rank

#: With its operands, a tile must fit 16 registers, or 32 with AVX-512.
HEIGHT, WIDTH = (4, 6) if LANES == 8 else (3, 4)
_TILE = HEIGHT * WIDTH
#: The most monomials in a table, which stays within the second-level cache.
_MOST_MONOMIALS = 260
#: The time of a multiply-add here, and that to build a monomial, in multiply-adds of a panel.
_PRODUCT_COST, _MONOMIAL_COST = 1.12, 3.5


def choices(factors: Factors, weighted: bool) -> Iterator[Choice]:
    """Yield the cost of each split into rows and columns whose monomials fit the cache."""
    for split in range(1, order_of(factors) + 1):
        rows, columns = sides(factors, split)
        shared = rows == columns and not weighted
        n_monomials = n_entries(rows) + (0 if shared else n_entries(columns))
        if n_monomials <= _MOST_MONOMIALS:
            n_products = covered(factors, split, HEIGHT, WIDTH)
            yield Choice(_PRODUCT_COST * n_products + _MONOMIAL_COST * n_monomials, "dots", split)


def _along_the_staircase(steps: Staircase) -> tuple[Ints, Ints]:
    """Give each tile's rows and columns. Edge tiles are padded by repeating the last of them."""
    n_rows, n_columns = len(steps.rows), len(steps.columns)
    corners = np.array(
        [
            (top, left)
            for top in range(0, n_rows, HEIGHT)
            for left in range(steps.firsts[top], n_columns, WIDTH)
        ]
    )
    rows, columns = corners[:, :1] + np.arange(HEIGHT), corners[:, 1:] + np.arange(WIDTH)
    return np.minimum(rows, n_rows - 1), np.minimum(columns, n_columns - 1)


def _fewest(factors: Factors, steps: Staircase, constant: bool) -> tuple[Ints, Ints]:
    """Search for a cover with fewer tiles, and fewer monomials of degree 3 or more."""
    degrees = [(each >= constant).sum(axis=1) for each in (steps.rows, steps.columns)]
    products = products_of(factors, steps.rows, steps.columns)
    return cover(factors, products, (np.concatenate(degrees) > 2).astype(float), HEIGHT, WIDTH)


def tiling(factors: Factors, split: int, weighted: bool, constant: bool, search: bool) -> Tiling:
    """List the monomials of each tile, and the place of each entry among the tiles."""
    steps, table = staircase(factors, split), Monomials(factors, constant)
    rows, columns = _along_the_staircase(steps)
    if search and order_of(factors) > 2:  # below that, an entry is a product in only one way
        found = _fewest(factors, steps, constant)
        rows, columns = found if len(found[0]) <= len(rows) else (rows, columns)
    left, right = steps.rows[rows], steps.columns[columns]
    tiles = np.hstack([table.find(left, WEIGHTS if weighted else ONES), table.find(right)])

    shape = (len(tiles), HEIGHT, WIDTH)
    sides_of_sums = (left[:, :, None], right[:, None])
    indices = np.concatenate([np.broadcast_to(s, (*shape, s.shape[-1])) for s in sides_of_sums], -1)
    _, places = np.unique(rank(factors, np.sort(indices)), return_index=True)
    tables = (table.products, tiles, places[:, None])
    return Tiling.of("dots", steps, tables, SLAB, table.size * STRIDE, _TILE * len(tiles))


@loop_writer
def add_dots(builder: Any, sums: Row, work: Row, tiles: Row, number: Any, count: Any) -> None:
    """Add to one tile the dot products of `count` vectors of its rows with its columns."""
    named = rows_named(work, tiles.at(number, HEIGHT + WIDTH), HEIGHT + WIDTH)

    def operands(index: Any) -> Iterable[Any]:
        rows = [row.at(index, work.lanes).load() for row in named[:HEIGHT]]
        columns = (column.at(index, work.lanes).load() for column in named[HEIGHT:])
        return ((row, column) for column in columns for row in rows)

    found = sum_products(builder, work, _TILE, count, operands)
    by_column = [reduce(builder.fadd, vectors) for vectors in found]
    totals = [total for row in range(HEIGHT) for total in by_column[row::HEIGHT]]
    for step in (2**power for power in range(LANES.bit_length() - 1)):
        pairs = (totals[k : k + 2] for k in range(0, len(totals), 2))
        totals = [builder.fadd(*crossed(builder, a, b, step)) for a, b in pairs]
    add_to(builder, sums.at(number, _TILE), totals)


@inlined
def add_slab(work: Floats, sums: Floats, tables: Tables, length: int, ahead: int, end: int) -> None:
    """Add one slab's products to the tile sums, and prefetch the bytes from `ahead` to `end`."""
    products, tiles, _ = tables
    count = (length + lanes_of(work) - 1) // lanes_of(work)
    share = (end - ahead) // len(tiles)
    for k in range(len(products)):
        multiply((work, products, k, count))
    for k in range(len(tiles)):
        add_dots((sums, work, tiles, k, count))
        ahead = fetch_ahead(work, ahead, end, share)


@inlined
def untile(work: Floats, sums: Floats, tables: Tables, out: Floats) -> None:
    """Copy the sums from the tiles to `out`, in the order of the block's entries."""
    places = tables[2]
    for k in range(len(out)):
        out[k] = sums[np.uint64(places[k, 0])]

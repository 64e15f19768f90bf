"""Lay out one block's moment sums as a staircase in a matrix product.

A sorted multi-index splits into a left part (a *row*) and a right part (a
*column*). A row whose last variable is ``k`` needs the columns whose first
variable is at least ``k``, which are the last ones in lexicographic order and
lie side by side in the block. Each row and column is the product of two
monomials of a small table, and each of those is an earlier one times a variable.

A small block would fill few of its tiles. It has no columns, and each of its entries is the dot
product of two monomials.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskcum._kernels.tiles import DOTS, TILE_COLUMNS, TILE_ROWS
from daskcum._layout import (
    Factors,
    Ints,
    bounds,
    entries,
    modes,
    n_entries,
    n_unique,
    order_of,
    rank,
)

#: Samples in a slab of tiles, in double precision. Longer sums would gather more rounding.
DEPTH = 128
#: Columns in a panel: 256 KiB, within the second-level cache.
PANEL = 256
#: The time to build a monomial, in multiply-adds of the tile loop; and to lay it in a panel too.
_MONOMIAL_COST, _COLUMN_COST = 3.0, 5.0
#: The time of a multiply-add that loads both its operands, likewise.
_DOT_COST = 2.0

#: Rows of the monomial table. The variables follow, then their products.
ONES, WEIGHTS, VARIABLES = 0, 1, 2


class Staircase(NamedTuple):
    """What the compiled loop does for each slab. A monomial is given by its row of the table."""

    products: Ints  #: (monomial, variable) for each further row of the table
    rows: Ints  #: (monomial, monomial), padded behind to whole tiles
    columns: Ints  #: (monomial, monomial), padded in front to whole tiles
    places: Ints  #: (first column, position of column 0 in the block) for each true row

    def n_sums(self, width: int) -> int:
        """Count the sums with their padding, for tiles of this `width`."""
        if not len(self.columns):
            return len(self.rows)
        across = -((self.places[::TILE_ROWS, 0] - len(self.columns)) // width)
        return TILE_ROWS * width * int(across.sum())


def _quarters(factors: Factors, split: int) -> list[Factors]:
    order = order_of(factors)
    cuts = [0, split // 2, split, (split + order) // 2, order]
    return [modes(factors, cuts[k], cuts[k + 1]) for k in range(4)]


def _steps(factors: Factors, split: int) -> list[tuple[int, int]]:
    """Count (rows, columns) for each step of the staircase, widest first."""
    left, right = modes(factors, 0, split), modes(factors, split, order_of(factors))
    n_rows, n_columns = n_entries(left), n_entries(right)
    for (width, before), (_, after) in zip(left, right, strict=True):
        if before and after:
            n_rows //= n_unique(width, before)
            n_columns //= n_unique(width, after)
            return [
                (n_rows * n_unique(k + 1, before - 1), n_columns * n_unique(width - k, after))
                for k in range(width)
            ]
    return [(n_rows, n_columns)]


def _split_cost(factors: Factors, split: int, width: int) -> float:
    steps = _steps(factors, split)
    products, monomials, done = 0, 0, 0
    for n_rows, n_columns in steps:
        tiled = TILE_ROWS * (-(-(done + n_rows) // TILE_ROWS) + (-done // TILE_ROWS))
        products += tiled * width * -(-n_columns // width)
        monomials += tiled * -(-n_columns // PANEL)
        done += n_rows
    monomials += sum(n_entries(part) for part in set(_quarters(factors, split)))
    return products + _MONOMIAL_COST * monomials + _COLUMN_COST * steps[0][1]


class _Table:
    """Collect the monomials that a block needs, each once."""

    def __init__(self, factors: Factors, constant: bool) -> None:
        self._first = VARIABLES + sum(width for width, _ in factors)
        self._constant = VARIABLES if constant else None
        self.products: dict[tuple[int, int], int] = {}

    def _times(self, monomial: int, variable: int) -> int:
        if variable == self._constant:
            return monomial
        if monomial == ONES:
            return variable
        return self.products.setdefault((monomial, variable), self._first + len(self.products))

    def find(self, factors: Factors, indices: Ints, root: int = ONES) -> Ints:
        """Give the table row of `root` times each of `indices`."""
        found = []
        for index in entries(factors).tolist():
            monomial = root
            for variable in index:
                monomial = self._times(monomial, VARIABLES + variable)
            found.append(monomial)
        return np.array(found, dtype=np.int64)[rank(factors, indices)]


def _dots(factors: Factors, weighted: bool, constant: bool) -> Staircase:
    table, indices, order = _Table(factors, constant), entries(factors), order_of(factors)
    half = order // 2
    left = table.find(modes(factors, 0, half), indices[:, :half], WEIGHTS if weighted else ONES)
    right = table.find(modes(factors, half, order), indices[:, half:])
    pairs = np.vstack([np.column_stack([left, right]), np.full((-len(left) % DOTS, 2), ONES)])
    none = np.empty((0, 2), dtype=np.int64)
    return Staircase(np.array(list(table.products), np.int64).reshape(-1, 2), pairs, none, none)


@lru_cache(maxsize=128)
def staircase(
    factors: Factors, weighted: bool, constant: bool, width: int = TILE_COLUMNS
) -> Staircase:
    """Lay out a block. With `constant`, its first variable is 1, and needs no row of the table."""
    order = order_of(factors)
    cost, split = min((_split_cost(factors, k, width), k) for k in range(1, order + 1))
    if _DOT_COST * n_entries(factors) < cost:
        dots = _dots(factors, weighted, constant)
        if _DOT_COST * len(dots.rows) + _MONOMIAL_COST * len(dots.products) < cost:
            return dots
    left = entries(modes(factors, 0, split))
    right = entries(modes(factors, split, order))
    padding = -len(right) % width

    first = np.zeros(len(left), dtype=np.int64)
    if split < order and bounds(factors)[0][split] <= left[:, -1].max():
        first = np.searchsorted(right[:, 0], left[:, -1])
    ends = np.cumsum(len(right) - first)

    table = _Table(factors, constant)
    parts = _quarters(factors, split)
    cut = order_of(parts[2])
    rows = np.column_stack(
        [
            table.find(parts[0], left[:, : split // 2], WEIGHTS if weighted else ONES),
            table.find(parts[1], left[:, split // 2 :]),
        ]
    )
    widest_first = np.argsort(first, kind="stable")
    columns = np.column_stack(
        [table.find(parts[2], right[:, :cut]), table.find(parts[3], right[:, cut:])]
    )
    return Staircase(
        products=np.array(list(table.products), dtype=np.int64).reshape(-1, 2),
        rows=np.vstack([rows[widest_first], np.full((-len(rows) % TILE_ROWS, 2), ONES)]),
        columns=np.vstack([np.full((padding, 2), ONES), columns]),
        places=np.column_stack([first + padding, ends - len(right) - padding])[widest_first],
    )

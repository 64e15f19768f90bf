"""Lay out one block's moment sums as a staircase in a matrix product.

A sorted multi-index splits into a left part (a *row*) and a right part (a *column*). A row whose
last variable is ``k`` needs the columns whose first variable is at least ``k``, which are the last
ones in lexicographic order and lie side by side in the block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from daskcum._layout import Factors, Ints, bounds, entries, modes, n_entries, n_unique, order_of


class Staircase(NamedTuple):
    """The rows, widest first, and the columns, as multi-indices."""

    rows: Ints
    columns: Ints
    firsts: Ints  #: each row's first column
    offsets: Ints  #: where each row's column 0 would lie in the block


def sides(factors: Factors, split: int) -> tuple[Factors, Factors]:
    """Give the first `split` modes, which go to the rows, and those of the columns."""
    return modes(factors, 0, split), modes(factors, split, order_of(factors))


def staircase(factors: Factors, split: int) -> Staircase:
    """Lay out a block whose first `split` modes go to the rows."""
    order = order_of(factors)
    rows, columns = map(entries, sides(factors, split))
    firsts = np.zeros(len(rows), dtype=np.int64)
    if split < order and bounds(factors)[0][split] <= rows[:, -1].max():
        firsts = np.searchsorted(columns[:, 0], rows[:, -1])
    offsets = np.cumsum(len(columns) - firsts) - len(columns)
    widest_first = np.argsort(firsts, kind="stable")
    return Staircase(rows[widest_first], columns, firsts[widest_first], offsets[widest_first])


def _steps(factors: Factors, split: int) -> list[tuple[int, int]]:
    """Count (rows, columns) for each step of the staircase, widest first."""
    left, right = sides(factors, split)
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


def covered(factors: Factors, split: int, height: int, width: int) -> int:
    """Count the entries of the tiles that cover a staircase, without laying it out."""
    n_tiles = rows_done = 0
    for n_rows, n_columns in _steps(factors, split):
        tiles_down = -(-(rows_done + n_rows) // height) - -(-rows_done // height)
        n_tiles += tiles_down * -(-n_columns // width)
        rows_done += n_rows
    return n_tiles * height * width

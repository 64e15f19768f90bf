"""Cover a very small block with fewer tiles than its staircase takes.

An entry is the product of a row and a column in several ways, as ``xy * zw`` is ``xz * yw``. The
staircase uses one of them. Here each tile in turn takes the rows and columns that add the most.
"""

from __future__ import annotations

import numpy as np

from daskcum._layout import Factors, Floats, Ints, n_entries, rank

#: The ways of its first entry that are tried for a tile.
_STARTS = 6
#: What an entry with only one way is worth beyond the others, which later tiles can still reach.
_RARE = 0.3


def products_of(factors: Factors, rows: Ints, columns: Ints) -> Ints:
    """Give the position in the block of the product of each row with each column."""
    left, right = np.repeat(rows, len(columns), axis=0), np.tile(columns, (len(rows), 1))
    return rank(factors, np.sort(np.hstack([left, right]))).reshape(len(rows), len(columns))


def _turns(height: int, width: int) -> Ints:
    """List orders in which a tile can grow from one entry: 0 adds a row, and 1 a column."""
    sides = np.repeat([0, 1], [height - 1, width - 1])
    ranks = np.append(np.arange(height - 1), np.arange(width - 1))
    keys = (2 * ranks + sides, 2 * ranks - sides, sides, -sides)
    return np.array([sides[np.argsort(key, kind="stable")] for key in keys])


def cover(
    factors: Factors, products: Ints, prices: Floats, height: int, width: int
) -> tuple[Ints, Ints]:
    """Choose tiles greedily until all entries are covered, and give their rows and columns.

    `prices` has the cost of the first use of each row, then of each column, in units of entries.
    """
    (n_rows, n_columns), size = products.shape, n_entries(factors)
    # Rows and columns are all *lines*. Two of one side meet in a further entry, of no worth.
    sides = np.repeat([0, 1], [n_rows, n_columns])
    meets = np.full((len(sides), len(sides)), size)
    meets[:n_rows, n_rows:], meets[n_rows:, :n_rows] = products, products.T
    worth = np.append(1 + _RARE / np.bincount(products.ravel()), 0.0)
    prices, orders, tiles = prices.copy(), _turns(height, width), []

    while worth.any():
        first = worth.argmax()
        starts = np.argwhere(products == first)[:_STARTS] + np.array([0, n_rows])
        lines, turns = np.repeat(starts, len(orders), axis=0), np.tile(orders, (len(starts), 1))
        trials = np.arange(len(lines))[:, None]
        left = np.tile(worth, (len(lines), 1))
        left[:, first] = 0.0
        for side in turns.T:
            gains = left[trials[..., None], meets[lines]].sum(axis=1) - prices
            gains[trials, lines] = -height * width  # a line twice, if there are no others
            best = np.where(sides == side[:, None], gains, -np.inf).argmax(axis=1)[:, None]
            left[trials, meets[lines, best]] = 0.0
            lines = np.hstack([lines, best])
        chosen = (left.sum(axis=1) + prices[lines].sum(axis=1)).argmin()
        worth, prices[lines[chosen]] = left[chosen], 0.0
        tiles.append(np.sort(lines[chosen]))
    found = np.array(tiles)
    return found[:, :height], found[:, height:] - n_rows

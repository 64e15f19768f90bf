"""Sum a large block as a matrix product, in tiles of outer products.

Each row and each column is the product of two monomials of the table. A *panel* of rows stays in
the second-level cache, and streams past one *strip* of columns after another, which stays in the
first. The sums lie in the order of their tiles until the last slab, so they too are one stream.

Some processors have adders beside their multipliers. There, two samples of every four are taken as
a *pair*, with one multiplication, by Winograd's identity::

    a0 * b0 + a1 * b1 = (a0 + b1) * (a1 + b0) - a0 * a1 - b0 * b1

The last two terms belong to a row or a column alone. They are what the tiles sum for a further
column and a further row of zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from numba.core import cgutils

from daskcum._kernels.jit import cpu_name, inlined, specialized
from daskcum._kernels.monomials import (
    ONES,
    SLAB,
    STRIDE,
    WEIGHTS,
    ZEROS,
    Monomials,
    fetch_ahead,
    halves,
    multiply,
    products_at,
    rows_named,
)
from daskcum._kernels.staircase import covered, sides, staircase
from daskcum._kernels.tiles import TILE_COLUMNS, TILE_ROWS, outer_product, sum_tile
from daskcum._kernels.tiling import Choice, Tables, Tiling
from daskcum._kernels.vectors import (
    LANES,
    Row,
    broadcast,
    lanes_of,
    loop_writer,
    transposed,
)
from daskcum._layout import Factors, Floats, Ints, n_entries, order_of

#: Whether the adders work beside the multipliers. On Intel's and on earlier Zens they share ports.
HAS_IDLE_ADDERS = LANES >= 4 and cpu_name() in ("znver3", "znver4", "znver5")
#: The rows of a tile of pairs, which needs more registers for its operands.
_PAIRED_ROWS = 8 if LANES == 8 else 4
#: Samples in a slab, in double precision, without pairs and with them. A strip must fit half the
#: first-level cache, and longer sums would gather more rounding.
_DEPTH, _PAIRED_DEPTH = 128, 128 if LANES == 8 else 192
_PANEL_BYTES = 2**18
#: The bytes of the next slab that are fetched after each tile.
_AHEAD = 256
#: The time to build a row, and to pack a column, in multiply-adds.
_ROW_COST, _COLUMN_COST = 3.0, 5.0


def choices(factors: Factors, single: bool) -> Iterator[Choice]:
    """Yield the cost of covering a block with panels, for each split into rows and columns."""
    for split in range(1, order_of(factors) + 1):
        rows, columns = sides(factors, split)
        n_products = covered(factors, split, TILE_ROWS, TILE_COLUMNS * (1 + single))
        n_built = n_entries(rows) + sum(map(n_entries, {*halves(rows), *halves(columns)}))
        n_packed = max(n_entries(columns), n_products * 8 * _DEPTH / _PANEL_BYTES)  # for each panel
        yield Choice(n_products + _ROW_COST * n_built + _COLUMN_COST * n_packed, "panels", split)


def _strips(firsts: Ints, n_columns: int, width: int, height: int, panel: int) -> Ints:
    """List the strips of each panel, from the right: first row, first column and rows in tiles."""
    found = []
    for top in range(0, len(firsts), panel):
        lefts = np.arange(n_columns - width, firsts[top] - width, -width)
        n_tiles = np.searchsorted(firsts[top : top + panel : height], lefts + width)
        found.append(np.column_stack([np.full(len(lefts), top), lefts, n_tiles * height]))
    return np.vstack(found)


def tiling(
    factors: Factors, split: int, weighted: bool, constant: bool, single: bool, paired: bool
) -> Tiling:
    """List the two monomials of each row and column, each row's place, and the strips."""
    steps, table = staircase(factors, split), Monomials(factors, constant)
    rows = table.find_halves(steps.rows, WEIGHTS if weighted else ONES)
    columns = table.find_halves(steps.columns)

    # Zeros fill the last tile and the first strip. Pairs need a first row and a last column too.
    height, width = _PAIRED_ROWS if paired else TILE_ROWS, TILE_COLUMNS * (1 + single)
    extra = int(paired)
    padding = -(len(columns) + extra) % width
    rows = np.pad(rows, [(extra, -(len(rows) + extra) % height), (0, 0)], constant_values=ZEROS)
    columns = np.pad(columns, [(padding, extra), (0, 0)], constant_values=ZEROS)
    places = np.column_stack([steps.firsts + padding, steps.offsets - padding])
    places = np.pad(places, [(extra, 0), (0, 0)])

    depth = SLAB if single else _PAIRED_DEPTH if paired else _DEPTH
    n_panels = -(-len(rows) * depth * (4 if single else 8) // _PANEL_BYTES)
    panel = height * -(-len(rows) // (height * n_panels))
    strips = _strips(places[:, 0], len(columns), width, height, panel)
    tables = (table.products, rows, columns, places, strips)
    n_work = table.size * STRIDE + (width + panel) * depth
    n_sums = int(strips[:, 2].sum()) * width + len(rows) + len(columns)
    return Tiling.of("pairs" if paired else "panels", steps, tables, depth, n_work, n_sums)


@loop_writer
def _pack_columns(builder: Any, work: Row, target: Any, pairs: Row, first: Any, count: Any) -> None:
    """Compute the column monomials of half a strip, and pack them sample by sample."""
    factors, width = rows_named(work, pairs.at(first, 2), 2 * work.lanes), 2 * work.lanes
    with cgutils.for_range(builder, count) as loop:
        out = work.at(target).at(loop.index, work.lanes * width)
        for k, sample in enumerate(transposed(builder, products_at(builder, factors, loop.index))):
            out.at(k * width).store(sample)


def _row_packer(height: int) -> Callable[..., None]:
    @loop_writer
    def pack_rows(builder: Any, work: Row, target: Any, pairs: Row, first: Any, count: Any) -> None:
        """Compute the row monomials of a tile, and interleave them a vector at a time."""
        for top in range(0, height, 2):
            factors = rows_named(work, pairs.at(first, 2).at(2 * top), 4)
            with cgutils.for_range(builder, count) as loop:
                out = work.at(target).at(loop.index, height * work.lanes)
                for k, product in enumerate(products_at(builder, factors, loop.index)):
                    out.at((top + k) * work.lanes).store(product)

    return pack_rows


def _pair_of_samples(builder: Any, rows: Iterable[Row], columns: Row) -> Iterable[Any]:
    """Give the operands ``a0 + b1`` and ``a1 + b0``."""
    lanes = columns.lanes
    vectors = [columns.at(k * lanes).load() for k in range(4)]
    for row in rows:
        a0, a1 = (broadcast(builder, row.at(k).first(), lanes) for k in range(2))
        for b0, b1 in zip(vectors[:2], vectors[2:], strict=True):
            yield builder.fadd(a0, b1), builder.fadd(a1, b0)


def _tile_loop(height: int, paired: bool) -> Callable[..., None]:
    @loop_writer
    def add_tile(
        builder: Any, sums: Row, target: Any, work: Row, panel: Any, strip: Any, count: Any
    ) -> None:
        """Add at `target` the products of `count` vectors of packed rows with a strip."""
        lanes, width = work.lanes, 2 * work.lanes

        def operands(index: Any) -> Iterable[Any]:
            rows = work.at(panel).at(index, height * lanes)
            columns = work.at(strip).at(index, width * lanes)
            for sample in range(lanes):
                values = [rows.at(row * lanes + sample) for row in range(height)]
                if not paired or sample % 4 >= 2:
                    yield from outer_product(builder, values, columns.at(sample * width))
                elif sample % 4 == 0:
                    yield from _pair_of_samples(builder, values, columns.at(sample * width))

        targets = [sums.at(target).at(row * width) for row in range(height)]
        sum_tile(builder, targets, work, count, operands)

    return add_tile


# The plain tile. `helpers` puts that of pairs in its place.
_HEIGHT, _PAIRED = TILE_ROWS, 0
_pack_rows, _add_tile = _row_packer(_HEIGHT), _tile_loop(_HEIGHT, False)


def _add_slab(
    work: Floats, sums: Floats, tables: Tables, length: int, ahead: int, end: int
) -> None:
    products, rows, columns, _, strips = tables
    lanes = lanes_of(work)
    count, width = (length + lanes - 1) // lanes, 2 * lanes
    depth = count * lanes
    # The panel and the strip lie at the end of the room. The first strip has the most rows.
    panel_at = len(work) - strips[0, 2] * depth
    strip_at = panel_at - width * depth
    for k in range(len(products)):
        multiply((work, products, k, count))

    tile_at = 0
    for k in range(len(strips)):
        top, left, n_rows = strips[k, 0], strips[k, 1], strips[k, 2]
        if left == len(columns) - width:  # a new panel
            for row in range(0, n_rows, _HEIGHT):
                _pack_rows((work, panel_at + row * depth, rows, top + row, count))
        for half in range(0, width, lanes):
            _pack_columns((work, strip_at + half, columns, left + half, count))
        for row in range(0, n_rows, _HEIGHT):
            _add_tile((sums, tile_at, work, panel_at + row * depth, strip_at, count))
            tile_at += _HEIGHT * width
            ahead = fetch_ahead(work, ahead, end, _AHEAD)


def _untile(work: Floats, sums: Floats, tables: Tables, out: Floats) -> None:
    _, rows, columns, places, strips = tables
    width, n_columns = 2 * lanes_of(work), len(columns)
    # Behind the tiles is room for the terms of each row alone, and of each column.
    of_columns = len(sums) - n_columns
    of_rows = of_columns - len(rows)
    tile_at = 0
    for k in range(len(strips)):
        top, left, n_rows = strips[k, 0], strips[k, 1], strips[k, 2]
        for row in range(top, min(top + n_rows, len(places))):
            at = tile_at + (row - top) * width - left
            if _PAIRED and left == n_columns - width:
                sums[of_rows + row] = sums[at + n_columns - 1]
            if _PAIRED and row == 0:
                for column in range(left, left + width):
                    sums[of_columns + column] = sums[at + column]
                continue
            of_row, offset = sums[of_rows + row], places[row, 1]
            for column in range(max(left, places[row, 0]), min(left + width, n_columns - _PAIRED)):
                total = sums[np.uint64(at + column)]
                if _PAIRED:
                    total = (total - of_row) - sums[np.uint64(of_columns + column)]
                out[np.uint64(offset + column)] = total
        tile_at += n_rows * width


@cache
def helpers(paired: bool) -> dict[str, Any]:
    """Give the panel versions of `dots.add_slab` and `dots.untile`, to compile into a driver."""
    tile: dict[str, Any] = {}
    if paired:
        tile["_HEIGHT"], tile["_PAIRED"] = _PAIRED_ROWS, 1
        tile["_pack_rows"] = _row_packer(_PAIRED_ROWS)
        tile["_add_tile"] = _tile_loop(_PAIRED_ROWS, True)
    each: dict[str, Callable[..., None]] = {"add_slab": _add_slab, "untile": _untile}
    return {name: inlined(specialized(helper, "panels", tile)) for name, helper in each.items()}

"""The moment kernel: sums over samples of every monomial of one block."""

from __future__ import annotations

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, inlined, reads, writes
from daskcum._kernels.staircase import ONES, PANEL, VARIABLES, WEIGHTS, Staircase, staircase
from daskcum._kernels.tiles import (
    DOTS,
    LANES,
    SLAB,
    STRIDE,
    TILE,
    TILE_COLUMNS,
    TILE_ROWS,
    add_dots,
    add_tile,
    aligned_zeros,
    multiply,
    pack_columns,
    pack_rows,
)
from daskcum._layout import Factors, Floats, Ints, n_entries


def work_for(plan: Staircase, n_variables: int) -> tuple[Floats, int]:
    """Give the room to work in, and where its tiles begin.

    It holds the monomial table, a tile's rows, a panel of columns, and the sums of every
    tile. Those lie in the order of their use, so each slab streams through them.
    """
    table_rows = VARIABLES + n_variables + len(plan.products)
    tiles_at = table_rows * STRIDE + (TILE_ROWS + min(PANEL, len(plan.columns))) * SLAB
    work = aligned_zeros(tiles_at + TILE * plan.n_tiles())
    work[ONES * STRIDE : ONES * STRIDE + SLAB] = 1.0
    return work, tiles_at


def moment_sums(
    values: Floats,
    weights: Floats | None,
    centre: Floats,
    variables: Ints,
    factors: Factors,
    constant: bool = False,
) -> Floats:
    """Sum ``weight * prod(x[i] - centre[i] for i in entry)`` for each entry of a block.

    `centre` has two rows, a mean and its rounding remainder, subtracted in turn.
    `variables` gives the column of `values` for each local variable. With `constant`, the first
    is 1 instead, and the first entry means nothing.
    """
    plan = staircase(factors, weights is not None, constant)
    work, tiles_at = work_for(plan, len(variables))
    weights = np.empty(0) if weights is None else weights
    sums = np.empty(n_entries(factors))
    _accumulate(values, weights, centre, variables, *plan, work, tiles_at, sums)
    return sums


@compiled(
    reads(FLOAT, 2),
    reads(FLOAT),
    reads(FLOAT, 2),
    reads(INT),
    *[reads(INT, 2)] * 4,
    writes(FLOAT),
    INT,
    writes(FLOAT),
)
def _accumulate(
    values: Floats,
    weights: Floats,
    centre: Floats,
    variables: Ints,
    products: Ints,
    rows: Ints,
    columns: Ints,
    places: Ints,
    work: Floats,
    tiles_at: int,
    sums: Floats,
) -> None:
    for start in range(0, len(values), SLAB):
        slab = values[start : start + SLAB]
        count = (len(slab) + LANES - 1) // LANES
        for local in range(len(variables)):
            variable = np.uint64(variables[local])
            mean, remainder = centre[0, variable], centre[1, variable]
            centred = work[(VARIABLES + local) * STRIDE :]
            for sample in range(len(slab)):
                centred[sample] = (slab[sample, variable] - mean) - remainder
            for sample in range(len(slab), count * LANES):
                centred[sample] = 0.0
        if len(weights):
            for sample in range(len(slab)):
                work[WEIGHTS * STRIDE + sample] = weights[start + sample]
        add_slab(work, tiles_at, len(variables), products, rows, columns, places, count)
    untile(work[tiles_at:], places, len(columns), sums)


@inlined
def add_slab(
    work: Floats,
    tiles_at: int,
    n_variables: int,
    products: Ints,
    rows: Ints,
    columns: Ints,
    places: Ints,
    count: int,
) -> None:
    """Add to the tiles the `count` vectors of samples whose variables are in the table."""
    first_product = VARIABLES + n_variables
    rows_at = (first_product + len(products)) * STRIDE
    panel_at = rows_at + TILE_ROWS * SLAB
    for k in range(len(products)):
        multiply(work, (first_product + k) * STRIDE, products, k, count)

    for k in range(0, 0 if len(columns) else len(rows), DOTS):
        add_dots(work, tiles_at + k, rows, k, count)
    tile_at = tiles_at
    for high in range(len(columns), 0, -PANEL):
        low = max(high - PANEL, 0)
        for left in range(low, high, TILE_COLUMNS):
            pack_columns(work, panel_at + (left - low) * SLAB, columns, left, count)
        for top in range(0, len(places), TILE_ROWS):
            if places[top, 0] >= high:
                break
            pack_rows(work, rows_at, rows, top, count)
            begin = max(low, places[top, 0] // TILE_COLUMNS * TILE_COLUMNS)
            for left in range(begin, high, TILE_COLUMNS):
                add_tile(work, tile_at, rows_at, panel_at + (left - low) * SLAB, count)
                tile_at += TILE


@inlined
def untile(tiles: Floats, places: Ints, n_columns: int, sums: Floats) -> None:
    """Walk the tiles as `add_slab` does, and put their entries in the block's order."""
    for k in range(0 if n_columns else len(sums)):
        sums[k] = tiles[k]
    tile_at = 0
    for high in range(n_columns, 0, -PANEL):
        for top in range(0, len(places), TILE_ROWS):
            if places[top, 0] >= high:
                break
            begin = max(high - PANEL, places[top, 0] // TILE_COLUMNS * TILE_COLUMNS)
            for k in range(min(TILE_ROWS, len(places) - top)):
                row_at, offset = tile_at + k * TILE_COLUMNS, places[top + k, 1] + begin
                for column in range(max(0, places[top + k, 0] - begin), high - begin):
                    at = row_at + column // TILE_COLUMNS * TILE + column % TILE_COLUMNS
                    sums[np.uint64(offset + column)] = tiles[np.uint64(at)]
            tile_at += (high - begin) * TILE_ROWS

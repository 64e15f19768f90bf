"""The moment kernel: sums over samples of every monomial of one block."""

from __future__ import annotations

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.staircase import ONES, PANEL, SLAB, VARIABLES, WEIGHTS, staircase
from daskcum._kernels.tiles import LANES, TILE_COLUMNS, TILE_ROWS, add_row, multiply, tile_sums
from daskcum._layout import Factors, Floats, Ints, n_entries

# One cache line more than a slab, so that table rows fall in different cache sets.
_STRIDE = SLAB + 8


def moment_sums(
    values: Floats, weights: Floats | None, centre: Floats, variables: Ints, factors: Factors
) -> Floats:
    """Sum ``weight * prod(x[i] - centre[i] for i in entry)`` for each entry of a block.

    `centre` has two rows, a mean and its rounding remainder, subtracted in turn.
    `variables` gives the column of `values` for each local variable.
    """
    plan = staircase(factors, weights is not None)
    table_rows = VARIABLES + len(variables) + len(plan.products)
    size = table_rows * _STRIDE + (min(PANEL, len(plan.columns)) + TILE_ROWS + 1) * SLAB
    work = np.zeros(size + 8)
    aligned = work[-work.ctypes.data % 64 // 8 :][:size]
    sums = np.zeros(n_entries(factors))
    weights = np.empty(0) if weights is None else weights
    _accumulate(values, weights, centre, variables, *plan, aligned, sums)
    return sums


@compiled(
    reads(FLOAT, 2),
    reads(FLOAT),
    reads(FLOAT, 2),
    reads(INT),
    reads(INT, 2),
    reads(INT, 2),
    reads(INT, 2),
    writes(FLOAT),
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
    work: Floats,
    sums: Floats,
) -> None:
    # `work` holds the monomial table, a tile's sums, a tile's rows and a panel of columns.
    first_product = VARIABLES + len(variables)
    tile_at = (first_product + len(products)) * _STRIDE
    rows_at = tile_at + SLAB
    panel_at = rows_at + TILE_ROWS * SLAB
    work[ONES * _STRIDE : ONES * _STRIDE + SLAB] = 1.0

    for start in range(0, len(values), SLAB):
        slab = values[start : start + SLAB]
        count = (len(slab) + LANES - 1) // LANES
        for local in range(len(variables)):
            variable = np.uint64(variables[local])
            mean, remainder = centre[0, variable], centre[1, variable]
            centred = work[(VARIABLES + local) * _STRIDE :]
            for sample in range(len(slab)):
                centred[sample] = (slab[sample, variable] - mean) - remainder
            for sample in range(len(slab), count * LANES):
                centred[sample] = 0.0
        if len(weights):
            for sample in range(len(slab)):
                work[WEIGHTS * _STRIDE + sample] = weights[start + sample]
        for k in range(len(products)):
            at = (first_product + k) * _STRIDE
            multiply(work, at, 1, products[k, 0] * _STRIDE, products[k, 1] * _STRIDE, count)

        for high in range(len(columns), 0, -PANEL):
            low = max(high - PANEL, 0)
            for k in range(low, high):
                place = k % TILE_COLUMNS
                at = panel_at + (k - place - low) * SLAB + place * LANES
                one, other = columns[k, 0] * _STRIDE, columns[k, 1] * _STRIDE
                multiply(work, at, TILE_COLUMNS, one, other, count)

            for top in range(0, len(rows), TILE_ROWS):
                if rows[top, 2] >= high:
                    break
                height = min(TILE_ROWS, len(rows) - top)
                for k in range(height):
                    one, other = rows[top + k, 0] * _STRIDE, rows[top + k, 1] * _STRIDE
                    multiply(work, rows_at + k * LANES, TILE_ROWS, one, other, count)

                begin = max(low, rows[top, 2] // TILE_COLUMNS * TILE_COLUMNS)
                for left in range(begin, high, TILE_COLUMNS):
                    tile_sums(work, tile_at, rows_at, panel_at + (left - low) * SLAB, count)
                    for k in range(height):
                        first, offset = rows[top + k, 2] - left, rows[top + k, 3] + left
                        found = tile_at + k * TILE_COLUMNS
                        if first <= 0:
                            add_row(sums, offset, work, found)
                            continue
                        for place in range(first, TILE_COLUMNS):
                            sums[np.uint64(offset + place)] += work[np.uint64(found + place)]

"""The moment kernel: sums over samples of every monomial of one block."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, SINGLE, compiled, inlined, reads, writes
from daskcum._kernels.scaling import single_scales, unscale
from daskcum._kernels.staircase import DEPTH, ONES, PANEL, VARIABLES, WEIGHTS, Staircase, staircase
from daskcum._kernels.tiles import (
    AHEAD,
    DOTS,
    SLAB,
    STRIDE,
    TILE_COLUMNS,
    TILE_ROWS,
    add_dots,
    add_tile,
    aligned_zeros,
    fetch_ahead,
    multiply,
    multiply_two,
    pack_columns,
)
from daskcum._kernels.vectors import lanes_of
from daskcum._layout import Factors, Floats, Ints, n_entries, order_of


def _width(single: bool) -> int:
    return TILE_COLUMNS * (1 + single)


def work_for(plan: Staircase, n_variables: int, single: bool = False) -> tuple[Floats, Floats]:
    """Give the room for the monomial table, a tile's rows and a panel; and that for the tiles.

    Those lie in the order of their use, so each slab streams through them.
    """
    table_rows = VARIABLES + n_variables + len(plan.products) + TILE_ROWS
    size = table_rows * STRIDE + min(PANEL, len(plan.columns)) * SLAB
    work = aligned_zeros(size, np.float32 if single else np.float64)
    work[ONES * STRIDE : ONES * STRIDE + SLAB] = 1.0
    return work, aligned_zeros(plan.n_sums(_width(single)))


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

    `centre` has two rows, a mean and its rounding remainder, subtracted in turn.
    `variables` gives the column of `values` for each local variable. With `constant`, the first
    is 1 instead, and the first entry means nothing. With `single`, the products are float32
    if that can hold them. With `edges`, there is a row of sums for the rows between each two.
    """
    given = np.empty(0) if weights is None else weights
    found = None
    if single:
        found = single_scales(values, given, centre, variables, order_of(factors), constant)
    single, scales = found is not None, np.empty(0) if found is None else found
    plan = staircase(factors, weights is not None, constant, _width(single))
    runs = np.array([0, len(values)]) if edges is None else edges
    sums = np.empty((len(runs) - 1, n_entries(factors)))
    room = work_for(plan, len(variables), single)
    arguments = (values, given, centre, variables, int(constant), scales, runs)
    _ACCUMULATE[single](*arguments, *plan, *room, sums)
    if single:
        unscale(sums, factors, scales)
    return sums[0] if edges is None else sums


def _accumulate(
    values: Floats,
    weights: Floats,
    centre: Floats,
    variables: Ints,
    first: int,
    scales: Floats,
    edges: Ints,
    products: Ints,
    rows: Ints,
    columns: Ints,
    places: Ints,
    work: Floats,
    tiles: Floats,
    sums: Floats,
) -> None:
    lanes, single = lanes_of(work), lanes_of(work) > lanes_of(tiles)
    flat, step = values.reshape(-1), values.shape[1]
    for run in range(len(sums)):
        if run:
            tiles[:] = 0.0
        depth = slab_depth(work, len(columns), edges[run + 1] - edges[run])
        for start in range(edges[run], edges[run + 1], depth):
            length = min(depth, edges[run + 1] - start)
            for local in range(first, len(variables)):
                variable, centred = variables[local], work[(VARIABLES + local) * STRIDE :]
                mean, remainder = centre[0, variable], centre[1, variable]
                scale, at = scales[local] if single else 1.0, np.uint64(start * step + variable)
                for k in range(np.uint64(length)):
                    centred[k] = ((flat[at + k * np.uint64(step)] - mean) - remainder) * scale
                for sample in range(length, length + -length % lanes):
                    centred[sample] = 0.0
            for sample in range(length if len(weights) else 0):
                work[WEIGHTS * STRIDE + sample] = weights[start + sample] * (
                    scales[-1] if single else 1.0
                )
            ahead = int(values.ctypes.data) + (start + length) * values.strides[0]
            add_slab(
                work,
                tiles,
                len(variables),
                products,
                rows,
                columns,
                places,
                length,
                ahead,
                ahead + length * values.strides[0],
            )
        untile(tiles, 2 * lanes, places, len(columns), sums[run])


def _compiled_for(kind: Any) -> Any:
    samples = (reads(FLOAT, 2), reads(FLOAT), reads(FLOAT, 2), reads(INT), INT)
    plan, room = [reads(INT, 2)] * 4, (writes(kind), writes(FLOAT), writes(FLOAT, 2))
    return compiled(*samples, reads(FLOAT), reads(INT), *plan, *room)(_accumulate)


_ACCUMULATE = {False: _compiled_for(FLOAT), True: _compiled_for(SINGLE)}


@inlined
def slab_depth(work: Floats, n_columns: int, n_samples: int) -> int:
    """Share the samples evenly among as few slabs as will do, in whole vectors."""
    most = DEPTH if n_columns and work.itemsize == 8 else SLAB
    lanes, slabs = lanes_of(work), max(1, (n_samples + most - 1) // most)
    return max(1, (n_samples + slabs * lanes - 1) // (slabs * lanes)) * lanes  # type: ignore[no-any-return]


@inlined
def _fetch(work: Floats, ahead: int, end: int) -> int:
    if ahead < end:
        fetch_ahead((work, ahead))
    return ahead + AHEAD


@inlined
def add_slab(
    work: Floats,
    tiles: Floats,
    n_variables: int,
    products: Ints,
    rows: Ints,
    columns: Ints,
    places: Ints,
    length: int,
    ahead: int,
    end: int,
) -> None:
    """Add to the tiles the samples whose variables are in the table, padded to whole vectors.

    Meanwhile, the memory between the addresses `ahead` and `end` comes into the cache.
    """
    lanes, first_product = lanes_of(work), VARIABLES + n_variables
    count, width = (length + lanes - 1) // lanes, 2 * lanes
    rows_at = (first_product + len(products)) * STRIDE
    panel_at, depth = rows_at + TILE_ROWS * STRIDE, count * lanes
    for k in range(len(products)):
        multiply((work, (first_product + k) * STRIDE, products, k, count))
        ahead = _fetch(work, ahead, end)

    for k in range(0, 0 if len(columns) else len(rows), DOTS):
        add_dots((tiles, work, rows, k, count))
        ahead = _fetch(work, ahead, end)
    tile_at = 0
    for high in range(len(columns), 0, -PANEL):
        low = max(high - PANEL, 0)
        for k in range(0, high - low, lanes):
            target = panel_at + (k - k % width) * depth + k % width
            pack_columns((work, target, columns, low + k, count))
        for top in range(0, len(places), TILE_ROWS):
            if places[top, 0] >= high:
                break
            for k in range(0, TILE_ROWS, 2):
                multiply_two((work, rows_at + k * STRIDE, rows, top + k, count))
            for left in range(max(low, places[top, 0] // width * width), high, width):
                add_tile((tiles, tile_at, work, rows_at, panel_at + (left - low) * depth, length))
                tile_at += TILE_ROWS * width


@inlined
def untile(tiles: Floats, width: int, places: Ints, n_columns: int, sums: Floats) -> None:
    """Walk the tiles as `add_slab` does, and put their entries in the block's order."""
    for k in range(0 if n_columns else len(sums)):
        sums[k] = tiles[k]
    tile_at = 0
    for high in range(n_columns, 0, -PANEL):
        for top in range(0, len(places), TILE_ROWS):
            if places[top, 0] >= high:
                break
            begin = max(high - PANEL, places[top, 0] // width * width)
            for k in range(min(TILE_ROWS, len(places) - top)):
                first, offset = places[top + k, 0], places[top + k, 1]
                for left in range(begin, high, width):
                    at, out = (
                        np.uint64(tile_at + (left - begin) * TILE_ROWS + k * width),
                        offset + left,
                    )
                    if left >= first:
                        for step in range(np.uint64(width)):
                            sums[np.uint64(out) + step] = tiles[at + step]
                        continue
                    for column in range(first - left, width):
                        sums[np.uint64(out + column)] = tiles[at + np.uint64(column)]
            tile_at += (high - begin) * TILE_ROWS

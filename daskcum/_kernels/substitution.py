"""One step of Horner's rule in a change of variables, in the tiles of the moment kernel.

``source[A, i + S]`` is the coefficient of ``w[A] * y[i] * y[S]`` in a polynomial, where `i` is the
first of the old indices. With ``y[i] = sum(matrix[j, i] * w[j])``, it adds to ``out[A + j, S]``.
For each `A`, that is a matrix product whose rows lie in runs, in the source and in `out`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, emitted, reads, writes
from daskcum._kernels.monomials import SLAB, STRIDE, fetch_ahead
from daskcum._kernels.products import head_starts
from daskcum._kernels.projection import packed_columns
from daskcum._kernels.tiles import (
    TILE,
    TILE_COLUMNS,
    TILE_ROWS,
    add_tile_from,
    copy_columns,
    scatter_tile,
)
from daskcum._kernels.vectors import aligned_zeros
from daskcum._layout import Factors, Floats, Ints, n_unique

_PANEL = 128


class Substitution(NamedTuple):
    """The operands of one step of Horner's rule, for one block of the new variables `j`."""

    sources: Sequence[Floats]  #: for each block of `i`, in order
    matrix: Floats
    places: Ints  #: the row of `out` for each `A` and `j`


@np.errstate(all="ignore")
def substitute(
    shape: tuple[int, int], factors: Sequence[Factors], steps: Sequence[Substitution]
) -> Floats:
    """Sum the `steps`, whose sources have these `factors`. Zero coefficients ignore NaN."""

    def total(of_source: Any, of_matrix: Any) -> Floats:
        out = np.zeros(shape[0] * shape[1] + TILE_COLUMNS)  # the last tile may reach past the end
        for sources, matrix, places in steps:
            blocks = [np.ascontiguousarray(of_source(each), dtype=np.float64) for each in sources]
            _add_step(blocks, factors, of_matrix(matrix), places, shape[1], out)
        return out[:-TILE_COLUMNS].reshape(shape)

    def known(values: Floats) -> Floats:
        return np.where(np.isnan(values), 0.0, values)

    out = total(np.asarray, np.asarray)
    # NaN in a source spoils every `j`, so the first one tells.
    if any(np.isnan(out[places[:, 0]]).any() or np.isnan(m).any() for _, m, places in steps):
        out = total(known, np.nan_to_num)
        spoilt = total(np.isnan, lambda m: m != 0) + total(np.ones_like, lambda m: ~np.isfinite(m))
        out[spoilt > 0] = np.nan
    return out


def _lines(source: Floats, factors: Factors, width: int) -> Ints:
    """Give for each `i` the address of its entries, the stride between `A`s, and its first `S`.

    The address is that of ``source[0, i + S]`` for the first `S` of all.
    """
    (count, times), starts = factors[0], head_starts(factors, 1)
    stride = width // n_unique(count, times - 1)
    firsts = [width - stride * n_unique(count - i, times - 1) for i in range(count)]
    steps = np.full(count, source.strides[0] if len(source) > 1 else 0)
    return np.column_stack([source.ctypes.data + 8 * starts, steps, firsts])


def _add_step(
    sources: Sequence[Floats],
    factors: Sequence[Factors],
    matrix: Floats,
    places: Ints,
    width: int,
    out: Floats,
) -> None:
    if width == 1 and sum(times for _, times in factors[0]) == 1:
        _add_last_step(sources, matrix, places, out)
        return
    lines = np.vstack([_lines(*pair, width) for pair in zip(sources, factors, strict=True)])
    panel_at = -(-len(matrix) // TILE_ROWS) * TILE_ROWS * STRIDE
    work = aligned_zeros(panel_at + min(SLAB, len(lines)) * _PANEL)
    for first in range(0, len(lines), SLAB):
        part = matrix[:, first : first + SLAB]
        work[:panel_at].reshape(-1, STRIDE)[: len(part), : part.shape[1]] = part
        _add_tiles(lines[first : first + SLAB], places, width, work, panel_at, out)


def _add_last_step(sources: Sequence[Floats], matrix: Floats, places: Ints, out: Floats) -> None:
    """Add the last step, where `S` is empty: each `A` is a tile row, and each `j` a column."""
    if len(places) < TILE_ROWS:
        sources = [np.pad(source, [(0, TILE_ROWS - len(places)), (0, 0)]) for source in sources]
    blocks = np.array([(source.ctypes.data, source.shape[1]) for source in sources])
    columns = packed_columns(matrix)
    tiles = aligned_zeros(len(columns) * TILE)
    _add_rows(blocks, columns.ravel(), places, tiles, out)


@compiled(reads(INT, 2), reads(FLOAT), reads(INT, 2), writes(FLOAT), writes(FLOAT))
def _add_rows(blocks: Ints, columns: Floats, places: Ints, tiles: Floats, out: Floats) -> None:
    across = len(tiles) // TILE
    for first in range(0, len(places), TILE_ROWS):
        top = max(0, min(first, len(places) - TILE_ROWS))  # the last tile reaches back
        for k in range(len(tiles)):
            tiles[k] = 0.0
        columns_at = 0
        for tile in range(across):
            for block in range(len(blocks)):
                length = blocks[block, 1]
                rows = blocks[block, 0] + 8 * top * length
                add_tile_from((tiles, tile * TILE, rows, length, columns, columns_at))
                columns_at += length * TILE_COLUMNS
                # A share of the rows two tiles on comes into the cache.
                share = 8 * length * TILE_ROWS // across
                ahead = rows + (2 * across + tile) * share
                fetch_ahead(tiles, ahead, ahead + share, share)
        for row in range(first, min(first + TILE_ROWS, len(places))):
            row_at = np.uint64((row - top) * TILE_COLUMNS)
            for j in range(np.uint64(places.shape[1])):
                at = j // np.uint64(TILE_COLUMNS) * np.uint64(TILE) + j % np.uint64(TILE_COLUMNS)
                out[np.uint64(places[row, j])] += tiles[row_at + at]


@emitted
def _floats_at(typing: Any, address: Any) -> Any:
    """Point at an array by its address. A tuple of arrays would be compiled for each length."""
    kind = numba.types.CPointer(FLOAT)
    return kind(INT), lambda context, builder, _, given: builder.inttoptr(
        given[0], context.get_value_type(kind)
    )


@compiled(reads(INT, 2), reads(INT, 2), INT, writes(FLOAT), INT, writes(FLOAT))
def _add_tiles(
    lines: Ints, places: Ints, width: int, work: Floats, panel_at: int, out: Floats
) -> None:
    # Padding has zeros, and so adds nothing to the entries that it falls on.
    height, depth = panel_at // STRIDE, len(lines)
    starts = np.empty(height + TILE_ROWS, dtype=np.int64)  # the last are those of the next panel
    depths = np.empty(_PANEL // TILE_COLUMNS, dtype=np.int64)
    for row in range(len(places)):
        for j in range(height):
            starts[j] = places[row, min(j, places.shape[1] - 1)] * width
        for j in range(TILE_ROWS):
            starts[height + j] = starts[j] + _PANEL
        for low in range(0, width, _PANEL):
            high = min(low + _PANEL, width)
            depths[:] = 0
            for i in range(depth):
                source, first = _floats_at(lines[i, 0] + row * lines[i, 1]), lines[i, 2]
                for left in range(max(low, first - first % TILE_COLUMNS), high, TILE_COLUMNS):
                    at = np.uint64(panel_at + (left - low) * depth + i * TILE_COLUMNS)
                    depths[np.uint64(left - low) // np.uint64(TILE_COLUMNS)] = i + 1
                    if first <= left <= high - TILE_COLUMNS:
                        copy_columns((work, at, lines[i, 0] + row * lines[i, 1] + 8 * left))
                        continue
                    for k in range(TILE_COLUMNS):
                        inside = first <= left + k < high
                        work[at + np.uint64(k)] = source[left + k] if inside else 0.0
            # Meanwhile, the lines of the next panel come into the cache, a share after each tile.
            next_row, next_low = (row, high) if high < width else (row + 1, 0)
            next_high, fetched = min(next_low + _PANEL, width), 0
            share = -(-depth * TILE_ROWS * TILE_COLUMNS // (height * (high - low)))
            for top in range(0, height, TILE_ROWS):
                for left in range(low, high, TILE_COLUMNS):
                    for i in range(fetched, min(fetched + share, depth)):
                        line = lines[i, 0] + next_row * lines[i, 1]
                        begin = line + 8 * max(next_low, lines[i, 2])
                        fetch_ahead(work, begin, line + 8 * next_high, 8 * _PANEL)
                    fetched += share
                    columns = panel_at + (left - low) * depth
                    length = depths[np.uint64(left - low) // np.uint64(TILE_COLUMNS)]
                    scatter_tile((out, starts, top, left, work, top * STRIDE, columns, length))

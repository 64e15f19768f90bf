"""Centre rows and multiply them by a matrix, in the tiles of the moment kernel.

BLAS would start threads of its own within Dask's, and its bits can depend on their number.
"""

from __future__ import annotations

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.tiles import (
    LANES,
    SLAB,
    STRIDE,
    TILE,
    TILE_COLUMNS,
    TILE_ROWS,
    add_tile,
    aligned_zeros,
    pack_rows,
)
from daskcum._layout import Floats, Ints

#: Tiles of rows for each sweep through the matrix.
_BATCH = 16
#: The table's row 0 holds ones, so these pairs pack its other rows as they are.
_PAIRS = np.array([(0, row + 1) for row in range(TILE_ROWS)], dtype=np.int64)


def project(values: Floats, matrix: Floats, centre: Floats | None = None) -> Floats:
    """Give ``(values - centre) @ matrix.T``. A column with NaN spoils only the sums it is in.

    `centre` has two rows, a point and its rounding remainder, subtracted in turn.
    """
    centre = np.zeros((2, values.shape[1])) if centre is None else centre
    out = _product(values, matrix, centre)
    if np.isnan(out).any():
        spoilt = np.isnan(values).any(axis=0) | np.isnan(centre[0])
        out = _product(np.where(spoilt, 0.0, values), matrix, np.where(spoilt, 0.0, centre))
        out[:, matrix[:, spoilt].any(axis=1)] = np.nan
    return out


def _product(values: Floats, matrix: Floats, centre: Floats) -> Floats:
    (m, n), out = matrix.shape, np.empty((len(values), len(matrix)))
    if not (m and n):
        return np.zeros_like(out)
    n_slabs, across = -(-n // SLAB), -(-m // TILE_COLUMNS)
    count = -(-n // (n_slabs * LANES))  # vectors in a slab
    padded = np.zeros((across, TILE_COLUMNS, n_slabs, count, LANES))
    padded.reshape(across * TILE_COLUMNS, -1)[:m, :n] = matrix
    matrix_at = (TILE_ROWS + 1) * STRIDE + _BATCH * TILE_ROWS * SLAB
    work = aligned_zeros(matrix_at + padded.size + _BATCH * across * TILE)
    packed = padded.transpose(2, 0, 3, 1, 4)
    work[matrix_at:][: padded.size].reshape(packed.shape)[...] = packed
    rows, centre = np.ascontiguousarray(values), np.ascontiguousarray(centre)
    _multiply(rows, centre, _PAIRS, count, work, matrix_at, matrix_at + padded.size, out)
    return out


@compiled(
    reads(FLOAT, 2), reads(FLOAT, 2), reads(INT, 2), INT, writes(FLOAT), INT, INT, writes(FLOAT, 2)
)
def _multiply(
    values: Floats,
    centre: Floats,
    pairs: Ints,
    count: int,
    work: Floats,
    matrix_at: int,
    tiles_at: int,
    out: Floats,
) -> None:
    # `work` holds the table of a tile's centred rows, a batch of packed rows, the packed
    # matrix, and the batch's tiles. Here the vectors run along the old variables.
    width, rows_at = count * LANES, (TILE_ROWS + 1) * STRIDE
    across = (out.shape[1] + TILE_COLUMNS - 1) // TILE_COLUMNS
    work[:SLAB] = 1.0
    for top in range(0, len(values), _BATCH * TILE_ROWS):
        height = min(_BATCH * TILE_ROWS, len(values) - top)
        work[tiles_at:] = 0.0
        columns_at = matrix_at
        for left in range(0, values.shape[1], width):
            mean, remainder = centre[0, left : left + width], centre[1, left : left + width]
            for first in range(0, height, TILE_ROWS):
                for row in range(min(TILE_ROWS, height - first)):
                    source, centred = values[top + first + row, left:], work[(row + 1) * STRIDE :]
                    for k in range(len(mean)):
                        centred[k] = (source[k] - mean[k]) - remainder[k]
                    for k in range(len(mean), width):
                        centred[k] = 0.0
                pack_rows(work, rows_at + first * width, pairs, 0, count)
            for column in range(across):
                for first in range(0, height, TILE_ROWS):
                    tile_at = tiles_at + (first // TILE_ROWS * across + column) * TILE
                    add_tile(work, tile_at, rows_at + first * width, columns_at, count)
                columns_at += TILE_COLUMNS * width
        for row in range(height):
            row_at = tiles_at + row // TILE_ROWS * across * TILE + row % TILE_ROWS * TILE_COLUMNS
            for k in range(out.shape[1]):
                at = row_at + k // TILE_COLUMNS * TILE + k % TILE_COLUMNS
                out[top + row, k] = work[np.uint64(at)]

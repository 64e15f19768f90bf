"""Centre rows and multiply them by a matrix, in the tiles of the moment kernel.

BLAS would start threads of its own within Dask's, and its bits can depend on their number.
"""

from __future__ import annotations

import numpy as np

from daskcum._kernels.jit import FLOAT, compiled, reads, writes
from daskcum._kernels.monomials import SLAB, STRIDE
from daskcum._kernels.tiles import TILE, TILE_COLUMNS, TILE_ROWS, add_tile
from daskcum._kernels.vectors import aligned_zeros
from daskcum._layout import Floats

#: Tiles of rows for each sweep through the matrix.
_BATCH = 8
_MATRIX_AT = _BATCH * TILE_ROWS * STRIDE


def project(values: Floats, matrix: Floats, centre: Floats | None = None) -> Floats:
    """Give ``(values - centre) @ matrix.T``. NaN spreads only through nonzero coefficients.

    `centre` has two rows, a point and its rounding remainder, subtracted in turn.
    """
    centre = np.zeros((2, values.shape[1])) if centre is None else centre
    out = _product(values, matrix, centre)
    if np.isnan(out).any():
        spoilt = np.isnan(values).any(axis=0) | np.isnan(centre[0])
        out = _product(np.where(spoilt, 0.0, values), matrix, np.where(spoilt, 0.0, centre))
        out[:, matrix[:, spoilt].any(axis=1)] = np.nan
    return out


def packed_columns(matrix: Floats) -> Floats:
    """Give the rows of a matrix as the columns of some tiles, padded with zeros."""
    (m, n), across = matrix.shape, -(-len(matrix) // TILE_COLUMNS)
    padded = np.zeros((across, TILE_COLUMNS, n))
    padded.reshape(-1, n)[:m] = matrix
    packed = aligned_zeros(padded.size).reshape(across, n, TILE_COLUMNS)
    packed[...] = padded.swapaxes(1, 2)
    return packed


def _product(values: Floats, matrix: Floats, centre: Floats) -> Floats:
    (m, n), out = matrix.shape, np.empty((len(values), len(matrix)))
    if not (m and n):
        return np.zeros_like(out)
    columns = packed_columns(matrix)
    across, work = len(columns), aligned_zeros(_MATRIX_AT + columns.size)
    work[_MATRIX_AT:] = columns.ravel()
    rows, centre = np.ascontiguousarray(values), np.ascontiguousarray(centre)
    _multiply(rows, centre, work, aligned_zeros(_BATCH * across * TILE), out)
    return out


@compiled(reads(FLOAT, 2), reads(FLOAT, 2), writes(FLOAT), writes(FLOAT), writes(FLOAT, 2))
def _multiply(values: Floats, centre: Floats, work: Floats, tiles: Floats, out: Floats) -> None:
    # `work` holds a slab of a batch of centred rows, and then the packed matrix.
    n, across = values.shape[1], len(tiles) // (_BATCH * TILE)
    for top in range(0, len(values), _BATCH * TILE_ROWS):
        height = min(_BATCH * TILE_ROWS, len(values) - top)
        tiles[:] = 0.0
        for left in range(0, n, SLAB):
            mean, remainder = centre[0, left : left + SLAB], centre[1, left : left + SLAB]
            for row in range(height):
                source, centred = values[top + row, left:], work[row * STRIDE :]
                for k in range(len(mean)):
                    centred[k] = (source[k] - mean[k]) - remainder[k]
            for column in range(across):
                columns_at = _MATRIX_AT + (column * n + left) * TILE_COLUMNS
                for first in range(0, height, TILE_ROWS):
                    tile_at = (first // TILE_ROWS * across + column) * TILE
                    add_tile((tiles, tile_at, work, first * STRIDE, columns_at, len(mean)))
        for row in range(height):
            row_at = row // TILE_ROWS * across * TILE + row % TILE_ROWS * TILE_COLUMNS
            for k in range(out.shape[1]):
                at = row_at + k // TILE_COLUMNS * TILE + k % TILE_COLUMNS
                out[top + row, k] = tiles[np.uint64(at)]

"""A tile of a matrix product, summed in registers: some rows by two vectors of columns.

For each sample, it adds the outer product of its rows and its columns. The columns are *packed*:
side by side, sample after sample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from daskcum._kernels.monomials import STRIDE
from daskcum._kernels.vectors import (
    CACHE_LINE,
    LANES,
    Row,
    add_to,
    broadcast,
    loop_writer,
    sum_products,
)

#: With its operands, a tile must fit 16 registers, or 32 with AVX-512.
TILE_ROWS = 8 if LANES == 8 else 6
#: In double precision. In single, a vector and a tile are twice as wide.
TILE_COLUMNS = 2 * LANES
TILE = TILE_ROWS * TILE_COLUMNS


def outer_product(builder: Any, rows: Iterable[Row], columns: Row) -> Iterable[Any]:
    """Yield the pairs of vectors to multiply for one sample's outer product of rows and columns."""
    vectors = [columns.load(), columns.at(columns.lanes).load()]
    for row in rows:
        value = broadcast(builder, row.first(), row.lanes)
        yield from ((value, vector) for vector in vectors)


def sum_tile(
    builder: Any,
    targets: list[Row],
    work: Row,
    count: Any,
    operands: Callable[[Any], Iterable[Any]],
) -> None:
    """Add to each target the sums of one row of a tile."""
    for target in targets:
        target.prefetch()
    totals = sum_products(builder, work, 2 * len(targets), count, operands)
    for row, target in enumerate(targets):
        add_to(builder, target, totals[2 * row] + totals[2 * row + 1])


def _tile(
    builder: Any, targets: list[Row], rows: Row, columns: Row, length: Any, stride: Any = STRIDE
) -> None:
    def operands(sample: Any) -> Iterable[Any]:
        values = (rows.at(sample).at(stride, row) for row in range(TILE_ROWS))
        return outer_product(builder, values, columns.at(sample, TILE_COLUMNS))

    sum_tile(builder, targets, rows, length, operands)


@loop_writer
def add_tile(
    builder: Any, sums: Row, target: Any, work: Row, rows: Any, columns: Any, length: Any
) -> None:
    """Add at `target` the matrix product of some rows, `STRIDE` apart, and packed columns."""
    targets = [sums.at(target).at(row * TILE_COLUMNS) for row in range(TILE_ROWS)]
    _tile(builder, targets, work.at(rows), work.at(columns), length)


@loop_writer
def add_tile_from(
    builder: Any, sums: Row, target: Any, address: Any, length: Any, work: Row, columns: Any
) -> None:
    """Add at `target` the product of contiguous rows, starting at `address`, and packed columns."""
    targets = [sums.at(target).at(row * TILE_COLUMNS) for row in range(TILE_ROWS)]
    _tile(builder, targets, work.from_address(address), work.at(columns), length, length)


@loop_writer
def scatter_tile(
    builder: Any,
    sums: Row,
    starts: Row,
    first: Any,
    offset: Any,
    work: Row,
    rows: Any,
    columns: Any,
    length: Any,
) -> None:
    """Add row `k` of the product of rows and packed columns at ``offset + starts[first + k]``.

    Meanwhile, prefetch the targets of the next tile.
    """
    found = [sums.at(offset).at(starts.at(first).at(k).first()) for k in range(2 * TILE_ROWS)]
    targets, following = found[:TILE_ROWS], found[TILE_ROWS:]
    for target in following:
        for offset in range(0, TILE_COLUMNS, CACHE_LINE // 8):
            target.at(offset).prefetch()
    _tile(builder, targets, work.at(rows), work.at(columns), length)


@loop_writer
def copy_columns(builder: Any, work: Row, target: Any, address: Any) -> None:
    """Copy a tile's width of values from an address."""
    source = work.from_address(address)
    for offset in (0, work.lanes):
        work.at(target).at(offset).store(source.at(offset).load())

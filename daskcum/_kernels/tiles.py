"""The vector loops of the moment kernel, written as LLVM IR.

LLVM's vectoriser does not keep a tile of sums in registers, so the loops are
spelled out with vector types. The IR is portable: only the width of a vector
and the shape of a tile depend on the processor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from daskcum._kernels.vectors import (
    INT64,
    LANES,
    Row,
    crossed,
    loop_writer,
    shuffled,
    transposed,
    vector_of,
)
from daskcum._layout import Floats

#: A tile is two vectors wide. With its operands, it must fit 16 registers, or 32 with AVX-512.
TILE_ROWS = 8 if LANES == 8 else 6
#: In double precision. In single, a vector and a tile are twice as wide.
TILE_COLUMNS = 2 * LANES
TILE = TILE_ROWS * TILE_COLUMNS
#: Dot products that are summed side by side, where tiles would be mostly padding.
DOTS = max(4, LANES)
#: The most samples in a slab.
SLAB = 256
#: A row of the monomial table: a little more, so that rows fall in different cache sets.
STRIDE = SLAB + 16

#: The bytes of the next slab that are fetched between two loops over this one.
AHEAD = 512

_SUMS = ir.VectorType(ir.DoubleType(), LANES)


def aligned_zeros(size: int, dtype: Any = np.float64) -> Floats:
    """Give room to work in that starts on a cache line."""
    work = np.zeros(size + 16, dtype)
    return work[-work.ctypes.data % 64 // work.itemsize :][:size]


def _factors(builder: Any, work: Row, pairs: Row, first: Any, count: int) -> list[list[Row]]:
    """Point at the rows of the table that `count` of ``pairs[first:]`` name."""
    names = (pairs.at(first, 2).at(k).first() for k in range(2 * count))
    rows = [work.at(name, STRIDE) for name in names]
    return [rows[k : k + 2] for k in range(0, len(rows), 2)]


def _products(builder: Any, factors: list[list[Row]], index: Any) -> list[Any]:
    return [builder.fmul(*(row.at(index, row.lanes).load() for row in pair)) for pair in factors]


def _multiplier(height: int) -> Callable[..., Any]:
    @loop_writer
    def multiply(builder: Any, work: Row, target: Any, pairs: Row, first: Any, count: Any) -> None:
        """Put the products that ``pairs[first:]`` name in `height` rows, `count` vectors long."""
        factors = _factors(builder, work, pairs, first, height)
        with cgutils.for_range(builder, count) as loop:
            for k, product in enumerate(_products(builder, factors, loop.index)):
                work.at(target).at(loop.index, work.lanes).at(k * STRIDE).store(product)

    return multiply


multiply, multiply_two = map(_multiplier, (1, 2))


@loop_writer
def pack_columns(builder: Any, work: Row, target: Any, pairs: Row, first: Any, count: Any) -> None:
    """Put the products for half a tile's columns side by side, sample after sample."""
    factors, width = _factors(builder, work, pairs, first, work.lanes), 2 * work.lanes
    with cgutils.for_range(builder, count) as loop:
        out = work.at(target).at(loop.index, work.lanes * width)
        for k, sample in enumerate(transposed(builder, _products(builder, factors, loop.index))):
            out.at(k * width).store(sample)


@loop_writer
def copy_columns(builder: Any, work: Row, target: Any, address: Any) -> None:
    """Copy a tile's width of values from an address."""
    source = Row(builder, builder.inttoptr(address, work.pointer.type), work.single)
    for offset in (0, work.lanes):
        work.at(target).at(offset).store(source.at(offset).load())


@loop_writer
def fetch_ahead(builder: Any, work: Row, address: Any) -> None:
    """Ask the cache for `AHEAD` bytes. An address that is not ours does no harm."""
    for offset in range(0, AHEAD, 64):
        pointer = builder.inttoptr(builder.add(address, INT64(offset)), work.pointer.type)
        Row(builder, pointer, work.single).prefetch()


def _sum_products(
    builder: Any, work: Row, size: int, count: Any, operands: Callable[[Any], Iterable[Any]]
) -> list[list[Any]]:
    """Sum in registers the `size` products of `operands`. Give each as vectors of doubles."""
    name = f"llvm.fmuladd.v{work.lanes}f{32 if work.single else 64}"
    kind = ir.FunctionType(work.vector, [work.vector] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, name)
    sums = [cgutils.alloca_once_value(builder, work.vector(None)) for _ in range(size)]
    with cgutils.for_range(builder, count) as loop:
        for total, pair in zip(sums, operands(loop.index), strict=True):
            builder.store(builder.call(fused, [*pair, builder.load(total)]), total)
    totals = [builder.load(total) for total in sums]
    if not work.single:
        return [[total] for total in totals]
    halves = (range(LANES), range(LANES, 2 * LANES))
    return [[builder.fpext(shuffled(builder, v, v, h), _SUMS) for h in halves] for v in totals]


def _add(builder: Any, out: Row, vectors: Iterable[Any]) -> None:
    for k, vector in enumerate(vectors):
        out.at(k * LANES).store(builder.fadd(out.at(k * LANES).load(), vector))


def _tile(builder: Any, targets: list[Row], rows: Row, columns: Row, length: Any) -> None:
    def operands(index: Any) -> Iterable[Any]:
        packed = columns.at(index, 2 * columns.lanes)
        right = [packed.load(), packed.at(columns.lanes).load()]
        for row in range(TILE_ROWS):
            left = vector_of(builder, [rows.at(index).at(row * STRIDE).first()] * rows.lanes)
            yield from ((left, each) for each in right)

    for target in targets:
        target.prefetch()
    totals = _sum_products(builder, rows, 2 * TILE_ROWS, length, operands)
    for row, target in enumerate(targets):
        _add(builder, target, totals[2 * row] + totals[2 * row + 1])


@loop_writer
def add_tile(
    builder: Any, sums: Row, target: Any, work: Row, rows: Any, columns: Any, length: Any
) -> None:
    """Add at `target` the matrix product of some rows, `STRIDE` apart, and packed columns."""
    targets = [sums.at(target).at(2 * row * work.lanes) for row in range(TILE_ROWS)]
    _tile(builder, targets, work.at(rows), work.at(columns), length)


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
    """Add the rows of such a product at `offset` from each of ``starts[first:]``."""
    found = (starts.at(first).at(row).first() for row in range(TILE_ROWS))
    targets = [sums.at(offset).at(start) for start in found]
    _tile(builder, targets, work.at(rows), work.at(columns), length)


@loop_writer
def add_dots(builder: Any, sums: Row, work: Row, pairs: Row, first: Any, count: Any) -> None:
    """Add to ``sums[first:]`` the dot products that `DOTS` of ``pairs[first:]`` name."""
    factors = _factors(builder, work, pairs, first, DOTS)

    def operands(index: Any) -> Iterable[Any]:
        return ([row.at(index, work.lanes).load() for row in pair] for pair in factors)

    found = _sum_products(builder, work, DOTS, count, operands)
    totals = [reduce(builder.fadd, halves) for halves in found]
    for step in (2**power for power in range(LANES.bit_length() - 1)):
        pairs_of = (totals[k : k + 2] for k in range(0, len(totals), 2))
        totals = [builder.fadd(*crossed(builder, a, b, step)) for a, b in pairs_of]
    _add(builder, sums.at(first), totals)

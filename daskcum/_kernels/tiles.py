"""The vector loops of the moment kernel, written as LLVM IR.

LLVM's vectoriser does not keep a tile of sums in registers, so the loops are
spelled out with vector types. The IR is portable: only the width of a vector
and the shape of a tile depend on the processor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from daskcum._kernels.jit import cpu_features, emitted
from daskcum._layout import Floats


def _register_shape() -> tuple[int, int, int]:
    """Choose (lanes, rows, columns): a tile and its operands fill the registers."""
    enabled = cpu_features().split(",")
    if "+avx512f" in enabled:
        return 8, 6, 4
    if "+avx" in enabled:
        return 4, 3, 4
    if "+sse2" in enabled:
        return 2, 3, 4
    return 2, 6, 4  # ARM and others with 32 registers of 128 bits


LANES, TILE_ROWS, TILE_COLUMNS = _register_shape()
TILE = TILE_ROWS * TILE_COLUMNS
#: Dot products that are summed side by side, where tiles would be mostly padding.
DOTS = max(4, LANES)
#: Samples in a slab: a tile's rows and columns fit a 32 KiB first-level cache together.
SLAB = 256
#: A row of the monomial table: a cache line more, so that rows fall in different cache sets.
STRIDE = SLAB + 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def aligned_zeros(size: int) -> Floats:
    """Give room to work in that starts on a cache line."""
    work = np.zeros(size + 8)
    return work[-work.ctypes.data % 64 // 8 :][:size]


def _vectors(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Point at ``array[offset:]`` as a row of vectors."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _load(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.load(builder.gep(pointer, [at]), align=8)


def _pair_sums(builder: Any, first: Any, second: Any) -> Any:
    """Add neighbouring lanes: the sums of `first`, then those of `second`."""
    even, odd = (
        builder.shuffle_vector(
            first, second, ir.VectorType(_INT32, LANES)(list(range(start, 2 * LANES, 2)))
        )
        for start in (0, 1)
    )
    return builder.fadd(even, odd)


def _named_rows(context: Any, builder: Any, work: Any, pairs: Any, first: Any, count: int) -> Any:
    """Point at the table rows that `count` pairs name. Each array comes after its type."""
    names = context.make_array(pairs[0])(context, builder, pairs[1]).data
    names = builder.gep(names, [builder.mul(first, _INT64(2))])
    offsets = (
        builder.mul(_load(builder, names, _INT64(k)), _INT64(STRIDE)) for k in range(2 * count)
    )
    return [_vectors(context, builder, work[0], work[1], offset) for offset in offsets]


def _multiplier(width: int) -> Callable[..., Any]:
    """Make the loop that builds `width` monomials side by side."""

    @emitted
    def multiply(typing: Any, work: Any, target: Any, pairs: Any, first: Any, count: Any) -> Any:
        """Multiply the table rows that ``pairs[first:]`` name; interleave them at `target`."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            array, target, table, first, count = arguments
            out = _vectors(context, builder, work, array, target)
            sources = _named_rows(context, builder, (work, array), (pairs, table), first, width)
            with cgutils.for_range(builder, count) as loop:
                values = [_load(builder, source, loop.index) for source in sources]
                group = builder.gep(out, [builder.mul(loop.index, _INT64(width))])
                for k in range(width):
                    product = builder.fmul(values[2 * k], values[2 * k + 1])
                    builder.store(product, builder.gep(group, [_INT64(k)]), align=8)

        return numba.void(work, numba.int64, pairs, numba.int64, numba.int64), emit

    return multiply


multiply, pack_rows, pack_columns = map(_multiplier, (1, TILE_ROWS, TILE_COLUMNS))


def _add_products(
    builder: Any, out: Any, count: Any, size: int, operands: Callable[[Any], Iterable[Any]]
) -> None:
    """Sum over the samples, in registers, the `size` products of the pairs of `operands`."""
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
    )
    sums = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES)) for _ in range(size)]
    with cgutils.for_range(builder, count) as loop:
        for at, left, right in operands(loop.index):
            builder.store(builder.call(fused, [left, right, builder.load(sums[at])]), sums[at])
    totals = [builder.load(total) for total in sums]
    for _ in range(LANES.bit_length() - 1):
        totals = [_pair_sums(builder, *totals[k : k + 2]) for k in range(0, len(totals), 2)]
    for at, total in enumerate(totals):
        added = builder.fadd(_load(builder, out, _INT64(at)), total)
        builder.store(added, builder.gep(out, [_INT64(at)]), align=8)


@emitted
def add_tile(typing: Any, work: Any, target: Any, rows: Any, columns: Any, count: Any) -> Any:
    """Add the dot product of each packed row with each packed column at `target`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, *offsets, count = arguments
        out, rows, columns = (_vectors(context, builder, work, array, at) for at in offsets)

        def operands(index: Any) -> Iterable[Any]:
            left = builder.gep(rows, [builder.mul(index, _INT64(TILE_ROWS))])
            right = builder.gep(columns, [builder.mul(index, _INT64(TILE_COLUMNS))])
            held = [_load(builder, left, _INT64(row)) for row in range(TILE_ROWS)]
            for column in range(TILE_COLUMNS):
                value = _load(builder, right, _INT64(column))
                yield from ((k * TILE_COLUMNS + column, held[k], value) for k in range(TILE_ROWS))

        _add_products(builder, out, count, TILE, operands)

    return numba.void(work, *[numba.int64] * 4), emit


@emitted
def add_dots(typing: Any, work: Any, target: Any, pairs: Any, first: Any, count: Any) -> Any:
    """Add at `target` the dot products of the table rows that `DOTS` of ``pairs[first:]`` name."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, target, table, first, count = arguments
        rows = _named_rows(context, builder, (work, array), (pairs, table), first, DOTS)

        def operands(index: Any) -> Iterable[Any]:
            for k in range(DOTS):
                yield k, *(_load(builder, row, index) for row in rows[2 * k : 2 * k + 2])

        _add_products(
            builder, _vectors(context, builder, work, array, target), count, DOTS, operands
        )

    return numba.void(work, numba.int64, pairs, numba.int64, numba.int64), emit

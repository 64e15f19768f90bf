"""Helpers that emit LLVM IR for the vector loops, in single or double precision.

LLVM's vectoriser does not keep a tile of sums in registers, so those loops are spelled out with
vector types. The IR is portable: only the width of a vector and the shape of a tile depend on the
processor.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from daskcum._kernels.jit import cpu_features, emitted
from daskcum._layout import Floats

_FEATURES = cpu_features().split(",")
#: The doubles in a vector.
LANES = 8 if "+avx512f" in _FEATURES else 4 if "+avx" in _FEATURES else 2
#: Whether one instruction of x86 multiplies and adds a whole vector. A later minus undoes a plus.
_HAS_X86_FMA = "-avx512f" not in _FEATURES if LANES == 8 else "+fma" in _FEATURES and LANES == 4
CACHE_LINE, _HUGE_PAGE = 64, 2**21
INT32, INT64 = ir.IntType(32), ir.IntType(64)


def aligned_zeros(size: int, dtype: Any = np.float64) -> Floats:
    """Allocate zeros aligned to a cache line or, if the array is large, to a huge page.

    NumPy asks Linux for huge pages from 4 MiB on. Small pages take longer to get than to fill.
    """
    itemsize = np.dtype(dtype).itemsize
    nbytes, edge = size * itemsize, CACHE_LINE
    if nbytes >= _HUGE_PAGE // 2:
        nbytes, edge = nbytes + -nbytes % _HUGE_PAGE, _HUGE_PAGE
    room = np.empty((nbytes + edge) // itemsize, dtype)
    first = -room.ctypes.data % edge // itemsize
    room = room[first : first + size]
    room.fill(0)
    return room


class Row:
    """A pointer into an array that emits vector loads and stores. Offsets count elements."""

    def __init__(self, builder: Any, pointer: Any, single: bool) -> None:
        self.builder, self.pointer, self.single = builder, pointer, single
        self.lanes = LANES * (1 + single)
        self.vector = ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.lanes)

    @classmethod
    def of(cls, context: Any, builder: Any, kind: Any, array: Any) -> Row:
        data = context.make_array(kind)(context, builder, array).data
        return cls(builder, data, kind.dtype == numba.float32)

    def at(self, offset: Any, times: int = 1) -> Row:
        if isinstance(offset, int):
            offset = INT64(offset * times)
        elif times != 1:
            offset = self.builder.mul(offset, INT64(times))
        pointer = self.builder.gep(self.pointer, [offset])
        return Row(self.builder, pointer, self.single)

    def from_address(self, address: Any) -> Row:
        return Row(self.builder, self.builder.inttoptr(address, self.pointer.type), self.single)

    def _as_vector(self) -> Any:
        return self.builder.bitcast(self.pointer, self.vector.as_pointer())

    def load(self) -> Any:
        return self.builder.load(self._as_vector(), align=4)

    def store(self, vector: Any) -> None:
        self.builder.store(vector, self._as_vector(), align=4)

    def prefetch(self) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, *[INT32] * 3])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        address = self.builder.bitcast(self.pointer, byte)
        self.builder.call(function, [address, *map(INT32, (0, 3, 1))])

    def first(self) -> Any:
        return self.builder.load(self.pointer)


def vector_of(builder: Any, values: list[Any]) -> Any:
    vector = ir.VectorType(values[0].type, len(values))(None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, INT32(lane))
    return vector


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, INT32(0))
    return shuffled(builder, first, first, [0] * lanes)


def load_from(builder: Any, address: Any, step: Any, number: Any, kind: Any) -> Any:
    place = builder.add(address, builder.mul(number, step))
    return builder.load(builder.inttoptr(place, kind.as_pointer()), align=1)


def each_vector(
    builder: Any, address: Any, step: Any, length: Any, lanes: int, take: Callable[..., None]
) -> None:
    """Emit a loop that calls ``take(index, vector)`` over doubles that lie `step` bytes apart."""
    double = ir.DoubleType()
    with builder.if_else(builder.icmp_signed("==", step, INT64(8))) as (adjacent, apart):
        with adjacent, cgutils.for_range_slice(builder, INT64(0), length, INT64(lanes)) as (k, _):
            take(k, load_from(builder, address, INT64(8), k, ir.VectorType(double, lanes)))
        with apart, cgutils.for_range_slice(builder, INT64(0), length, INT64(lanes)) as (k, _):
            places = (builder.add(k, INT64(lane)) for lane in range(lanes))
            values = [load_from(builder, address, step, place, double) for place in places]
            take(k, vector_of(builder, values))


def shuffled(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    chosen = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(chosen))(chosen))


def crossed(builder: Any, first: Any, second: Any, step: int) -> tuple[Any, Any]:
    """Swap the odd runs of `step` lanes in `first` with the even ones in `second`."""
    count = first.type.count
    even = [k + (count - step) * (k // step % 2) for k in range(count)]
    return shuffled(builder, first, second, even), shuffled(
        builder, first, second, (k + step for k in even)
    )


def transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    for step in (2**power for power in range(len(vectors).bit_length() - 1)):
        for k in (k for k in range(len(vectors)) if not k & step):
            vectors[k], vectors[k + step] = crossed(builder, vectors[k], vectors[k + step], step)
    return vectors


def _multiply_add(builder: Any, a: Any, b: Any, total: Any) -> Any:
    """Emit ``total + a * b``. On x86, inline assembly keeps the total in its register.

    LLVM would move it to the register of a dead operand, and so run out of registers.
    """
    single, kind = total.type.element == ir.FloatType(), ir.FunctionType(a.type, [a.type] * 3)
    if _HAS_X86_FMA:
        llvmlite.binding.initialize_native_asmparser()
        instruction = f"vfmadd231p{'s' if single else 'd'} $2, $1, $0"
        return builder.asm(kind, instruction, "=v,v,v,0", [a, b, total], side_effect=False)
    name = f"llvm.fmuladd.v{total.type.count}f{32 if single else 64}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, total])


def sum_products(
    builder: Any, work: Row, size: int, count: Any, operands: Callable[[Any], Iterable[Any]]
) -> list[list[Any]]:
    """Sum products in `size` registers, and give each of those as vectors of doubles.

    In each of `count` turns, `operands` gives pairs of vectors, for one register after another.
    """
    sums = [cgutils.alloca_once_value(builder, work.vector(None)) for _ in range(size)]
    with cgutils.for_range(builder, count) as loop:
        for total, (a, b) in zip(itertools.cycle(sums), operands(loop.index)):
            builder.store(_multiply_add(builder, a, b, builder.load(total)), total)
    totals = [builder.load(total) for total in sums]
    if not work.single:
        return [[total] for total in totals]
    halves = (range(LANES), range(LANES, 2 * LANES))
    doubles = ir.VectorType(ir.DoubleType(), LANES)
    return [[builder.fpext(shuffled(builder, v, v, h), doubles) for h in halves] for v in totals]


def add_to(builder: Any, out: Row, vectors: Iterable[Any]) -> None:
    for k, vector in enumerate(vectors):
        out.at(k * LANES).store(builder.fadd(out.at(k * LANES).load(), vector))


def _as_argument(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, numba.types.Array):
        return Row.of(context, builder, kind, value)
    return value if kind == numba.float64 else context.cast(builder, value, kind, numba.int64)


def loop_writer(write: Callable[..., None]) -> Callable[..., Any]:
    """Let compiled code call `write`, with a tuple whose arrays it gets as `Row`s."""

    @emitted
    def call(typing: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            values = zip(given, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            write(builder, *(_as_argument(context, builder, *each) for each in values))

        return numba.void(given), emit

    return call


@emitted
def lanes_of(typing: Any, work: Any) -> Any:
    """Give the number of elements in a vector of this array's type, as a compile-time constant."""
    return numba.int64(work), lambda *_: INT64(LANES * 64 // work.dtype.bitwidth)


@emitted
def address_of(typing: Any, array: Any) -> Any:
    """Give the address of an array's first element, as a signed number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(Row.of(context, builder, array, arguments[0]).pointer, INT64)

    return numba.int64(array), emit

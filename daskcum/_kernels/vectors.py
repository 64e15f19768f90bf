"""What the loops of `tiles` are written with: LLVM IR for vectors of either precision."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils

from daskcum._kernels.jit import cpu_features, emitted

_FEATURES = cpu_features().split(",")
#: The doubles in a vector.
LANES = 8 if "+avx512f" in _FEATURES else 4 if "+avx" in _FEATURES else 2
INT32, INT64 = ir.IntType(32), ir.IntType(64)


class Row:
    """Writes the loads and stores of an array from some offset on, counted in its elements."""

    def __init__(self, builder: Any, pointer: Any, single: bool) -> None:
        self.builder, self.pointer, self.single = builder, pointer, single
        self.lanes = LANES * (1 + single)
        self.vector = ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.lanes)

    @classmethod
    def of(cls, context: Any, builder: Any, kind: Any, array: Any) -> Row:
        data = context.make_array(kind)(context, builder, array).data
        return cls(builder, data, kind.dtype == numba.float32)

    def at(self, offset: Any, times: int = 1) -> Row:
        offset = INT64(offset) if isinstance(offset, int) else offset
        pointer = self.builder.gep(self.pointer, [self.builder.mul(offset, INT64(times))])
        return Row(self.builder, pointer, self.single)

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


def loop_writer(write: Callable[..., None]) -> Callable[..., Any]:
    """Let compiled code call `write`, with a tuple whose arrays it gets as `Row`s."""

    @emitted
    def call(typing: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            values = zip(given, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            write(
                builder,
                *(
                    Row.of(context, builder, kind, value)
                    if isinstance(kind, numba.types.Array)
                    else context.cast(builder, value, kind, numba.int64)
                    for kind, value in values
                ),
            )

        return numba.void(given), emit

    return call


@emitted
def lanes_of(typing: Any, work: Any) -> Any:
    """Give the elements in a vector of this array's type, as a constant."""
    return numba.int64(work), lambda *_: INT64(LANES * 64 // work.dtype.bitwidth)

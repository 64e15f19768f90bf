"""The first pass down one column of a slab, with the vectors along the samples."""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from daskcum._kernels.vectors import (
    INT32,
    INT64,
    LANES,
    Row,
    broadcast,
    each_vector,
    loop_writer,
    shuffled,
)

#: The odd number that mixes the bits of a value, before they go into a checksum.
MIXER = 0xD6E8FEB86659FD93
#: The samples in a slab.
DEPTH = 256

_FLOATS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(INT64, LANES)
_HALVES = ir.VectorType(INT32, 2 * LANES)
_HALF, _LOW_HALF = _BITS([32] * LANES), _BITS([2**32 - 1] * LANES)


def _two_sum(builder: Any, before: Any, term: Any) -> tuple[Any, Any]:
    total = builder.fadd(before, term)
    added = builder.fsub(total, before)
    lost = builder.fsub(before, builder.fsub(total, added)), builder.fsub(term, added)
    return total, builder.fadd(*lost)


def _further(builder: Any, sign: str, value: Any, end: Any) -> Any:
    return builder.select(builder.fcmp_ordered(sign, value, end), value, end)


def _mixed(builder: Any, values: Any) -> Any:
    def folded(bits: Any) -> Any:
        return builder.xor(bits, builder.lshr(bits, _HALF))

    return folded(builder.mul(folded(builder.bitcast(values, _BITS)), _BITS([MIXER] * LANES)))


def _lanes(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, INT32(lane)) for lane in range(vector.type.count)]


class _Running:
    """The running sum, minimum, maximum and hash of each vector lane, kept in registers."""

    def __init__(self, builder: Any, low: Any, high: Any) -> None:
        self.builder = builder
        starts = {"total": _FLOATS(None), "remainder": _FLOATS(None), "low": low, "high": high}
        starts |= {"hash": _BITS(None), "cross": _HALVES(None)}
        self._places = {k: cgutils.alloca_once_value(builder, v) for k, v in starts.items()}

    def __getitem__(self, name: str) -> Any:
        return self.builder.load(self._places[name])

    def __setitem__(self, name: str, value: Any) -> None:
        self.builder.store(value, self._places[name])

    def add(self, values: Any, weights: Any) -> None:
        builder, terms = self.builder, values
        if weights is not None:
            terms = builder.fmul(weights, values)
            kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
            fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{LANES}f64")
            rounded_off = builder.call(fma, [weights, values, builder.fneg(terms)])
        self["total"], error = _two_sum(builder, self["total"], terms)
        error = error if weights is None else builder.fadd(error, rounded_off)
        self["remainder"] = builder.fadd(self["remainder"], error)
        self["low"] = _further(builder, "<", values, self["low"])
        self["high"] = _further(builder, ">", values, self["high"])

    def add_to_hash(self, values: Any, powers: Row) -> None:
        """Add to the hash each value's mixed bits times its power of the base.

        `powers` has `DEPTH` powers, then the same powers with their 32-bit halves swapped. Only
        AVX-512 multiplies 64 bits. Elsewhere, the products of a low and a high half are summed
        separately, two to an instruction.
        """
        builder, mixed = self.builder, _mixed(self.builder, values)
        plain, swapped = (builder.bitcast(powers.at(k * DEPTH).load(), _BITS) for k in range(2))
        if LANES < 8:
            cross = builder.mul(*(builder.bitcast(each, _HALVES) for each in (mixed, swapped)))
            self["cross"] = builder.add(self["cross"], cross)
            mixed, plain = (builder.and_(each, _LOW_HALF) for each in (mixed, plain))
        self["hash"] = builder.add(self["hash"], builder.mul(mixed, plain))

    def whole_hash(self) -> Any:
        builder, cross = self.builder, self["cross"]
        halves = (shuffled(builder, cross, cross, range(k, 2 * LANES, 2)) for k in range(2))
        high = builder.shl(builder.zext(builder.add(*halves), _BITS), _HALF)
        return reduce(builder.add, _lanes(builder, builder.add(self["hash"], high)))


@loop_writer
def scan_column(
    builder: Any,
    state: Row,
    hashes: Row,
    column: Any,
    n_columns: Any,
    address: Any,
    step: Any,
    weights: Any,
    powers: Row,
    ahead: Any,
) -> None:
    """Update a column's `state` and hash with `DEPTH` values, `step` bytes apart from `address`.

    `state` has rows of sums, rounding errors, minima and maxima. `weights` is an address, or zero
    if there are none. Meanwhile, `DEPTH` doubles are prefetched from the address `ahead`.
    """
    total, remainder, low, high = (state.at(column).at(n_columns, k) for k in range(4))
    running = _Running(builder, *(broadcast(builder, end.first(), LANES) for end in (low, high)))
    following, own_weights = (state.from_address(each) for each in (ahead, weights))

    def scan(weighted: bool) -> None:
        def take(sample: Any, values: Any) -> None:
            following.at(sample).prefetch()
            running.add(values, own_weights.at(sample).load() if weighted else None)
            running.add_to_hash(values, powers.at(sample))

        each_vector(builder, address, step, INT64(DEPTH), LANES, take)

    with builder.if_else(builder.icmp_signed("!=", weights, INT64(0))) as (weighted, unweighted):
        with weighted:
            scan(True)
        with unweighted:
            scan(False)

    nearest, errors = total.first(), _lanes(builder, running["remainder"])
    for term in _lanes(builder, running["total"]):
        nearest, error = _two_sum(builder, nearest, term)
        errors.append(error)
    builder.store(nearest, total.pointer)
    builder.store(reduce(builder.fadd, [*errors, remainder.first()]), remainder.pointer)
    for sign, name, end in (("<", "low", low), (">", "high", high)):
        ends = _lanes(builder, running[name])
        builder.store(reduce(partial(_further, builder, sign), ends), end.pointer)
    own = hashes.at(column)
    builder.store(builder.add(own.first(), running.whole_hash()), own.pointer)

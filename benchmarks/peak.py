"""The processor's own limit: a bare loop of fused multiply-adds, on all cores."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from benchmarks.tools import best
from daskcum._kernels.vectors import LANES

CORES = len(os.sched_getaffinity(0))
#: More independent sums than any processor has multiply-adds in flight.
_CHAINS, _STEPS = 12, 50_000_000


@intrinsic
def _chains(typing, steps, value):
    def emit(context, builder, signature, arguments):
        vector = ir.VectorType(ir.DoubleType(), LANES)
        kind = ir.FunctionType(vector, [vector] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        factor = vector(None)
        for lane in range(LANES):
            factor = builder.insert_element(factor, arguments[1], ir.IntType(32)(lane))
        starts = (vector([k + lane / LANES for lane in range(LANES)]) for k in range(_CHAINS))
        sums = [cgutils.alloca_once_value(builder, start) for start in starts]
        with cgutils.for_range(builder, arguments[0]):
            for total in sums:
                builder.store(builder.call(fused, [builder.load(total), factor, factor]), total)
        result = ir.DoubleType()(0)
        for total in map(builder.load, sums):
            for lane in range(LANES):
                result = builder.fadd(result, builder.extract_element(total, ir.IntType(32)(lane)))
        return result

    return numba.float64(numba.int64, numba.float64), emit


@numba.njit(nogil=True)
def _spin(value):
    return _chains(_STEPS, value)


def peak_rate():
    """Give the operations in a second, in double precision."""
    with ThreadPoolExecutor(CORES) as pool:
        (seconds,) = best(lambda: list(pool.map(_spin, [-0.987654321] * CORES)))
    return 2 * CORES * _STEPS * _CHAINS * LANES / seconds

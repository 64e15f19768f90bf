"""Scale by powers of two, which is exact, so that high powers stay within float32."""

from __future__ import annotations

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.positions import advance
from daskcum._layout import Factors, Floats, Ints, bounds

#: In bits: the largest product, which leaves room for the sum of a slab; how far below it a
#: typical one may lie; and what float64 can scale back by.
_TOP, _SPAN, _REACH = 118, 190, 800


@compiled(reads(FLOAT, 2), reads(FLOAT, 2), reads(INT), writes(INT, 2))
def _exponents(values: Floats, centre: Floats, variables: Ints, found: Ints) -> None:
    """Give the highest binary exponent of each variable, their sum and their count."""
    for row in range(len(values)):
        for local in range(len(variables)):
            at = np.uint64(variables[local])
            value = (values[row, at] - centre[0, at]) - centre[1, at]
            exponent = (np.float64(value).view(np.int64) >> 52) & 2047
            counts = value != 0 and exponent < 2047
            found[0, local] = max(found[0, local], exponent * counts)
            found[1, local] += exponent * counts
            found[2, local] += counts


def single_scales(
    values: Floats, weights: Floats, centre: Floats, variables: Ints, order: int, constant: bool
) -> Floats | None:
    """Give a factor for each variable and one for the weights; None if float32 cannot hold them."""
    found = np.zeros((3, len(variables)), dtype=np.int64)
    _exponents(values, centre, variables, found)
    highest, total, count = found
    below = highest - total / np.maximum(count, 1)
    tops = np.where(count > 0, highest - 1022, 0)
    sizes = np.abs(weights) if len(weights) else np.ones(1)
    heaviest, lightest = np.frexp([sizes.max(), sizes.min(where=sizes > 0, initial=sizes.max())])[1]
    if (
        order * below.max() + 2 * (heaviest - lightest) > _SPAN
        or order * np.abs(tops).max() + abs(heaviest) > _REACH
    ):
        return None
    powers = _TOP // max(order, 2) - tops
    powers[0] *= not constant
    return np.asarray(np.ldexp(1.0, np.append(powers, -heaviest * bool(len(weights)))))


def unscale(sums: Floats, factors: Factors, scales: Floats) -> None:
    _unscale(sums, *bounds(factors), 1 / scales)


@compiled(writes(FLOAT, 2), reads(INT), reads(INT), reads(FLOAT))
def _unscale(sums: Floats, low: Ints, high: Ints, units: Floats) -> None:
    last, index = len(low) - 1, low.copy()
    at, more = 0, True
    while more:
        unit, length = units[-1], high[last] - index[last]
        for mode in range(last):
            unit *= units[index[mode]]
        for run in range(len(sums)):
            for k in range(np.uint64(length)):
                sums[run, np.uint64(at) + k] *= unit * units[np.uint64(index[last]) + k]
        at += length
        more = advance(index, low, high, last)

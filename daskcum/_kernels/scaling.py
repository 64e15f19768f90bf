"""Scale the variables by powers of two, which is exact.

That keeps high powers within float32, and gives the two sides of Winograd's pairs one size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, strided, writes
from daskcum._kernels.monomials import SLAB, fetch_ahead, put_centred
from daskcum._kernels.staircase import Staircase
from daskcum._kernels.vectors import address_of
from daskcum._layout import Floats, Ints

#: In bits: the largest product, which leaves room for the sum of a slab; how far below it a
#: typical one may lie; and what float64 can scale back by.
_TOP, _SPAN, _REACH = 118, 190, 800
#: In bits: how far the terms of pairs could at worst exceed the products that they stand for.
_MOST_LOSS = 11
#: A zero counts as a value so many bits below the largest. A few do no harm.
_ZERO = 64


class Sizes(NamedTuple):
    """The magnitudes, as base-2 logarithms, of each centred variable and then of the weights."""

    highest: Floats  #: the exponent that all values are below
    typical: Floats  #: the geometric mean of those that are not zero
    zeros: Floats  #: their share
    fourth: Floats  #: the fourth root of the mean fourth power
    lightest: float  #: the exponent of the least weight
    varies: NDArray[np.bool_]  #: false for the constant, and for weights that are not given


@compiled(strided(FLOAT, 2), reads(FLOAT, 2), reads(INT), writes(FLOAT, 2), any_order=True)
def _measure(values: Floats, centre: Floats, variables: Ints, found: Floats) -> None:
    """Find for each variable the max, sum and count of its binary exponents, and ``sum(x**4)``."""
    own, (down, across) = np.empty(SLAB), values.strides
    for top in range(0, len(values), SLAB):
        length, address = min(SLAB, len(values) - top), address_of(values) + top * down
        ahead, end = address + SLAB * down, address + 2 * SLAB * down
        for local in range(len(variables)):
            k = variables[local]
            mean, remainder = centre[0, k], centre[1, k]
            put_centred((own, 0, address + k * across, down, length, mean, remainder, 1.0))
            ahead = fetch_ahead(own, ahead, end, 8 * SLAB)
            highest = total = count = 0
            fourth = 0.0
            for row in range(np.uint64(length)):
                value = own[row]
                exponent = int(np.float64(value).view(np.int64) >> 52) & 2047
                counts = (value != 0) & (exponent < 2047)
                exponent = exponent if counts else 0
                highest, total, count = max(highest, exponent), total + exponent, count + counts
                fourth += (value * value) * (value * value)
            found[0, local] = max(found[0, local], highest)
            found[1, local] += total
            found[2, local] += count
            found[3, local] += fourth


@np.errstate(all="ignore")
def sizes_of(
    values: Floats, weights: Floats | None, centre: Floats, variables: Ints, constant: bool
) -> Sizes:
    found, lightest = np.zeros((4, len(variables) + 1)), 0.0
    _measure(values, centre, variables, found)
    varies = np.ones(len(variables) + 1, dtype=bool)
    varies[0], varies[-1] = not constant, weights is not None
    if weights is not None:
        own = np.zeros((4, 1))
        _measure(weights[:, None], np.zeros((2, 1)), np.zeros(1, dtype=np.int64), own)
        found[:, -1:], sizes = own, np.abs(weights)
        lightest = np.frexp(sizes.min(where=sizes > 0, initial=sizes.max(initial=0)))[1]
    highest, total, count, fourth = found
    used = varies & (count > 0)
    return Sizes(
        np.where(used, highest - 1022, 0),
        np.where(used, total / count - 1022.5, 0),
        np.where(varies, 1 - count / len(values), 0),
        np.where(varies, np.log2(fourth / len(values)) / 4, 0),
        lightest,
        varies,
    )


def _powers_of_two(exponents: Floats) -> Floats:
    return np.asarray(np.ldexp(1.0, exponents.astype(int)))


def _within_reach(sizes: Sizes, order: int) -> bool:
    return bool(order * np.abs(sizes.highest[:-1]).max() + abs(sizes.highest[-1]) <= _REACH)


def _single_scales(sizes: Sizes, order: int) -> Floats | None:
    """Give scale factors that fit the products into float32's range, or None if there are none."""
    below = (sizes.highest - sizes.typical)[:-1].max() - 0.5
    span = order * below + 2 * (sizes.highest[-1] - sizes.lightest)
    if span > _SPAN or not _within_reach(sizes, order):
        return None
    powers = -sizes.highest
    powers[:-1] += _TOP // max(order, 2)
    return _powers_of_two(powers * sizes.varies)


@np.errstate(invalid="ignore")
def _paired_scales(sizes: Sizes, row_order: int, column_order: int) -> Floats | None:
    """Give factors that bring each variable to about 1; None if Winograd pairs could lose digits.

    The rounding of a pair goes with the squares of a row and of a column. By Hölder's inequality,
    those are at most products of the variables' norms, and by Jensen's, an entry's magnitude is at
    least the product of their geometric means. Sparse or heavy-tailed data has those far apart.
    """
    order, power = row_order + column_order, max(4, 2 * row_order, 2 * column_order)
    norms = (4 * sizes.fourth + (power - 4) * sizes.highest) / power
    norms[-1] = sizes.highest[-1]
    losses = norms - sizes.typical + _ZERO * sizes.zeros
    loss = order * losses[:-1].max() + losses[-1]
    if not (loss <= _MOST_LOSS and np.isfinite(norms).all() and _within_reach(sizes, order)):
        return None
    return _powers_of_two(-np.rint(sizes.typical + 0.5) * sizes.varies)


class Scaling(NamedTuple):
    scales: Floats | None = None  #: a factor for each variable, and one for the weights
    single: bool = False
    paired: bool = False


def choose_scaling(sizes: Sizes, order: int, split: int, single: bool, may_pair: bool) -> Scaling:
    """Choose Winograd pairs and float32 where they are safe. `split` modes go to the rows."""
    if may_pair and (scales := _paired_scales(sizes, split, order - split)) is not None:
        return Scaling(scales, single, paired=True)
    if single and (scales := _single_scales(sizes, order)) is not None:
        return Scaling(scales, single)
    return Scaling()


def unscale(sums: Floats, steps: Staircase, scales: Floats) -> None:
    """Undo the scales, in the sums of a block for each run."""
    units = 1 / scales
    of_rows, of_columns = units[steps.rows].prod(axis=1), units[steps.columns].prod(axis=1)
    _unscale(sums, steps.firsts, steps.offsets, of_rows * units[-1], of_columns)


@compiled(writes(FLOAT, 2), reads(INT), reads(INT), reads(FLOAT), reads(FLOAT))
def _unscale(
    sums: Floats, firsts: Ints, offsets: Ints, of_rows: Floats, of_columns: Floats
) -> None:
    for run in range(len(sums)):
        for row in range(len(firsts)):
            unit, first = of_rows[row], np.uint64(firsts[row])
            at = np.uint64(offsets[row] + firsts[row])
            for k in range(np.uint64(len(of_columns)) - first):
                sums[run, at + k] *= unit * of_columns[first + k]

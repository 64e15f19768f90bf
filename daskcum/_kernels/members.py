"""The kernels for the members of a stack: sums over each of many short runs of rows.

The data has a row for each variable: `columns` holds the nearest float64 values, and `fine` their
rounding remainders, if any.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from daskcum._kernels.dots import add_slab, untile
from daskcum._kernels.jit import FLOAT, INT, compiled, inlined, reads, writes
from daskcum._kernels.moments import driver, slab_depth, tiling_of
from daskcum._kernels.monomials import STRIDE, VARIABLES, WEIGHTS, put_centred
from daskcum._kernels.tiling import Tables
from daskcum._kernels.vectors import LANES, address_of
from daskcum._layout import Factors, Floats, Ints, n_entries

#: The members whose sums are gathered before they are written out, side by side.
_SIDE_BY_SIDE = 8

#: The rows whose powers are made at once.
_SLAB = 512


_RUNS = (reads(FLOAT, 2), reads(FLOAT, 2), reads(FLOAT), reads(INT), reads(INT))


def member_means(
    columns: Floats, fine: Floats, weights: Floats, starts: Ints, stops: Ints
) -> tuple[Floats, Floats]:
    """Give each run's total weight, and its mean as two arrays of variables by runs.

    The first array is a float near the mean, and the second the remainder. An empty run has NaN.
    """
    totals = np.empty(len(starts))
    means = np.full((2, len(columns), len(starts)), np.nan)
    _means(columns, fine, weights, starts, stops, totals, means)
    return totals, means


@inlined
def _sum_about(values: Floats, point: float, weights: Floats, unit: float) -> float:
    """Sum ``weights * unit * (values - point)``; if unweighted, with four partial sums."""
    a = b = c = d = 0.0
    whole = len(values) - len(values) % 4
    if len(weights):
        whole = 0
    for k in range(np.uint64(whole // 4)):
        at = np.uint64(4) * k
        a += values[at] - point
        b += values[at + np.uint64(1)] - point
        c += values[at + np.uint64(2)] - point
        d += values[at + np.uint64(3)] - point
    for k in range(whole, len(values)):
        a += (values[k] - point) * (weights[k] * unit if len(weights) else 1.0)
    return ((a + b) + (c + d)) * (1.0 if len(weights) else unit)


@compiled(*_RUNS, writes(FLOAT), writes(FLOAT, 3))
def _means(
    columns: Floats,
    fine: Floats,
    weights: Floats,
    starts: Ints,
    stops: Ints,
    totals: Floats,
    means: Floats,
) -> None:
    for member in range(len(starts)):
        start, stop = starts[member], stops[member]
        own = weights[start:stop]
        totals[member] = own.sum() if len(weights) else stop - start
        if not totals[member] > 0:
            continue
        unit, heaviest = 1 / totals[member], own.argmax() if len(weights) else 0
        for variable in range(len(columns)):
            values = columns[variable, start:stop]
            near = values[heaviest] + _sum_about(values, values[heaviest], own, unit)
            left = _sum_about(values, near, own, unit)
            if len(fine):
                first = fine[variable, start + heaviest]
                left += first + _sum_about(fine[variable, start:stop], first, own, unit)
            means[0, variable, member], means[1, variable, member] = near, left


def member_sums(
    columns: Floats,
    fine: Floats,
    weights: Floats,
    starts: Ints,
    stops: Ints,
    centres: Floats,
    units: Floats,
    factors: Factors,
    constant: bool,
) -> Floats:
    """Sum the weighted products of the centred variables, divided by `units`, as entries by runs.

    `centres` and `units` are by member. Every member has the same number of consecutive runs.
    """
    tiling = tiling_of(factors, len(weights) > 0, constant)
    room = tiling.room()
    sums = np.empty((n_entries(factors), len(starts)))
    gathered = (
        sums.T if len(starts) == 1 else np.empty((min(_SIDE_BY_SIDE, len(starts)), len(sums)))
    )
    runs = (columns, fine, weights, starts, stops)
    per_member = (centres, units, int(constant))
    _summer(tiling.kind)(tiling.tables, *runs, *per_member, tiling.depth, *room, gathered, sums)
    return sums


@cache
def _summer(kind: str) -> Callable[..., None]:
    room = (writes(FLOAT), writes(FLOAT), writes(FLOAT, 2), writes(FLOAT, 2))
    return driver(_sums, kind, *_RUNS, reads(FLOAT, 3), reads(FLOAT), INT, INT, *room)


def _sums(
    tables: Tables,
    values: Floats,
    fine: Floats,
    weights: Floats,
    starts: Ints,
    stops: Ints,
    centres: Floats,
    units: Floats,
    constant: int,
    most: int,
    work: Floats,
    tiles: Floats,
    gathered: Floats,
    sums: Floats,
) -> None:
    n, runs_of_a_member = len(values), len(starts) // len(units)
    for run in range(len(starts)):
        member = run // runs_of_a_member
        for k in range(len(tiles)):
            tiles[k] = 0.0
        depth = slab_depth(work, most, stops[run] - starts[run])
        for start in range(starts[run], stops[run], depth):
            length = min(depth, stops[run] - start)
            count = (length + LANES - 1) // LANES
            for variable in range(n):
                row = VARIABLES + constant + variable
                address = address_of(values) + 8 * (variable * values.shape[1] + start)
                mean, remainder = centres[0, variable, member], centres[1, variable, member]
                put_centred((work, row, address, 8, length, mean, remainder, 1.0))
                for k in range(start, start + length if len(fine) else 0):
                    centred = (values[variable, k] - mean) + fine[variable, k] - remainder
                    work[row * STRIDE + k - start] = centred
            if len(weights):
                own, unit, shares = weights[start:], units[member], work[WEIGHTS * STRIDE :]
                for k in range(count * LANES):
                    shares[k] = own[k] / unit if k < length else 0.0
            add_slab(work, tiles, tables, length, 0, 0)
        place = run % len(gathered)
        out, divisor = gathered[place], 1.0 if len(weights) else units[member]
        untile(work, tiles, tables, out)
        for at in range(len(out)):
            out[at] /= divisor
        if constant and not len(weights):  # the constant alone has counted the padding too
            out[0] = (stops[run] - starts[run]) / divisor
        if len(starts) > 1 and (place == len(gathered) - 1 or run == len(starts) - 1):
            first = np.uint64(run - place)
            for at in range(len(sums)):
                for k in range(np.uint64(place + 1)):
                    sums[at, first + k] = gathered[k, at]


def member_powers(
    columns: Floats,
    fine: Floats,
    weights: Floats,
    starts: Ints,
    stops: Ints,
    centres: Floats,
    units: Floats,
    order: int,
) -> Floats:
    """Sum the powers 1 to `order` of each centred variable, with arguments as in `member_sums`.

    Row 0 of the result is left at zero, for the total weight.
    """
    sums = np.zeros((1 + order * len(columns), len(starts)))
    _powers(columns, fine, weights, starts, stops, centres, units, order, sums)
    return sums


@compiled(*_RUNS, reads(FLOAT, 3), reads(FLOAT), INT, writes(FLOAT, 2))
def _powers(
    columns: Floats,
    fine: Floats,
    weights: Floats,
    starts: Ints,
    stops: Ints,
    centres: Floats,
    units: Floats,
    order: int,
    sums: Floats,
) -> None:
    n, runs_of_a_member = len(columns), len(starts) // len(units)
    centred, powers = np.empty(_SLAB), np.empty(_SLAB)
    for variable in range(n):
        for run in range(len(starts)):
            member = run // runs_of_a_member
            mean, remainder = centres[0, variable, member], centres[1, variable, member]
            for start in range(starts[run], stops[run], _SLAB):
                length, source = min(_SLAB, stops[run] - start), columns[variable, start:]
                for k in range(length):
                    centred[k], powers[k] = (source[k] - mean) - remainder, 1.0
                for k in range(length if len(fine) else 0):
                    centred[k] = (source[k] - mean) + fine[variable, start + k] - remainder
                for k in range(length if len(weights) else 0):
                    powers[k] = weights[start + k] / units[member]
                for power in range(order):
                    for k in range(length):
                        powers[k] *= centred[k]
                    total = _sum_about(powers[:length], 0.0, weights[:0], 1.0)
                    sums[1 + power * n + variable, run] += total
            for power in range(0 if len(weights) else order):
                sums[1 + power * n + variable, run] /= units[member]

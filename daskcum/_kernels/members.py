"""The moment kernel for the members of a stack: sums over each of many runs of rows.

With a constant 1 as a further variable, in front, the tensor of order `d` holds the sum of the
weights and then each order up to `d`, in turn. So one sweep over a member's rows gives them all.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import FLOAT, INT, compiled, inlined, reads, writes
from daskcum._kernels.moments import add_slab, slab_depth, untile, work_for
from daskcum._kernels.staircase import VARIABLES, WEIGHTS, staircase
from daskcum._kernels.tiles import STRIDE, TILE_COLUMNS
from daskcum._kernels.vectors import LANES
from daskcum._layout import Floats, Ints, n_unique

#: The members whose sums are gathered before they are written out, side by side.
_SIDE_BY_SIDE = 8


class Runs(NamedTuple):
    """Rows, and the run of them that each member has. Runs may overlap."""

    columns: NDArray[Any]  #: variables by rows: float64, or long double where that would round
    weights: Floats | None
    starts: Ints
    stops: Ints

    def arguments(self) -> tuple[Floats, Floats, Floats, Ints, Ints]:
        """Give the nearest floats, any remainders, any weights, and the runs."""
        nearest = np.ascontiguousarray(self.columns, dtype=np.float64)
        fine = np.empty((0, 0)) if self.columns.dtype == np.float64 else self.columns - nearest
        weights = np.empty(0) if self.weights is None else self.weights
        return nearest, np.ascontiguousarray(fine, np.float64), weights, self.starts, self.stops


_RUNS = (reads(FLOAT, 2), reads(FLOAT, 2), reads(FLOAT), reads(INT), reads(INT))


def member_means(runs: Runs) -> tuple[Floats, Floats]:
    """Give each member's total weight, and its mean as two arrays of variables by members.

    Those are a float near the mean, and what is left. An empty member has NaN.
    """
    totals = np.empty(len(runs.starts))
    means = np.full((2, len(runs.columns), len(totals)), np.nan)
    _means(*runs.arguments(), totals, means)
    return totals, means


@inlined
def _sum_about(values: Floats, point: float, weights: Floats, unit: float) -> float:
    """Sum ``weights * unit * (values - point)``; without weights, in four chains side by side."""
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


def member_sums(runs: Runs, centres: Floats, totals: Floats, order: int) -> Floats:
    """Sum the products of the centred variables, over `totals`, as entries by members."""
    n = len(runs.columns)
    plan = staircase(((n + 1, order),), runs.weights is not None, True)
    room = work_for(plan, n + 1)
    sums = np.empty((n_unique(n + 1, order), len(totals)))
    gathered = (
        sums.T if len(totals) == 1 else np.empty((min(_SIDE_BY_SIDE, len(totals)), len(sums)))
    )
    centres = np.ascontiguousarray(centres)
    _sums(*runs.arguments(), centres, totals, *plan, *room, gathered, sums)
    return sums


@compiled(
    *_RUNS,
    reads(FLOAT, 3),
    reads(FLOAT),
    *[reads(INT, 2)] * 4,
    *[writes(FLOAT)] * 2,
    *[writes(FLOAT, 2)] * 2,
)
def _sums(
    values: Floats,
    fine: Floats,
    weights: Floats,
    starts: Ints,
    stops: Ints,
    centres: Floats,
    totals: Floats,
    products: Ints,
    rows: Ints,
    columns: Ints,
    places: Ints,
    work: Floats,
    tiles: Floats,
    gathered: Floats,
    sums: Floats,
) -> None:
    n = len(values)
    for member in range(len(starts)):
        tiles[:] = 0.0
        depth = slab_depth(work, len(columns), stops[member] - starts[member])
        for start in range(starts[member], stops[member], depth):
            length = min(depth, stops[member] - start)
            count = (length + LANES - 1) // LANES
            for variable in range(n):
                source, centred = (
                    values[variable, start:],
                    work[(VARIABLES + 1 + variable) * STRIDE :],
                )
                mean, remainder = centres[0, variable, member], centres[1, variable, member]
                for k in range(length):
                    centred[k] = (source[k] - mean) - remainder
                for k in range(length if len(fine) else 0):
                    centred[k] = (source[k] - mean) + fine[variable, start + k] - remainder
                for k in range(length, count * LANES):
                    centred[k] = 0.0
            if len(weights):
                own, total, shares = weights[start:], totals[member], work[WEIGHTS * STRIDE :]
                for k in range(count * LANES):
                    shares[k] = own[k] / total if k < length else 0.0
            add_slab(work, tiles, n + 1, products, rows, columns, places, length, 0, 0)
        place = member % len(gathered)
        out, divisor = gathered[place], 1.0 if len(weights) else totals[member]
        untile(tiles, TILE_COLUMNS, places, len(columns), out)
        for at in range(len(out)):
            out[at] /= divisor
        if not len(weights):
            out[0] = 1.0  # the constant alone has counted the padding too
        if len(starts) > 1 and (place == len(gathered) - 1 or member == len(starts) - 1):
            first = np.uint64(member - place)
            for at in range(len(sums)):
                for k in range(np.uint64(place + 1)):
                    sums[at, first + k] = gathered[k, at]

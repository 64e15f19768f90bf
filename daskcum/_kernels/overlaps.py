"""Sums for each entry of a block over its *overlap*: the rows that have all its variables.

Let `z` be a centred variable with 0 for a missing value, and `m` its mask. An entry's product with
`m` in the place of some `z` is a lower moment on that entry's overlap. So one block over all the
`z` and `m` holds what is needed to centre each entry on its own means.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.runs import Runs, product_sums
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Factors, Floats, Ints, entries, n_entries, rank, rank_table

#: An entry that centring would shrink by more than this is summed again, about its own means.
_CANCELLING, _CANCELLING_IN_SINGLE = 1e4, 10.0


class Pattern(NamedTuple):
    """The entries of a block whose distinct variables have the same powers, on the last axis."""

    powers: tuple[int, ...]
    places: Ints  #: in the block
    variables: Ints  #: local ones, a row for each power
    products: Ints  #: the places among the sums of `z` and `m`, with an axis for each variable
    squares: Ints  #: those of each variable's square on the overlap


class PatternSums(NamedTuple):
    """``sums[p] = sum(weight * prod((x - points) ** p))``. The last axes are entries and runs."""

    points: Floats  #: two rows, as a mean has, for each variable
    sums: Floats


def _less_one(factors: Factors, factor: int) -> Factors:
    return tuple((width, times - (k == factor)) for k, (width, times) in enumerate(factors))


def _doubled(factors: Factors) -> Factors:
    return tuple((2 * width, times) for width, times in factors)


def _square_places(factors: Factors, indices: Ints, mode: int) -> Ints:
    first = offset = modes = 0
    for factor, (width, times) in enumerate(factors):
        rest = _less_one(factors, factor)
        if mode < (modes := modes + times):
            break
        first, offset = first + width, offset + width * n_entries(rest)
    others = rank(rest, np.delete(indices, mode, axis=1))
    return np.asarray(offset + (indices[:, mode] - first) * n_entries(rest) + others)


@lru_cache(maxsize=8)
def patterns(factors: Factors) -> list[Pattern]:
    indices, table = entries(factors), rank_table(_doubled(factors))
    is_new = np.diff(indices, prepend=-1) > 0
    codes, found = is_new @ 2 ** np.arange(len(table)), defaultdict(list)
    for code in np.unique(codes):
        places = np.flatnonzero(codes == code)
        own, starts = indices[places], np.flatnonzero(is_new[places[0]])
        runs = sorted(zip(np.diff(starts, append=len(table)).tolist(), starts, strict=True))
        products = np.zeros(len(places), dtype=np.int64)
        for power, start in runs:  # `z` is at twice the variable's number, and `m` comes next
            modes = np.arange(power)[:, None]
            shares = [
                table[start + modes, 2 * own[:, start] + (modes >= p)] for p in range(power + 1)
            ]
            products = products[..., None, :] + np.sum(shares, axis=1)
        squares = np.array([_square_places(factors, own, int(start)) for _, start in runs])
        powers, chosen = zip(*runs, strict=True)
        found[powers].append((places, own.T[list(chosen)], products, squares))
    return [
        Pattern(powers, *(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
        for powers, parts in found.items()
    ]


def plain_sums(runs: Runs, values: NDArray[Any], factors: Factors, single: bool = False) -> Floats:
    """Sum a block's products of all the columns of `values`, uncentred, as entries by runs."""
    own = runs.about_zero(np.asarray(values, dtype=np.float64))
    sums = product_sums(own, np.arange(values.shape[1]), factors, False, single)
    return sums.T.reshape(sums.shape[-1], -1)


def means_of(sums: Floats, n_variables: int) -> Floats:
    """Give each variable's mean relative to the point of the sums, or 0 for an empty overlap."""
    weights = sums[(0,) * n_variables]
    firsts = np.array([sums[tuple(unit)] for unit in np.eye(n_variables, dtype=int)])
    return np.asarray(firsts / np.where(weights > 0, weights, 1.0))


def moved(sums: Floats, offsets: Floats) -> Floats:
    """Give the sums of ``x + offsets``, by Pascal's triangle along each variable's axis."""
    sums = sums.copy()
    for axis, offset in enumerate(offsets):
        along = np.moveaxis(sums, axis, 0)
        for low in range(1, len(along)):
            along[low:] += offset * along[low - 1 : -1]
    return sums


@compiled(reads(FLOAT, 2), reads(FLOAT), reads(INT), reads(INT), writes(FLOAT, 2))
def _present_means(
    values: Floats, weights: Floats, starts: Ints, stops: Ints, means: Floats
) -> None:
    """Give each run's mean of its non-missing values, or 0. A second pass corrects rounding."""
    gaps, totals = np.empty(values.shape[1]), np.empty(values.shape[1])
    for run in range(len(starts)):
        mean = means[run]
        for _ in range(2):
            gaps[:], totals[:] = 0.0, 0.0
            for row in range(starts[run], stops[run]):
                weight = weights[row] if len(weights) else 1.0
                for k in range(len(mean)):
                    gap = values[row, k] - mean[k]
                    gaps[k] += 0.0 if np.isnan(gap) else weight * gap
                    totals[k] += 0.0 if np.isnan(gap) else weight
            for k in range(len(mean)):
                mean[k] += gaps[k] / totals[k] if totals[k] else 0.0


@np.errstate(all="ignore")
def overlap_sums(runs: Runs, factors: Factors, single: bool = False) -> list[PatternSums]:
    """Give each pattern's sums, weighted by ``weight / unit``. `runs` has the block's variables."""
    runs, _, lanes = runs.apart()
    values, present = runs.values, ~np.isnan(runs.values)
    starts, stops = runs.starts.T.ravel(), runs.stops.T.ravel()
    near = np.zeros((len(starts), values.shape[1]))
    weights = np.empty(0) if runs.weights is None else runs.weights
    _present_means(np.ascontiguousarray(values.real), weights, starts, stops, near)

    z = np.where(present, rounded_off(values - (near[0] if len(near) == 1 else near[lanes])), 0)
    with_masks = np.stack([z, present], axis=2).reshape(len(z), 2 * z.shape[1])
    products, squares, first = plain_sums(runs, with_masks, _doubled(factors), single), [], 0
    for factor, (width, _) in enumerate(factors):
        columns = np.hstack([z[:, first : first + width] ** 2, present])
        squares.append(plain_sums(runs, columns, ((width, 1), *_less_one(factors, factor))))
        first += width

    by_pattern, square_sums = [], np.concatenate(squares)
    for pattern in patterns(factors):
        points = np.zeros((2, *pattern.variables.shape, len(near)))
        points[0] = near.T[pattern.variables]
        sums = products[pattern.products]
        growth = _growth(pattern, sums, square_sums[pattern.squares])
        entries, lossy = np.nonzero(growth > (_CANCELLING_IN_SINGLE if single else _CANCELLING))
        if len(entries):
            again = _apart(runs, pattern.variables[:, entries], lossy, pattern.powers)
            points[..., entries, lossy], sums[..., entries, lossy] = again
        by_pattern.append(PatternSums(points, sums))
    return by_pattern


def _growth(pattern: Pattern, sums: Floats, square_sums: Floats) -> Floats:
    """Estimate the cancellation in centring each entry: ``prod((1 + |mean| / sd) ** power)``."""
    means = means_of(sums, len(pattern.powers))
    variances = square_sums / sums[(0,) * len(pattern.powers)] - means**2
    each = np.where(means == 0, 1, 1 + np.abs(means) / np.sqrt(np.maximum(variances, 0)))
    return np.asarray(each.repeat(pattern.powers, axis=0).prod(axis=0))


def _apart(runs: Runs, variables: Ints, lanes: Ints, powers: Sequence[int]) -> PatternSums:
    """Sum some entries again about their own means; entry `k` is in lane ``lanes[k]``."""
    nearest, fine, weights, starts, stops = runs.for_kernel()
    fine = fine if len(fine) else np.zeros_like(nearest)
    weights = weights if len(weights) else np.ones(nearest.shape[1])
    shape, rows = np.add(powers, 1), np.column_stack([starts[lanes], stops[lanes]])
    points, sums = np.empty((len(lanes), 2, len(shape))), np.zeros((len(lanes), math.prod(shape)))
    _sum_apart(nearest, fine, weights, variables.T.copy(), rows, shape, points, sums)
    units = np.full(runs.starts.shape, runs.unit).T.ravel()[lanes]
    return PatternSums(points.transpose(1, 2, 0), sums.T.reshape(*shape, len(lanes)) / units)


@compiled(
    *[reads(FLOAT, 2)] * 2,
    reads(FLOAT),
    *[reads(INT, 2)] * 2,
    reads(INT),
    writes(FLOAT, 3),
    writes(FLOAT, 2),
)
def _sum_apart(
    nearest: Floats,
    fine: Floats,
    weights: Floats,
    variables: Ints,
    spans: Ints,
    shape: Ints,
    points: Floats,
    sums: Floats,
) -> None:
    """Sum each entry about its overlap's means, found as offsets from the row of most weight."""
    rows, terms = np.empty(len(weights), dtype=np.int64), np.empty(sums.shape[1])
    for entry in range(len(variables)):
        own, count, heaviest, total = variables[entry], 0, -1, 0.0
        for row in range(spans[entry, 0], spans[entry, 1]):
            whole = True
            for variable in own:
                whole &= not np.isnan(nearest[variable, row])
            if whole:
                rows[count], count, total = row, count + 1, total + weights[row]
                heaviest = row if heaviest < 0 or weights[row] > weights[heaviest] else heaviest
        for k, variable in enumerate(own):
            near, small, left = nearest[variable, heaviest], fine[variable, heaviest], 0.0
            for row in rows[:count]:
                gap = (nearest[variable, row] - near) + (fine[variable, row] - small)
                left += weights[row] * gap
            points[entry, 0, k], points[entry, 1, k] = near, small + left / total
        for row in rows[:count]:
            terms[0], size = weights[row], 1
            for k in range(len(own) - 1, -1, -1):
                z = (nearest[own[k], row] - points[entry, 0, k]) + fine[own[k], row]
                for at in range(size, size * shape[k]):
                    terms[at] = terms[at - size] * (z - points[entry, 1, k])
                size *= shape[k]
            for at in range(size):
                sums[entry, at] += terms[at]

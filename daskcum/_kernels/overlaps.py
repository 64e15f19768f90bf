"""Sums for each entry of a block over its *overlap*: the rows that have all its variables.

Let `z` be a centred variable with 0 for a missing value, and `m` its mask. An entry's product with
`m` in the place of some `z` is a lower moment on that entry's overlap. So one block over all the
`z` and `m` holds what is needed to centre each entry on its own means.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.moments import moment_sums
from daskcum._layout import Factors, Floats, Ints, entries, n_entries, rank, rank_table

#: An entry that centring would shrink by more than this is summed again, about its own means.
_CANCELLING = 1e4


class Pattern(NamedTuple):
    """The entries of a block whose distinct variables have the same powers, on the last axis."""

    powers: tuple[int, ...]
    places: Ints  #: in the block
    variables: Ints  #: local ones, a row for each power
    products: Ints  #: the places among the sums of `z` and `m`, with an axis for each variable
    squares: Ints  #: those of each variable's square on the overlap


class Overlaps(NamedTuple):
    """For one pattern: ``sums[p] = sum(weight * prod((x - points) ** p))``."""

    points: NDArray[Any]  #: long doubles, as the data may be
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


def plain_sums(values: Floats, weights: Floats | None, factors: Factors) -> Floats:
    """Sum a block over all the columns of `values`, as they are."""
    values, width = np.ascontiguousarray(values, dtype=np.float64), values.shape[1]
    return moment_sums(values, weights, np.zeros((2, width)), np.arange(width), factors)


def weight_of(sums: Floats) -> Floats:
    return np.asarray(sums[(0,) * (sums.ndim - 1)])


def means_of(sums: Floats) -> Floats:
    """Give each variable's mean less its point, or 0 for an empty overlap."""
    firsts = np.array([sums[tuple(unit)] for unit in np.eye(sums.ndim - 1, dtype=int)])
    return np.asarray(firsts / np.where(weight_of(sums) > 0, weight_of(sums), 1.0))


def moved(sums: Floats, offsets: Floats) -> Floats:
    """Give the sums of ``x + offsets``, by Pascal's triangle along each variable's axis."""
    sums = sums.copy()
    for axis, offset in enumerate(offsets):
        along = np.moveaxis(sums, axis, 0)
        for low in range(1, len(along)):
            along[low:] += offset * along[low - 1 : -1]
    return sums


@np.errstate(all="ignore")
def overlap_sums(
    values: NDArray[Any], weights: Floats | None, near: Floats, factors: Factors
) -> list[Overlaps]:
    """Sum each pattern. `values` has the block's variables, and `near` is about their mean."""
    present, shares = ~np.isnan(values), np.ones(len(values)) if weights is None else weights
    gaps = np.einsum("t,tn->n", shares, np.where(present, values - near, 0))
    point = np.nan_to_num(near + gaps / np.einsum("t,tn->n", shares, present))
    z = np.where(present, values - point, 0).astype(np.float64, copy=False)
    both = np.stack([z, present], axis=2).reshape(len(z), 2 * z.shape[1])
    products, squares, first = plain_sums(both, weights, _doubled(factors)), [], 0
    for factor, (width, _) in enumerate(factors):
        columns = np.hstack([z[:, first : (first := first + width)] ** 2, present])
        squares.append(plain_sums(columns, weights, ((width, 1), *_less_one(factors, factor))))

    found, square_sums = [], np.concatenate(squares)
    for powers, _, variables, places, square_places in patterns(factors):
        points, sums = point.astype(np.longdouble)[variables], products[places]
        means = means_of(sums)
        deviations = np.sqrt(np.maximum(square_sums[square_places] / weight_of(sums) - means**2, 0))
        growth = np.where(means == 0, 1, 1 + np.abs(means) / deviations)
        lossy = reduce(np.multiply, map(np.power, growth, powers)) > _CANCELLING
        if lossy.any():
            points[:, lossy], sums[..., lossy] = _apart(values, shares, variables[:, lossy], powers)
        found.append(Overlaps(points, sums))
    return found


def _apart(
    values: NDArray[Any], weights: Floats, variables: Ints, powers: Sequence[int]
) -> tuple[NDArray[Any], Floats]:
    nearest = np.array(values.T, dtype=np.float64, order="C")
    fine = np.array(values.T - nearest, dtype=np.float64, order="C")
    shape, count = np.add(powers, 1), variables.shape[1]
    points, sums = np.empty((count, 2, len(shape))), np.zeros((count, math.prod(shape)))
    _sum_apart(nearest, fine, weights, variables.T.copy(), shape, points, sums)
    near, left = points.astype(np.longdouble).transpose(1, 2, 0)
    rounded = ((near - (near + left)) + left).astype(np.float64)
    return near + left, moved(sums.T.reshape(*shape, count), rounded)


@compiled(
    *[reads(FLOAT, 2)] * 2,
    reads(FLOAT),
    reads(INT, 2),
    reads(INT),
    writes(FLOAT, 3),
    writes(FLOAT, 2),
)
def _sum_apart(
    nearest: Floats,
    fine: Floats,
    weights: Floats,
    variables: Ints,
    shape: Ints,
    points: Floats,
    sums: Floats,
) -> None:
    """Sum each entry alone. Its point is its heaviest row, plus the mean from there."""
    rows, terms = np.empty(len(weights), dtype=np.int64), np.empty(sums.shape[1])
    for entry in range(len(variables)):
        own, count, heaviest, total = variables[entry], 0, -1, 0.0
        for row in range(len(weights)):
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


@np.errstate(all="ignore")
def merged(parts: Sequence[Overlaps]) -> Overlaps:
    """Move the sums of several pieces to their joint means, and add them."""
    weights = np.array([weight_of(sums) for _, sums in parts])
    points = np.array([own for own, _ in parts])
    base = np.take_along_axis(points, weights.argmax(axis=0)[None, None], axis=0)[0]
    gaps = (points - base).astype(np.float64) + [means_of(sums) for _, sums in parts]
    shares = np.nan_to_num(weights / weights.sum(axis=0))[:, None]
    joint = base + (shares * gaps).sum(axis=0)
    offsets = np.where(weights[:, None] > 0, points - joint, 0).astype(np.float64)
    each = (moved(sums, offset) for (_, sums), offset in zip(parts, offsets, strict=True))
    return Overlaps(joint, reduce(np.add, each))

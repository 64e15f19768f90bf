"""The first pass over samples: exact sums, ranges and a checksum, in one loop."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.columns import DEPTH, MIXER, scan_column
from daskcum._kernels.jit import (
    BITS,
    FLOAT,
    INT,
    compiled,
    emitted,
    inlined,
    reads,
    strided,
    writes,
)
from daskcum._kernels.vectors import address_of
from daskcum._layout import Floats, Ints

_BASE = 0x9E3779B97F4A7C15
_MIXER = np.uint64(MIXER)
_MODULUS = 2**64
_NO_WEIGHTS = np.empty(0)
#: A table that lies row after row is scanned down its columns if it is so narrow, and so tall.
_NARROW, _TALL = 48, 8 * DEPTH


class Checksum(NamedTuple):
    """A polynomial hash of a run of values: the same however the run is cut."""

    value: int = 0
    length: int = 0

    def then(self, other: Checksum) -> Checksum:
        shifted = self.value * pow(_BASE, other.length, _MODULUS)
        return Checksum((shifted + other.value) % _MODULUS, self.length + other.length)


class ColumnTotals(NamedTuple):
    total: Floats  #: two rows: each column's weighted sum, and its rounding remainder
    low: Floats
    high: Floats
    checksum: Checksum


@emitted
def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(*[numba.float64] * 3), emit


@emitted
def _widened(typing: Any, low: Any, high: Any, value: Any) -> Any:
    """Extend the range ``(low, high)`` to include a value, unless it is NaN.

    This is written in IR, as Numba would compile it to slow masked stores.
    """
    pair = numba.types.UniTuple(numba.float64, 2)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *ends, value = arguments
        further = (
            builder.fcmp_ordered(sign, value, end) for sign, end in zip("<>", ends, strict=True)
        )
        found = [
            builder.select(is_so, value, end) for is_so, end in zip(further, ends, strict=True)
        ]
        return context.make_tuple(builder, pair, found)

    return pair(*[numba.float64] * 3), emit


@inlined
def two_sum(before: float, term: float) -> tuple[float, float]:
    """Give a sum and its rounding error, by Knuth's method."""
    total = before + term
    added = total - before
    return total, (before - (total - added)) + (term - added)


@inlined
def _mixed(value: float) -> np.uint64:
    bits, half = np.float64(value).view(np.uint64), np.uint64(32)
    bits = (bits ^ (bits >> half)) * _MIXER
    return bits ^ (bits >> half)


@compiled(reads(FLOAT, 2), reads(FLOAT), BITS, writes(FLOAT, 2), writes(BITS))
def _scan_rows(
    values: Floats, weights: Floats, base: np.uint64, state: Floats, hashes: NDArray[np.uint64]
) -> None:
    """Update the columns' sums, ranges and hashes row by row, vectorised across the columns."""
    totals, remainders, lows, highs = state[0], state[1], state[2], state[3]
    for row in range(len(values)):
        weight = weights[row] if len(weights) else 1.0
        for column in range(values.shape[1]):
            value = values[row, column]
            totals[column], error = two_sum(totals[column], weight * value)
            remainders[column] += error + _fma(weight, value, -(weight * value))
            lows[column], highs[column] = _widened(lows[column], highs[column], value)
            hashes[column] = hashes[column] * base + _mixed(value)


@compiled(strided(FLOAT, 2), reads(FLOAT), reads(FLOAT), BITS, writes(FLOAT, 2), writes(BITS))
def _scan_slabs(
    values: Floats,
    weights: Floats,
    powers: Floats,
    shift: np.uint64,
    state: Floats,
    hashes: NDArray[np.uint64],
) -> None:
    """Update the columns' sums, ranges and hashes slab by slab, vectorised down the columns."""
    n, (down, across) = len(hashes), values.strides
    for start in range(0, len(values), DEPTH):
        address = address_of(values) + start * down
        own = address_of(weights) + 8 * start if len(weights) else 0
        for column in range(n):
            hashes[column] *= shift
            ahead = address + DEPTH * down + column * max(across, 8 * DEPTH)
            at = address + column * across
            scan_column((state, hashes, column, n, at, down, own, powers, ahead))


@lru_cache(maxsize=16)
def _powers(exponent: int, count: int) -> NDArray[np.uint64]:
    """Give ``(_BASE ** exponent) ** k`` modulo ``2**64``, for `k` from ``count - 1`` down to 0."""
    base = np.uint64(pow(_BASE, exponent, _MODULUS))
    return base ** np.arange(count - 1, -1, -1, dtype=np.uint64)


def scan(values: Floats, weights: Floats | None = None, by_column: bool = False) -> ColumnTotals:
    """Give each column's sum and range, and a checksum. NaN and infinity propagate to the sum.

    The checksum takes row after row, or else column after column, however they lie in memory.
    """
    n_rows, n = values.shape
    down, across = (1, n_rows) if by_column else (n, 1)
    weights = _NO_WEIGHTS if weights is None else weights
    state, hashes = np.zeros((4, n)), np.zeros(n, dtype=np.uint64)
    state[2], state[3] = np.inf, -np.inf
    powers = _powers(down, DEPTH + 1)

    if n_rows >= _TALL and (n < _NARROW or not values.flags.c_contiguous):
        whole, of_rows = n_rows - n_rows % DEPTH, powers[1:]
        swapped = of_rows << np.uint64(32) | of_rows >> np.uint64(32)
        both = np.append(of_rows, swapped).view(np.float64)
        _scan_slabs(values[:whole], weights, both, powers[0], state, hashes)
        rest, weights = values[whole:], weights[whole:]
    else:
        rest = values
    _scan_rows(np.ascontiguousarray(rest), weights, powers[-2], state, hashes)
    checksum = Checksum(int(hashes @ _powers(across, n)), values.size)
    return ColumnTotals(state[:2], state[2], state[3], checksum)


def exact_sum(rows: Floats, weights: Floats | None = None) -> Floats:
    """Sum rows in twice the working precision: the nearest floats, then the remainders."""
    out = np.zeros((2, rows.shape[1]))
    _exact_sum(np.ascontiguousarray(rows), _NO_WEIGHTS if weights is None else weights, out)
    return out


@compiled(reads(FLOAT, 2), reads(FLOAT), writes(FLOAT, 2))
def _exact_sum(rows: Floats, weights: Floats, out: Floats) -> None:
    for row in range(len(rows)):
        weight = weights[row] if len(weights) else 1.0
        for column in range(rows.shape[1]):
            value = rows[row, column]
            out[0, column], error = two_sum(out[0, column], weight * value)
            out[1, column] += error + _fma(weight, value, -(weight * value))
    for column in range(rows.shape[1]):
        out[0, column], out[1, column] = two_sum(out[0, column], out[1, column])


def exact_ratio(total: Floats, weight: Floats) -> Floats:
    """Divide one `exact_sum` by another, which has one column or one for each of `total`."""
    if weight.shape[1] > 1:
        each = zip(total.T, weight.T, strict=True)
        return np.hstack([exact_ratio(top[:, None], bottom[:, None]) for top, bottom in each])
    estimate = total[0] / weight[0, 0]
    rows = np.array([total[0], total[1], estimate, estimate])
    residual = exact_sum(rows, np.array([1.0, 1.0, -weight[0, 0], -weight[1, 0]]))
    return exact_sum(np.array([estimate, residual[0] / weight[0, 0]]))


def exact_products(matrix: Floats, *parts: Floats) -> Floats:
    """Give ``matrix @ sum(parts)`` in twice the precision. Zero coefficients ignore NaN."""
    stacked, missing = np.vstack(parts), np.isnan(parts[0])
    known = np.where(np.isnan(stacked), 0.0, stacked)
    if len(matrix) < known.shape[1]:
        found = np.stack([exact_sum(known, np.tile(row, len(parts))) for row in matrix], axis=1)
    else:
        rows = np.vstack([matrix.T] * len(parts))
        found = np.stack([exact_sum(rows, column.copy()) for column in known.T], axis=2)
    found[:, (matrix != 0) @ missing] = np.nan
    return found


def exact_products_by_lane(matrices: Floats, means: Floats) -> Floats:
    """Give each lane's ``matrix @ mean`` in twice the precision, as floats and remainders."""
    out = np.empty((2, *matrices.shape[:2]))
    _products_by_lane(matrices, means, out)
    return out


@compiled(strided(FLOAT, 3), strided(FLOAT, 3), writes(FLOAT, 3))
def _products_by_lane(matrices: Floats, means: Floats, out: Floats) -> None:
    for lane in range(len(matrices)):
        for row in range(matrices.shape[1]):
            total = total_error = 0.0
            for k in range(matrices.shape[2]):
                factor, near, left = matrices[lane, row, k], means[0, lane, k], means[1, lane, k]
                if factor != 0 and (near != 0 or math.isnan(factor)):
                    total, error = two_sum(total, factor * near)
                    total_error += error + _fma(factor, near, -(factor * near)) + factor * left
            out[0, lane, row], out[1, lane, row] = two_sum(total, total_error)


def exact_average(weights: Floats, means: Floats) -> Floats:
    """Give the weighted average of means, in twice the precision; exact if they are all equal.

    Each mean has two rows, the nearest floats and the remainders. The axes of `weights` are the
    parts and any lanes. A part of weight zero is left out.
    """
    n_parts, n = len(means), means.shape[-1]
    out = np.empty((2, weights[0].size, n))
    flat = np.ascontiguousarray(means).reshape(n_parts, *out.shape)
    _average(np.ascontiguousarray(weights).reshape(n_parts, -1), flat, out)
    return out.reshape(means.shape[1:])


@compiled(reads(FLOAT, 2), reads(FLOAT, 4), writes(FLOAT, 3))
def _average(weights: Floats, means: Floats, out: Floats) -> None:
    shares = np.empty(len(weights))
    for lane in range(weights.shape[1]):
        heaviest = 0
        for part in range(len(shares)):
            heaviest = part if weights[part, lane] > weights[heaviest, lane] else heaviest
        exponent = math.frexp(weights[heaviest, lane])[1]
        weight = weight_error = 0.0
        for part in range(len(shares)):
            shares[part] = math.ldexp(weights[part, lane], -exponent)  # exact, and cannot overflow
            weight, error = two_sum(weight, shares[part])
            weight_error += error
        for k in range(out.shape[2]):
            near, left = means[heaviest, 0, lane, k], means[heaviest, 1, lane, k]
            total, total_error, equal = 0.0, 0.0, weight > 0
            for part in range(len(shares)):
                share, own, remainder = (
                    shares[part],
                    means[part, 0, lane, k],
                    means[part, 1, lane, k],
                )
                if share != 0:
                    equal = equal and own == near and remainder == left
                    total, error = two_sum(total, share * own)
                    total_error += error + _fma(share, own, -(share * own)) + share * remainder
            if not equal:
                near = total / weight
                left = (_fma(-near, weight, total) + total_error - near * weight_error) / weight
            out[0, lane, k], out[1, lane, k] = two_sum(near, left)


def rounded_sum(near: Floats, left: Floats) -> Floats:
    """Give a sum in two rows: the nearest floats, and what rounding leaves over."""
    total = near + left
    added = total - near
    return np.array([total, (near - (total - added)) + (left - added)])


def run_totals(values: Floats, power: int, starts: Ints, stops: Ints, units: Floats) -> Floats:
    """Sum ``(values / unit) ** power`` in each run, by compensated summation."""
    totals = np.empty(len(starts))
    _run_totals(values, power, starts, stops, units, totals)
    return totals


@compiled(reads(FLOAT), INT, reads(INT), reads(INT), reads(FLOAT), writes(FLOAT))
def _run_totals(
    values: Floats, power: int, starts: Ints, stops: Ints, units: Floats, totals: Floats
) -> None:
    for run in range(len(starts)):
        total = remainder = 0.0
        for value in values[starts[run] : stops[run]]:
            share = value / units[run]
            total, error = two_sum(total, share if power == 1 else share**power)
            remainder += error
        totals[run] = total + remainder

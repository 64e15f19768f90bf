"""The first pass over samples: exact sums, ranges and a checksum, in one loop."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import BITS, FLOAT, INT, compiled, emitted, inlined, reads, writes
from daskcum._layout import Floats, Ints

_BASE = 0x9E3779B97F4A7C15
_MIXER = np.uint64(0xD6E8FEB86659FD93)
_MODULUS = 2**64
# Narrow tables are scanned several rows at a time, so that the loop fills vectors.
_MIN_WIDTH = 256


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
    """Take a value into a range, unless it is NaN. Numba's own way makes slow masked stores."""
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
def _two_sum(before: float, term: float) -> tuple[float, float]:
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
def _scan(
    values: Floats, weights: Floats, base: np.uint64, state: Floats, hashes: NDArray[np.uint64]
) -> None:
    totals, remainders, lows, highs = state[0], state[1], state[2], state[3]
    paired = 0 if len(weights) else len(values) - len(values) % 2
    for row in range(0, paired, 2):  # so the state is loaded and stored half as often
        for column in range(values.shape[1]):
            first, second = values[row, column], values[row + 1, column]
            total, error = _two_sum(totals[column], first)
            totals[column], more = _two_sum(total, second)
            remainders[column] += error + more
            low, high = _widened(lows[column], highs[column], first)
            lows[column], highs[column] = _widened(low, high, second)
            hashes[column] = (hashes[column] * base + _mixed(first)) * base + _mixed(second)
    for row in range(paired, len(values)):
        weight = weights[row] if len(weights) else 1.0
        for column in range(values.shape[1]):
            value = values[row, column]
            totals[column], error = _two_sum(totals[column], weight * value)
            remainders[column] += error + _fma(weight, value, -(weight * value))
            lows[column], highs[column] = _widened(lows[column], highs[column], value)
            hashes[column] = hashes[column] * base + _mixed(value)


def _scan_rows(values: Floats, weights: Floats | None) -> ColumnTotals:
    width = values.shape[1]
    state = np.zeros((4, width))
    state[2], state[3] = np.inf, -np.inf
    hashes = np.zeros(width, dtype=np.uint64)
    base = np.uint64(pow(_BASE, width, _MODULUS))
    _scan(values, np.empty(0) if weights is None else weights, base, state, hashes)
    powers = np.uint64(_BASE) ** np.arange(width, dtype=np.uint64)[::-1]
    return ColumnTotals(state[:2], state[2], state[3], Checksum(int(hashes @ powers), values.size))


def scan(values: Floats, weights: Floats | None = None) -> ColumnTotals:
    """Scan the columns of a table. NaN and infinity spoil a column's total."""
    if not values.flags.c_contiguous:
        each = [scan(np.ascontiguousarray(column[:, None]), weights) for column in values.T]
        totals, lows, highs, checksums = zip(*each, strict=True)
        checksum = reduce(Checksum.then, checksums)
        return ColumnTotals(np.hstack(totals), np.hstack(lows), np.hstack(highs), checksum)
    rows, width = values.shape
    fold = 8 * -(-_MIN_WIDTH // (8 * width))
    if weights is not None or width >= _MIN_WIDTH or rows < 16 * fold:
        return _scan_rows(values, weights)
    whole = rows - rows % fold
    body = _scan_rows(values[:whole].reshape(-1, fold * width), None)
    tail = _scan_rows(values[whole:], None)
    return ColumnTotals(
        exact_sum(np.vstack([body.total.reshape(-1, width), tail.total])),
        np.minimum(body.low.reshape(-1, width).min(axis=0), tail.low),
        np.maximum(body.high.reshape(-1, width).max(axis=0), tail.high),
        body.checksum.then(tail.checksum),
    )


def exact_sum(rows: Floats, weights: Floats | None = None) -> Floats:
    """Sum rows in twice the working precision: the nearest floats, then the remainders."""
    total = _scan_rows(np.ascontiguousarray(rows), weights).total
    return _scan_rows(total, None).total


def exact_ratio(total: Floats, weight: Floats) -> Floats:
    """Divide one `exact_sum` by another, of a single column or of as many."""
    if weight.shape[1] > 1:
        each = zip(total.T, weight.T, strict=True)
        return np.hstack([exact_ratio(top[:, None], bottom[:, None]) for top, bottom in each])
    estimate = total[0] / weight[0, 0]
    rows = np.vstack([total, estimate, estimate])
    residual = exact_sum(rows, np.array([1.0, 1.0, -weight[0, 0], -weight[1, 0]]))
    return exact_sum(np.vstack([estimate, residual[0] / weight[0, 0]]))


def exact_products(matrix: Floats, *parts: Floats) -> Floats:
    """Give ``matrix @ sum(parts)`` in twice the precision. NaN spoils only the sums it is in."""
    stacked, missing = np.vstack(parts), np.isnan(parts[0])
    known = np.where(np.isnan(stacked), 0.0, stacked)
    if len(matrix) < known.shape[1]:
        found = np.stack([exact_sum(known, np.tile(row, len(parts))) for row in matrix], axis=1)
    else:
        rows = np.vstack([matrix.T] * len(parts))
        found = np.stack([exact_sum(rows, column.copy()) for column in known.T], axis=2)
    found[:, (matrix != 0) @ missing] = np.nan
    return found


def exact_average(weights: Floats, means: Floats) -> Floats:
    """Average some means, of two rows each, in twice the precision. Equal ones give that mean.

    The axes of `weights` are the parts and any lanes. A part of weight zero is left out.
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
            weight, error = _two_sum(weight, shares[part])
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
                    total, error = _two_sum(total, share * own)
                    total_error += error + _fma(share, own, -(share * own)) + share * remainder
            if not equal:
                near = total / weight
                left = (_fma(-near, weight, total) + total_error - near * weight_error) / weight
            out[0, lane, k], out[1, lane, k] = _two_sum(near, left)


def rounded_sum(near: Floats, left: Floats) -> Floats:
    """Give a sum in two rows: the nearest floats, and what rounding leaves over."""
    total = near + left
    added = total - near
    return np.array([total, (near - (total - added)) + (left - added)])


def run_totals(values: Floats, power: int, starts: Ints, stops: Ints, units: Floats) -> Floats:
    """Sum ``(values / unit) ** power`` in each of some runs, with no loss from their length."""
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
            total, error = _two_sum(total, share if power == 1 else share**power)
            remainder += error
        totals[run] = total + remainder

"""The jackknife: batches of rows, left out one at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.runs import Runs
from daskcum._layout import Floats, Ints

#: The number of batches, if there are as many samples.
BATCHES = 32
#: The estimates: from all samples, then without each batch.
REPLICATES = BATCHES + 1
_SLAB = 2048
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xBF58476D1CE4E5B9], dtype=np.uint64)


class Batched(NamedTuple):
    """Runs whose first axis of lanes is over the batches that have any rows."""

    runs: Runs
    batches: list[int]

    def weight_sums(self, power: int = 1, signed: bool = True) -> Floats:
        """Sum a power of the weights, over their unit, for all the batches."""
        totals = np.zeros((BATCHES, *self.runs.members))
        totals[self.batches] = self.runs.weight_sums(power, signed)
        return totals


def cut_into_batches(runs: Runs, total_weight: Any, n_samples: Any, repeats: Any) -> Batched:
    """Cut each member's run into its parts of the batches, which hold equal shares of its weight.

    The rows of a member that `repeats` them, by weights that are counts, are dealt instead.
    """
    if np.any(repeats):
        runs = runs.apart().runs
    edges = _edges(runs, total_weight, n_samples)
    if np.any(repeats):
        runs, edges = _dealt(runs, edges, np.ravel(repeats))
    has_rows = np.diff(edges, axis=0).reshape(BATCHES, -1).any(axis=1)
    cut = runs._replace(starts=edges[:-1][has_rows], stops=edges[1:][has_rows])
    return Batched(cut, np.flatnonzero(has_rows).tolist())


def _edges(runs: Runs, total_weight: Any, n_samples: Any) -> Ints:
    """Give the edges of the batches, by member. A row is in the batch where its weight ends."""
    # The slack keeps rounding from moving a row that ends just on an edge.
    slack = 0.01 * total_weight / np.maximum(n_samples, 1)
    weight_at_edges = np.multiply.outer(np.arange(1, BATCHES), total_weight / BATCHES)
    within = weight_at_edges - runs.weight_before + slack
    if runs.weights is None:
        inner = runs.starts + np.clip(within, 0, runs.stops - runs.starts).astype(np.int64)
    else:
        inner = np.empty(within.shape, dtype=np.int64)
        flat = (each.reshape(BATCHES - 1, -1) for each in (within, inner))
        _reach(runs.weights, runs.starts.ravel(), runs.stops.ravel(), *flat)
    return np.array([runs.starts, *inner, runs.stops])


@compiled(reads(FLOAT), reads(INT), reads(INT), reads(FLOAT, 2), writes(INT, 2))
def _reach(weights: Floats, starts: Ints, stops: Ints, targets: Floats, rows: Ints) -> None:
    """Find the first row of each run with which its weight reaches each of its targets."""
    for run in range(len(starts)):
        row, running = starts[run], 0.0
        for edge in range(len(targets)):
            while row < stops[run] and running + weights[row] < targets[edge, run]:
                running += weights[row]
                row += 1
            rows[edge, run] = row


def _dealt(runs: Runs, edges: Ints, repeats: NDArray[np.bool_]) -> tuple[Runs, Ints]:
    """Deal rows with counts to the batches in turn, each with the weight ``+-sqrt(count)``.

    That is how much a count varies by chance. The signs are as if random, so the squared changes
    of an estimate add up to its variance in whatever order the rows are. They depend only on
    the row's position in its member. The runs must be apart.
    """
    assert runs.weights is not None
    lengths = np.diff(edges, axis=0).T.ravel()
    members, batches = np.divmod(np.repeat(np.arange(len(lengths)), lengths), BATCHES)
    positions = np.arange(len(members)) + np.ravel(runs.rows_before - runs.starts)[members]
    is_dealt = repeats[members]
    weights = np.where(is_dealt, signs(positions) * np.sqrt(runs.weights), runs.weights)
    lanes = BATCHES * members + np.where(is_dealt, positions % BATCHES, batches)

    rows = np.argsort(lanes.astype(np.min_scalar_type(len(lengths))), kind="stable")
    stops = np.cumsum(np.bincount(lanes, minlength=len(lengths))).reshape(*runs.members, BATCHES)
    dealt = runs._replace(values=runs.rows_at(rows), weights=weights[rows])
    return dealt, np.array([runs.starts, *stops.T])


def signs(positions: Ints) -> Floats:
    """Give 1 or -1 for each position, as if at random."""
    bits = (positions + 1).astype(np.uint64)
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(32))) * mixer
    return np.where(bits >> np.uint64(63), 1.0, -1.0)


def replicate_sizes(counts: Floats, n_samples: Any) -> Floats:
    """Count all the samples, then those left without each run, along a new first axis.

    Batches that are dealt stand for chance in the counts, and leave their sum as it is.
    """
    runs = np.diff(np.multiply.outer(np.arange(BATCHES + 1), counts) // BATCHES, axis=0, prepend=0)
    return np.asarray(counts - runs * (counts == n_samples))


def leave_out(
    sums: Mapping[int, Floats], shape: tuple[int, ...], divisors: Floats | None = None
) -> Floats:
    """Give the sum of all batches, then that without each, over any `divisors` for the lanes.

    Each batch's sums have this `shape`. Batches that were dealt do not add up to the whole,
    which then has the key `BATCHES`.
    """
    size = math.prod(shape)
    out, slab = np.empty((size, REPLICATES)), np.zeros((REPLICATES, min(size, _SLAB) + 8))
    by_member = np.ones(REPLICATES) if divisors is None else np.ascontiguousarray(divisors.T)
    flat = {batch: each.T.ravel() for batch, each in sums.items()}
    for start in range(0, size, _SLAB):
        part = out[start : start + _SLAB]
        for batch, each in flat.items():
            slab[batch, : len(part)] = each[start : start + _SLAB]
        _leave_out(slab, int(BATCHES in sums), by_member.reshape(-1, REPLICATES), start, part)
    return out.reshape(*reversed(shape), REPLICATES).T


@compiled(reads(FLOAT, 2), INT, reads(FLOAT, 2), INT, writes(FLOAT, 2))
def _leave_out(sums: Floats, was_dealt: int, divisors: Floats, first: int, out: Floats) -> None:
    estimates = np.empty((REPLICATES, 64))
    for start in range(0, len(out), 64):
        length, total = np.uint64(min(64, len(out) - start)), estimates[0]
        total[:] = 0.0
        # The sums before and after a batch: subtracting it could cancel all digits.
        for batch in range(BATCHES):
            own, whole, without = sums[batch, start:], sums[BATCHES, start:], estimates[batch + 1]
            for k in range(length):
                without[k] = whole[k] - own[k] if was_dealt else total[k]
                total[k] = whole[k] if was_dealt else total[k] + own[k]
        for batch in range(-1 if was_dealt else BATCHES - 1, -1, -1):
            own, without = sums[batch, start:], estimates[batch + 1]
            if batch == BATCHES - 1:
                total[:] = 0.0
            for k in range(length):
                without[k] += total[k]
                total[k] += own[k]
        member = (first + start) % len(divisors)
        for k in range(length):
            own = divisors[member]
            for replicate in range(REPLICATES):
                out[np.uint64(start) + k, replicate] = estimates[replicate, k] / own[replicate]
            member = member + 1 if member + 1 < len(divisors) else 0


@np.errstate(invalid="ignore", divide="ignore")
def error_terms(weights: Floats, squares: Floats, count: Floats) -> Floats:
    """Give for each member and batch the `r`, `l` and `s` of ``sum(s * (c - l * sum(r * c))**2)``.

    That is the variance, from the batches' changes `c`. `weights` and `squares` have the sums of
    the weights and of their squares, by batch and member. `count` is the number of repeated rows if
    the batches were dealt, and else NaN.

    Runs extend the jackknife for unequal batches (Busing, Meijer and van der Leeden, 1999) to
    weights. A batch has the share `p` of the weights and `q` of their squares. Its change, once
    centred, has ``u = q + (1 - q) * (p / (1 - p)) ** 2`` times the estimate's variance. The
    batches' ``c**2 / u`` are averaged by ``q / p``, with a cap so that none of them dominates.
    """
    p, q = ((each / each.sum(axis=0)).reshape(BATCHES, -1) for each in (weights, squares))
    rest = np.einsum("gh,hm->gm", 1 - np.eye(BATCHES), p)  # 1 - p, even if p is nearly 1
    ranked, used = np.sort(q / p, axis=0), np.count_nonzero(p, axis=0, keepdims=True)
    twice_median = sum(np.take_along_axis(ranked, k // 2, axis=0) for k in (used - 1, used))
    votes = np.minimum(q / p, twice_median, where=p > 0, out=np.zeros_like(p))
    shares = np.where(used > 1, votes / votes.sum(axis=0) / (q + (1 - q) * (p / rest) ** 2), np.nan)
    of_counts = [0 * p, 0 * p, count / (count - 1) + 0 * p]
    terms = np.where(np.isnan(count), [rest, p / rest, shares], of_counts)
    return np.where(p == 0, 0.0, terms).transpose(2, 0, 1).copy()


def standard_error(terms: Floats, replicates: Floats) -> Floats:
    """Give the errors of the first replicate, from how the others differ."""
    by_entry = np.ascontiguousarray(replicates.T)
    out = np.empty(by_entry.shape[:-1])
    _standard_error(by_entry.reshape(len(out), -1, REPLICATES), terms, out.reshape(len(out), -1))
    return out.T


@compiled(reads(FLOAT, 3), reads(FLOAT, 3), writes(FLOAT, 2), any_order=True)
def _standard_error(replicates: Floats, terms: Floats, out: Floats) -> None:
    changes = np.empty(BATCHES)
    for entry in range(len(out)):
        for member in range(len(terms)):
            scale = centre = variance = 0.0
            for batch in range(BATCHES):
                change = replicates[entry, member, 0] - replicates[entry, member, batch + 1]
                changes[batch] = change if terms[member, 2, batch] != 0 else 0.0
            for batch in range(BATCHES):
                scale += abs(changes[batch])
                centre += terms[member, 0, batch] * changes[batch]
            # Squares of the changes could leave the range of float64.
            unit = 1 / (scale + 1e-307)
            for batch in range(BATCHES):
                changes[batch] = (changes[batch] - terms[member, 1, batch] * centre) * unit
            for batch in range(BATCHES):
                variance += terms[member, 2, batch] * changes[batch] ** 2
            out[entry, member] = np.sqrt(variance) * (scale + 1e-307)

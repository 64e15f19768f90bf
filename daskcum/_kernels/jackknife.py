"""The grouped jackknife: groups of rows, left out one at a time."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Ints

#: The number of groups, if there are as many samples.
BATCHES = 32
#: The estimates: from all samples, then without each group.
REPLICATES = BATCHES + 1
_SLAB = 2048
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xBF58476D1CE4E5B9], dtype=np.uint64)


class Grouped(NamedTuple):
    """A piece whose rows are in the order of their groups."""

    piece: Piece
    groups: list[int]  #: those that have any
    edges: Ints

    def totals(self, values: Floats) -> Floats:
        """Sum a value of each row, for all the groups."""
        out = np.zeros(BATCHES)
        out[self.groups] = [values[start:stop].sum() for start, stop in pairwise(self.edges)]
        return out


def runs(piece: Piece, before: float, total: float, n_samples: int) -> Grouped:
    """Give a piece's part of each run of rows. The runs hold equal shares of the `total` weight.

    A row is in the run where its weight ends. `before` is the weight of the earlier pieces.
    """
    # The slack keeps rounding from moving a row that ends just on an edge.
    edges = total / BATCHES * np.arange(1, BATCHES) - before + 0.01 * total / max(n_samples, 1)
    if piece.weights is None:
        inner = np.clip(edges, 0, len(piece.values)).astype(np.int64)
    else:
        inner = np.searchsorted(np.cumsum(piece.weights), edges)
    stops = np.array([0, *inner.tolist(), len(piece.values)])
    return Grouped(piece, np.flatnonzero(np.diff(stops)).tolist(), np.unique(stops))


def signs(positions: Ints) -> Floats:
    """Give 1 or -1 for each position, as if at random."""
    bits = (positions + 1).astype(np.uint64)
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(32))) * mixer
    return np.where(bits >> np.uint64(63), 1.0, -1.0)


def dealt(piece: Piece, before: int) -> Grouped:
    """Deal rows with counts to the groups in turn, each with the weight ``+-sqrt(count)``.

    That is how much a count varies by chance. The signs are as if random, so the squared changes
    of an estimate add up to its variance in whatever order the rows are. They depend only on
    the row's position, of which the earlier pieces have `before`.
    """
    assert piece.weights is not None
    changes = signs(before + np.arange(len(piece.values))) * np.sqrt(piece.weights)
    hands = [np.arange(first, len(changes), BATCHES) for first in range(min(BATCHES, len(changes)))]
    rows = np.concatenate([np.empty(0, dtype=np.int64), *hands])
    groups = [(before + first) % BATCHES for first in range(len(hands))]
    piece = piece._replace(values=piece.values[rows], weights=changes[rows])
    return Grouped(piece, groups, np.cumsum([0, *map(len, hands)]))


def replicate_sizes(counts: Floats, n_samples: Any) -> Floats:
    """Count all the samples, then those left without each run, along a new first axis.

    Groups that are dealt stand for chance in the counts, and leave their sum as it is.
    """
    runs = np.diff(np.multiply.outer(np.arange(BATCHES + 1), counts) // BATCHES, axis=0, prepend=0)
    return np.asarray(counts - runs * (counts == n_samples))


def leave_out(sums: Mapping[int, Floats], size: int, divisors: Floats | None = None) -> Floats:
    """Give the sum of all groups, then that without each, over any `divisors`.

    Groups that were dealt do not add up to the whole, which then has the key `BATCHES`.
    """
    out, slab = np.empty((size, REPLICATES)), np.zeros((REPLICATES, min(size, _SLAB) + 8))
    divisors = np.ones(REPLICATES) if divisors is None else divisors
    for start in range(0, size, _SLAB):
        part = out[start : start + _SLAB]
        for group, each in sums.items():
            slab[group, : len(part)] = each[start : start + _SLAB]
        _leave_out(slab, int(BATCHES in sums), divisors, part)
    return out.T


@compiled(reads(FLOAT, 2), INT, reads(FLOAT), writes(FLOAT, 2))
def _leave_out(sums: Floats, was_dealt: int, divisors: Floats, out: Floats) -> None:
    found = np.empty((REPLICATES, 64))
    for start in range(0, len(out), 64):
        length, total = np.uint64(min(64, len(out) - start)), found[0]
        total[:] = 0.0
        # The sums before and after a group: subtracting it could cancel all digits.
        for group in range(BATCHES):
            own, whole, without = sums[group, start:], sums[BATCHES, start:], found[group + 1]
            for k in range(length):
                without[k] = whole[k] - own[k] if was_dealt else total[k]
                total[k] = whole[k] if was_dealt else total[k] + own[k]
        for group in range(-1 if was_dealt else BATCHES - 1, -1, -1):
            own, without = sums[group, start:], found[group + 1]
            if group == BATCHES - 1:
                total[:] = 0.0
            for k in range(length):
                without[k] += total[k]
                total[k] += own[k]
        for k in range(length):
            for replicate in range(REPLICATES):
                out[np.uint64(start) + k, replicate] = found[replicate, k] / divisors[replicate]


@np.errstate(invalid="ignore", divide="ignore")
def error_terms(weights: Floats, count: Floats) -> Floats:
    """Give for each member and group the `r`, `l` and `s` of ``sum(s * (c - l * sum(r * c))**2)``.

    That is the variance, from the groups' changes `c`. `weights` has each member's and group's sum
    of the weights and of their squares. `count` is the number of repeated rows if the groups were
    dealt, and else NaN.

    Runs extend the jackknife for unequal groups (Busing, Meijer and van der Leeden, 1999) to
    weights. A group has the share `p` of the weights and `q` of their squares. Its change, once
    centred, has ``u = q + (1 - q) * (p / (1 - p)) ** 2`` times the estimate's variance. The
    groups' ``c**2 / u`` are averaged by ``q / p``, with a cap so that none of them dominates.
    """
    p, q = (weights / weights.sum(axis=1, keepdims=True)).transpose(2, 1, 0)
    rest = np.einsum("gh,hm->gm", 1 - np.eye(BATCHES), p)  # 1 - p, even if p is nearly 1
    ranked, used = np.sort(q / p, axis=0), np.count_nonzero(p, axis=0, keepdims=True)
    twice_median = sum(np.take_along_axis(ranked, k // 2, axis=0) for k in (used - 1, used))
    votes = np.minimum(q / p, twice_median, where=p > 0, out=np.zeros_like(p))
    shares = np.where(used > 1, votes / votes.sum(axis=0) / (q + (1 - q) * (p / rest) ** 2), np.nan)
    of_counts = [0 * p, 0 * p, count / (count - 1) + 0 * p]
    terms = np.where(np.isnan(count), [rest, p / rest, shares], of_counts)
    return np.where(p == 0, 0.0, terms).transpose(2, 0, 1).copy()


def standard_error(replicates: Floats, terms: Floats) -> Floats:
    """Give the errors of the first replicate, by entry and member, from how the others differ."""
    out = np.empty((len(replicates), len(terms)))
    _standard_error(np.ascontiguousarray(replicates).reshape(len(out), REPLICATES, -1), terms, out)
    return out


@compiled(reads(FLOAT, 3), reads(FLOAT, 3), writes(FLOAT, 2), any_order=True)
def _standard_error(replicates: Floats, terms: Floats, out: Floats) -> None:
    changes = np.empty(BATCHES)
    for entry in range(len(out)):
        for member in range(len(terms)):
            scale = centre = variance = 0.0
            for group in range(BATCHES):
                change = replicates[entry, 0, member] - replicates[entry, group + 1, member]
                changes[group] = change if terms[member, 2, group] != 0 else 0.0
            for group in range(BATCHES):
                scale += abs(changes[group])
                centre += terms[member, 0, group] * changes[group]
            # Squares of the changes could leave the range of float64.
            unit = 1 / (scale + 1e-307)
            for group in range(BATCHES):
                changes[group] = (changes[group] - terms[member, 1, group] * centre) * unit
            for group in range(BATCHES):
                variance += terms[member, 2, group] * changes[group] ** 2
            out[entry, member] = np.sqrt(variance) * (scale + 1e-307)

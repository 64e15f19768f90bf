"""The grouped jackknife: groups of rows, left out one at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskcum._kernels.piece import Piece
from daskcum._layout import Floats, Ints

#: The number of groups, if there are as many samples.
GROUPS = 32
#: The estimates: from all samples, then without each group.
REPLICATES = GROUPS + 1
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xBF58476D1CE4E5B9], dtype=np.uint64)


def runs(piece: Piece, before: float, total: float, n_samples: int) -> Iterator[tuple[int, Piece]]:
    """Give a piece's part of each run of rows. The runs hold equal shares of the `total` weight.

    A row is in the run where its weight ends. `before` is the weight of the earlier pieces.
    """
    # The slack keeps rounding from moving a row that ends just on an edge.
    edges = total / GROUPS * np.arange(1, GROUPS) - before + 0.01 * total / max(n_samples, 1)
    if piece.weights is None:
        inner = np.clip(edges, 0, len(piece.values)).astype(np.int64)
    else:
        inner = np.searchsorted(np.cumsum(piece.weights), edges)
    stops = [0, *inner.tolist(), len(piece.values)]
    for group in np.flatnonzero(np.diff(stops)).tolist():
        yield group, piece.rows(slice(stops[group], stops[group + 1]))


def signs(positions: Ints) -> Floats:
    """Give 1 or -1 for each position, as if at random."""
    bits = (positions + 1).astype(np.uint64)
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(32))) * mixer
    return np.where(bits >> np.uint64(63), 1.0, -1.0)


def dealt(piece: Piece, before: int) -> Iterator[tuple[int, Piece]]:
    """Deal rows with counts to the groups in turn, each with the weight ``+-sqrt(count)``.

    That is how much a count varies by chance. The signs are as if random, so the squared changes
    of an estimate add up to its variance in whatever order the rows are. They depend only on
    the row's position, of which the earlier pieces have `before`.
    """
    assert piece.weights is not None
    changes = signs(before + np.arange(len(piece.values))) * np.sqrt(piece.weights)
    for first in range(min(GROUPS, len(changes))):
        share = piece._replace(weights=changes).rows(slice(first, None, GROUPS))
        yield (before + first) % GROUPS, share


def replicate_sizes(counts: Floats, n_samples: Any) -> Floats:
    """Count all the samples, then those left without each run, along a new first axis.

    Groups that are dealt stand for chance in the counts, and leave their sum as it is.
    """
    runs = np.diff(np.multiply.outer(np.arange(GROUPS + 1), counts) // GROUPS, axis=0, prepend=0)
    return np.asarray(counts - runs * (counts == n_samples))


def leave_out_means(sums: dict[int, Floats], *shape: int) -> Floats:
    """Give the mean of all groups, then without each. Each sum ends with its weight.

    Groups that were dealt do not add up to the whole, which then has the key `GROUPS`.
    """
    out = np.zeros((REPLICATES, *shape[:-1], shape[-1] + 1))
    if GROUPS in sums:
        out[:] = sums[GROUPS]
        for group in sums.keys() - {GROUPS}:
            out[group + 1] -= sums[group]
    else:
        # The sums before and after a group: subtracting it could cancel all digits.
        for groups in (range(GROUPS), reversed(range(GROUPS))):
            out[0] = 0.0
            for group in groups:
                out[group + 1] += out[0]
                out[0] += sums.get(group, 0.0)
    with np.errstate(invalid="ignore"):
        return out[..., :-1] / out[..., -1:]


def _variance_of_runs(changes: Floats, weights: Floats) -> Floats:
    """Extend the jackknife for unequal groups (Busing, Meijer and van der Leeden, 1999) to weights.

    A group has the share `p` of the weights and `q` of their squares. Its change `c`, once
    centred, has ``u = q + (1 - q) * (p / (1 - p)) ** 2`` times the estimate's variance. The
    groups' ``c**2 / u`` are averaged by ``q / p``, with a cap so that none of them dominates.
    """
    p, q = np.moveaxis(weights / weights.sum(axis=0), -1, 0)
    rest = np.einsum("gh,h...->g...", 1 - np.eye(len(p)), p)  # 1 - p, even if p is nearly 1
    changes = changes - (p / rest)[..., None] * np.einsum("g...,g...e->...e", rest, changes)
    ranked, used = np.sort(q / p, axis=0), np.count_nonzero(p, axis=0, keepdims=True)
    twice_median = sum(np.take_along_axis(ranked, k // 2, axis=0) for k in (used - 1, used))
    votes = np.where(p > 0, np.minimum(q / p, twice_median), 0.0)
    shares = np.where(p > 0, votes / votes.sum(axis=0) / (q + (1 - q) * (p / rest) ** 2), 0.0)
    variance = np.einsum("g...,g...e,g...e->...e", shares, changes, changes)
    return np.where(used[0, ..., None] > 1, variance, np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def standard_error(replicates: Floats, weights: Floats, count: Floats) -> Floats:
    """Give the errors of the first of the replicates, from how the others differ from it.

    `weights` has each group's sum of the weights and of their squares. `count` is the number of
    repeated rows if the groups were dealt, and else NaN. All may have an axis of members.
    """
    changes = replicates[0] - replicates[1:]
    changes[weights[..., 0] == 0] = 0.0
    # Squares of the changes could leave the range of float64.
    scale = np.maximum(changes.max(axis=0), -changes.min(axis=0))
    changes /= np.where(scale > 0, scale, 1.0)
    count, variance = count[..., None], np.zeros(scale.shape)
    if np.isnan(count).any():
        variance = _variance_of_runs(changes, weights)
    if not np.isnan(count).all():
        of_counts = np.einsum("g...,g...->...", changes, changes) * (count / (count - 1))
        variance = np.where(np.isnan(count), variance, of_counts)
    return np.asarray(scale * np.sqrt(variance))

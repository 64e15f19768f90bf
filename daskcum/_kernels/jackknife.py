"""The grouped jackknife: groups of rows, left out one at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from daskcum._kernels.piece import Piece
from daskcum._layout import Floats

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


def dealt(piece: Piece, before: int) -> Iterator[tuple[int, Piece]]:
    """Deal rows with counts to the groups in turn, each with the weight ``+-sqrt(count)``.

    That is how much a count varies by chance. The signs are as if random, so the squared changes
    of an estimate add up to its variance in whatever order the rows are. They depend only on
    the row's position, of which the earlier pieces have `before`.
    """
    assert piece.weights is not None
    bits = np.arange(before + 1, before + 1 + len(piece.values), dtype=np.uint64)
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(32))) * mixer
    changes = np.where(bits >> np.uint64(63), 1.0, -1.0) * np.sqrt(piece.weights)
    for first in range(min(GROUPS, len(changes))):
        share = piece._replace(weights=changes).rows(slice(first, None, GROUPS))
        yield (before + first) % GROUPS, share


def replicate_sizes(n_samples: int) -> list[int]:
    """Count all the samples, then those left without each run."""
    edges = [n_samples * group // GROUPS for group in range(GROUPS + 1)]
    return [n_samples, *(n_samples - np.diff(edges)).tolist()]


def leave_out_means(sums: dict[int, Floats], size: int) -> Floats:
    """Give the mean of all groups, then without each. Each sum ends with its weight.

    Groups that were dealt do not add up to the whole, which then has the key `GROUPS`.
    """
    out = np.zeros((REPLICATES, size + 1))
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
        return out[:, :-1] / out[:, -1:]


def _variance_of_runs(changes: Floats, weights: Floats) -> Floats:
    """Extend the jackknife for unequal groups (Busing, Meijer and van der Leeden, 1999) to weights.

    A group has the share `p` of the weights and `q` of their squares. Its change `c`, once
    centred, has ``u = q + (1 - q) * (p / (1 - p)) ** 2`` times the estimate's variance. The
    groups' ``c**2 / u`` are averaged by ``q / p``, with a cap so that none of them dominates.
    """
    p, q = (weights / weights.sum(axis=0)).T
    rest = (1 - np.eye(len(p))) @ p  # 1 - p, even if p is nearly 1
    changes = changes - np.outer(p / rest, np.einsum("g,ge->e", rest, changes))
    votes = np.minimum(q / p, 2 * np.median(q / p))
    shares = votes / votes.sum() / (q + (1 - q) * (p / rest) ** 2)
    return np.asarray(np.einsum("g,ge,ge->e", shares, changes, changes))


def standard_error(replicates: Floats, weights: Floats, count: float | None) -> Floats:
    """Give the errors of the first of the replicates, from how the others differ from it.

    `weights` has each group's sum of the weights and of their squares. `count` is the number of
    repeated rows if the groups were dealt.
    """
    used = np.flatnonzero(weights[:, 0])
    if len(used) < 2 and count is None:
        return np.full(replicates.shape[1], np.nan)
    changes = replicates[0] - replicates[1 + used]
    # Squares of the changes could leave the range of float64.
    scale = np.maximum(changes.max(axis=0), -changes.min(axis=0))
    changes /= np.where(scale > 0, scale, 1.0)
    if count is None:
        variance = _variance_of_runs(changes, weights[used])
    else:
        variance = np.einsum("ge,ge->e", changes, changes) * (count / (count - 1))
    return np.asarray(scale * np.sqrt(variance))

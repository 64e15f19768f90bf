"""The grouped jackknife: runs of rows, left out one at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from daskcum._kernels.piece import Piece
from daskcum._layout import Floats

#: The number of groups, if there are as many samples.
GROUPS = 32


def group_edges(length: int) -> Floats:
    """Cut `length` samples evenly by position."""
    groups = max(1, min(GROUPS, length))
    return np.array([length * group // groups for group in range(groups + 1)], dtype=np.float64)


def split_piece(
    piece: Piece, edges: Floats, extent: Floats, repeated: bool
) -> Iterator[tuple[int, Piece]]:
    """Give a piece's share of each group that it reaches.

    `extent` holds the positions where the piece starts and ends. If `repeated`, a weight
    counts as that many rows, which an edge may part.
    """
    edges = np.clip(edges, *extent) - extent[0]
    ends = np.cumsum(piece.weights) if piece.weights is not None and repeated else None
    for group in np.flatnonzero(np.diff(edges)).tolist():
        low, high = edges[group : group + 2]
        if ends is None:
            rows = slice(int(low), int(high))
            weights = None if piece.weights is None else piece.weights[rows]
        else:
            rows = slice(np.searchsorted(ends, low, "right"), np.searchsorted(ends, high) + 1)
            weights = np.diff(np.minimum(ends[rows], high), prepend=low)
        yield group, Piece(piece.values[rows], weights, 0)


def replicate_sizes(edges: Floats) -> list[int]:
    """Count all the samples, then those left without each group."""
    left = [int(edges[-1] - size) for size in np.diff(edges)]
    return [int(edges[-1]), *left, *[int(edges[-1])] * (GROUPS - len(left))]


def leave_out_means(sums: dict[int, Floats], size: int) -> Floats:
    """Give the mean of all groups, then without each. Each sum ends with its weight."""
    out = np.zeros((GROUPS + 1, size + 1))
    # The sums before and after a group: subtracting it could cancel all digits.
    for groups in (range(GROUPS), reversed(range(GROUPS))):
        out[0] = 0.0
        for group in groups:
            out[group + 1] += out[0]
            out[0] += sums.get(group, 0.0)
    with np.errstate(invalid="ignore"):
        return out[:, :-1] / out[:, -1:]


def standard_error(edges: Floats, replicates: Floats) -> Floats:
    """Apply the jackknife for groups of unequal size (Busing, Meijer and van der Leeden, 1999).

    With `G` groups, ``h = t / size`` for each, and `c` the change on leaving it out:
    ``p = (h - 1) * c``, and the variance is ``sum((p - sum(p / h)) ** 2 / (h - 1)) / G``.
    """
    if len(edges) < 3:
        return np.full(replicates.shape[1], np.nan)
    odds = (edges[-1] / np.diff(edges) - 1)[:, None]
    changes = replicates[0] - replicates[1 : len(edges)]
    # Squares of the changes could leave the range of float64.
    scale = np.maximum(changes.max(axis=0), -changes.min(axis=0))
    changes /= np.where(scale > 0, scale, 1.0)
    changes *= odds
    changes -= np.einsum("g,ge->e", 1 / (odds[:, 0] + 1), changes)
    variance = np.einsum("g,ge,ge->e", 1 / odds[:, 0], changes, changes) / len(odds)
    return np.asarray(scale * np.sqrt(variance))

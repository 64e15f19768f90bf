"""Find outlying rows along the directions of the fourth cumulant."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from daskcum._api.estimators import cumulant, cumulants
from daskcum._api.options import ReadOptions, spelled_out
from daskcum._inputs.chunks import with_known_rows
from daskcum._layout import Floats
from daskcum._planning.limits import check_memory, whole_number
from daskcum.analysis._checks import number
from daskcum.analysis._outliers.distances import whiten, whiten_chunk

#: The ratio of a Gaussian's standard deviation to its median absolute deviation.
_MAD_SCALE = 1.4826
#: Where most whitened values are equal, this keeps their rounding from counting as a distance.
_LEAST_SPREAD = 1e-13


class _Round(NamedTuple):
    directions: Floats  #: as columns
    medians: Floats
    spreads: Floats

    def scores(self, projections: Floats) -> Floats:
        return np.asarray((np.abs(projections - self.medians) / self.spreads).max(axis=1))


class Detector(NamedTuple):
    """The whitening and the rounds that were found on some rows, which can score any others."""

    whitening: Sequence[tuple[Floats, Floats]]
    rounds: Sequence[_Round]

    def scores_of(self, rows: Floats) -> Floats:
        for step in self.whitening:
            rows = whiten_chunk(rows, *step)
        found = (each.scores(rows @ each.directions) for each in self.rounds)
        return np.asarray(np.max([np.zeros(len(rows)), *found], axis=0))


def detect(
    data: Any, rank: int, threshold: float, tolerance: float, nan_policy: str, options: ReadOptions
) -> tuple[Floats, Callable[[Any], Any], Detector]:
    """Give the rows' scores, what labels a value for each row, and what scores other rows."""
    rank = whole_number(rank, "rank")
    number(threshold, "threshold", 0, below=True)
    number(tolerance, "tolerance", 0, 1, below=True)
    white = whiten(data, 4, nan_policy, options)
    rows = with_known_rows(white.rows)
    rank = min(rank, rows.shape[1])
    check_memory(8 * (4 * rank + 4) * len(rows), "the projections", "use rx_outliers instead")

    scores = np.where(np.isnan(rows[:, 0].compute()), np.nan, 0.0)
    kept, previous, rounds = scores == 0, math.inf, []
    fewest = (kept.sum() + rank + 1) / 2
    while kept.sum() > fewest:
        directions = np.linalg.eigh(cumulant(rows, 4, weights=kept).gram())[1][:, -rank:]
        projections = (rows @ directions).compute()
        found = [cumulants(values[kept]) for values in projections.T]
        size = math.hypot(*(c[4][0, 0, 0, 0] / (c[2][0, 0] or math.inf) ** 2 for c in found))
        if size > (1 - tolerance) * previous:
            break
        medians = np.median(projections[kept], axis=0)
        spreads = _MAD_SCALE * np.median(np.abs(projections[kept] - medians), axis=0)
        rounds.append(_Round(directions, medians, np.maximum(spreads, _LEAST_SPREAD)))
        scores = np.maximum(scores, rounds[-1].scores(projections))
        if not (scores[kept] > threshold).any():
            break
        kept, previous = scores <= threshold, size
    return scores, white.label, Detector(white.steps, rounds)


@spelled_out(ReadOptions)
def cumulant_outliers(
    data: Any,
    rank: int = 3,
    threshold: float = 4.1,
    tolerance: float = 1e-4,
    *,
    nan_policy: str = "raise",
    **options: Unpack[ReadOptions],
) -> Any:
    """Flag the rows that lie far out along the directions of the fourth cumulant.

    The data is whitened. Then, on the rows kept so far, it is projected on the leading
    eigenvectors of ``gram(C_4)``, and rows that are far out in any projection are dropped.
    This repeats until the norm of the projections' excess kurtoses stops falling, or at
    most ``(t + rank + 1) / 2`` rows remain.

    The other parameters are those of `mahalanobis`. Lazy data is read again in each round,
    and only the projections are held in memory.

    Parameters
    ----------
    rank : int
        The number of projections; no more than `n` are used.
    threshold : float
        A value `z` is far out if ``|z - median| / (1.4826 * MAD)`` exceeds this.
    tolerance : float
        Stop when the norm falls by less than this share of itself.

    Returns
    -------
    ndarray, Series or DataArray of bool
        Computed, and labelled as the rows of pandas and xarray data are.

    Notes
    -----
    The method is that of CumulantsFeatures.jl.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(500, 4))
    >>> x[7] = [9, -9, 9, 0]
    >>> np.flatnonzero(dc.analysis.cumulant_outliers(x))
    array([7])
    """
    scores, label, _ = detect(data, rank, threshold, tolerance, nan_policy, options)
    return label(scores > threshold)


@spelled_out(ReadOptions)
def outlier_scores(
    data: Any,
    rank: int = 3,
    threshold: float = 4.1,
    tolerance: float = 1e-4,
    *,
    nan_policy: str = "raise",
    **options: Unpack[ReadOptions],
) -> Any:
    """Give the score of each row that `cumulant_outliers` holds against its threshold.

    It is the largest ``|z - median| / (1.4826 * MAD)``, over the projections of all rounds. The
    parameters and the labels are those of `cumulant_outliers`. An omitted row has NaN.

    Examples
    --------
    >>> dc.analysis.outlier_scores([1, 2, 3, 4, 5]).round(2)
    array([1.35, 0.67, 0.  , 0.67, 1.35])
    """
    scores, label, _ = detect(data, rank, threshold, tolerance, nan_policy, options)
    return label(scores)

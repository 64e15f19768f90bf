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
from daskcum._planning.limits import check_memory, check_tensor, whole_number
from daskcum._warnings import OutlierWarning, warn
from daskcum.analysis._checks import number
from daskcum.analysis._outliers.distances import whiten, whiten_chunk
from daskcum.analysis._outliers.row_pairs import RowPairs, is_quicker

#: The ratio of a Gaussian's standard deviation to its median absolute deviation.
_MAD_SCALE = 1.4826
#: Where most whitened values are equal, this keeps their rounding from counting as a distance.
_LEAST_SPREAD = 1e-13
#: A larger share of the rows are no outliers.
_MANY = 0.1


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
    """Give the rows' scores, a function that labels per-row values, and the fitted detector."""
    rank = whole_number(rank, "rank")
    number(threshold, "threshold", 0, below=True)
    number(tolerance, "tolerance", 0, 1, below=True)
    white = whiten(data, nan_policy, options)
    rows: Any = with_known_rows(white.rows)
    by_pairs = is_quicker(*rows.shape)
    check_tensor(rows.shape[1], 2 if by_pairs else 4, len(rows))
    rank = min(rank, rows.shape[1])
    check_memory(8 * (4 * rank + 4) * len(rows), "the projections", "use rx_outliers instead")

    rows = rows.compute() if by_pairs else rows
    scores = np.where(np.isnan(np.asarray(rows[:, 0])), np.nan, 0.0)
    kept, previous, rounds = scores == 0, math.inf, []
    pairs = RowPairs(rows, kept) if by_pairs else None
    fewest = (kept.sum() + rank + 1) / 2
    while kept.sum() > fewest:
        gram = pairs.gram(kept) if pairs else cumulant(rows, 4, weights=kept).gram()
        directions = np.linalg.eigh(gram)[1][:, -rank:]
        projections = np.asarray(rows @ directions)
        each = (cumulants(values[kept]) for values in projections.T)
        size = math.hypot(*(c[4][0, 0, 0, 0] / (c[2][0, 0] or math.inf) ** 2 for c in each))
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


def _highest(scores: Floats, share: float) -> Any:
    flagged = scores > np.nanquantile(scores, 1 - share)
    if flagged.sum() < (wanted := int(share * np.isfinite(scores).sum())) - 1:
        warn(
            OutlierWarning,
            f"only {flagged.sum():,} rows are flagged, not {wanted:,}, as the next ones are tied",
        )
    return flagged


def warn_of_share(flagged: Any, scores: Floats) -> None:
    if (share := flagged.sum() / np.isfinite(scores).sum()) > _MANY:
        warn(
            OutlierWarning,
            f"{share:.0%} of the rows are flagged, so they are more likely a second population, or "
            "a heavy tail, than outliers; state the share that is wanted with contamination=",
        )


@spelled_out(ReadOptions)
def cumulant_outliers(
    data: Any,
    rank: int = 3,
    threshold: float = 4.1,
    tolerance: float = 1e-4,
    *,
    contamination: float | None = None,
    nan_policy: str = "raise",
    **options: Unpack[ReadOptions],
) -> Any:
    """Flag the rows that lie far out along the directions of the fourth cumulant.

    The data is whitened. Then, on the rows kept so far, it is projected on the leading
    eigenvectors of ``gram(C_4)``, and rows that are far out in any projection are dropped.
    This repeats until the norm of the projections' excess kurtoses stops falling, or at
    most ``(t + rank + 1) / 2`` rows remain.

    The other parameters are those of `mahalanobis`. Lazy data is read again in each round,
    and only the projections are held in memory. But where the variables are so many that the
    pairs of rows are cheaper than the tensor, the rows are held, and no tensor is made.

    Parameters
    ----------
    rank : int
        The number of projections; no more than `n` are used.
    threshold : float
        A value `z` is far out if ``|z - median| / (1.4826 * MAD)`` exceeds this.
    tolerance : float
        Stop when the norm falls by less than this share of itself.
    contamination : float, optional
        Flag this share of the rows, up to 0.5: those with the highest `outlier_scores`. The
        threshold then decides only which rows a round leaves out.

    Returns
    -------
    ndarray, Series or DataArray of bool
        Computed, and labelled as the rows of pandas and xarray data are.

    Warns
    -----
    OutlierWarning
        If over a tenth of the rows are flagged, and `contamination` is not given.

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
    if contamination is not None:
        number(contamination, "contamination", 0, 0.5)
    scores, label, _ = detect(data, rank, threshold, tolerance, nan_policy, options)
    if contamination is not None:
        return label(_highest(scores, contamination))
    warn_of_share(scores > threshold, scores)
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

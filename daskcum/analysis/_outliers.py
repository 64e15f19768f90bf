"""Find outlying rows: by their distance, or by the fourth cumulant."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from daskcum._api.estimators import cumulant, cumulants
from daskcum._api.options import ReadOptions, check_names, spelled_out
from daskcum._engine.values import known_value
from daskcum._inputs.chunks import with_known_rows
from daskcum._inputs.loading import load_labelled
from daskcum._inputs.options import Reading
from daskcum._kernels.piece import real_array
from daskcum._layout import Floats
from daskcum._planning.limits import check_memory, check_tensor, whole_number
from daskcum._planning.sizes import default_layout
from daskcum._results.entries import dense
from daskcum._statistics.estimate import Request, estimate
from daskcum._statistics.whitening import whitening
from daskcum.analysis._checks import number

#: The ratio of a Gaussian's standard deviation to its median absolute deviation.
_MAD_SCALE = 1.4826


class _Whitened(NamedTuple):
    rows: da.Array  #: NaN where a row is omitted
    in_memory: bool
    label: Callable[[Any], Any]


def _whiten_chunk(chunk: Any, mean: Floats, matrix: Floats) -> Floats:
    return np.asarray((real_array(chunk) - mean[0]) - mean[1], dtype=np.float64) @ matrix.T


def _whiten(data: Any, order: int, nan_policy: str, options: ReadOptions) -> _Whitened:
    check_names(options, ReadOptions)
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}")
    samples, label = load_labelled(data, Reading(**options), order)
    n = len(samples.variables)
    check_tensor(n, order, samples.n_rows)
    request = Request("kstat", default_layout(n, 2), nan_policy, None)
    rows = samples.data if samples.data.numblocks[1] == 1 else samples.data.rechunk({1: -1})
    for _ in range(2):
        found = estimate(samples, request).computed()
        covariance = dense(found.values[2], [range(n)] * 2)
        matrix = whitening(covariance, samples.variables, action="measure distances")
        mean = known_value(found.summary).mean
        rows = rows.map_blocks(_whiten_chunk, mean, matrix, meta=np.empty((0, 0)))
        # The covariance of nearly collinear data has lost digits, which a second round restores.
        if np.abs(matrix * np.sqrt(np.diag(covariance))).max() < 1e3:
            break
        samples = replace(samples, data=rows)
    return _Whitened(rows, samples.in_memory, label)


def _distances(white: _Whitened) -> Any:
    distances = (white.rows**2).sum(axis=1)
    return distances.compute() if white.in_memory else distances


@spelled_out(ReadOptions)
def mahalanobis(data: Any, *, nan_policy: str = "raise", **options: Unpack[ReadOptions]) -> Any:
    """Give each row's squared Mahalanobis distance from the mean.

    The covariance is normalised by ``1/(t-1)``, and is computed now. `data` and the options
    that choose it are those of `daskcum.cumulants`.

    Parameters
    ----------
    nan_policy : {"raise", "omit"}
        An omitted row has distance NaN.

    Returns
    -------
    ndarray, dask array, Series or DataArray
        Lazy for lazy data, and labelled as the rows of pandas and xarray data are.

    Examples
    --------
    >>> dc.analysis.mahalanobis([0, 0, 0, 4])
    array([0.25, 0.25, 0.25, 2.25])
    """
    white = _whiten(data, 2, nan_policy, options)
    return white.label(_distances(white))


@spelled_out(ReadOptions)
def rx_outliers(
    data: Any, quantile: float = 0.99, *, nan_policy: str = "raise", **options: Unpack[ReadOptions]
) -> Any:
    """Flag the rows that the Reed-Xiaoli detector finds too distant.

    The other parameters and the form of the answer are those of `mahalanobis`.

    Parameters
    ----------
    quantile : float
        A row is an outlier if its squared distance exceeds this quantile of chi-squared
        with `n` degrees of freedom.

    Examples
    --------
    >>> np.flatnonzero(dc.analysis.rx_outliers([0, 1] * 10 + [30]))
    array([20])
    """
    number(quantile, "quantile", 0, 1, below=True)
    white = _whiten(data, 2, nan_policy, options)
    return white.label(_distances(white) > chdtri(white.rows.shape[1], 1 - quantile))


def _far(values: Floats, threshold: float) -> NDArray[np.bool_]:
    distances = np.abs(values - np.median(values))
    return np.asarray(distances > threshold * _MAD_SCALE * np.median(distances))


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
    rank = whole_number(rank, "rank")
    number(threshold, "threshold", 0, below=True)
    number(tolerance, "tolerance", 0, 1, below=True)
    white = _whiten(data, 4, nan_policy, options)
    rows = with_known_rows(white.rows)
    rank = min(rank, rows.shape[1])
    check_memory(8 * (3 * rank + 3) * len(rows), "the projections", "use rx_outliers instead")

    complete = ~np.isnan(rows[:, 0].compute())
    kept, previous = complete.copy(), math.inf
    while kept.sum() > (complete.sum() + rank + 1) / 2:
        gram = cumulant(rows, 4, weights=kept).gram()
        projections = (rows @ np.linalg.eigh(gram)[1][:, -rank:]).compute()[kept].T
        found = [cumulants(values) for values in projections]
        size = math.hypot(*(c[4][0, 0, 0, 0] / (c[2][0, 0] or math.inf) ** 2 for c in found))
        far = np.any([_far(values, threshold) for values in projections], axis=0)
        if size > (1 - tolerance) * previous or not far.any():
            break
        kept[np.flatnonzero(kept)[far]] = False
        previous = size
    return white.label(complete & ~kept)

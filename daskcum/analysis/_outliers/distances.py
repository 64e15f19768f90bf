"""Whiten the rows, and find those that are far from the mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import dask.array as da
import numpy as np
from scipy.special import chdtri

from daskcum._api.options import ReadOptions, check_names, spelled_out
from daskcum._engine.values import known_value
from daskcum._inputs.loading import load_labelled
from daskcum._inputs.options import Reading
from daskcum._kernels.piece import real_array
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats
from daskcum._planning.limits import check_tensor
from daskcum._planning.sizes import default_layout
from daskcum._results.entries import dense
from daskcum._samples.arrays import as_dask
from daskcum._steps.whiten import whitening
from daskcum._sums.estimate import Request, estimate
from daskcum.analysis._checks import number, raise_or_omit


class Whitened(NamedTuple):
    rows: da.Array  #: NaN where a row is omitted
    in_memory: bool
    label: Callable[[Any], Any]
    steps: Sequence[tuple[Floats, Floats]]  #: the arguments of each `whiten_chunk` that made them


def whiten_chunk(chunk: Any, mean: Floats, matrix: Floats) -> Floats:
    return np.asarray((rounded_off(real_array(chunk) - mean[0]) - mean[1]) @ matrix.T)


def whiten(data: Any, nan_policy: str, options: ReadOptions) -> Whitened:
    check_names(options, ReadOptions)
    raise_or_omit(nan_policy)
    samples, label = load_labelled(data, Reading(**options), 2)
    n = len(samples.variables)
    check_tensor(n, 2, samples.n_rows)
    request = Request("kstat", default_layout(n, 2), nan_policy, None)
    rows = as_dask(samples.data).rechunk({1: -1})
    steps = []
    for _ in range(2):
        found = estimate(samples, request).computed()
        covariance = dense(found.values[2], [range(n)] * 2)
        matrix = whitening(covariance, samples.variables, action="measure distances")
        steps.append((known_value(found.summary).mean, matrix))
        rows = rows.map_blocks(whiten_chunk, *steps[-1], meta=np.empty((0, 0)))
        # The covariance of nearly collinear data has lost digits, which a second round restores.
        if np.abs(matrix * np.sqrt(np.diag(covariance))).max() < 1e3:
            break
        samples = replace(samples, data=rows)
    return Whitened(rows, samples.in_memory, label, steps)


def _distances(white: Whitened) -> Any:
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
    white = whiten(data, nan_policy, options)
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
    white = whiten(data, nan_policy, options)
    return white.label(_distances(white) > chdtri(white.rows.shape[1], 1 - quantile))

"""How far from Gaussian the data is, at each order."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import overload

import pandas as pd

from daskcum._results.tensor_set import TensorSet
from daskcum.analysis._checks import as_cumulants, tensor_set


@overload
def non_gaussianity(result: TensorSet) -> pd.Series: ...
@overload
def non_gaussianity(result: Iterable[tuple[int, TensorSet]]) -> pd.DataFrame: ...
def non_gaussianity(
    result: TensorSet | Iterable[tuple[int, TensorSet]],
) -> pd.Series | pd.DataFrame:
    """Give ``h_d = norm(C_d) / norm(C_2) ** (d / 2)`` for each order `d` from 3.

    ``C_d`` is the cumulant tensor. For Gaussian data, ``h_d`` tends to zero as the samples
    grow; for one variable, it is the size of the skewness or of the excess kurtosis.

    Parameters
    ----------
    result : TensorSet, or what `daskcum.rolling` gives
        Moments are converted to cumulants.

    Returns
    -------
    Series or DataFrame
        By order. For windows, there is a row for each, indexed by its first row. If all
        variables are constant, the values are NaN.

    Examples
    --------
    >>> dc.analysis.non_gaussianity(dc.cumulants([0, 0, 0, 4])).round(4).to_dict()
    {3: 1.1547, 4: 0.6667}
    """
    if isinstance(result, TensorSet):
        return pd.Series(_measures(result), name="non_gaussianity").rename_axis("order")
    if hasattr(result, "shape") or isinstance(result, str):
        tensor_set(result)
    rows = {first: _measures(window) for first, window in result}
    frame = pd.DataFrame.from_dict(rows, orient="index")
    return frame.rename_axis(index="first_row", columns="order")


def _measures(result: TensorSet) -> dict[int, float]:
    cumulants = as_cumulants(result)
    if max(cumulants) < 3:
        raise ValueError("non-Gaussianity needs a result of order 3 or more")
    cumulants._bundle.check_whole()
    scale = cumulants[2].norm() or math.nan
    return {d: cumulants[d].norm() / scale ** (d / 2) for d in cumulants if d > 2}

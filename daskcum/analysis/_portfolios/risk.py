"""Value at risk and expected shortfall of a portfolio, by the expansion of Cornish and Fisher."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from daskcum._layout import Floats
from daskcum._results.operands import per_variable
from daskcum._results.tensor_set import TensorSet
from daskcum._tensors.bundle import check_orders
from daskcum._warnings import ExpansionWarning, warn
from daskcum.analysis._checks import number, tensor_set, values_alone
from daskcum.analysis._portfolios.moments import derivatives, mean_returns

Loss = Callable[[Any, Any, Any], Any]

#: An imaginary step this small carries a derivative through a formula, with all its digits.
_STEP = 1e-30


class Risk(NamedTuple):
    """A loss, and each variable's weight times the derivative in it. These sum to the total.

    Examples
    --------
    >>> gaussian = {2: np.diag([9, 16]), 3: np.zeros((2,) * 3), 4: np.zeros((2,) * 4)}
    >>> risk = dc.analysis.value_at_risk(dc.TensorSet.from_tensors(gaussian, mean=[0, 0]), [1, 1])
    >>> round(risk.total, 3), (risk.contributions / risk.total).round(2).tolist()
    (8.224, [0.36, 0.64])
    """

    total: float
    contributions: pd.Series


def _quantile_loss(tail: Any, skewness: Any, kurtosis: Any) -> Any:
    y = ndtri(tail)
    second = (y**3 - 3 * y) * kurtosis / 24 - (2 * y**3 - 5 * y) * skewness**2 / 36
    return -(y + (y**2 - 1) * skewness / 6 + second)


def _mean_loss(tail: Any, skewness: Any, kurtosis: Any) -> Any:
    """Integrate the Edgeworth density beyond the quantile, but give no less than that."""
    c = -_quantile_loss(tail, skewness, kurtosis)
    second = (c**6 - 9 * c**4 + 9 * c**2 + 3) * skewness**2 / 72
    second += (c**4 - 2 * c**2 - 1) * kurtosis / 24
    mean = np.exp(-(c**2) / 2) / math.sqrt(2 * math.pi) / tail * (1 + c**3 * skewness / 6 + second)
    return np.where(mean.real > -c.real, mean, -c)


def _check_monotone(loss: Loss, tail: float, skewness: float, kurtosis: float) -> None:
    """Look as far as one deviation beyond the quantile, and three at least, on both sides."""
    reach = max(3.0, 1 - ndtri(tail))
    a, b, c = kurtosis / 8 - skewness**2 / 6, skewness / 3, 1 - kurtosis / 8 + 5 * skewness**2 / 36
    y = np.clip([-reach, reach, -b / (2 * a) if a > 0 else 0], -reach, reach)
    further = loss(np.geomspace(tail, ndtr(-reach), 50), skewness, kurtosis)
    where = f"at this portfolio's skewness of {skewness:.3g} and excess kurtosis of {kurtosis:.3g}"
    if ((a * y + b) * y + c).min() < 0:
        warn(
            ExpansionWarning,
            f"{where}, the Cornish-Fisher expansion is not monotone, so it is the quantile of no "
            "distribution; check the figure against the portfolio's own quantiles",
        )
    elif further.min() < further[0]:
        warn(
            ExpansionWarning,
            f"{where}, the expansion of the shortfall is not monotone: it is smaller at a higher "
            "level, so may be far off here; check it against the portfolio's own worst returns",
        )


def _check_pairwise(result: TensorSet, vector: Floats) -> None:
    if (variance := result[2].contract(vector)) < 0:
        raise ValueError(
            f"this portfolio has a negative variance, {variance:.2g}, as can happen with "
            "nan_policy='pairwise'. Pass nan_policy='omit', or use analysis.shrink on the data"
        )
    if np.isnan(result[4].contract(vector)):
        raise ValueError(
            "some of this portfolio's assets have too few rows in common; result.counts shows which"
        )


def _risk(result: TensorSet, weights: Any, level: float, loss: Loss) -> Risk:
    tail = 1 - number(level, "level", 0.5, 1, below=True)
    check_orders(tensor_set(result)._bundle, "measure risk with", (2, 3, 4))
    vector = per_variable(weights, result.variables, 1, "the weights")
    means = np.where(vector == 0, 0.0, vector * mean_returns(result, "measure risk"))
    result = values_alone(result)
    result = result.to_moments(central=True) if result.kind == "moment" else result
    tensors = {d: result[d] for d in (2, 3, 4)}
    if result._bundle.pairwise:
        _check_pairwise(result, vector)
    totals, slopes = (derivatives(result, tensors, vector, times) for times in (0, 1))

    total, parts = 0.0, np.zeros(len(vector))
    if np.isnan(list(totals.values())).any():
        total, parts = math.nan, np.where(vector == 0, 0.0, math.nan)
    elif totals[2] > 0:
        deviation = math.sqrt(totals[2])
        variance, third, fourth = (
            (totals[d] + 1j * _STEP * np.where(vector == 0, 0.0, vector * slopes[d])) / deviation**d
            for d in tensors
        )
        moments = result.kind == "central_moment"
        skewness, kurtosis = third / variance**1.5, fourth / variance**2 - 3 * moments
        found = deviation * np.sqrt(variance) * loss(tail, skewness, kurtosis)
        _check_monotone(loss, tail, skewness[0].real, kurtosis[0].real)
        total, parts = found[0].real, found.imag / _STEP
    return Risk(float(total - means.sum()), pd.Series(parts - means, list(result.variables)))


def value_at_risk(result: TensorSet, weights: Any, level: float = 0.95) -> Risk:
    """Give the loss that the return ``x @ weights`` exceeds with probability ``1 - level``.

    Losses are positive. The quantile is that of Cornish and Fisher, from the mean, variance,
    skewness and kurtosis that `result` gives.

    Parameters
    ----------
    result : TensorSet
        Of any kind, with the mean and orders 2 to 4.
    weights : array_like of shape (n,), Series or dict
        Labels are matched to the variables.
    level : float
        From 0.5 to below 1.

    Warns
    -----
    UserWarning
        If the skewness or kurtosis is so large that the expansion is not monotone.

    Examples
    --------
    >>> returns = np.random.default_rng(0).normal(size=(100_000, 2))
    >>> round(dc.analysis.value_at_risk(dc.cumulants(returns), [0.6, 0.8]).total, 1)
    1.6
    """
    return _risk(result, weights, level, _quantile_loss)


def expected_shortfall(result: TensorSet, weights: Any, level: float = 0.95) -> Risk:
    """Give the mean loss beyond `value_at_risk`, whose parameters it takes.

    It integrates the Edgeworth density, as in Boudt, Peterson and Croux (2008). Where that gives
    less than the value at risk, as it can far in the tail, this is the value at risk. It also warns
    if the figure would be smaller at a higher level.

    Examples
    --------
    >>> returns = np.random.default_rng(0).normal(size=(100_000, 2))
    >>> round(dc.analysis.expected_shortfall(dc.cumulants(returns), [0.6, 0.8]).total, 1)
    2.1
    """
    return _risk(result, weights, level, _mean_loss)

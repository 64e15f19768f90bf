"""Value at risk and expected shortfall of a portfolio, and each variable's share in them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._results.operands import per_member
from daskcum._results.stack import TensorStack
from daskcum._results.stack_arrays import over_members
from daskcum._results.tensor_set import TensorSet
from daskcum._steps.route import convert
from daskcum._tensors.bundle import check_mean, check_orders
from daskcum._warnings import ExpansionWarning, warn
from daskcum.analysis._checks import number, set_or_stack
from daskcum.analysis._portfolios.derivatives import derivatives
from daskcum.analysis._portfolios.tails import METHODS


class _Fields(NamedTuple):
    total: Any
    contributions: Any


class Risk(_Fields):
    """A loss, and its parts. For a stack, each is a `DataArray` over the stack's dimensions.

    Attributes
    ----------
    total : float
    contributions : Series
        Each variable's weight times the derivative in it. These sum to the total.
    valid : bool
        Whether the figure is that of some distribution with the portfolio's moments, which
        NaN is not. Rounding has a warning of its own. It is no field of the tuple, so ``_replace``
        drops it.

    Examples
    --------
    >>> gaussian = {2: np.diag([9, 16]), 3: np.zeros((2,) * 3), 4: np.zeros((2,) * 4)}
    >>> risk = dc.analysis.value_at_risk(dc.TensorSet.from_tensors(gaussian, mean=[0, 0]), [1, 1])
    >>> round(risk.total, 3), (risk.contributions / risk.total).round(2).tolist(), risk.valid
    (8.224, [0.36, 0.64], True)
    """

    valid: Any


class _Shape(NamedTuple):
    """A portfolio's deviation, skewness and excess kurtosis, or each variable's share in them."""

    deviation: Floats
    skewness: Floats
    kurtosis: Floats


def _shape_and_shares(
    kind: str, values: Mapping[int, Floats], shares: Mapping[int, Floats]
) -> tuple[_Shape, _Shape]:
    """Give the portfolio's `_Shape`, and each variable's share: its weight times the derivative.

    Orders that are absent take the values of a Gaussian.
    """
    variance = values[2]
    deviation, of_variance = np.sqrt(variance), shares[2] / variance[..., None]
    ratios, of_ratios = [], []
    for d in (3, 4):
        ratio = values[d] / deviation**d if d in values else 0 * variance
        own = shares[d] / deviation[..., None] ** d if d in values else 0.0
        ratios.append(ratio - 3 * (d == 4 and d in values and kind == "central_moment"))
        of_ratios.append(own - d / 2 * ratio[..., None] * of_variance)
    return _Shape(deviation, *ratios), _Shape(deviation[..., None] * of_variance / 2, *of_ratios)


def _check_pairwise(values: Mapping[int, Floats]) -> None:
    if values[2] < 0:
        raise ValueError(
            f"this portfolio has a negative variance, {values[2]:.2g}, as can happen with "
            "nan_policy='pairwise'. Pass nan_policy='omit', or use analysis.shrink on the data"
        )
    if np.isnan(values[max(values)]):
        raise ValueError(
            "some of this portfolio's assets have too few rows in common; result.counts shows which"
        )


def _warn_of_faults(faults: Mapping[str, NDArray[np.bool_]], shape: _Shape) -> None:
    for fault, flags in faults.items():
        if not flags.any():
            continue
        where = f"in {flags.sum():,} of {flags.size:,} members, which are not `valid`"
        if not flags.ndim:
            where = (
                f"at this portfolio's skewness of {shape.skewness:.3g} and excess kurtosis of "
                f"{shape.kurtosis:.3g}"
            )
        warn(ExpansionWarning, f"{where}, {fault}")
        return


@np.errstate(all="ignore")
def _risk(result: Any, weights: Any, level: float, method: str, shortfall: bool) -> Risk:
    tail = 1 - number(level, "level", 0.5, 1, below=True)
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {listing(METHODS)}, not {method!r}")
    bundle, orders = set_or_stack(result)._bundle, [2] if method == "gaussian" else [2, 3, 4]
    check_orders(bundle, "measure risk with", orders)
    check_mean(bundle, "measure risk")
    vectors = per_member(weights, bundle, "the weights")
    bundle = bundle.without_errors()
    bundle = convert(bundle, "central_moment") if bundle.kind == "moment" else bundle
    of, mean = derivatives(bundle, orders, vectors, [0, 1], mean=True)
    values = {d: np.asarray(each) for d, each in of[0].items()}
    if bundle.pairwise and not bundle.is_stack:
        _check_pairwise(values)

    def times_weights(slopes: Any) -> Floats:
        return np.where(vectors == 0, 0.0, vectors * slopes)

    shares = {d: times_weights(slopes) for d, slopes in of[1].items()}
    shape, of_shape = _shape_and_shares(bundle.kind, values, shares)
    loss, slopes, faults = METHODS[method](shortfall, tail, shape.skewness, shape.kurtosis)
    of_loss = slopes[0][..., None] * of_shape.skewness + slopes[1][..., None] * of_shape.kurtosis
    parts = loss[..., None] * of_shape.deviation + shape.deviation[..., None] * of_loss

    # Only pairwise entries give a negative variance that is not the rounding of none.
    riskless = (values[2] == 0) | ((values[2] < 0) & (not bundle.pairwise))
    means = times_weights(mean)
    total = np.where(riskless, 0.0, shape.deviation * loss) - means.sum(axis=-1)
    parts = np.where(riskless[..., None] | (vectors == 0), 0.0, parts) - means
    faults = {
        "the variance is negative, as a pairwise one can be": (values[2] < 0) & ~riskless,
        **faults,
    }
    _warn_of_faults(faults, shape)
    valid = ~np.isnan(total) & ~np.any(list(faults.values()), axis=0)

    if not bundle.is_stack:
        risk = Risk(float(total), pd.Series(parts, list(bundle.variables)))
        risk.valid = bool(valid)
        return risk
    name, parts = (
        "expected_shortfall" if shortfall else "value_at_risk",
        parts + 0 * total[..., None],
    )
    contributions = over_members(bundle, "contribution", parts, variable=list(bundle.variables))
    risk = Risk(over_members(bundle, name, total), contributions)
    risk.valid = risk.total.copy(data=valid).rename("valid")
    return risk


def value_at_risk(
    result: TensorSet | TensorStack,
    weights: Any,
    level: float = 0.95,
    *,
    method: str = "cornish-fisher",
) -> Risk:
    """Give the loss that the return ``x @ weights`` exceeds with probability ``1 - level``.

    Losses are positive. The quantile comes from the mean, variance, skewness and kurtosis that
    `result` gives. For its error, give ``result.jackknife`` a function that returns its `total`.

    Parameters
    ----------
    result : TensorSet or TensorStack
        Of any kind, with the mean and orders 2 to 4.
    weights : array_like of shape (n,), Series or dict
        Labels are matched to the variables. For a stack, the weights may vary along it: as
        a `DataArray`, or a frame with a row for each window.
    level : float
        From 0.5 to below 1.
    method : {"cornish-fisher", "johnson", "gaussian"}
        The expansion of Cornish and Fisher suits mild skewness and kurtosis. Johnson's curve has
        the four moments exactly, so prefer it. A Gaussian needs only order 2.

    Warns
    -----
    ExpansionWarning
        If the figure is that of no distribution, and so not ``valid``.

    Examples
    --------
    >>> returns = np.random.default_rng(0).normal(size=(100_000, 2))
    >>> round(dc.analysis.value_at_risk(dc.cumulants(returns), [0.6, 0.8]).total, 1)
    1.6
    """
    return _risk(result, weights, level, method, shortfall=False)


def expected_shortfall(
    result: TensorSet | TensorStack,
    weights: Any,
    level: float = 0.95,
    *,
    method: str = "cornish-fisher",
) -> Risk:
    """Give the mean loss beyond `value_at_risk`, whose parameters it takes.

    With "cornish-fisher", it integrates the Edgeworth density, as in Boudt, Peterson and Croux
    (2008). Where that gives less than the value at risk, this is the value at risk. Such a figure
    is not ``valid``, and nor is one that falls as the level rises. Johnson's has neither fault.

    Examples
    --------
    >>> returns = np.random.default_rng(0).normal(size=(100_000, 2))
    >>> c = dc.cumulants(returns)
    >>> round(dc.analysis.expected_shortfall(c, [0.6, 0.8], method="johnson").total, 1)
    2.1
    """
    return _risk(result, weights, level, method, shortfall=True)

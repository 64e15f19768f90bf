"""The statistics of a weighted sum of the variables, and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskcum._layout import Floats
from daskcum._results.operands import per_variable
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._samples.summary import mean_of
from daskcum._steps import questions
from daskcum._steps.route import plain_source
from daskcum._tensors.bundle import check_mean
from daskcum._warnings import KindWarning, warn
from daskcum.analysis._checks import tensor_set, values_alone
from daskcum.analysis._portfolios import objective


def derivatives(
    result: TensorSet, tensors: Mapping[int, SymmetricTensor], weights: Any, times: int
) -> dict[int, Any]:
    """Differentiate ``tensor.contract(weights)`` in the weights, for some tensors of `result`."""
    vector = per_variable(weights, result.variables, 1, "the weights")
    orders = [d for d in tensors if d >= times]
    lazy = orders and tensors[orders[0]]._bundle.lazy
    if lazy and (source := questions.along(result._bundle, vector, times)):
        left = questions.contractions(source, orders, times)
    else:
        left = {d: values_alone(tensors[d]).contract(vector, d - times) for d in orders}
    found = {d: math.perm(d, times) * (np.asarray(t) if times else t) for d, t in left.items()}
    return {d: found[d] if d in found else np.zeros((len(vector),) * times) for d in tensors}


def portfolio(result: TensorSet, weights: Any) -> pd.Series:
    """Give the statistic of ``x @ weights`` at each order of `result`, and of its kind.

    Parameters
    ----------
    result : TensorSet
    weights : array_like of shape (n,), Series or dict
        Labels are matched to the variables.

    Returns
    -------
    Series
        By order.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 0, 0, 4], "b": [0, 0, 0, 4]})
    >>> dc.analysis.portfolio(c, [0.5, 0.5]).to_dict()
    {1: 1.0, 2: 3.0, 3: 6.0, 4: -6.0}
    """
    values = derivatives(tensor_set(result), result, weights, 0)
    return pd.Series(values, name=result.kind).rename_axis("order")


def portfolio_gradient(result: TensorSet, weights: Any) -> pd.DataFrame:
    """Give the gradients of `portfolio`: a row for each order, a column for each variable.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 2], "b": [3, -1]}, 2)
    >>> dc.analysis.portfolio_gradient(c, {"a": 1, "b": 0}).loc[2].to_dict()
    {'a': 2.0, 'b': -4.0}
    """
    rows = list(derivatives(tensor_set(result), result, weights, 1).values())
    return pd.DataFrame(rows, pd.Index(list(result), name="order"), list(result.variables))


def portfolio_hessian(result: TensorSet, weights: Any) -> dict[int, pd.DataFrame]:
    """Give the Hessian of `portfolio` for each order, labelled by variable.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 2], "b": [3, -1]}, 2)
    >>> dc.analysis.portfolio_hessian(c, [1, 0])[2]
         a    b
    a  2.0 -4.0
    b -4.0  8.0
    """
    names = list(tensor_set(result).variables)
    found = derivatives(result, result, weights, 2)
    return {d: pd.DataFrame(hessian, names, names) for d, hessian in found.items()}


class Objective(NamedTuple):
    """Functions of the weights, named as `scipy.optimize.minimize` names them.

    Examples
    --------
    >>> objective = dc.analysis.portfolio_objective(dc.cumulants([0, 0, 0, 4]), {2: 1})
    >>> objective.fun([2]), objective.jac([2]), objective.hess([2])
    (12.0, array([12.]), array([[6.]]))
    """

    fun: Callable[[Any], float]
    jac: Callable[[Any], Floats]
    hess: Callable[[Any], Floats]


def portfolio_objective(result: TensorSet, coefficients: Mapping[int, float]) -> Objective:
    """Make ``sum(coefficients[d] * portfolio(result, w)[d])`` ready for an optimiser.

    Parameters
    ----------
    result : TensorSet
        The orders that are used are computed or read now, once. Where it is quicker, a lazy
        result keeps a centred copy of its data instead, or reads large data in each call.
    coefficients : dict of int to float
        A factor for each order that counts.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> c = dc.cumulants({"a": [0, 2, 1], "b": [3, -1, 4]}, 2)
    >>> fun, jac, hess = dc.analysis.portfolio_objective(c, {1: -1, 2: 0.5})
    >>> minimize(fun, [0, 0], jac=jac, hess=hess, method="trust-exact").x.round(3)
    array([5.5, 2. ])
    """
    given = checked_factors(coefficients)
    tensors = {d: tensor_set(result)[d] for d in given}
    factors = {int(d): c for d, c in given.items() if c} or {min(tensors): 0.0}
    if result.kind == "central_moment" and given.get(1):
        warn(
            KindWarning,
            "order 1 of central moments is zero, so the mean return does not count in this "
            "objective; add it yourself, or use cumulants, whose order 1 is the mean",
        )

    total = weighted_sum(result, factors)

    def derivative(times: int) -> Callable[[Any], Any]:
        return lambda weights: total(weights, times)

    return Objective(derivative(0), derivative(1), derivative(2))


def checked_factors(coefficients: Any) -> dict[Any, float]:
    if not isinstance(coefficients, Mapping) or not coefficients:
        raise ValueError("coefficients must map at least one order to its factor, as in {2: 1.0}")
    return {d: float(c) for d, c in coefficients.items()}


def mean_returns(result: TensorSet, action: str) -> Floats:
    check_mean(tensor_set(result)._bundle, action)
    return mean_of(result._summary)


def weighted_sum(result: TensorSet, factors: Mapping[int, float]) -> Callable[..., Any]:
    """Choose between the tensors, the rows in memory, and a reading of the data for each call."""
    lazy, source = {d: result[d] for d in factors}, plain_source(result._bundle)

    def of(tensors: Mapping[int, SymmetricTensor]) -> Callable[..., Any]:
        return lambda weights, times: sum(
            factors[d] * each for d, each in derivatives(result, tensors, weights, times).items()
        )

    def vector(weights: Any) -> Floats:
        return per_variable(weights, result.variables, 1, "the weights")

    @cache
    def on_data() -> Callable[..., Any]:
        if source is None or not objective.can_hold(source):
            return of(lazy)
        rows = objective.RowObjective(source, factors)
        return lambda weights, times: rows(vector(weights), times)

    order = max(factors)
    if source and not objective.prefers_tensor(source, lazy[order]._bundle.layout):
        return on_data()
    on_blocks = of({d: t._of(t._bundle.without_errors().computed()) for d, t in lazy.items()})
    if source is None or order == 1:
        return on_blocks
    second = np.nan_to_num(result[2].to_numpy())
    return lambda w, times: (
        on_data()
        if objective.is_hedge(second, vector(w), order, source.checks.single)
        else on_blocks
    )(w, times)

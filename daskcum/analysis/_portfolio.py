"""The statistics of a weighted sum of the variables, and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskcum._layout import Floats
from daskcum._results.operands import per_variable
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._warnings import warn
from daskcum.analysis._checks import tensor_set


def _derivative(tensor: SymmetricTensor, weights: Any, times: int) -> Any:
    """Differentiate ``tensor.contract(weights)`` in the weights."""
    vector = per_variable(weights, tensor.variables, 1, "the weights")
    if times > tensor.order:
        return np.zeros((len(vector),) * times)
    rest = tensor.contract(vector, tensor.order - times)
    return math.perm(tensor.order, times) * (rest.to_numpy() if times else rest)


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
    values = {d: _derivative(tensor, weights, 0) for d, tensor in tensor_set(result).items()}
    return pd.Series(values, name=result.kind).rename_axis("order")


def portfolio_gradient(result: TensorSet, weights: Any) -> pd.DataFrame:
    """Give the gradients of `portfolio`: a row for each order, a column for each variable.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 2], "b": [3, -1]}, 2)
    >>> dc.analysis.portfolio_gradient(c, {"a": 1, "b": 0}).loc[2].to_dict()
    {'a': 2.0, 'b': -4.0}
    """
    rows = [_derivative(tensor, weights, 1) for tensor in tensor_set(result).values()]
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
    return {d: pd.DataFrame(_derivative(t, weights, 2), names, names) for d, t in result.items()}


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
        The orders that are used are computed or read now, once.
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
    if not isinstance(coefficients, Mapping) or not coefficients:
        raise ValueError("coefficients must map at least one order to its factor, as in {2: 1.0}")
    terms = [(float(c), tensor_set(result)[d]) for d, c in coefficients.items()]
    terms = [(c, tensor.compute()) for c, tensor in terms if c] or terms[:1]
    if result.kind == "central_moment" and coefficients.get(1):
        warn(
            "order 1 of central moments is zero, so the mean return does not count in this "
            "objective; add it yourself, or use cumulants, whose order 1 is the mean"
        )

    def derivative(times: int) -> Callable[[Any], Any]:
        return lambda weights: sum(c * _derivative(t, weights, times) for c, t in terms)

    return Objective(derivative(0), derivative(1), derivative(2))

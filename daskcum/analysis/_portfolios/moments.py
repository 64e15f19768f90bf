"""The statistics of a weighted sum of the variables, and their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskcum._layout import Floats
from daskcum._results.operands import per_member, per_variable
from daskcum._results.stack import TensorStack
from daskcum._results.stack_arrays import over_members
from daskcum._results.tensor_set import TensorSet
from daskcum._samples.summary import mean_of
from daskcum._steps import questions
from daskcum._tensors.bundle import check_mean
from daskcum._warnings import KindWarning, PairwiseWarning, warn
from daskcum.analysis._checks import set_or_stack, tensor_set
from daskcum.analysis._portfolios.derivatives import are_impossible, derivatives
from daskcum.analysis._portfolios.objective import USERS_CALLS, weighted_sum, with_mean

IMPOSSIBLE = (
    "moments that no distribution has, such as a negative fourth moment. That can happen with "
    "nan_policy='pairwise', as each entry has its own rows. Pass nan_policy='omit', or shrink "
    "further with analysis.shrink"
)


def _by_order(result: TensorSet | TensorStack, weights: Any, times: int) -> Mapping[int, Floats]:
    bundle = set_or_stack(result)._bundle
    vectors = per_member(weights, bundle, "the weights")
    return derivatives(bundle, bundle.orders, vectors, [times]).of[times]


def _of_stack(stack: TensorStack, by_order: Mapping[int, Floats], *dims: str) -> Any:
    values = np.stack(list(by_order.values()), axis=len(stack.dims))
    variables = {dim: list(stack.variables) for dim in dims}
    return over_members(stack._bundle, stack.kind, values, order=list(by_order), **variables)


def portfolio(result: TensorSet | TensorStack, weights: Any) -> Any:
    """Give the statistic of ``x @ weights`` at each order of `result`, and of its kind.

    Parameters
    ----------
    result : TensorSet or TensorStack
    weights : array_like of shape (n,), Series or dict
        Labels are matched to the variables. For a stack, the weights may vary along it: as
        a `DataArray`, or a frame with a row for each window.

    Returns
    -------
    Series or DataArray
        By order, after the dimensions of a stack.

    Warns
    -----
    PairwiseWarning
        If pairwise entries give moments that no distribution has.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 0, 0, 4], "b": [0, 0, 0, 4]})
    >>> dc.analysis.portfolio(c, [0.5, 0.5]).to_dict()
    {1: 1.0, 2: 3.0, 3: 6.0, 4: -6.0}
    """
    values = _by_order(result, weights, 0)
    if result._bundle.pairwise and are_impossible(result.kind, values).any():
        where = "in some members, " * isinstance(result, TensorStack)
        warn(PairwiseWarning, f"{where}this portfolio has {IMPOSSIBLE}")
    if isinstance(result, TensorStack):
        return _of_stack(result, values)
    return pd.Series(values, name=result.kind, dtype=float).rename_axis("order")


def portfolio_gradient(result: TensorSet | TensorStack, weights: Any) -> Any:
    """Give the gradients of `portfolio`: a row for each order, a column for each variable.

    That is a frame, or for a stack a `DataArray`.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 2], "b": [3, -1]}, 2)
    >>> dc.analysis.portfolio_gradient(c, {"a": 1, "b": 0}).loc[2].to_dict()
    {'a': 2.0, 'b': -4.0}
    """
    rows = _by_order(result, weights, 1)
    if isinstance(result, TensorStack):
        return _of_stack(result, rows, "variable")
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="order"), list(result.variables)
    )


def portfolio_hessian(result: TensorSet | TensorStack, weights: Any) -> Any:
    """Give the Hessian of `portfolio`: a dict with a frame for each order.

    For a stack it is a `DataArray`, that ends in ``order``, ``variable`` and ``variable_2``.

    Examples
    --------
    >>> c = dc.cumulants({"a": [0, 2], "b": [3, -1]}, 2)
    >>> dc.analysis.portfolio_hessian(c, [1, 0])[2]
         a    b
    a  2.0 -4.0
    b -4.0  8.0
    """
    hessians, names = _by_order(result, weights, 2), list(result.variables)
    if isinstance(result, TensorStack):
        return _of_stack(result, hessians, "variable", "variable_2")
    return {d: pd.DataFrame(hessian, names, names) for d, hessian in hessians.items()}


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


def portfolio_objective(
    result: TensorSet, coefficients: Mapping[int, float], *, mean: bool = False
) -> Objective:
    """Make ``sum(coefficients[d] * portfolio(result, w)[d])`` ready for an optimiser.

    Parameters
    ----------
    result : TensorSet
        The orders that are used are computed or read now, once. Where it is quicker, a lazy
        result keeps a centred copy of its data instead, or reads large data in each call.
    coefficients : dict of int to float
        A factor for each order that counts.
    mean : bool
        Take order 1 of central moments to be the mean, and not zero. The objective is then
        that of `optimize_portfolio`.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> c = dc.cumulants({"a": [0, 2, 1], "b": [3, -1, 4]}, 2)
    >>> fun, jac, hess = dc.analysis.portfolio_objective(c, {1: -1, 2: 0.5})
    >>> minimize(fun, [0, 0], jac=jac, hess=hess, method="trust-exact").x.round(3)
    array([5.5, 2. ])
    """
    if mean not in (True, False):
        raise TypeError(f"mean must be True or False, not {mean!r}")
    given, bundle = checked_factors(coefficients), tensor_set(result)._bundle
    of_mean = given.pop(1) if mean and 1 in given else None
    factors = {result._order(d): c for d, c in given.items()}
    factors = {d: c for d, c in factors.items() if c} or dict.fromkeys(sorted(factors)[:1], 0.0)
    if result.kind == "central_moment" and given.get(1):
        warn(
            KindWarning,
            "order 1 of central moments is zero, so the mean return does not count in this "
            "objective; pass mean=True for that of optimize_portfolio, in which it does",
        )
    higher = weighted_sum(bundle, factors, USERS_CALLS) if factors else None
    total = with_mean(higher, linear_term(result, of_mean))

    def derivative(times: int) -> Callable[[Any], Any]:
        def function(weights: Any) -> Any:
            value = total(per_variable(weights, result.variables, 1, "the weights"), times)
            return value if times else float(value)

        return function

    return Objective(derivative(0), derivative(1), derivative(2))


def checked_factors(coefficients: Any) -> dict[Any, float]:
    if not isinstance(coefficients, Mapping) or not coefficients:
        raise ValueError("coefficients must map at least one order to its factor, as in {2: 1.0}")
    return {d: float(c) for d, c in coefficients.items()}


def linear_term(result: TensorSet, factor: float | None) -> Floats:
    """Give a multiple of the mean returns."""
    if not factor:
        return np.zeros(len(result.variables))
    check_mean(result._bundle, "optimise the mean return")
    return factor * mean_of(TensorSet._of(questions.up_to(result._bundle, 1))._summary)

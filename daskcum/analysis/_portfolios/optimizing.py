"""The weights that minimise a sum of a portfolio's statistics."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from daskcum._engine.session import Session
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._results.operands import per_variable
from daskcum._results.tensor_set import TensorSet
from daskcum._steps.whiten import checked_covariance
from daskcum._warnings import RoundingWarning, muted
from daskcum.analysis._blas import one_blas_thread
from daskcum.analysis._checks import number, tensor_set
from daskcum.analysis._portfolios.moments import checked_factors, mean_returns, weighted_sum

_FORMS = (
    "bounds must be (low, high), where each is a number, None, or has a value for each variable; "
    "or a list or dict with a tuple (low, high) for each variable"
)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list | np.ndarray) and np.iterable(value) and len(value) == 2


def _sides(bounds: Any, n: int) -> Sequence[Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Mapping) and all(map(_is_pair, bounds.values())):
        return [{name: pair[k] for name, pair in bounds.items()} for k in (0, 1)]
    listed = isinstance(bounds, tuple | list) or np.ndim(bounds) == 2
    if listed and len(bounds) == n and all(map(_is_pair, bounds)):
        # For two variables, only the types tell the two forms apart.
        if n != 2 or (isinstance(bounds, list) and isinstance(bounds[0], tuple)):
            return list(map(list, zip(*bounds, strict=True)))
        if not isinstance(bounds, tuple) or isinstance(bounds[0], tuple):
            raise ValueError(f"for two variables these bounds can be read in two ways; {_FORMS}")
    if not _is_pair(bounds):
        raise ValueError(_FORMS)
    return list(bounds)


def _side(side: Any, variables: Sequence[str], absent: float) -> Floats:
    if isinstance(side, Mapping):
        side = {name: absent if value is None else value for name, value in side.items()}
    elif isinstance(side, list | tuple) or not np.ndim(side):
        values = side if np.ndim(side) else [side] * len(variables)
        side = [absent if value is None else value for value in values]
    return per_variable(side, variables, 1, "each side of the bounds", finite=False)


def _limits(bounds: Any, budget: float | None, variables: Sequence[str]) -> tuple[Floats, Floats]:
    lows, highs = _sides(bounds, len(variables))
    low, high = _side(lows, variables, -math.inf), _side(highs, variables, math.inf)
    if crossed := listing(compress(variables, (low > high) | (low == np.inf) | (high == -np.inf))):
        raise ValueError(f"the bounds cannot be met: they leave no weight for {crossed}")
    least, most = (math.fsum(side) for side in (low, high))
    if budget is not None and not least - 1e-12 * abs(least) <= budget <= most + 1e-12 * abs(most):
        raise ValueError(
            f"the bounds cannot be met: they let the weights sum to between {least:g} and "
            f"{most:g}, but the budget is {budget:g}"
        )
    return low, high


def optimize_portfolio(
    result: TensorSet,
    coefficients: Mapping[int, float],
    *,
    bounds: Any = (0, 1),
    budget: float | None = 1,
) -> pd.Series:
    """Give the weights that minimise ``sum(coefficients[d] * portfolio(result, w)[d])``.

    The search starts from equal weights. If the objective is not convex, its minimum may be local.

    Parameters
    ----------
    result : TensorSet
        A lazy one makes no tensor where its data is quicker.
    coefficients : dict of int to float
        A factor for each order that counts. Order 1 is the mean return, for central moments too.
    bounds : (low, high), or a list or dict of such tuples
        Each side is a number, None for no bound, or a value for each variable. Labels are
        matched to the variables.
    budget : float or None
        The sum of the weights; None leaves it free.

    Returns
    -------
    Series
        By variable.

    Raises
    ------
    ValueError
        If the bounds cannot be met, or a pairwise covariance has a negative eigenvalue.
    RuntimeError
        If the search ends at no minimum.

    Examples
    --------
    >>> c = dc.cumulants({"a": [1, 1, -1, -1], "b": [2, -2, 2, -2]}, 2)
    >>> dc.analysis.optimize_portfolio(c, {2: 1}).round(9).to_dict()
    {'a': 0.8, 'b': 0.2}
    """
    from daskcum.analysis._portfolios import minimizing  # SciPy's optimisers are slow to import

    variables, bundle = tensor_set(result).variables, result._bundle
    given = {d: number(c, "a coefficient") for d, c in checked_factors(coefficients).items()}
    factors = {result[d].order: c for d, c in given.items() if d != 1 and c}
    if not any(given.values()):
        raise ValueError("all the coefficients are zero, so any weights would do")
    budget = None if budget is None else number(budget, "budget")
    region = minimizing.Region(*_limits(bounds, budget, variables), budget)
    if factors and bundle.pairwise and 2 in result:
        Session().value(checked_covariance(bundle, "optimise"), "daskcum")

    linear = np.zeros(len(variables))
    if given.get(1):
        linear = given[1] * mean_returns(result, "optimise the mean return")
    higher = weighted_sum(result, factors) if factors else None

    def function(w: Floats, times: int) -> Any:
        first = linear @ w if times == 0 else linear if times == 1 else np.zeros((len(w),) * 2)
        return first + higher(w, times) if higher else first

    if spoilt := _spoilt(result, function):
        raise ValueError(
            f"cannot optimise: the result is NaN for {spoilt}; leave them out with subset(), "
            "or pass another nan_policy"
        )
    with muted(RoundingWarning), one_blas_thread():
        found = minimizing.minimum(function, region)
    function(found, 0)  # only here does rounding deserve a warning
    return pd.Series(found, list(variables), name="weight")


def _spoilt(result: TensorSet, function: Any) -> str:
    """Name the variables whose entries are NaN: those with no mean, if there are any."""
    n, mean = len(result.variables), None
    if (spoilt := ~np.isfinite(function(np.full(n, 1 / n), 1))).any():
        mean = result._summary.mean
    if mean is not None and np.isnan(mean[0]).any():
        spoilt = np.isnan(mean[0])
    return listing(compress(result.variables, spoilt))

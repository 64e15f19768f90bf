"""The weights that minimise a sum of a portfolio's statistics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskcum._algebra.extraction import dense_matrix, diagonal
from daskcum._engine.session import Session
from daskcum._layout import Floats, Index
from daskcum._names import listing
from daskcum._results.operands import per_member
from daskcum._results.stack import TensorStack
from daskcum._results.stack_arrays import over_members
from daskcum._results.tensor_set import TensorSet
from daskcum._steps.whiten import unless_negative
from daskcum._tensors.bundle import Bundle
from daskcum._warnings import PairwiseWarning, RoundingWarning, muted, warn
from daskcum.analysis._blas import one_blas_thread
from daskcum.analysis._checks import number, set_or_stack, short_histories, warn_of_short_histories
from daskcum.analysis._portfolios.derivatives import are_impossible, derivatives
from daskcum.analysis._portfolios.moments import IMPOSSIBLE, checked_factors, linear_term
from daskcum.analysis._portfolios.objective import (
    OWN_CALLS,
    Function,
    each_objective,
    weighted_sum,
    with_mean,
)

if TYPE_CHECKING:
    from daskcum.analysis._portfolios.limits import Limits


class _ImpossibleError(ValueError):
    """Pairwise entries give some portfolios moments that no distribution has."""


def _among(known: NDArray[np.bool_], function: Function) -> Function:
    """Restrict a function to the `known` variables: the others get zero weight and derivatives."""

    def restricted(weights: Floats, times: int) -> Any:
        counted = (True, known, np.outer(known, known))[times]
        return np.where(counted, function(np.where(known, weights, 0.0), times), 0.0)[()]

    return function if known.all() else restricted


def _check_numbers(values: Floats, variables: Sequence[str]) -> None:
    if spoilt := listing(compress(variables, ~np.isfinite(values))):
        raise ValueError(
            f"cannot optimise: the result is NaN for {spoilt}; leave them out with subset(), "
            "or pass another nan_policy"
        )


def _check_covariance(pairwise: Bundle, known: NDArray[np.bool_]) -> None:
    if 2 in pairwise.values:
        covariance = Session().value(dense_matrix(pairwise.values[2]), "daskcum")
        names = list(compress(pairwise.variables, known))
        try:
            unless_negative(covariance[np.ix_(known, known)], names, "optimise")
        except ValueError as error:
            raise _ImpossibleError(*error.args) from None


def _check_possible(pairwise: Bundle, weights: Floats) -> None:
    orders = [d for d in (2, 3, 4) if d in pairwise.values]
    if orders and are_impossible(pairwise.kind, derivatives(pairwise, orders, weights, [0]).of[0]):
        raise _ImpossibleError(f"cannot optimise: the best weights have {IMPOSSIBLE}")


def _held_on_few_rows(pairwise: Bundle | None, weights: Floats) -> set[str]:
    if pairwise is None or not pairwise.counts:
        return set()
    counts = Session().value(diagonal(pairwise.counts[min(pairwise.counts)]), "daskcum")
    return set(compress(pairwise.variables, short_histories(counts) & (np.abs(weights) > 0)))


def _optimum(
    function: Function,
    limits: Limits,
    previous: Floats | None,
    known: NDArray[np.bool_],
    pairwise: Bundle | None,
) -> Floats:
    from daskcum.analysis._portfolios import minimizing  # SciPy's optimisers are slow to import

    limits, function = limits.among(known), _among(known, function)
    start = known * (1 if limits.budget is None else limits.budget) / known.sum()
    if pairwise:
        _check_covariance(pairwise, known)
    with muted(RoundingWarning), one_blas_thread():
        _check_numbers(function(known / known.sum(), 1), limits.variables)
        weights = minimizing.minimum(function, limits.region(previous), start)
    weights = limits.on_bounds(weights, previous)
    function(weights, 0)  # only here does rounding deserve a warning
    if pairwise:
        _check_possible(pairwise, weights)
    return weights


def _of_single(
    result: TensorSet,
    factors: Mapping[int, float],
    of_mean: float,
    limits: Limits,
    previous: Floats | None,
) -> Floats:
    bundle, n = result._bundle, len(result.variables)
    pairwise = None
    if factors and bundle.pairwise:
        bundle = pairwise = bundle.without_errors().up_to(max(4, *factors)).computed()
    higher = weighted_sum(bundle, factors, OWN_CALLS) if factors else None
    function = with_mean(higher, linear_term(result, of_mean))
    with muted(RoundingWarning):
        is_nan = np.isnan(function(np.full(n, 1 / n), 0))
    if is_nan and bundle.has_mean:
        _check_numbers(linear_term(result, 1.0), result.variables)
    weights = _optimum(function, limits, previous, np.ones(n, dtype=bool), pairwise)
    warn_of_short_histories(_held_on_few_rows(pairwise, weights))
    return weights


def _where(stack: Bundle, position: Index, known: NDArray[np.bool_]) -> str:
    places = zip(stack.members.dims, position, strict=True)
    labels = ", ".join(f"{dim} {stack.members.coords.get_index(dim)[k]}" for dim, k in places)
    absent = listing(compress(stack.variables, ~known), 5)
    note = f", where the weights of {absent} must be zero for want of data"
    return f"at {labels}{note if absent else ''}"


def _of_stack(
    stack: Bundle, factors: Mapping[int, float], of_mean: float, limits: Limits, previous: Any
) -> Floats:
    """Optimise each member in turn. A window's optimum is the next window's previous weights."""
    dims, shape = stack.members.dims, (*stack.members.grid.shape, len(stack.variables))
    given = np.full(shape, np.nan) if previous is None else per_member(previous, stack, "previous")
    varies = "window" in previous.dims if hasattr(previous, "dims") else np.ndim(previous) > 1
    chained = dims.index("window") if "window" in dims and not varies else None
    latest: dict[Index, Floats] = {}
    impossible: list[str] = []
    short: set[str] = set()
    weights = np.full(shape, np.nan)
    for position, higher, mean, known, blocks in each_objective(stack, factors):
        if not known.any():
            continue
        series = tuple(k for axis, k in enumerate(position) if axis != chained)
        before = latest.get(series, None if np.isnan(given[position]).any() else given[position])
        function = with_mean(higher, of_mean * np.nan_to_num(mean))
        pairwise = blocks if stack.pairwise and factors else None
        try:
            latest[series] = weights[position] = _optimum(function, limits, before, known, pairwise)
        except _ImpossibleError as error:
            impossible.append(f"{_where(stack, position, known)}: {error}")
        except (ValueError, RuntimeError) as error:
            cause = ValueError if isinstance(error, ValueError) else RuntimeError
            raise cause(f"{_where(stack, position, known)}: {error}") from None
        short |= _held_on_few_rows(pairwise, weights[position])
    warn_of_short_histories(short)
    if impossible:
        count = f"{len(impossible):,} of {stack.members.grid.size:,} members"
        warn(PairwiseWarning, f"the weights of {count} are NaN, the first {impossible[0]}")
    return weights


def optimize_portfolio(
    result: TensorSet | TensorStack,
    coefficients: Mapping[int, float],
    *,
    bounds: Any = (0, 1),
    budget: float | None = 1,
    constraints: Any = None,
    previous: Any = None,
    turnover: float | None = None,
    cost: Any = None,
) -> Any:
    """Give the weights that minimise ``sum(coefficients[d] * portfolio(result, w)[d])``.

    The search starts from equal weights. If the objective is not convex, its minimum may be local.

    Parameters
    ----------
    result : TensorSet or TensorStack
        A lazy one makes no tensor where its data is quicker. In a member of a stack, a variable
        that has no values gets no weight.
    coefficients : dict of int to float
        A factor for each order that counts. Order 1 is the mean return, for central moments too.
    bounds : (low, high), or a list or dict of such tuples
        Each side is a number, None for no bound, or a value for each variable. Labels are
        matched to the variables.
    budget : float or None
        The sum of the weights; None leaves it free.
    constraints : DataFrame, scipy.optimize.LinearConstraint, or a list of them, optional
        Limits on sums of the weights. A frame has a row for each, with a column for each variable,
        and the columns ``low`` and ``high``, in which NaN is no limit.
    previous : array_like, Series or dict, optional
        The weights that are held now. Along the windows of a stack, these come before the first,
        and each optimum before the next. Without them, the first window is free of `turnover` and
        `cost`. To give each window its own, pass a frame or a `DataArray`.
    turnover : float, optional
        The most that ``abs(w - previous).sum()`` may be.
    cost : float, or one for each variable, optional
        What each unit of ``abs(w - previous)`` adds to the objective.

    Returns
    -------
    Series or DataArray
        By variable, after the dimensions of a stack. A member that is all NaN gives NaN.

    Raises
    ------
    ValueError
        If some limits cannot be met, which it names; or if pairwise entries give moments that no
        distribution has.
    RuntimeError
        If the search ends at no minimum.

    Examples
    --------
    >>> c = dc.cumulants({"a": [1, 1, -1, -1], "b": [2, -2, 2, -2]}, 2)
    >>> dc.analysis.optimize_portfolio(c, {2: 1}).round(9).to_dict()
    {'a': 0.8, 'b': 0.2}
    >>> slowly = dc.analysis.optimize_portfolio(c, {2: 1}, previous=[0.5, 0.5], turnover=0.2)
    >>> slowly.round(9).to_dict()
    {'a': 0.6, 'b': 0.4}
    """
    from daskcum.analysis._portfolios.limits import Limits  # SciPy's optimisers are slow to import

    variables, bundle = set_or_stack(result).variables, result._bundle
    given = {d: number(c, "a coefficient") for d, c in checked_factors(coefficients).items()}
    factors = {result._order(d): c for d, c in given.items() if d != 1 and c}
    if not any(given.values()):
        raise ValueError("all the coefficients are zero, so any weights would do")
    limits = Limits.of(variables, bounds, budget, constraints, turnover, cost)
    trades = turnover is not None or cost is not None
    if trades and previous is None and "window" not in bundle.members.dims:
        raise ValueError("turnover= and cost= need the weights that are held now, as previous=")
    if previous is not None and not trades:
        raise ValueError("previous= has no effect without turnover= or cost=")

    if isinstance(result, TensorStack):
        weights = _of_stack(bundle, factors, given.get(1, 0.0), limits, previous)
        return over_members(bundle, "weight", weights, variable=list(variables))
    held = None if previous is None else per_member(previous, bundle, "previous")
    weights = _of_single(result, factors, given.get(1, 0.0), limits, held)
    return pd.Series(weights, list(variables), name="weight")

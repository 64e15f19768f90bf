"""A weighted sum of a portfolio's statistics, as a function that an optimiser can call often."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daskcum._layout import Floats, Index, Layout
from daskcum._planning.limits import fits_memory
from daskcum._planning.routes import is_worth_leaving
from daskcum._planning.sizes import TASK_TIME, VALUE_TIME
from daskcum._results.tensor import SymmetricTensor
from daskcum._results.tensor_set import TensorSet
from daskcum._samples.source import Source
from daskcum._samples.summary import mean_of
from daskcum._steps import questions
from daskcum._steps.route import plain_source
from daskcum._steps.select import each_member
from daskcum._tensors import rounding
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.kstats import check_kstat
from daskcum.analysis._portfolios.derivatives import of_tensors, rows_of_members, tensors_of
from daskcum.analysis._portfolios.histories import can_hold
from daskcum.analysis._portfolios.on_rows import each_on_rows, has_rows

#: Takes the weights, and how often to differentiate: 0, 1 or 2 times.
Function: TypeAlias = Callable[[Floats, int], Any]

#: The calls that an optimiser is taken to make: one of the user's, and ours.
USERS_CALLS, OWN_CALLS = 1000, 30


def prefers_tensor(source: Source, layout: Layout, calls: int) -> bool:
    """Tell whether to make the tensors once, and contract those in each call."""
    projection = source.view.projection
    call = projection.seconds
    if can_hold(source):
        call = projection.size[0] * (layout.n / 2 + 2 * layout.order) * VALUE_TIME
    contraction = layout.nbytes / 8 * VALUE_TIME + 2 * layout.order * TASK_TIME
    on_blocks = (source.blocks_time or source.whole_time(layout)) + calls * contraction
    return is_worth_leaving(calls * call, on_blocks) and fits_memory(2 * layout.nbytes)


@np.errstate(all="ignore")
def _is_hedge(second: Floats, weights: Floats, order: int, single: bool) -> bool:
    """Tell whether the weights cancel so much that contracting the tensors may lose digits.

    The estimate of the loss has a margin for heavy tails.
    """
    ratio = weights**2 @ np.diag(second) / np.abs(weights @ second @ weights)
    loss = 100 * rounding.fresh_loss(len(second), order, single) * ratio ** (order / 2)
    return bool(loss > rounding.tolerance(single))


def _of_tensors(
    bundle: Bundle, tensors: Mapping[int, SymmetricTensor], factors: Mapping[int, float]
) -> Function:
    """Make the objective from tensors. Gradients reuse the last Hessians, by Euler's theorem."""
    latest: list[tuple[Floats, dict[int, Floats]]] = []

    def function(weights: Floats, times: int) -> Any:
        point, hessians = latest[0] if latest else (weights * np.nan, {})
        if times == 1 and 1 not in factors and np.array_equal(point, weights):
            held = weights != 0
            each = {d: h[:, held] @ weights[held] / (d - 1) for d, h in hessians.items()}
        else:
            each = of_tensors(bundle, tensors, weights, times)
        if times == 2:
            latest[:] = [(weights.copy(), each)]
        return sum(factor * each[d] for d, factor in factors.items())[()]  # type: ignore[index]

    return function


def weighted_sum(bundle: Bundle, factors: Mapping[int, float], calls: int) -> Function:
    """Make a single result's objective, from tensors, held rows or a pass for each call."""
    source, order = rows_of_members(bundle, calls), max(factors)
    if source and (members := list(each_on_rows(source))):
        return partial(members[0][1].weighted_sum, factors)
    lazy, source = tensors_of(bundle, list(factors)), plain_source(bundle)

    @cache
    def on_data() -> Function:
        if source is None or not (can_hold(source) and has_rows(source)):
            return _of_tensors(bundle, lazy, factors)
        if source.kind == "kstat":
            check_kstat(order, False, TensorSet._of(bundle)._summary)
        ((_, statistics),) = each_on_rows(source)
        return partial(statistics.weighted_sum, factors)

    if source and not prefers_tensor(source, lazy[order]._bundle.layout, calls):
        return on_data()
    on_blocks = _of_tensors(bundle, {d: tensor.compute() for d, tensor in lazy.items()}, factors)
    if source is None or order == 1:
        return on_blocks
    second, single = np.nan_to_num(tensors_of(bundle, [2])[2].to_numpy()), source.checks.single

    def function(weights: Floats, times: int) -> Any:
        route = on_data() if _is_hedge(second, weights, order, single) else on_blocks
        return route(weights, times)

    return function


def with_mean(higher: Function | None, linear: Floats) -> Function:
    """Add ``linear @ w`` to a function. NaN in `linear` is ignored where the weight is zero."""

    def function(w: Floats, times: int) -> Any:
        of_mean = (linear[w != 0] @ w[w != 0], linear, 0.0)[times]
        of_others = higher(w, times) if higher else np.zeros((len(w),) * times)
        return of_mean + of_others

    return function


class Member(NamedTuple):
    """What an optimiser needs of one member of a stack."""

    position: Index
    higher: Function | None  #: the sum over the orders above one
    mean: Floats
    known: NDArray[np.bool_]  #: the variables that have values
    blocks: Bundle | None = None


def each_objective(stack: Bundle, factors: Mapping[int, float]) -> Iterator[Member]:
    higher: Function | None
    if source := rows_of_members(stack, OWN_CALLS):
        for position, statistics in each_on_rows(source):
            higher = partial(statistics.weighted_sum, factors) if factors else None
            if statistics.has_order(max(factors, default=1)):
                yield Member(position, higher, statistics.mean, statistics.known)
        return
    order = max(factors, default=1)
    # Pairwise weights are checked against the orders up to four.
    needed = max(order, 4 * stack.pairwise)
    for position, member in each_member(questions.up_to(stack.without_errors(), needed), "daskcum"):
        result = TensorSet._of(member)
        mean = mean_of(result._summary)
        known = ~np.isnan(mean + (result.diagonal(order) if factors else 0))
        higher = weighted_sum(member, factors, OWN_CALLS) if factors else None
        yield Member(position, higher, mean, known, member)

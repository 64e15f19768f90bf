"""The statistics of a portfolio and their derivatives, from the blocks or from the rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._algebra.extraction import dense_matrix, diagonal
from daskcum._algebra.transform import contracted_lanes
from daskcum._engine.boxes import whole_block
from daskcum._engine.recipe import Node
from daskcum._engine.session import Session
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._planning.limits import beyond_limits, check_memory, fits_memory
from daskcum._planning.routes import READ_TIME
from daskcum._planning.sizes import TASK_TIME, VALUE_TIME
from daskcum._results.stack_arrays import gathered
from daskcum._results.tensor import SymmetricTensor
from daskcum._samples.source import Source
from daskcum._samples.summary import Summary, mean_of
from daskcum._steps import questions
from daskcum._tensors import rounding
from daskcum._tensors.bundle import Bundle
from daskcum.analysis._blas import one_blas_thread
from daskcum.analysis._portfolios.histories import can_hold, fits
from daskcum.analysis._portfolios.on_rows import each_on_rows, has_rows


class Derivatives(NamedTuple):
    """A portfolio's statistics and their derivatives. Any axes of a stack come first."""

    #: By how often they are differentiated, and then by order.
    of: Mapping[int, Mapping[int, Floats]]
    mean: Floats | None  #: of each variable, if it is asked for


def of_tensors(
    bundle: Bundle, tensors: Mapping[int, SymmetricTensor], weights: Floats, times: int
) -> dict[int, Floats]:
    """Differentiate ``tensor.contract(weights)``, for some tensors of a single result."""
    orders = [d for d in tensors if d >= times]
    lazy = orders and tensors[orders[0]]._bundle.lazy
    if lazy and (source := questions.along(bundle, weights, times)):
        left = questions.contractions(source, orders, times)
    else:
        left = {d: tensors[d].contract(weights, d - times) for d in orders}
    zero = np.zeros((len(weights),) * times)
    return {d: math.perm(d, times) * np.asarray(left[d]) if d in left else zero for d in tensors}


def tensors_of(bundle: Bundle, orders: Sequence[int]) -> dict[int, SymmetricTensor]:
    bare = bundle.without_errors()
    return {d: SymmetricTensor._of(questions.one_order(bare, d)) for d in orders}


def rows_of_members(bundle: Bundle, calls: float = 1) -> Source | None:
    """Give the source of a lazy stack, if using its rows is faster than making its tensors."""
    source = bundle.source
    if not (source and source.stacking and has_rows(source)):
        return None
    layout, n_read = bundle.layout, len(source.samples.variables)
    values = source.stacking.grouping.sizes()[0] * n_read
    if not (can_hold(source) or fits(8 * values, False)):
        return None
    if beyond_limits(layout) or not fits_memory(8 * layout.nbytes):
        return source
    reading = 0 if can_hold(source) else values * READ_TIME + 50 * TASK_TIME
    on_rows = reading + calls * (TASK_TIME + 2 * values * VALUE_TIME)
    on_blocks = source.whole_time(layout) / math.prod(source.shape)
    on_blocks += calls * layout.nbytes * VALUE_TIME + (calls - 1) * 10 * TASK_TIME
    return source if on_rows < on_blocks else None


def _on_rows(
    source: Source, orders: Sequence[int], weights: Floats, times: Sequence[int]
) -> Derivatives:
    *shape, n = weights.shape
    of = {k: {d: np.full((*shape, *[n] * k), np.nan) for d in orders} for k in times}
    mean = np.full(weights.shape, np.nan)
    with one_blas_thread():
        for position, statistics in each_on_rows(source):
            mean[position] = statistics.mean
            if np.isnan(weights[position]).any():
                continue
            for d, jet in statistics.jets(orders, weights[position]).items():
                for k in times:
                    of[k][d][position] = statistics.derivative(jet, d, weights[position], k)
    return Derivatives(of, mean)


def _checked(
    kind: str,
    magnitudes: rounding.Magnitudes,
    summary: Summary,
    weights: Floats,
    values: Floats,
    variances: Floats | None,
) -> Floats:
    """Give the values of an order, and warn if they have lost their digits."""
    order = magnitudes.order
    sizes = rounding.sizes_of(kind, order, values, variances)
    loss = rounding.loss_of(order, magnitudes.noise_of(weights[:, None]), sizes, False)
    rounding.check("contract", order, np.where(np.isnan(values), 0.0, loss), (), summary)
    return values[:, 0]


def _zeros(times: int, weights: Floats, mean: Floats) -> Floats:
    blank = np.where(np.isnan(mean).all(axis=-1), np.nan, 0 * weights.sum(axis=-1))
    return np.asarray(np.multiply.outer(blank, np.ones((weights.shape[-1],) * times)))


def _on_lanes(
    stack: Bundle, orders: Sequence[int], weights: Floats, times: Sequence[int]
) -> Derivatives:
    """Contract the blocks of all the members of a box at once."""
    stack = questions.up_to(stack.without_errors(), max(orders))
    stack.check_whole()
    vectors, mean = stack.given_arrays().node(weights), apply("mean", mean_of, stack.summary)
    nodes: dict[tuple[int, int], Node] = {}
    for d in orders:
        left = {d: stack.values[d]}
        for rest in reversed(range(d)):
            left[rest] = contracted_lanes(left[rest + 1], vectors, 1)
        nodes[0, d] = whole_block(left[0])
        for k in filter(None, times):
            dense = dense_matrix if k == 2 else diagonal
            nodes[k, d] = dense(left[k]) if k <= d else apply("zero", _zeros, k, vectors, mean)
    variances = nodes.get((0, 2))
    for d in orders:
        known = (stack.kind, rounding.magnitudes(stack, d), stack.summary, vectors)
        if d > 1:
            nodes[0, d] = apply("check", _checked, *known, nodes[0, d], variances)
        else:
            nodes[0, d] = apply("mean", np.ravel, nodes[0, d])

    wanted = {f"{k} {d}": node for (k, d), node in nodes.items() if k in times}
    arrays = gathered(stack, {**wanted, "mean": mean}, weights.shape[-1] ** max(1, *times))
    of = {k: {d: (math.perm(d, k) or 1) * arrays[f"{k} {d}"] for d in orders} for k in times}
    return Derivatives(of, arrays["mean"])


def derivatives(
    bundle: Bundle, orders: Sequence[int], weights: Floats, times: Sequence[int], mean: bool = False
) -> Derivatives:
    """Give each order's derivatives of the degrees in `times`, at each member's `weights`."""
    nbytes = 8 * weights.size * len(orders) * weights.shape[-1] ** (max(times) - 1)
    check_memory(nbytes, "the answer", "choose members with sel(), or fewer variables")
    if source := rows_of_members(bundle):
        return _on_rows(source, orders, weights, times)
    if bundle.is_stack:
        return _on_lanes(bundle, orders, weights, times)
    tensors = tensors_of(bundle, orders)
    of = {k: of_tensors(bundle, tensors, weights, k) for k in times}
    if not mean:
        return Derivatives(of, None)
    summary = Session().value(questions.up_to(bundle, 1).summary, "daskcum: reading")
    return Derivatives(of, mean_of(summary))


@np.errstate(all="ignore")
def are_impossible(kind: str, values: Mapping[int, Floats]) -> NDArray[np.bool_]:
    """Flag the portfolios whose moments no distribution has, as pairwise estimates can give."""
    second, third, fourth = (np.asarray(values.get(d, np.nan)) for d in (2, 3, 4))
    if kind in ("cumulant", "kstat"):
        fourth = fourth + 3 * second**2
    impossible = (second < 0) | (fourth < 0)
    if kind in ("cumulant", "central_moment"):  # Pearson's inequality, which k-statistics can miss
        skewness = np.nan_to_num(third / second**1.5)
        impossible |= fourth / second / second < (1 + skewness**2) * (1 - 1e-9)
    return np.asarray(impossible)

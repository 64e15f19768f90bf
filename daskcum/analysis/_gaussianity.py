"""How far from Gaussian the data is, at each order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np
import pandas as pd

from daskcum._algebra.reductions import lane_norms
from daskcum._engine.boxes import whole_block
from daskcum._engine.values import apply
from daskcum._layout import Floats, Layout
from daskcum._results.stack import TensorStack
from daskcum._results.stack_arrays import gathered, member_labels
from daskcum._results.tensor_set import TensorSet
from daskcum._tensors.bundle import check_orders
from daskcum.analysis._checks import as_cumulants, tensor_set, values_alone


@overload
def non_gaussianity(result: TensorSet) -> pd.Series: ...
@overload
def non_gaussianity(result: TensorStack | Iterable[tuple[int, TensorSet]]) -> pd.DataFrame: ...
def non_gaussianity(
    result: TensorSet | TensorStack | Iterable[tuple[int, TensorSet]],
) -> pd.Series | pd.DataFrame:
    """Give ``h_d = norm(C_d) / norm(C_2) ** (d / 2)`` for each order `d` from 3.

    ``C_d`` is the cumulant tensor. For Gaussian data, ``h_d`` tends to zero as the samples
    grow; for one variable, it is the size of the skewness or of the excess kurtosis.

    Parameters
    ----------
    result : TensorSet, TensorStack, or what `daskcum.rolling` gives
        Moments are converted to cumulants.

    Returns
    -------
    Series or DataFrame
        By order. There is a row for each member of a stack, or for each of `rolling`'s windows,
        indexed by its first row. If all variables are constant, the values are NaN.

    Examples
    --------
    >>> dc.analysis.non_gaussianity(dc.cumulants([0, 0, 0, 4])).round(4).to_dict()
    {3: 1.1547, 4: 0.6667}
    """
    if isinstance(result, TensorSet):
        return pd.Series(_measures(result), name="non_gaussianity").rename_axis("order")
    if isinstance(result, TensorStack):
        return _of_stack(result if result.kind == "kstat" else values_alone(result).to_cumulants())
    if hasattr(result, "shape") or isinstance(result, str):
        tensor_set(result)
    rows = {first: _measures(window) for first, window in result}
    frame = pd.DataFrame.from_dict(rows, orient="index")
    return frame.rename_axis(index="first_row", columns="order")


def _check_orders(orders: Sequence[int]) -> None:
    if max(orders) < 3:
        raise ValueError("non-Gaussianity needs a result of order 3 or more")


@np.errstate(all="ignore")
def _measure(layout: Layout, block: Floats, second: Floats) -> Floats:
    scale = lane_norms(second, layout.with_order(2), 2) ** (layout.order / 2)
    return np.asarray(lane_norms(block, layout, 2) / scale)


def _of_stack(cumulants: TensorStack) -> pd.DataFrame:
    stack, orders = cumulants._bundle, [d for d in cumulants.orders if d > 2]
    _check_orders(stack.orders)
    check_orders(stack, "measure", [2])
    tensors, second = [stack.values[d] for d in orders], whole_block(stack.values[2])
    nodes = {t.name: apply("measure", _measure, t.layout, whole_block(t), second) for t in tensors}
    measures = list(gathered(stack, nodes, 1).values())
    index = pd.MultiIndex.from_frame(pd.DataFrame(member_labels(stack.members)))
    rows = index if index.nlevels > 1 else index.get_level_values(0)
    return pd.DataFrame(
        np.reshape(measures, (len(orders), -1)).T, rows, pd.Index(orders, name="order")
    )


def _measures(result: TensorSet) -> dict[int, float]:
    cumulants = as_cumulants(result)
    _check_orders(list(cumulants))
    cumulants._bundle.check_whole()
    scale = cumulants[2].norm() or math.nan
    return {d: cumulants[d].norm() / scale ** (d / 2) for d in cumulants if d > 2}

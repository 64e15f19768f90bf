"""Co-moment betas of many variables on one benchmark, each from the rows that the two share.

Each variable and the benchmark make a cell of a stack, so all the estimators' options apply.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from daskcum._api.options import ReturnsOptions, check_names, prepare_any, spelled_out
from daskcum._engine.boxes import whole_block
from daskcum._engine.recipe import Node
from daskcum._engine.session import Session
from daskcum._engine.values import apply
from daskcum._extras import da
from daskcum._inputs.options import Factors
from daskcum._inputs.weights import with_rows_counted
from daskcum._kernels.piece import real_array
from daskcum._layout import Floats, Ints, Layout
from daskcum._planning.limits import MAX_ORDER, check_memory, whole_number
from daskcum._results.jackknife import jackknife
from daskcum._results.stack_arrays import gathered
from daskcum._samples.arrays import as_dask
from daskcum._samples.grouping import Grouping, Stacking
from daskcum._samples.passes import FirstPassRecipe
from daskcum._samples.samples import Samples
from daskcum._sums.estimate import Request, estimate
from daskcum._tensors.bundle import Bundle
from daskcum.analysis._portfolios import sliding_betas

#: With fewer shared rows, the benchmark has no third moment.
_FEWEST_ROWS = 3
#: A moment of the benchmark that is below this share of its magnitude is zero but for rounding.
_VANISHING = 1e-9


@np.errstate(all="ignore")
def _ratios(co_moments: Floats, moments: Floats) -> Floats:
    """Divide co-moments by the benchmark's moments. The last axis is the order, from two."""
    magnitudes = np.sqrt(moments[..., :1]) ** np.arange(2, 2 + moments.shape[-1])
    return np.where(np.abs(moments) > _VANISHING * magnitudes, co_moments / moments, np.nan)


def _of_blocks(*blocks: Floats) -> Floats:
    """Give the betas. A pair's last two entries are the co-moment and the benchmark's moment."""
    return _ratios(*(np.stack([block[..., k] for block in blocks], axis=-1) for k in (-2, -1)))


def _betas_in(pairs: Bundle) -> Floats:
    blocks = [whole_block(tensor) for order, tensor in pairs.values.items() if order > 1]
    return gathered(pairs, {"betas": apply("betas", _of_blocks, *blocks)}, len(blocks))["betas"]


def _as_pairs(chunk: Any, chosen: Ints, whole_rows: bool) -> Floats:
    values = real_array(chunk)
    benchmark = values[..., -1:]
    if whole_rows:
        benchmark = np.where(np.isnan(values).any(axis=-1, keepdims=True), np.nan, benchmark)
    return np.stack(np.broadcast_arrays(values[..., chosen], benchmark), axis=-1)


def _pairs(samples: Samples, request: Request, stacking: Stacking, chosen: Ints) -> Bundle:
    """Make a lazy stack of the central moments of each chosen variable with the benchmark."""
    data, weights = as_dask(samples.data).rechunk({-1: -1}, method="tasks"), samples.weights
    chunks, meta = (*data.chunks[:-1], (len(chosen),), (2,)), np.empty((0,) * (data.ndim + 1))
    whole_rows = request.nan_policy == "omit"
    cube = data.map_blocks(
        _as_pairs, chosen, whole_rows, chunks=chunks, new_axis=data.ndim, meta=meta
    )
    if weights is not None and len(weights.shape) > 1:
        weights = da.broadcast_to(as_dask(weights)[..., None], cube.shape[:-1])
    names = ("a variable", samples.variables[-1])
    samples = replace(samples, data=cube, variables=names, weights=weights, look_for_codes=False)

    policy = "omit" if request.nan_policy == "pairwise" else request.nan_policy
    request = replace(request, layout=Layout(2, request.layout.order, 2), nan_policy=policy)
    return estimate(samples, request, stacking._replace(dims=(*stacking.dims, "variable")))


def _first_pass(samples: Samples, request: Request, stacking: Stacking) -> FirstPassRecipe:
    """Make the lazy first pass on the unpaired data, so that its checks name the real variables."""
    means = replace(request, layout=request.layout.with_order(1), error_method=None, n_batches=0)
    source = estimate(samples, means, stacking).source
    assert source is not None
    policy = "propagate" if request.nan_policy == "pairwise" else request.nan_policy
    checks = source.checks._replace(nan_policy=policy, power=request.layout.order)
    return FirstPassRecipe(source.view.projection.first.loaded, checks)


def _labelled(values: Floats, variables: tuple[str, ...], stacking: Stacking) -> Any:
    orders = pd.Index(range(2, 2 + values.shape[-1]), name="order")
    if not stacking.dims:
        return pd.DataFrame(values, pd.Index(variables, name="variable"), orders)
    coords = stacking.coords.assign_coords(variable=list(variables), order=orders).coords
    return xr.DataArray(values, coords, (*stacking.dims, "variable", "order"), "beta")


def _checked(options: ReturnsOptions, benchmark: Any) -> Factors:
    check_names(options, ReturnsOptions)
    for name in ("lazy", "block_size"):
        if options.get(name):
            raise ValueError(f"{name}= does not apply to betas, which makes no tensor")
    if options.get("batches") is False:
        raise ValueError("the errors of betas need their batches; pass errors=True, or a number")
    factors = Factors.of(benchmark, "benchmark")
    if len(factors.each) != 1:
        raise ValueError(
            f"benchmark must be one series, or one column's name, not {len(factors.each)}"
        )
    return factors


@spelled_out(ReturnsOptions, nan_policy="pairwise")
def betas(data: Any, benchmark: Any, order: int = 4, **options: Unpack[ReturnsOptions]) -> Any:
    """Give each variable's co-moment betas on a benchmark, from the rows that the two share.

    With the centred variable `x` and benchmark `b`, that of order `d` is
    ``mean(x * b**(d - 1)) / mean(b**d)``. Order 2 is the ordinary beta, 3 that of co-skewness, and
    4 that of co-kurtosis. It is NaN with under three shared rows, or if ``mean(b**d)`` is zero.

    `data` and the other options are those of `daskcum.cumulants`. Lazy data is read now.

    Parameters
    ----------
    benchmark : array_like, Series or str
        A value for each row, matched as `weights` are; or a column, which is then no variable.
    order : int
        The highest, from 2.
    nan_policy : {"pairwise", "omit", "propagate", "raise"}
        By default, each variable has its own rows. With "omit", all have the complete ones.
    min_samples : int
        A variable that shares fewer rows with the benchmark is NaN.

    Returns
    -------
    DataFrame, DataArray or Estimate
        A row for each variable and a column for each order. With `by`, `keep`, `window` or
        `halflife`, those follow the stack's dimensions. With `errors`, it is an `Estimate` of that.

    Examples
    --------
    >>> returns = {"a": [2, 0, 0, 0, 8], "b": [np.nan, 0, 0, 0, -4], "market": [1, 0, 0, 0, 4]}
    >>> dc.analysis.betas(returns, "market").round(6)
    order       2    3    4
    variable
    a         2.0  2.0  2.0
    b        -1.0 -1.0 -1.0
    """
    order, factors = whole_number(order, "order", 2, MAX_ORDER), _checked(options, benchmark)
    own: ReturnsOptions = {"nan_policy": "pairwise", **options, "lazy": True}
    samples, request, stacking = prepare_any(data, "central_moment", order, own, factors)
    request = replace(request, min_samples=max(request.min_samples, _FEWEST_ROWS))
    if stacking is None:
        samples = with_rows_counted(samples)
        stacking = Stacking(
            Grouping(np.array([0]), np.array([len(samples.data)])), (), xr.Dataset(), ()
        )
    if clash := {"variable", "order"}.intersection(stacking.dims, stacking.coords.coords):
        raise ValueError(
            f"betas needs the name {clash.pop()!r} for a dimension; rename it in the data"
        )
    variables, first = samples.variables[:-1], _first_pass(samples, request, stacking)
    shape = (*stacking.groups, *samples.data.shape[1:-1], len(variables), order - 1)
    check_memory(32 * math.prod(shape), "the betas", "take a longer step, or fewer columns")

    values, left = np.empty(shape), np.arange(len(variables))
    if sliding_betas.suits(samples, request, stacking):
        co_moments, moments, doubtful = sliding_betas.moments(first, request, stacking.grouping)
        values, left = _ratios(co_moments, moments).reshape(shape), np.flatnonzero(doubtful)
    else:
        Session().value(Node(first), "daskcum: reading")
    if request.error_method:
        pairs = _pairs(samples, request, stacking, left).with_replicates_wanted().computed()
        return jackknife(pairs, lambda each: _labelled(_betas_in(each), variables, stacking), 0.95)
    if len(left):
        values[..., left, :] = _betas_in(_pairs(samples, request, stacking, left))
    return _labelled(values, variables, stacking)

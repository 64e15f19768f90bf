"""Central moments that are shrunk toward a simpler model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from daskcum._api.estimators import moment
from daskcum._api.options import ReadOptions, check_names, spelled_out
from daskcum._engine.recipe import TensorRecipe
from daskcum._inputs.loading import load
from daskcum._inputs.options import Reading
from daskcum._kernels.piece import real_array
from daskcum._layout import Floats
from daskcum._planning.limits import check_tensor, fits_memory, whole_number
from daskcum._planning.sizes import default_layout, pairwise_layout
from daskcum._results.tensor_set import TensorSet
from daskcum._samples.arrays import as_dask
from daskcum._samples.samples import Samples
from daskcum._steps.route import on_blocks
from daskcum._steps.subset import Subset
from daskcum._sums.estimate import Request, estimate
from daskcum._tensors.bundle import Bundle
from daskcum.analysis._checks import number
from daskcum.analysis._portfolios.intensities import intensities, shrunk
from daskcum.analysis._portfolios.targets import GAUSSIAN, TARGETS, Target


class Shrinkage(NamedTuple):
    """The shrunk central moments, and the share of the target in each order.

    Examples
    --------
    >>> result, intensity = dc.analysis.shrink([[0, 0], [2, 2]], 2, intensity=0.25)
    >>> result[2].packed(), intensity.to_dict()
    (array([1.  , 0.75, 1.  ]), {2: 0.25})
    """

    result: TensorSet
    intensity: pd.Series


def _given(intensity: Any, orders: range) -> dict[int, float]:
    if intensity is None:
        return {}
    if not isinstance(intensity, Mapping | pd.Series):
        intensity = dict.fromkeys(orders, intensity)
    if odd := [order for order in dict(intensity) if order not in orders]:
        raise ValueError(f"intensity has the order {odd[0]!r}, which is not among {list(orders)}")
    return {int(d): number(share, "intensity", 0, 1) for d, share in intensity.items()}


def _check(target: str, factor: Any, nan_policy: str, estimating: bool) -> None:
    if target not in TARGETS:
        raise ValueError(f"target must be 'independent', 'identical' or 'factor', not {target!r}")
    if (factor is None) == (target == "factor"):
        raise ValueError("factor= and target='factor' go together; pass both, or neither")
    if nan_policy not in ("raise", "omit", "pairwise"):
        raise ValueError(f"nan_policy must be 'raise', 'omit' or 'pairwise', not {nan_policy!r}")
    if nan_policy == "pairwise" and estimating:
        raise ValueError(
            "an intensity is estimated from complete rows, so nan_policy='pairwise' needs "
            "intensity= for every order. Pass that of shrink(data, nan_policy='omit')"
        )


def _on_overlaps(chunk: Any) -> Any:
    """Give each variable on the rows that have the factor, then the factor on each one's rows."""
    values = real_array(chunk)
    own, factor = values[:, :-1], values[:, -1:]
    return np.hstack([own + 0 * factor, factor + 0 * own])


def _pairwise_loadings(whole: TensorSet, samples: Samples) -> Floats:
    """Scale each overlap's correlation by the variable's own deviation, so none can exceed it."""
    shape = (samples.data.chunks[0], (2 * len(samples.variables) - 2,))
    pairs = as_dask(samples.data).map_blocks(_on_overlaps, chunks=shape, meta=np.empty((0, 0)))
    variances = moment(pairs, 2, central=True, nan_policy="pairwise", dim=0, na_values=[])
    products = np.sqrt(variances.diagonal()).reshape(2, -1).prod(axis=0)
    correlations = np.nan_to_num(whole[2][-1, :-1] / np.where(products > 0, products, np.inf))
    return np.asarray(correlations * np.sqrt(whole[2].diagonal()[:-1]))


def _target(whole: TensorSet, name: str, samples: Samples) -> tuple[Target, list[float]]:
    """Also give the deviation of any factor, which is the last variable."""
    own = {d: whole[d].diagonal() for d in whole}
    if name != "factor":
        return Target(name == "identical", own, np.zeros(len(own[1])), GAUSSIAN), []
    if not (deviation := math.sqrt(own[2][-1])) > 0:
        raise ValueError("the factor does not vary, so it explains nothing; choose another target")
    factor = {d: moments[-1] / deviation**d for d, moments in own.items()}
    own = {d: moments[:-1] for d, moments in own.items()}
    pairwise = whole._bundle.pairwise
    loadings = _pairwise_loadings(whole, samples) if pairwise else whole[2][-1, :-1] / deviation
    return Target(False, own, loadings, factor), [deviation]


@spelled_out(ReadOptions)
def shrink(
    data: Any,
    order: int = 4,
    *,
    target: str = "independent",
    factor: Any = None,
    intensity: float | Mapping[int, float] | None = None,
    nan_policy: str = "raise",
    **options: Unpack[ReadOptions],
) -> Shrinkage:
    """Estimate central moments with less noise: ``(1 - intensity) * sample + intensity * target``.

    `data` and the options that choose it are those of `daskcum.cumulants`. Lazy data is read now.

    Parameters
    ----------
    order : {2, 3, 4}
    target : {"independent", "identical", "factor"}
        Independent variables with their own moments; independent ones that share the mean of
        their moments; or variables that depend on each other only through one factor.
    factor : array_like, Series or str, optional
        A value for each row, matched as `weights` are; or a column, which is then no variable.
    intensity : float, or mapping of int to float, optional
        From 0 to 1. An order that has none gets the one of least expected squared error, for
        independent rows.
    nan_policy : {"raise", "omit", "pairwise"}
        The last needs a given `intensity`.

    Returns
    -------
    Shrinkage
        Its `result` keeps the mean. It is computed, unless it is too large for memory.

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=(60, 5))
    >>> shrunk = dc.analysis.shrink(x + x[:, :1])
    >>> shrunk.result.kind, list(shrunk.intensity.index)
    ('central_moment', [2, 3, 4])
    """
    check_names(options, ReadOptions)
    orders = range(2, whole_number(order, "order", 2, 4) + 1)
    shares, pairwise = _given(intensity, orders), nan_policy == "pairwise"
    wanted = [d for d in orders if d not in shares]
    _check(target, factor, nan_policy, bool(wanted))
    reading = Reading(**options, weights=factor, role="factor", keep_empty=pairwise)
    samples = load(data, reading, order)
    width = len(samples.variables)
    check_tensor(width, order, samples.n_rows)
    layout = (pairwise_layout if pairwise else default_layout)(width, order)
    lazy = estimate(samples, Request("central_moment", layout, nan_policy, None))

    def held(bundle: Bundle) -> Bundle:
        return bundle.computed() if fits_memory(4 * lazy.nbytes) else bundle

    whole = TensorSet._of(sample := held(replace(lazy, counts={})))
    model, deviation = _target(whole, target, samples)
    if deviation:
        size = default_layout(width - 1, order).block_size
        sample = held(on_blocks(sample, Subset(range(width - 1), size)))
    tensors: Mapping[int, TensorRecipe] = {d: model.tensor(sample.values[d].layout) for d in orders}
    tensors = held(replace(sample, values=tensors)).values
    if wanted:
        assert lazy.source
        first, known = lazy.source.view.projection.first, TensorSet._of(sample)
        dense = {d: known[d].to_numpy() for d in range(2, max(*wanted, 3))}
        pairs = {d: (sample.values[d], tensors[d]) for d in wanted}
        shares |= intensities(first, whole._summary, deviation, model, dense, pairs)
    shares = {d: shares[d] for d in orders}
    result = TensorSet._of(held(shrunk(sample, target, tensors, shares)))
    return Shrinkage(result, pd.Series(shares, name="intensity").rename_axis("order"))

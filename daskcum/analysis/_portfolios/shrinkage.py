"""Central moments or cumulants that are shrunk toward simpler models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from daskcum._api.options import ReturnsOptions, check_names, prepare_any, spelled_out
from daskcum._inputs.options import Factors
from daskcum._names import listing
from daskcum._planning.limits import beyond_limits, fits_memory, whole_number
from daskcum._results.stack import TensorStack
from daskcum._results.tensor_set import TensorSet
from daskcum._steps.route import from_source
from daskcum._sums.estimate import estimate
from daskcum.analysis._portfolios.fitting import fitted_mixture
from daskcum.analysis._portfolios.shares import as_intensity, given_shares
from daskcum.analysis._portfolios.targets import TARGETS


class Shrinkage(NamedTuple):
    """The shrunk tensors, and the share of the target in each order.

    Attributes
    ----------
    result : TensorSet or TensorStack
    intensity : Series, DataFrame or DataArray
        By order; for a list of targets, by order and target. That of a stack is a `DataArray`,
        with the stack's dimensions before those.

    Examples
    --------
    >>> result, intensity = dc.analysis.shrink([[0, 0], [2, 2]], 2, intensity=0.25)
    >>> result[2].packed(), intensity.to_dict()
    (array([1.  , 0.75, 1.  ]), {2: 0.25})
    """

    result: Any
    intensity: Any


def _target_names(target: Any, factor: Any, order: int) -> list[str]:
    names = list(target) if isinstance(target, list | tuple) else [target]
    for name in names or [target]:
        if not isinstance(name, str) or name not in TARGETS:
            raise ValueError(f"target must be one of {listing(TARGETS)}, or a list; not {name!r}")
        if order < min(TARGETS[name].orders):
            raise ValueError(f"the target {name!r} says nothing of order {order}; raise order=")
    if len(set(names)) < len(names):
        raise ValueError(f"target has a name twice: {names}")
    if (factor is None) == ("factor" in names):
        raise ValueError("factor= and target='factor' go together; pass both, or neither")
    return names


@spelled_out(ReturnsOptions)
def shrink(
    data: Any,
    order: int = 4,
    *,
    target: str | Sequence[str] = "independent",
    factor: Any = None,
    intensity: Any = None,
    kind: str = "central_moment",
    **options: Unpack[ReturnsOptions],
) -> Shrinkage:
    """Estimate co-moments with less noise: ``(1 - intensity) * sample + intensity * target``.

    `data` and the other options are those of `daskcum.cumulants`. Each member of a stack has its
    own targets and intensities. Lazy data is read now, to find those.

    Parameters
    ----------
    order : {2, 3, 4}
    target : str, or a list of them
        "independent", "identical", "factor", "constant_correlation", "elliptical" or "simaan".
        The manual describes them. With a list, each has an intensity of its own.
    factor : array_like, Series, DataFrame, str or list of str, optional
        A value for each row and factor, matched as `weights` are; or some columns, which are then
        no variables.
    intensity : float, mapping, Series, DataFrame or DataArray, optional
        From 0 to 1: for all orders, or by order, or as an earlier call gave it. An order that has
        none gets that of least expected squared error.
    kind : {"central_moment", "cumulant"}
        What is shrunk, and given. Cumulants keep Gaussian data Gaussian, so prefer them.
    lazy : bool
        Make no tensor. The result then answers questions from the data and the targets.
    nan_policy : {"raise", "omit", "propagate", "pairwise"}
        With the last, an entry whose variables share too few rows is the target's.
    errors : bool
        Keep the errors of the result. They take the intensities as known.

    Returns
    -------
    Shrinkage
        Its `result` keeps the mean. It is computed, unless it is `lazy` or too large for memory.

    Warns
    -----
    ShrinkageWarning
        If central moments have such intensities as would change the kurtosis of Gaussian data.

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=(60, 5))
    >>> shrunk = dc.analysis.shrink(x + x[:, :1], kind="cumulant")
    >>> shrunk.result.kind, list(shrunk.intensity.index)
    ('cumulant', [2, 3, 4])
    """
    check_names(options, ReturnsOptions)
    order = whole_number(order, "order", 2, 4)
    if kind not in ("central_moment", "cumulant"):
        raise ValueError(f"kind must be 'central_moment' or 'cumulant', not {kind!r}")
    names, factors = _target_names(target, factor, order), Factors.of(factor)
    if (lazy := options.get("lazy", False)) not in (True, False):
        raise TypeError(f"lazy must be True or False, not {lazy!r}")
    samples, request, stacking = prepare_any(data, kind, order, {**options, "lazy": True}, factors)
    sample, n = estimate(samples, request, stacking), len(samples.variables) - len(factors.each)
    assert sample.source is not None
    mixture = fitted_mixture(
        sample.source, request, names, n, given_shares(intensity, names, sample)
    )

    assets = sample.source.select(np.arange(n)) if factors.each else sample.source
    layout = replace(request.layout, n=n).with_block_size(request.layout.block_size)
    origin = sample.origin.then("shrink", "shrink", *names, *mixture.shares.ravel().tolist())
    bundle = from_source(
        replace(sample, counts={}), replace(assets, shrinking=mixture), layout, origin
    )
    if not (lazy or beyond_limits(layout)) and fits_memory(4 * bundle.nbytes):
        bundle = bundle.computed()
    result = (TensorStack if stacking else TensorSet)._of(bundle)
    listed = None if isinstance(target, str) else names
    return Shrinkage(result, as_intensity(mixture.shares, bundle, listed))

"""Make a set from tensors that the user gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from daskcum._algebra.extraction import diagonal
from daskcum._engine.values import apply
from daskcum._hashing import digest
from daskcum._layout import Floats
from daskcum._names import numbered
from daskcum._planning.limits import whole_number
from daskcum._results.construction import from_dense
from daskcum._results.operands import aligned, per_variable
from daskcum._samples.summary import Summary
from daskcum._tensors.bundle import KINDS, Bundle, joint_origin
from daskcum._tensors.origin import Origin, joint_fingerprint
from daskcum._warnings import KindWarning, warn


def _summary(
    kind: str,
    first: Floats | None,
    mean: Floats | None,
    n_samples: int | None,
    origins: Sequence[Origin],
    *parts: Summary,
) -> Summary:
    if first is not None and kind == "central_moment":
        if np.nan_to_num(first).any():
            raise ValueError("order 1 of central moments must be zero; pass the mean as mean=")
    elif first is not None:
        if mean is not None and not np.allclose(mean, first, rtol=1e-12, atol=0):
            raise ValueError("mean= differs from the tensor of order 1; pass only one of them")
        mean = first
    return Summary(
        fingerprint=digest(joint_fingerprint("set", origins, *parts), mean, n_samples),
        n_samples=n_samples,
        total_weight=n_samples and float(n_samples),
        mean=None if mean is None else np.array([mean, mean - mean]),
        single=any(part.single for part in parts),
    )


def from_labelled(array: Any) -> Bundle:
    """Make a tensor from a dense array, named by its labels if it is of pandas or xarray."""
    axes = getattr(array, "axes", None) or list(getattr(array, "indexes", {}).values())
    if any(list(axis) != list(axes[0]) for axis in axes):
        raise ValueError("a symmetric tensor has the same labels, in one order, along each mode")
    return from_dense(array, axes[0] if axes else None, None)


def _meaning(kind: str, order: int) -> str:
    """Map kinds that estimate the same quantity at this order to one name."""
    alike = {"cumulant", "kstat", "moment" if order == 1 else "central_moment" if order < 4 else ""}
    return "cumulant" if kind in alike else kind


def assemble(tensors: Mapping[int, Bundle], kind: str, mean: Any, n_samples: int | None) -> Bundle:
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    for order, tensor in tensors.items():
        if whole_number(order, "each key of tensors") != tensor.layout.order:
            raise ValueError(f"the tensor at {order} has order {tensor.layout.order}")
        if len({_meaning(each, order) for each in (kind, tensor.kind) if each in KINDS}) > 1:
            warn(
                KindWarning,
                f"order {order} is of kind {tensor.kind!r}, but is taken as {kind!r}; pass kind=",
            )
    given = sorted(tensors.values(), key=lambda tensor: tensor.layout.order)
    n, size = given[-1].layout.n, given[-1].layout.block_size
    if len(counts := {tensor.layout.n for tensor in given}) > 1:
        raise ValueError(f"the tensors differ in their numbers of variables: {sorted(counts)}")
    variables = next((t.variables for t in given if t.variables != numbered(n)), numbered(n))
    parts = [aligned(t, variables, size, f"order {t.layout.order}") for t in given]
    values = {part.layout.order: part.tensors[0] for part in parts}
    mean = None if mean is None else per_variable(mean, variables, 1, "the mean")
    n_samples = None if n_samples is None else whole_number(n_samples, "n_samples")

    first = diagonal(values[1]) if 1 in values else None
    origins, summaries = tuple(t.origin for t in given), (t.summary for t in given)
    result = Bundle(
        kind,
        variables,
        values,
        apply("summary", _summary, kind, first, mean, n_samples, origins, *summaries),
        n_samples=n_samples,
        origin=joint_origin(digest("set", mean, n_samples), given),
        has_mean=mean is not None or (1 in values and kind != "central_moment"),
        losses={d: loss for part in parts for d, loss in part.losses.items()},
    )
    return result if any(tensor.lazy for tensor in given) else result.computed()

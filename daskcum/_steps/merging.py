"""Pool results: move each one's central moments to the common mean, and average."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from daskcum._algebra.entrywise import Vector
from daskcum._algebra.polynomial import ByOrder, Term, polynomial
from daskcum._algebra.shifting import shift
from daskcum._engine.recipe import Node
from daskcum._engine.values import apply
from daskcum._kernels.scan import exact_ratio, exact_sum
from daskcum._layout import Floats
from daskcum._planning.sizes import FAN_IN
from daskcum._samples.summary import Summary, count_of, mean_tensor
from daskcum._tensors.bundle import TensorBundle, joint_origin
from daskcum._tensors.conversion import from_central, to_central
from daskcum._tensors.origin import Origin, joint_fingerprint
from daskcum._tensors.rounding import joint_losses


def _mean(summary: Summary) -> Floats:
    assert summary.mean is not None
    return summary.mean


def _pool(origins: Sequence[Origin], *parts: Summary) -> Summary:
    used = [part for part in parts if count_of(part, "merge")] or [parts[0]]
    weights = np.array([part.total_weight for part in used], dtype=np.float64)
    mean = _mean(used[0])
    if len(used) > 1:
        means = np.array([_mean(part) for part in used])
        shares = np.ldexp(weights, -math.frexp(weights.max())[1])  # exact, and cannot overflow
        total = exact_sum(means.reshape(2 * len(used), -1), np.repeat(shares, 2))
        pooled = exact_ratio(total, exact_sum(shares[:, None]))
        mean = np.where((means == mean).all(axis=(0, 1)), mean, pooled)
    return Summary(
        fingerprint=joint_fingerprint("merge", origins, *parts),
        n_samples=sum(part.n_samples or 0 for part in parts),
        n_omitted=sum(part.n_omitted for part in parts),
        total_weight=math.fsum(weights),
        whole_weights=all(part.whole_weights for part in parts),
        mean=mean,
        single=any(part.single for part in parts),
    )


def _offset(part: Summary, pooled: Summary) -> Floats:
    nearest, remainder = _mean(part) - _mean(pooled)
    return np.asarray(nearest + remainder)


def _share(part: Summary, pooled: Summary) -> float:
    return (part.total_weight or 0.0) / (pooled.total_weight or math.nan)


def merge_bundles(parts: Sequence[TensorBundle]) -> TensorBundle:
    """Merge results with the same kind, orders, variables and blocks."""
    first, kind = parts[0], parts[0].kind
    origins = tuple(part.origin for part in parts)
    summary = apply("summary", _pool, origins, *(part.summary for part in parts))

    def about_common_point(part: TensorBundle) -> ByOrder:
        if kind == "moment":
            return part.values
        offset = Vector("offset", part.layout, apply("offset", _offset, part.summary, summary))
        return shift("merge", to_central(part), offset, part.layout.order)

    moved = [about_common_point(part) for part in parts]
    shares: list[Node] = [apply("share", _share, part.summary, summary) for part in parts]
    pooled = {}
    for d in range(2, first.layout.order + 1):
        terms = [Term(share, series[d]) for share, series in zip(shares, moved, strict=True)]
        while len(terms) > FAN_IN:
            groups = [terms[k : k + FAN_IN] for k in range(0, len(terms), FAN_IN)]
            terms = [Term(1, polynomial("merge", group)) for group in groups]
        pooled[d] = polynomial("merge", terms)
    mean = mean_tensor(summary, first.layout)
    values = {1: mean, **pooled} if kind == "moment" else from_central(kind, pooled, mean, summary)
    counts = [part.n_samples or 0 for part in parts]
    return TensorBundle(
        kind,
        first.variables,
        values,
        summary,
        n_samples=sum(counts) if all(counts) else None,
        origin=joint_origin("merge", parts),
        losses=joint_losses(parts),
    )

"""What a result knows of the samples behind it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from daskcum._algebra.entrywise import Vector
from daskcum._algebra.lanes import join_members, take_members
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._kernels.scan import exact_average
from daskcum._layout import Floats, Ints, Layout

#: A number, or in a stack an array with one for each member.
PerMember: TypeAlias = Any
#: The counts of a member that has no rows.
NO_COUNTS = {"n_samples": 0, "n_omitted": 0, "total_weight": 0.0, "whole_weights": True}


@dataclass(frozen=True)
class Summary:
    """The samples behind a result, or behind each of some members of a stack."""

    fingerprint: str = ""  #: of their content; the steps since are in the result's `Origin`
    n_samples: PerMember = None  #: None for tensors that have no samples
    n_omitted: PerMember = 0
    total_weight: PerMember = None
    whole_weights: PerMember = True  #: whether the weights count repeated rows
    #: Two rows: the nearest floats, then the remainders. Any members come before the variables.
    mean: Floats | None = None
    single: bool = False  #: whether any products were made in single precision

    @property
    def has_members(self) -> bool:
        return isinstance(self.n_samples, np.ndarray)

    def with_mean(self, mean: Floats | None) -> Summary:
        plain = {name: getattr(self, name) for name in Summary.__dataclass_fields__}
        return Summary(**{**plain, "mean": mean})

    def take(self, places: Ints) -> Summary:
        """Take some members. A negative place gives an empty one."""
        counts: dict[str, Any] = {
            name: take_members(getattr(self, name), places, blank)
            for name, blank in NO_COUNTS.items()
        }
        return Summary(mean=take_members(exact_mean_of(self), places), single=self.single, **counts)

    @staticmethod
    def joined(parts: Sequence[Summary]) -> Summary:
        """Put the members of several summaries end to end."""
        names = [*NO_COUNTS, "mean"]
        arrays = {name: join_members([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0].with_mean(None), **arrays)  # type: ignore[arg-type]


def pooled(*parts: Summary) -> Summary:
    """Give the summary of the rows of all parts, member by member."""
    weights = np.array([count_of(part, "merge") for part in parts], dtype=np.float64)
    whole = np.all([part.whole_weights for part in parts], axis=0)
    members = parts[0].has_members
    return Summary(
        n_samples=sum(part.n_samples for part in parts),
        n_omitted=sum(part.n_omitted for part in parts),
        total_weight=weights.sum(axis=0) if members else math.fsum(weights),
        whole_weights=whole if members else bool(whole),
        mean=exact_average(weights, np.array([exact_mean_of(part) for part in parts])),
        single=any(part.single for part in parts),
    )


@np.errstate(invalid="ignore")
def share_of(part: Summary, whole: Summary) -> Floats:
    """Give a part's share of the weight. With no weight at all, that is NaN."""
    return np.asarray(np.divide(part.total_weight, whole.total_weight))


def gap_between(point: Floats, other: Floats) -> Floats:
    """Subtract two double-double points, losing no digits to a large common offset."""
    nearest, remainder = point - other
    return np.asarray(nearest + remainder)


def bare_summary(fingerprint: str, *sources: Summary) -> Summary:
    """Give the summary of a tensor that has no samples of its own."""
    return Summary(fingerprint, single=any(source.single for source in sources))


def count_of(summary: Summary, action: str) -> PerMember:
    if summary.total_weight is None:
        raise ValueError(f"cannot {action} without the count: pass n_samples= to from_tensors")
    return summary.total_weight


def exact_mean_of(summary: Summary) -> Floats:
    assert summary.mean is not None
    return summary.mean


def mean_of(summary: Summary) -> Floats:
    return np.asarray(exact_mean_of(summary)[0])


def mean_tensor(summary: Node, layout: Layout) -> TensorRecipe:
    return Vector("mean", layout, apply("mean", mean_of, summary))


def centred_summary(summary: Summary, deviations: Floats | float = 0.0) -> Summary:
    """Set the mean to zero, or to NaN where the mean or the standard deviation is NaN."""
    if summary.mean is None:
        return summary
    replicated = np.ndim(deviations) == summary.mean.ndim
    own = np.asarray(deviations)[0] if replicated else deviations
    zero = np.where(np.isnan(summary.mean[0] + own), np.nan, 0.0)
    return summary.with_mean(np.array([zero, zero]))

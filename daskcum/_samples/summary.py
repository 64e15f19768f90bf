"""What a result knows of the samples behind it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from daskcum._algebra.entrywise import Vector
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats, Layout


@dataclass(frozen=True)
class Summary:
    """The samples behind a result."""

    fingerprint: str  #: of their content; the steps since are in the result's `Origin`
    n_samples: int | None = None
    n_omitted: int = 0
    total_weight: float | None = None
    whole_weights: bool = True  #: whether the weights count repeated rows
    mean: Floats | None = None  #: two rows: the nearest floats, then the remainders
    single: bool = False  #: whether any products were made in single precision

    def with_mean(self, mean: Floats | None) -> Summary:
        plain = {name: getattr(self, name) for name in Summary.__dataclass_fields__}
        return Summary(**{**plain, "mean": mean})


def bare_summary(fingerprint: str, *sources: Summary) -> Summary:
    """Give the summary of a tensor that has no samples of its own."""
    return Summary(fingerprint, single=any(source.single for source in sources))


def count_of(summary: Summary, action: str) -> float:
    if summary.total_weight is None:
        raise ValueError(f"cannot {action} without the count: pass n_samples= to from_tensors")
    return summary.total_weight


def mean_of(summary: Summary) -> Floats:
    assert summary.mean is not None
    return np.asarray(summary.mean[0])


def mean_tensor(summary: Node, layout: Layout) -> TensorRecipe:
    return Vector("mean", layout, apply("mean", mean_of, summary))

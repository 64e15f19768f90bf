"""What a result knows of the samples behind it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskcum._algebra.entrywise import Vector
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._hashing import digest
from daskcum._layout import Floats, Layout


@dataclass(frozen=True)
class Summary:
    """The samples behind a result. Only the fingerprint is set for a bare tensor."""

    fingerprint: str  #: of the data's content and of all that was done to it
    n_samples: int | None = None
    n_omitted: int = 0
    total_weight: float | None = None
    whole_weights: bool = True
    mean: Floats | None = None  #: two rows: the nearest floats, then the remainders

    def derive(self, *step: Any, **changes: Any) -> Summary:
        """Describe the result of a further `step`."""
        plain = {name: getattr(self, name) for name in Summary.__dataclass_fields__}
        return replace(Summary(**plain), fingerprint=digest(self.fingerprint, *step), **changes)


def mean_of(summary: Summary) -> Floats:
    assert summary.mean is not None
    return np.asarray(summary.mean[0])


def mean_tensor(summary: Node, layout: Layout) -> TensorRecipe:
    return Vector("mean", layout, apply("mean", mean_of, summary))

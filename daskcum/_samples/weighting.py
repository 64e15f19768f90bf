"""What weights mean: counts of repeated rows, or shares whose scale does not matter."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskcum._layout import Floats

WEIGHT_TYPES = ("counts", "relative")
#: A weight this far below zero, as a share of the largest, is zero rounded in float32.
_ROUNDED_ZERO = 2e-7


class Weighting(NamedTuple):
    weight_type: str | None = None  #: None lets the values decide
    #: From here up, the weights' own type cannot hold a fraction, so being whole tells nothing.
    fraction_limit: float = math.inf

    @classmethod
    def of(cls, weight_type: str | None, dtype: np.dtype[Any] | None) -> Weighting:
        if weight_type or dtype is None or dtype.kind != "f":
            return cls(weight_type)
        return cls(None, 2.0 ** np.finfo(dtype).nmant)

    def are_counts(self, whole: bool, largest: float) -> bool:
        if self.weight_type:
            return self.weight_type == "counts"
        return whole and largest < self.fraction_limit

    def are_shares(self, weights: Floats) -> NDArray[np.bool_]:
        """Return a mask of the weights that are relative, and so cannot be counts."""
        if self.weight_type:
            return np.full(weights.shape, self.weight_type == "relative")
        return np.asarray((weights != np.rint(weights)) | (weights >= self.fraction_limit))


def check_not_negative(lowest: float, largest: float, counts: bool = False) -> None:
    """Refuse negative weights, except a rounded zero such as the cosine of latitude at a pole."""
    if lowest < -_ROUNDED_ZERO * largest or (counts and lowest <= -1):
        raise ValueError(f"weights must be finite and not negative, but one is {lowest}")

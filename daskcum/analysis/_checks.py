"""Checks of the results and numbers that the analyses take."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._results.collection import Collection
from daskcum._results.stack import TensorStack
from daskcum._results.tensor_set import TensorSet
from daskcum._warnings import PairwiseWarning, warn

_FEW_ROWS = 20

AnyResult = TypeVar("AnyResult", bound=Collection)


def tensor_set(result: Any) -> TensorSet:
    if not isinstance(result, TensorSet):
        raise TypeError(
            f"this takes a TensorSet, such as dc.cumulants(data), not a {type(result).__name__}"
            + "; choose a member with sel(), or take each with map()"
            * isinstance(result, TensorStack)
        )
    return result


def set_or_stack(result: Any) -> TensorSet | TensorStack:
    return result if isinstance(result, TensorStack) else tensor_set(result)


def values_alone(result: AnyResult) -> AnyResult:
    """Leave out the errors, so that the steps of an analysis need not carry them along."""
    return result._of(result._bundle.without_errors()) if result._bundle.error_method else result


def as_cumulants(result: Any) -> TensorSet:
    """Convert moments to cumulants, without errors. K-statistics already estimate cumulants."""
    values = values_alone(tensor_set(result))
    return values if values.kind == "kstat" else values.to_cumulants()


def short_histories(counts: Floats) -> NDArray[np.bool_]:
    """Give a mask of the variables that have very few rows, and far fewer than the longest."""
    return np.asarray(counts < min(_FEW_ROWS, counts.max() / 4))


def warn_of_short_histories(names: set[str]) -> None:
    if names:
        warn(
            PairwiseWarning,
            f"the moments of {listing(sorted(names), 5)} rest on fewer than {_FEW_ROWS} rows. An "
            "asset can then seem riskless by chance, and draw all the weight; pass min_samples=",
        )


def raise_or_omit(nan_policy: str) -> str:
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}")
    return nan_policy


def number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, below: bool = False
) -> float:
    """Check for a finite number from `low` to `high`. With `below`, `high` is excluded."""
    found = float(value) if isinstance(value, Real) else math.nan
    if not (low <= found <= high and math.isfinite(found)) or (below and found == high):
        limits = f" from {low} to {'below ' * below}{high}" * math.isfinite(low)
        raise ValueError(f"{name} must be a number{limits}, not {value!r}")
    return found

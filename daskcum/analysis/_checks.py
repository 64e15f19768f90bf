"""Checks of the results that the analyses take."""

from __future__ import annotations

from typing import Any

from daskcum._results.stack import TensorStack
from daskcum._results.tensor_set import TensorSet


def tensor_set(result: Any) -> TensorSet:
    if not isinstance(result, TensorSet):
        raise TypeError(
            f"this takes a TensorSet, such as dc.cumulants(data), not a {type(result).__name__}"
            + "; choose a member with sel()" * isinstance(result, TensorStack)
        )
    return result


def as_cumulants(result: Any) -> TensorSet:
    """Convert moments. K-statistics are estimates of cumulants already."""
    return result if tensor_set(result).kind == "kstat" else result.to_cumulants()  # type: ignore[no-any-return]

"""The result for variables of mean 0 and variance 1."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from daskcum._algebra.entrywise import Entrywise, Vector, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._statistics.bundle import TensorBundle, check_all_orders
from daskcum._statistics.conversion import to_central
from daskcum._statistics.shifting import powers
from daskcum._statistics.summary import Summary, mean_tensor


def centred_tensors(bundle: TensorBundle, action: str) -> ByOrder:
    """Give the tensors of the same kind for the data less its mean."""
    check_all_orders(bundle, action)
    if 2 not in bundle.values:
        raise ValueError(f"cannot {action} a result of order 1: that needs order 2")
    higher = to_central(bundle) if bundle.kind == "moment" else bundle.values
    return {**higher, 1: zeros_like(mean_tensor(bundle.summary, bundle.layout))}


def centred_summary(summary: Summary) -> Summary:
    assert summary.mean is not None
    return summary.with_mean(summary.mean - summary.mean)


def standard_deviations(variances: Floats, variables: Sequence[str], action: str) -> Floats:
    if constant := listing(compress(variables, variances <= 0)):
        raise ValueError(
            f"cannot {action}: the variance of {constant} is zero, so the covariance "
            "is singular; leave constant variables out, with subset() or columns="
        )
    return np.sqrt(variances)


def standardize(bundle: TensorBundle) -> TensorBundle:
    centred = centred_tensors(bundle, "standardize")
    deviations = apply(
        "scale", standard_deviations, diagonal(centred[2]), bundle.variables, "standardize"
    )
    scales = powers(Vector("scale", bundle.layout, deviations), bundle.layout.order)
    values = {d: Entrywise("standardize", np.divide, centred[d], scales[d]) for d in scales}
    summary = apply("summary", centred_summary, bundle.summary)
    return bundle.derive("standardize", values=values, summary=summary)

"""The result for variables of mean 0 and variance 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from daskcum._algebra.entrywise import Entrywise, Vector, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._statistics.bundle import TensorBundle, check_mean, check_orders
from daskcum._statistics.conversion import to_central
from daskcum._statistics.rounding import followed
from daskcum._statistics.shifting import powers
from daskcum._statistics.summary import Summary


def _centred_summary(summary: Summary, deviations: Floats | float = 0.0) -> Summary:
    """Give a mean of zero, but NaN for a variable whose mean or deviation is."""
    if summary.mean is None:
        return summary
    return summary.with_mean(np.where(np.isnan(summary.mean + deviations), np.nan, 0.0))


def centred(bundle: TensorBundle, action: str) -> TensorBundle:
    """Give the result of the same kind for the data less its mean. The caller names the step."""
    check_orders(bundle, action, [2])
    values = dict(bundle.values)
    if bundle.kind == "moment":
        check_orders(bundle, action)
        check_mean(bundle, f"{action} raw moments")
        values.update(to_central(bundle))
    if 1 in values:
        values[1] = zeros_like(values[1])
    summary = apply("summary", _centred_summary, bundle.summary)
    result = replace(bundle.without_errors(), values=values, summary=summary)
    return followed(bundle, result) if bundle.kind == "moment" else result


def check_varying(variances: Floats, variables: Sequence[str], action: str, way_out: str) -> None:
    if constant := listing(compress(variables, variances <= 0)):
        raise ValueError(
            f"cannot {action}: the variance of {constant} is zero, so the covariance "
            f"is singular; leave constant variables out, with subset() or columns={way_out}"
        )


def _deviations(variances: Floats, variables: Sequence[str], constant: str) -> Floats:
    if constant == "raise":
        check_varying(variances, variables, "standardize", ", or pass constant='nan'")
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def standardize(bundle: TensorBundle, constant: str) -> TensorBundle:
    bundle = centred(bundle, "standardize")
    variances = diagonal(bundle.values[2])
    deviations = apply("scale", _deviations, variances, bundle.variables, constant)
    scales = powers(Vector("scale", bundle.layout, deviations), bundle.layout.order)
    values = {
        d: Entrywise("standardize", np.divide, tensor, scales[d])
        for d, tensor in bundle.values.items()
    }
    summary = apply("summary", _centred_summary, bundle.summary, deviations)
    arguments = () if constant == "raise" else ("standardize", constant)
    return bundle.derive("standardize", *arguments, values=values, summary=summary)

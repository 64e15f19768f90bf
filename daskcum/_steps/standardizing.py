"""The result for variables of mean 0 and variance 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from daskcum._algebra.entrywise import Entrywise, Vector, zeros_like
from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.shifting import powers
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.values import apply
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._samples.summary import Summary
from daskcum._tensors.bundle import TensorBundle, check_mean, check_orders
from daskcum._tensors.conversion import to_central
from daskcum._tensors.rounding import with_losses


def centred_summary(summary: Summary, deviations: Floats | float = 0.0) -> Summary:
    """Give a mean of zero, but NaN for a variable whose mean or deviation is."""
    if summary.mean is None:
        return summary
    first = np.atleast_2d(deviations)[0]
    return summary.with_mean(np.where(np.isnan(summary.mean + first), np.nan, 0.0))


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
    summary = apply("summary", centred_summary, bundle.summary)
    result = replace(bundle.without_errors(), values=values, summary=summary)
    return with_losses(bundle, result) if bundle.kind == "moment" else result


def check_varying(variances: Floats, variables: Sequence[str], action: str, way_out: str) -> None:
    if constant := listing(compress(variables, variances <= 0)):
        raise ValueError(
            f"cannot {action}: the variance of {constant} is zero, so the covariance "
            f"is singular; leave constant variables out, with subset() or columns={way_out}"
        )


def deviations_of(variances: Floats, variables: Sequence[str], constant: str) -> Floats:
    """Give the standard deviations. Of several replicates, only the first can be refused."""
    if constant == "raise":
        first = np.atleast_2d(variances)[0]
        check_varying(first, variables, "standardize", ", or pass constant='nan'")
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def divided(tensors: ByOrder, deviations: Node) -> dict[int, TensorRecipe]:
    """Give the tensors of the variables over their deviations."""
    last = tensors[max(tensors)]
    scales = powers(Vector("scale", last.layout, deviations, last.replicates), max(tensors))
    return {
        d: Entrywise("standardize", np.divide, tensor, scales[d], replicates=tensor.replicates)
        for d, tensor in tensors.items()
    }


def standardize(bundle: TensorBundle, constant: str) -> TensorBundle:
    """Standardise on the blocks. The caller names the step."""
    bundle = centred(bundle, "standardize")
    variances = diagonal(bundle.values[2])
    deviations = apply("scale", deviations_of, variances, bundle.variables, constant)
    summary = apply("summary", centred_summary, bundle.summary, deviations)
    return replace(bundle, values=divided(bundle.values, deviations), summary=summary)

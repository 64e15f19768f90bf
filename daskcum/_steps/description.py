"""The mean, deviation, skewness and kurtosis of each variable, from the diagonals alone."""

from __future__ import annotations

import math
from itertools import compress

import numpy as np

from daskcum._algebra.extraction import diagonal
from daskcum._engine.session import results
from daskcum._layout import Floats
from daskcum._names import listing
from daskcum._steps import questions, steps
from daskcum._tensors.bundle import TensorBundle, check_mean, check_orders
from daskcum._tensors.rounding import LAZILY, fresh_loss, tolerance
from daskcum._warnings import RoundingWarning, warn


def _central(
    raw: dict[int, Floats], mean: Floats, single: bool, variables: tuple[str, ...]
) -> dict[int, Floats]:
    """Centre raw moments, with NaN where rounding would leave too few digits."""
    about = {0: 1.0, 1: mean[0], **raw}
    central = {
        d: sum(math.comb(d, k) * about[k] * (-mean[0]) ** (d - k) for k in range(d + 1))
        for d in raw
        if d > 1 and all(k in about for k in range(d))
    }
    if 2 not in central:
        return {}
    # The mean of a constant has no remainder.
    constant = (np.abs(central[2]) <= fresh_loss(1, 2) * raw[2]) & (mean[1] == 0)
    ratio = np.sqrt((raw[2] + mean[0] ** 2) / np.abs(central[2]))
    lost = {
        d: (fresh_loss(1, d, single) * ratio**d > tolerance(single)) & ~constant for d in central
    }
    if names := listing(compress(variables, lost[max(lost)]), 5):
        warn(
            RoundingWarning,
            f"rounding leaves too few digits in the raw moments of {names} to centre them, so some "
            f"of their statistics are NaN; compute cumulants instead, or {LAZILY}",
        )
    return {d: np.where(constant, 0.0, np.where(lost[d], np.nan, central[d])) for d in central}


@np.errstate(all="ignore")
def describe(bundle: TensorBundle) -> dict[str, Floats]:
    check_orders(bundle, "describe", ())
    if bundle.kind == "moment" and bundle.source:
        bundle = steps.convert(bundle, "central_moment")
    bundle = questions.diagonals(bundle)
    nodes = {d: diagonal(tensor.finest()) for d, tensor in bundle.values.items() if 1 < d <= 4}
    found = dict(results([bundle.summary, *nodes.values()], "daskcum"))
    mean, own = found[bundle.summary].mean, {d: found[node] for d, node in nodes.items()}
    if bundle.kind == "moment":
        check_mean(bundle, "describe raw moments")
        own = _central(own, mean, found[bundle.summary].single, bundle.variables)
    columns = {} if mean is None else {"mean": mean[0].copy()}
    if 2 in own:
        columns["std"] = np.sqrt(np.maximum(own[2], 0))
        unit = np.where(own[2] > 0, columns["std"], np.nan)
        if 3 in own:
            columns["skewness"] = own[3] / unit**3
        if 4 in own:
            columns["kurtosis"] = own[4] / unit**4 - 3 * bundle.kind.endswith("moment")
    return columns

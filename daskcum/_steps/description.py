"""The mean, deviation, skewness and kurtosis of each variable, from the diagonals alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from daskcum._algebra.extraction import diagonal
from daskcum._algebra.polynomial import ByOrder
from daskcum._engine.recipe import Node
from daskcum._engine.values import Apply
from daskcum._layout import Floats
from daskcum._names import flagged, listing
from daskcum._samples.summary import Summary, exact_mean_of
from daskcum._steps import questions
from daskcum._steps.route import convert
from daskcum._tensors.bundle import Bundle, check_mean, check_orders
from daskcum._tensors.intervals import Spread, check_level
from daskcum._tensors.replicates import replicates_of, summaries
from daskcum._tensors.rounding import LAZILY, fresh_loss, is_constant, tolerance
from daskcum._warnings import RoundingWarning, warn


class _Facts(NamedTuple):
    kind: str
    variables: tuple[str, ...]
    orders: tuple[int, ...]  #: of the diagonals
    min_samples: int
    pairwise: bool


def _central(
    raw: dict[int, Floats], summary: Summary, variables: tuple[str, ...]
) -> dict[int, Floats]:
    """Centre raw moments, with NaN where rounding would leave too few digits."""
    mean, single = exact_mean_of(summary), summary.single
    about = {0: 1.0, 1: mean[0], **raw}
    central = {
        d: sum(math.comb(d, k) * about[k] * (-mean[0]) ** (d - k) for k in range(d + 1))
        for d in raw
        if d > 1 and all(k in about for k in range(d))
    }
    if 2 not in central:
        return {}
    constant = is_constant(raw[2], summary)
    ratio = np.sqrt((raw[2] + mean[0] ** 2) / np.abs(central[2]))
    lost = {
        d: (fresh_loss(1, d, single) * ratio**d > tolerance(single)) & ~constant for d in central
    }
    if names := listing(flagged(variables, lost[max(lost)]), 5):
        warn(
            RoundingWarning,
            f"rounding leaves too few digits in the raw moments of {names} to centre them, so some "
            f"of their statistics are NaN; compute cumulants instead, or {LAZILY}"
            + ". Double precision would keep nine digits more"
            * single,
        )
    return {d: np.where(constant, 0.0, np.where(lost[d], np.nan, central[d])) for d in central}


@np.errstate(all="ignore")
def _columns(like: _Facts, summary: Summary, *diagonals: Floats) -> dict[str, Floats]:
    own = dict(zip(like.orders, diagonals, strict=True))
    if like.kind == "moment":
        own = _central(own, summary, like.variables)
    columns = {}
    if summary.mean is not None:
        columns["mean"] = summary.mean[0].copy()
    if summary.has_members:
        columns["mean"][summary.n_samples < like.min_samples] = np.nan
    if 2 in own:
        columns["std"] = np.sqrt(np.maximum(own[2], 0))
        variance = np.where(own[2] > 0, own[2], np.nan)
        if 3 in own:
            columns["skewness"] = own[3] / (variance * columns["std"])
        if 4 in own:
            columns["kurtosis"] = own[4] / variance**2 - 3 * like.kind.endswith("moment")
    return columns


def _with_intervals(
    like: _Facts,
    level: float,
    columns: dict[str, Floats],
    table: Floats,
    summary: Summary,
    shifts: Floats,
    *diagonals: Floats,
) -> dict[str, Floats]:
    """Put the error and the interval after each column, from the diagonals of the replicates."""
    replicates = _columns(like._replace(min_samples=0), summary, *diagonals) | {"mean": shifts}
    out: dict[str, Floats] = {}
    for name, values in columns.items():
        spread = Spread.of(table, replicates[name], like.pairwise).where_known(values)
        low, high = spread.interval(values, level)
        out |= {
            name: values,
            f"{name}_stderr": spread.stderr,
            f"{name}_low": low,
            f"{name}_high": high,
        }
    return out


def _diagonals(tensors: ByOrder) -> dict[int, Node]:
    return {d: diagonal(tensor.finest()) for d, tensor in tensors.items() if 1 < d <= 4}


def describe(bundle: Bundle, level: float | None = None) -> dict[str, Floats]:
    """Return each statistic by member and variable. A `level` adds errors and intervals."""
    if level is None:
        bundle = bundle.without_errors()
    else:
        level = check_level(level)
        replicates_of(bundle, "give intervals")
    check_orders(bundle, "describe", [2] if max(bundle.orders) > 2 else ())
    if bundle.kind == "moment":
        check_mean(bundle, "describe raw moments")
        if bundle.source and not bundle.pairwise:
            bundle = convert(bundle, "central_moment")
    bundle = questions.diagonals(questions.up_to(bundle, 4), errors=level is not None)
    diagonals = _diagonals(bundle.values)
    least = bundle.members.min_samples
    facts = _Facts(bundle.kind, bundle.variables, tuple(diagonals), least, bundle.pairwise)
    columns = Node(Apply("describe", _columns, facts, bundle.summary, *diagonals.values()))
    if level is not None and bundle.replicates:
        tensors, table = bundle.replicates.tensors, bundle.replicates.batches
        known = (table, summaries(bundle), diagonal(tensors[1]), *_diagonals(tensors).values())
        columns = Node(Apply("describe", _with_intervals, facts, level, columns, *known))
    return bundle.gathered(columns, (4 if level is None else 16) * len(bundle.variables))

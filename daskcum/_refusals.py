"""Every combination of options and steps that is refused, each with its statistical reason.

Any other works. This table gives the messages, and the manual's matrix.
"""

from __future__ import annotations

from typing import NamedTuple


class Refusal(NamedTuple):
    first: str
    second: str
    reason: str
    way_out: str

    def error(self, action: str | None = None) -> ValueError:
        what = f"cannot {action}" if action else f"{self.first} and {self.second} do not combine"
        return ValueError(f"{what}: {self.reason}. {self.way_out}")


_OWN_ROWS = "each entry of a pairwise result has its own rows and means"
_FROM_DATA = "or pass nan_policy='omit' to the estimator"

KSTATS_OF_SHARES = Refusal(
    "k-statistics",
    "relative weights",
    "k-statistics need weights that are counts: whole numbers of repeated rows, or any numbers "
    "with weight_type='counts'. No unbiased formula holds for other weights",
    "Use cumulants instead",
)
KSTATS_THAT_DECAY = Refusal(
    "k-statistics",
    "halflife",
    "k-statistics need counts of rows, and decaying weights are none",
    "Use cumulants instead",
)
BOUND_OF_CENTRED = Refusal(
    "errors='bound'",
    "any kind but raw moments, or detrend",
    "the bound is for raw moments only, which are plain means of products. Every other kind "
    "also varies with the mean that it is taken about",
    "Pass errors=True",
)
PAIRWISE_TRANSFORM = Refusal(
    "nan_policy='pairwise'",
    "transform",
    f"{_OWN_ROWS}, so its sums describe no one set of samples",
    f"Make the new variables in the data, {_FROM_DATA}",
)
PAIRWISE_RESIDUALS = Refusal(
    "nan_policy='pairwise'",
    "residuals or detrend",
    f"{_OWN_ROWS}, so a variable would have other slopes in each",
    f"Remove the fit in the data, {_FROM_DATA}",
)
PAIRWISE_CONVERT = Refusal(
    "nan_policy='pairwise'",
    "converting or centring",
    f"{_OWN_ROWS}, and another kind needs the lower orders on those very rows",
    f"Estimate the kind that you need from the data, {_FROM_DATA}",
)
PAIRWISE_MERGE = Refusal(
    "nan_policy='pairwise'",
    "merge or pool",
    f"{_OWN_ROWS}, and a merge needs the lower orders on those very rows",
    f"Pass all the rows in one call, {_FROM_DATA}",
)
POOLED_OVERLAPS = Refusal(
    "windows that overlap or decay",
    "pool",
    "in windows that overlap or decay, rows would count unequally",
    "Group the rows with by=, or use a step as long as the window",
)

REFUSALS = (
    KSTATS_OF_SHARES,
    KSTATS_THAT_DECAY,
    BOUND_OF_CENTRED,
    PAIRWISE_TRANSFORM,
    PAIRWISE_RESIDUALS,
    PAIRWISE_CONVERT,
    PAIRWISE_MERGE,
    POOLED_OVERLAPS,
)

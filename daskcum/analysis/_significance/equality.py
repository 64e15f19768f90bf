"""Test that two samples have the same tensors."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from daskcum._layout import Floats, Ints
from daskcum._names import listing
from daskcum._planning.limits import check_order
from daskcum._results.operands import aligned
from daskcum._results.stack_labels import on_joint_labels
from daskcum._steps.route import take_step
from daskcum._steps.standardize import Standardize
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.intervals import Spread
from daskcum._tensors.replicates import estimates_in, replicates_of
from daskcum.analysis._significance.significance import (
    OrderTest,
    Scores,
    Significance,
    bundle_in,
    significance,
)

_ACTION = "test for equality"
#: Entries that differ by less than this share of their sizes differ only by rounding.
_ROUNDING = 1e-14


def _of_difference(a: Spread, b: Spread, size_a: Floats, size_b: Floats) -> Spread:
    """Give the spread of the difference of two independent estimates, from samples of two sizes.

    A small sample often lacks the rare large values, and then understates its own error. So the
    variance is at least what both samples together say of equal distributions.
    """
    own = np.hypot(a.stderr, b.stderr)
    pooled = np.hypot(a.stderr * np.sqrt(size_a / size_b), b.stderr * np.sqrt(size_b / size_a))
    part_a, part_b = (np.nan_to_num(each.stderr / own) for each in (a, b))
    skew = a.skew * part_a**3 - b.skew * part_b**3
    welch_degrees = 1 / (part_a**4 / a.degrees + part_b**4 / b.degrees)
    return Spread(np.maximum(own, pooled), skew, np.minimum(welch_degrees, a.degrees + b.degrees))


def _scores(indices: Ints, pairwise: bool, *each: Floats) -> Scores:
    tables, (a, b), replicates = each[0::3], each[1::3], each[2::3]
    spread_a, spread_b = (Spread.of(*own, pairwise) for own in zip(tables, replicates, strict=True))
    size_a, size_b = (Batches.of(table).effective_size[..., None] for table in tables)
    spread = _of_difference(spread_a, spread_b, size_a, size_b)
    rounding = _ROUNDING * (np.abs(a) + np.abs(b))
    fixed = (np.abs(a - b) <= rounding) & (spread.stderr <= rounding)  # such as a correlation of 1
    statistic = np.where(fixed, np.nan, (a - b) / spread.stderr)
    return Scores(a - b, spread.stderr, statistic, spread.pvalues(statistic))


def _check_alike(a: Bundle, b: Bundle) -> None:
    if a.is_stack != b.is_stack:
        raise ValueError(f"cannot {_ACTION} of a stack and a single result; sel() a member first")
    if a.kind != b.kind:
        raise ValueError(
            f"cannot {_ACTION}: the kinds differ, {a.kind!r} and {b.kind!r}; convert with "
            "to_cumulants(), to_moments() or to_kstats()"
        )
    if odd := sorted(set(a.variables) ^ set(b.variables)):
        raise ValueError(
            f"cannot {_ACTION}: the results do not share the variables {listing(odd)}; take the "
            "shared ones with subset()"
        )


def _orders(asked: Any, a: Bundle, b: Bundle, standardize: bool) -> list[int]:
    shared = sorted(d for d in set(a.orders) & set(b.orders) if d > 1 or not standardize)
    listed = [asked] if isinstance(asked, Integral) else shared if asked is None else asked
    orders = sorted(set(map(check_order, listed)))
    if not orders or not set(orders) <= set(shared):
        raise ValueError(
            f"cannot {_ACTION} at the orders {orders}: both results have {shared}"
            + ", besides the mean, which standardizing removes" * standardize
        )
    return orders


def equality_test(
    a: Any, b: Any, *, orders: int | Iterable[int] | None = None, standardize: bool = False
) -> Significance:
    """Test that two independent samples have the same tensors.

    Each difference of two entries is held against its error, as `interval` does for one entry, and
    all of them together by Bonferroni's rule. The samples may differ in size.

    Parameters
    ----------
    a, b : TensorSet, SymmetricTensor or TensorStack
        Of one kind, with ``errors=True``, from rows that they do not share. Variables are matched
        by name, and the members of stacks by their labels.
    orders : int or sequence of int, optional
        By default, all that both have.
    standardize : bool
        Compare correlations, co-skewness and so on, whatever the means and the variances are.

    Returns
    -------
    Significance
        The values of its entries are those of `a` less those of `b`. Its statistic is the size of
        the most telling one over its error.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> a, b = (dc.cumulants(scale * rng.gamma(4, size=5000), errors=True) for scale in (1, 2))
    >>> dc.analysis.equality_test(a, b).pvalue < 0.001
    True
    >>> dc.analysis.equality_test(a, b, standardize=True).pvalue < 0.05
    False
    """
    if standardize not in (True, False):
        raise TypeError(f"standardize must be True or False, not {standardize!r}")
    first, second = bundle_in(a), bundle_in(b)
    for bundle in (first, second):
        replicates_of(bundle, _ACTION)
    _check_alike(first, second)
    chosen = _orders(orders, first, second, standardize)
    if standardize:
        first, second = (
            take_step(bundle.up_to(max(chosen)), Standardize("nan")) for bundle in (first, second)
        )
    second = aligned(second, first.variables, first.layout.block_size, "the second result")
    if first.is_stack:
        first, second = on_joint_labels([first, second], "compare")

    def arguments(bundle: Bundle, order: int) -> tuple[Any, ...]:
        table = replicates_of(bundle, _ACTION).batches
        return table, bundle.values[order], estimates_in(bundle)[order]

    pairwise = first.pairwise or second.pairwise
    tests = {
        order: OrderTest(_scores, (pairwise, *arguments(first, order), *arguments(second, order)))
        for order in chosen
    }
    return significance("equality", first, tests)

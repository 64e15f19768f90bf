"""Test that data is Gaussian, by Mardia's skewness and kurtosis.

With `C` the cumulants of the whitened variables, ``b1 = sum(C[i, j, k]**2)`` and
``b2 = n * (n + 2) + sum(C[i, i, j, j])``. The errors are those of Gaussian data wherever possible,
since an outlier inflates the jackknife's error as much as the estimate, and would hide itself.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from daskcum._engine.values import apply
from daskcum._layout import Floats, Ints
from daskcum._samples.summary import Summary, count_of
from daskcum._steps.route import convert, take_step
from daskcum._steps.whiten import Whiten
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import Bundle, check_orders
from daskcum._tensors.intervals import Spread, student_pvalues
from daskcum._tensors.replicates import replicates_of
from daskcum._warnings import DependenceWarning, warn
from daskcum.analysis._significance.significance import (
    OrderTest,
    Scores,
    Significance,
    Verdict,
    as_cumulants,
    bundle_in,
    significance,
)

_ACTION = "test for Gaussianity"
#: By degree, the variance and the kurtosis of Hermite's polynomials of a Gaussian variable.
_HERMITE_VARIANCE = np.array([1.0, 1, 2, 6, 24])
_HERMITE_KURTOSIS = np.array([1.0, 3, 15, 93, 639])


def _of_hermite_product(indices: Ints, by_degree: Floats) -> Floats:
    """Give a moment of each entry's product of Hermite polynomials, from those `by_degree`."""
    equal = indices[:, :, None] == indices[:, None, :]
    is_first = ~np.tril(equal, -1).any(axis=-1)
    return np.asarray(by_degree[is_first * equal.sum(axis=-1)].prod(axis=-1))


def _pairings(indices: Ints) -> Floats:
    """Count the ways to split each entry of order four into two pairs of equal indices."""
    if indices.shape[1] != 4:
        return np.zeros(len(indices))
    i, j, k, last = indices.T
    return np.asarray(np.select([i == last, (i == j) & (k == last)], [3.0, 1.0]))


def _in_trace(indices: Ints, values: Floats) -> Floats:
    """Give the part of ``sum(C[i, i, j, j])`` that lies in a block."""
    pairings = _pairings(indices)
    counts = np.where(pairings == 3, 1.0, 2.0)  # both iijj and jjii
    return np.asarray(values[..., pairings > 0] @ counts[pairings > 0])


def _chance_above(scores: Floats, skewness: Floats) -> Floats:
    """Give the upper tail of Pearson's gamma curve with mean 0, variance 1 and this skewness."""
    shape = 4 / np.maximum(skewness, 1e-3) ** 2
    skewed = special.gammaincc(shape, np.maximum(shape + scores * np.sqrt(shape), 0))
    return np.asarray(np.where(skewness > 1e-3, skewed, special.ndtr(-scores)))


def _sample_size(summary: Summary, table: Floats | None) -> Floats:
    """Give the effective sample size: the count, or with relative weights that of the batches."""
    count = np.asarray(count_of(summary, _ACTION), dtype=np.float64)
    if np.all(summary.whole_weights):
        return count
    if table is None:
        raise ValueError(
            f"cannot {_ACTION}: with relative weights, only the batches tell how many rows the "
            "samples are worth; pass batches=32 (--batches 32) to the estimator"
        )
    return np.where(summary.whole_weights, count, Batches.of(table).effective_size)


def _scores_of_independent_rows(indices: Ints, n: int, size: Floats, values: Floats) -> Scores:
    t, pairings = size[..., None], _pairings(indices)
    stderr = np.sqrt(_of_hermite_product(indices, _HERMITE_VARIANCE) / t) + 0 * values
    statistic = values / stderr
    # Far out, an entry's tails are heavier than a Gaussian's: as those of Student's t with its
    # kurtosis. If its indices pair up it is also biased, and skewed as its polynomials are.
    unbiased = (values + 2 * pairings / (t + 1)) / stderr
    degrees = 4 + 6 * t / (_of_hermite_product(indices, _HERMITE_KURTOSIS) - 3)
    by_kurtosis = student_pvalues(unbiased * np.sqrt(degrees / (degrees - 2)), degrees)
    skewness = np.select([pairings == 3, pairings == 1], [1728 / 24**1.5, 8.0]) / np.sqrt(t)
    by_skewness = np.where(unbiased > 0, 2 * _chance_above(unbiased, skewness), 0.0)
    pvalue = np.maximum(by_kurtosis, by_skewness)
    total = (statistic**2).sum(axis=-1) if indices.shape[1] == 3 else _in_trace(indices, values)
    return Scores(values, stderr, statistic, pvalue, (total,))


def _mardia_skewness(_: Verdict, sums: tuple[Floats], n: int, size: Floats) -> Verdict:
    """Test Mardia's skewness: ``t * b1 / 6``, the sum of the squared scores, is chi-squared.

    It has a degree of freedom for each entry.

    In small samples its variance exceeds that of chi-squared by a share of about
    ``(16 + 2 * n) / t``, which is exact to first order for one variable, and simulated for up to
    ten. The far tail is that of Fisher's F with this variance.
    """
    (statistic,), degrees = sums, math.comb(n + 2, 3)
    far_tail = special.fdtrc(degrees, size * (degrees + 2) / (16 + 2 * n), statistic / degrees)
    return Verdict(statistic, np.maximum(special.chdtrc(degrees, statistic), far_tail))


def _mardia_kurtosis(_: Verdict, sums: tuple[Floats], n: int, size: Floats) -> Verdict:
    """Test Mardia's kurtosis `b2`, which is asymptotically normal but skewed in small samples.

    So, as in Anscombe and Glynn (1983), its upper tail is that of one over a gamma variable. That
    has the skewness ``4 * sqrt(shape - 2) / (shape - 3)``, and the mean ``1 / (shape - 1)``.
    """
    (excess,) = sums
    expected, variance = -2 * n * (n + 2) / (size + 1), 8 * n * (n + 2) / size
    statistic = (excess - expected) / np.sqrt(variance)
    skewness = 64 * n * (n + 2) * (n + 8) / size**2 / variance**1.5
    root = (2 + np.sqrt(4 + skewness**2)) / skewness
    shape = root**2 + 2
    above = special.gammainc(shape, (shape - 1) / (1 + np.abs(statistic) / root))
    gaussian = special.ndtr(-np.abs(statistic))
    return Verdict(statistic, 2 * np.where(statistic > 0, np.maximum(above, gaussian), gaussian))


def _within_null(spread: Spread, null_variance: Any) -> Spread:
    """Cap the standard errors at those of Gaussian data with one effective row in each batch."""
    most = np.sqrt(null_variance / (spread.degrees + 1))
    capped = ~(spread.stderr <= most)
    return Spread(
        np.where(capped, most, spread.stderr), np.where(capped, 0.0, spread.skew), spread.degrees
    )


def _scores_of_batches(
    indices: Ints, n: int, pairwise: bool, table: Floats, values: Floats, replicates: Floats
) -> Scores:
    variances = _of_hermite_product(indices, _HERMITE_VARIANCE)
    spread = _within_null(Spread.of(table, replicates, pairwise), variances)
    statistic = values / spread.stderr
    scores = Scores(values, spread.stderr + 0 * values, statistic, spread.pvalues(statistic))
    if indices.shape[1] == 4:
        return scores._replace(sums=(_in_trace(indices, values), _in_trace(indices, replicates)))

    # The batches' parts of the tensor are their pseudo-values, moved so that they add up to it.
    batches = Batches.of(table)
    changes = np.nan_to_num(replicates[0] - replicates[1:])
    changes *= (batches.used * batches.rest)[..., None]
    parts = changes + batches.share[..., None] * (values - changes.sum(axis=0))
    parts = np.moveaxis(parts, 0, -2) / np.sqrt(variances)
    return scores._replace(sums=(parts @ parts.swapaxes(-1, -2),))


def _skewness_of_batches(
    on_entries: Verdict, sums: tuple[Floats], n: int, pairwise: bool, table: Floats
) -> Verdict:
    """Test `b1` against its distribution when the signs of whole batches are flipped at random.

    With `G` the inner products of different batches, it then changes by ``signs @ G @ signs``,
    which has the mean 0, the variance ``2 tr(G**2)`` and the third moment ``8 tr(G**3)``.
    Neighbours are left out of `G`, as any dependence between rows would add up over the entries.
    Batches that were dealt are no parts of the whole, so there the entries decide.
    """
    products = np.triu(sums[0], 2) + np.tril(sums[0], -2)
    deviation = np.sqrt(2 * (products**2).sum(axis=(-1, -2)))
    statistic = products.sum(axis=(-1, -2)) / deviation
    skewness = 8 * (products @ products * products).sum(axis=(-1, -2)) / deviation**3
    of_signs = Verdict(statistic, _chance_above(statistic, skewness))
    return Verdict(*np.where(Batches.of(table).dealt[0] | (deviation == 0), on_entries, of_signs))


def _kurtosis_of_batches(
    _: Verdict, sums: tuple[Floats, Floats], n: int, pairwise: bool, table: Floats
) -> Verdict:
    """Test `b2`, corrected for bias by the jackknife, against its standard error."""
    (excess, replicates), batches = sums, Batches.of(table)
    runs = batches.used & ~batches.dealt
    bias = np.nansum(batches.rest * (replicates[1:] - replicates[0]), axis=0, where=runs)
    spread = _within_null(Spread.of(table, replicates[..., None]), 8 * n * (n + 2))
    # Nor can dependence make `b2` of Gaussian data vary less than that of independent rows.
    least = np.sqrt(8 * n * (n + 2) / batches.effective_size)[..., None]
    spread = spread._replace(stderr=np.maximum(spread.stderr, least))
    statistic = (excess - bias)[..., None] / spread.stderr
    return Verdict(statistic[..., 0], spread.pvalues(statistic)[..., 0])


def _for_independent_rows(bundle: Bundle) -> tuple[Bundle, dict[int, OrderTest]]:
    table = bundle.replicates and bundle.replicates.batches
    known = len(bundle.variables), apply("size", _sample_size, bundle.summary, table)
    white = take_step(convert(bundle.without_errors(), "cumulant"), Whiten(None))
    verdicts = {3: _mardia_skewness, 4: _mardia_kurtosis}
    return white, {
        order: OrderTest(_scores_of_independent_rows, (*known, values), verdicts[order])
        for order, values in white.values.items()
        if order > 2
    }


def _for_batches(bundle: Bundle) -> tuple[Bundle, dict[int, OrderTest]]:
    replicates_of(bundle, f"{_ACTION} with the batches")
    # On the rows, each replicate would need a pass of its own.
    on_blocks = replace(as_cumulants(bundle), source=None).with_replicates_wanted()
    white = take_step(on_blocks, Whiten(None))
    replicates = replicates_of(white, _ACTION)
    known = len(bundle.variables), bundle.pairwise, replicates.batches
    verdicts: dict[int, Any] = {3: _skewness_of_batches, 4: _kurtosis_of_batches}
    return white, {
        d: OrderTest(_scores_of_batches, (*known, values, replicates.tensors[d]), verdicts[d])
        for d, values in white.values.items()
        if d > 2
    }


def normality_test(result: Any, *, independent: bool = True) -> Significance:
    """Test that the variables are jointly Gaussian, by Mardia's skewness and kurtosis.

    Orders 3 and 4 are each tested as a whole, and then together by Bonferroni's rule. The entries
    are those of the `whiten`-ed cumulants, whose variables stay close to the given ones.

    Parameters
    ----------
    result : TensorSet or TensorStack
        Of order 3 or more, and of any kind. Orders above 4 are not used.
    independent : bool
        Whether the rows are independent. **For a time series, pass False**, or else Gaussian data
        is rejected too. The test then rests on the batches of ``errors=True``, as it always does
        for a pairwise result, whose entries have no one number of rows.

    Returns
    -------
    Significance
        For independent rows, the statistics are ``t * b1 / 6``, which is chi-squared, and `b2` in
        standard deviations from its mean. With the batches, both are in standard deviations.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(2000, 3))
    >>> dc.analysis.normality_test(dc.cumulants(x)).pvalue > 0.05
    True
    >>> dc.analysis.normality_test(dc.cumulants(np.exp(x))).pvalue < 1e-6
    True
    """
    if independent not in (True, False):
        raise TypeError(f"independent must be True or False, not {independent!r}")
    bundle = bundle_in(result)
    check_orders(bundle, _ACTION, range(2, min(4, max(3, *bundle.orders)) + 1))
    by_rows = independent and not bundle.pairwise
    if by_rows and any(re.search(r"\[-\d+\]$", name) for name in bundle.variables):
        warn(DependenceWarning, "rows with lags are not independent; pass independent=False")
    white, tests = (_for_independent_rows if by_rows else _for_batches)(bundle.up_to(4))
    return significance("Gaussianity", white, tests)

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import daskcum as dc
from daskcum.analysis import expected_shortfall, value_at_risk
from tests.oracles import close, skewed

X = 0.01 * (np.random.default_rng(0).normal(size=(400, 4)) - 0.7 * skewed(400, 4) + 1)
W = np.array([0.5, -0.2, 0.3, 0.4])
both = pytest.mark.parametrize("measure", [value_at_risk, expected_shortfall])


def by_hand(measure, w, level):
    """Integrate the Edgeworth density numerically, from the portfolio's own returns."""
    y, z = X @ w, stats.norm.ppf(1 - level)
    s, k = stats.skew(y), stats.kurtosis(y)
    c = z + (z**2 - 1) * s / 6 + (z**3 - 3 * z) * k / 24 - (2 * z**3 - 5 * z) * s**2 / 36
    if measure is expected_shortfall:
        series = np.polynomial.HermiteE([1, 0, 0, s / 6, k / 24, 0, s**2 / 72])
        tail = integrate.quad(lambda u: u * stats.norm.pdf(u) * series(u), -12, c, epsabs=1e-14)[0]
        c = min(c, tail / (1 - level))
    return -y.mean() - y.std() * c


@both
@pytest.mark.parametrize("level", [0.95, 0.9999])
def test_totals_and_contributions(measure, level, held):
    total, contributions = measure(held(dc.cumulants, X, 4), W, level)
    assert total == pytest.approx(by_hand(measure, W, level), rel=1e-10)
    assert contributions.sum() == pytest.approx(total, rel=1e-12)
    steps = 1e-5 * np.diag(W)
    slopes = [by_hand(measure, W + h, level) - by_hand(measure, W - h, level) for h in steps]
    np.testing.assert_allclose(contributions, np.divide(slopes, 2e-5), rtol=1e-6)


@both
def test_every_kind_labels_and_units(measure):
    frame = pd.DataFrame(X, columns=list("abcd"))
    expected, labelled = measure(dc.cumulants(frame), W), pd.Series(W, frame.columns)[::-1]
    for result in (
        dc.moments(frame),
        dc.moments(frame, central=True, lazy=True),
        dc.cumulants(frame, 5, nan_policy="pairwise"),
        dc.analysis.shrink(frame, intensity=0).result,
    ):
        pd.testing.assert_series_equal(measure(result, labelled).contributions, expected[1])
    close(measure(dc.cumulants(1e4 * X), 1e-30 * W).total, 1e-26 * expected.total)
    unbiased = dc.kstats(X)
    assert measure(unbiased, W).total == measure(dc.TensorSet.from_tensors(unbiased), W).total


@both
def test_cash_and_a_variable_that_is_not_held(measure):
    x = np.column_stack([X, np.full(400, 0.002), np.full(400, np.nan)])
    result = dc.cumulants(x, nan_policy="propagate")
    assert measure(result, [0, 0, 0, 0, 2, 0]).total == -0.004
    close(measure(result, [*W, 1, 0])[1], [*measure(dc.cumulants(X), W)[1], -0.002, 0])
    assert np.isnan(measure(result, [*W, 1, 1]).total)


@both
@pytest.mark.parametrize(("skewness", "kurtosis"), [(0, 9), (-3, 12), (1.5, 1), (0, -1.5)])
def test_an_expansion_that_is_not_monotone_warns(measure, skewness, kurtosis):
    result = dc.TensorSet.from_tensors({1: [0], 2: [[1]], 3: [[[skewness]]], 4: [[[[kurtosis]]]]})
    with pytest.warns(UserWarning, match="not monotone"):
        measure(result, [1])


@both
def test_refusals(measure):
    result, nan, pairwise = dc.cumulants(X), np.nan, {"nan_policy": "pairwise"}
    ragged = [row for v in (1, -1) for row in ([v, v, nan], [nan, v, v], [v, nan, -v])]
    for arguments, message in [
        ((result, {"0": 1, "2": 0}), "also for '1', '3'"),
        ((dc.cumulants([[1, nan], [2, nan], [nan, 1], [nan, 3]], **pairwise), [1, 1]), "in common"),
        ((result, W, 95), "level must be"),
        ((result, W, 0.05), "level must be"),
        ((dc.cumulants(X, 3), W), "needs order 4"),
        ((dc.TensorSet.from_tensors({d: result[d] for d in (2, 3, 4)}), W), "without the mean"),
        ((dc.cumulants(ragged, **pairwise), [1, -1, 1]), "negative variance"),
    ]:
        with pytest.raises(ValueError, match=message):
            measure(*arguments)


def test_a_shortfall_that_falls_as_the_level_rises_warns():
    student = dc.TensorSet.from_tensors({1: [0], 2: [[1]], 3: [[[0]]], 4: [[[[3]]]]})
    with pytest.warns(UserWarning, match="shortfall is not monotone"):
        high = expected_shortfall(student, [1], 0.98).total
    assert expected_shortfall(student, [1], 0.995).total < high

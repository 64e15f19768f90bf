"""The tests of Gaussianity, independence and equality, against formulas on the rows."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import daskcum as dc
from daskcum import analysis
from daskcum._tuning import tuning
from tests.oracles import hall
from tests.statistics.chains import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning")

RNG = np.random.default_rng(0)
X = RNG.gamma(40, size=(640, 3)) @ [[1, 0.4, 0], [0, 1, 0.1], [0, 0, 2]]
TESTS = {
    "normality": analysis.normality_test,
    "normality of batches": lambda r: analysis.normality_test(r, independent=False),
    "independence": lambda r: analysis.independence_test(r, [0, 1]),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_normality_is_mardias(kind, held):
    (t, n), z = X.shape, X - X.mean(axis=0)
    products = z @ np.linalg.solve(z.T @ z / t, z.T)
    skewness = t * np.mean(products**3) / 6
    b2 = np.mean(np.diag(products) ** 2)
    kurtosis = (b2 - n * (n + 2) * (t - 1) / (t + 1)) / math.sqrt(8 * n * (n + 2) / t)
    tails = stats.chi2.sf(skewness, 10), stats.f.sf(skewness / 10, 10, t * 12 / 22)
    pvalues = [max(tails), 2 * stats.norm.sf(abs(kurtosis))]

    test = analysis.normality_test(held(ESTIMATORS[kind], X - 50, 5, block_size=2))
    np.testing.assert_allclose(test.by_order, np.transpose([[skewness, kurtosis], pvalues]), 1e-6)
    assert (test.statistic, test.pvalue) == pytest.approx((skewness, 2 * pvalues[0]), rel=1e-6)
    assert len(test.entries(100)) == 25
    pd.testing.assert_frame_equal(test.entries(3), test.entries(12)[:3])


def test_small_p_values_of_short_series_are_as_rare_as_they_say():
    x = np.random.default_rng(0).normal(size=(90, 40_000))
    test = analysis.normality_test(dc.cumulants(x, dim=0, keep=1))
    assert (test.pvalue < 1e-4).sum() <= 10
    assert 0.01 < (test.pvalue < 0.05).mean() < 0.055
    heavy = np.random.default_rng(1).standard_t(12, 3000)
    found = analysis.normality_test(dc.cumulants(heavy)).by_order.pvalue[4]
    assert math.log(found) == pytest.approx(math.log(stats.kurtosistest(heavy).pvalue), rel=0.03)


def test_lags_make_rows_dependent():
    with pytest.warns(dc.DependenceWarning, match="independent=False"):
        analysis.normality_test(dc.cumulants(X[:, 0], lags=2))


def test_rare_events_that_never_meet_are_not_called_dependent():
    rng = np.random.default_rng(0)
    rain = (rng.random((3000, 300, 3)) < [0.01, 0.01, 0.1]) * rng.gamma(0.7, size=(3000, 300, 3))
    test = analysis.independence_test(dc.cumulants(rain, dim=0, keep=1, errors=True))
    assert (test.pvalue < 0.05).mean() <= 0.05


@pytest.mark.parametrize("independent", [True, False])
def test_a_spike_does_not_hide_behind_its_own_error(independent):
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(5000, 4)), columns=list("abcd"))
    x.loc[1234, "c"] = 3000
    result = dc.cumulants(x, errors=True)
    assert abs(result[4] / result.stderr[4]).sel("c", "c", "c", "c") < 2
    test = analysis.normality_test(result, independent=independent)
    assert test.pvalue < 1e-12
    assert (test.entries(2)[["i1", "i2", "i3"]] == "c").all(axis=None)


def test_independence_is_students_test_of_the_mixed_entries(held):
    test = analysis.independence_test(held(dc.moments, X - 50, 3, central=True, errors=True), 0, 2)

    def central(index):
        return hall(lambda x: (x - x.mean(axis=0))[:, index].prod(axis=1).mean(), X)[:2]

    def row_variance(part):
        variance = X[:, part[0]].var()
        inflation = max(1, 640 * hall(np.mean, X[:, part[0]])[1] ** 2 / variance)
        return variance if len(part) == 1 else 640 * central(part)[1] ** 2 / inflation

    def score(index):
        value, error = central(index)
        parts = ([k] * index.count(k) for k in (0, 2))
        return value / max(error, math.sqrt(math.prod(map(row_variance, parts)) / 640))

    scores = np.array([score(index) for index in ([0, 2], [0, 0, 2], [0, 2, 2])])
    pvalues = 2 * stats.t.sf(np.abs(scores), 31)
    assert test.statistic == pytest.approx(np.abs(scores).max())
    assert test.pvalue == pytest.approx(min(1, 3 * pvalues.min()))
    assert test.by_order.pvalue.tolist() == pytest.approx(
        [pvalues[0], min(1, 2 * pvalues[1:].min())]
    )
    assert test.entries().statistic.tolist() == pytest.approx(scores[pvalues.argsort()])


def _skew(statistic, x):
    without = [statistic(np.delete(x, run)) for run in np.arange(len(x)).reshape(32, -1)]
    return -stats.skew(without) / (3 * 32**0.5)


def test_equality_holds_the_differences_against_their_errors(held):
    a, b = X[:320] * [1, 1, 1.3], X[320:]
    first, second = held(dc.cumulants, a, 3, errors=True), dc.cumulants(b, 4, errors=True)
    test = analysis.equality_test(first, second.subset([2, 1, 0]), orders=[2, 3])
    (value_a, error_a, *_), (value_b, error_b, *_) = (hall(np.var, x[:, 2]) for x in (a, b))
    top = test.entries(1).iloc[0]
    assert top[:3].tolist() == [2, "2", "2"]
    assert (top.value, top.stderr) == pytest.approx(
        (value_a - value_b, math.hypot(error_a, error_b))
    )
    error, statistic = math.hypot(error_a, error_b), top.statistic
    skew = (_skew(np.var, a[:, 2]) * error_a**3 - _skew(np.var, b[:, 2]) * error_b**3) / error**3
    corrected = statistic + skew * statistic**2 + skew**2 * statistic**3 / 3 + skew / 2
    degrees = 31 * error**4 / (error_a**4 + error_b**4)
    expected = 16 * 2 * stats.t.sf(min(statistic, corrected), degrees)
    assert top.pvalue == test.pvalue == pytest.approx(expected)
    standard = analysis.equality_test(first, second, standardize=True)
    assert standard.pvalue > 0.05
    assert len(standard.entries(99)) == 3 + 10  # no mean, and no correlation of 1
    assert analysis.equality_test(first[3], second[3]).by_order.index.tolist() == [3]


@pytest.mark.parametrize("name", [*TESTS, "equality"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": np.arange(640) % 3 + 1},
        {"weights": RNG.uniform(0.5, 2, 640)},
        {"nan_policy": "pairwise"},
    ],
    ids=["plain", "counts", "relative", "pairwise"],
)
def test_a_stored_stack_gives_a_map_of_its_members_tests(name, options, store, monkeypatch):
    monkeypatch.setattr(tuning, "box_values", 100)
    x = np.where(np.random.default_rng(2).random(X.shape) < 0.03, np.nan, X)
    labels = np.where(np.arange(640) == 9, "lone", np.tile(["a", "b"], 320))
    options = {"nan_policy": "omit", "errors": True, **options}

    def test_of(rows, **more):
        own = {k: v[rows] if k == "weights" else v for k, v in options.items()}
        result, other = (dc.cumulants(each[rows], **own, **more) for each in (x, x[::-1] * 1.1))
        if more:
            result.to_zarr(store)
            result = dc.open_zarr(store)
        return TESTS[name](result) if name in TESTS else analysis.equality_test(result, other)

    found = test_of(slice(None), by=labels)
    assert found.pvalue.dims == found.statistic.dims == ("group",)
    assert np.isnan(found.pvalue.sel(group="lone"))
    assert "of 2 members" in repr(found)
    for label in "ab":
        alone = test_of(labels == label)
        assert float(found.pvalue.sel(group=label)) == pytest.approx(alone.pvalue)
        np.testing.assert_allclose(found.by_order.loc[label], alone.by_order, rtol=1e-6)
        entries = found.entries(200).query("group == @label")
        np.testing.assert_allclose(entries.pvalue[:5], alone.entries(5).pvalue, rtol=1e-6)


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.kstats])
@pytest.mark.parametrize("case", ["plain", "dependent", "relative", "pairwise"])
def test_they_hold_their_level(case, estimator):
    rng = np.random.default_rng(3)
    x, options = rng.normal(size=(2, 3000, 200, 2)), {"dim": 0, "keep": 1, "errors": True}
    if case == "dependent":
        x = lfilter([1], [1, -0.8], x, axis=1)
    elif case == "relative" and estimator is dc.cumulants:
        options["weights"] = np.repeat(rng.uniform(0.1, 2, (3000, 1)), 200, axis=1)
    elif case == "pairwise":
        x[:, :1500, :, 0], options["nan_policy"] = np.nan, "pairwise"
    a, b = (estimator(each, **options) for each in x)
    tests = [
        analysis.normality_test(a, independent=False),
        analysis.normality_test(a, independent=case != "dependent"),
        analysis.independence_test(a),
        analysis.equality_test(a, b, standardize=True),
    ]
    for test in tests:
        assert (test.pvalue < 0.05).mean() <= 0.1 <= (test.pvalue < 0.5).mean()


def test_the_signs_of_batches_are_flipped_as_by_counting():
    x = np.random.default_rng(5).gamma(300, size=(2400, 2))
    z = x - x.mean(axis=0)
    z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    hermite = np.einsum("ti,tj,tk->tijk", z, z, z)
    for modes in ("ij,tk", "ik,tj", "jk,ti"):
        hermite -= np.einsum(f"{modes}->tijk", np.eye(2), z)
    parts = hermite.reshape(16, 150, -1).sum(axis=1)
    products = np.triu(parts @ parts.T, 2)
    signs = np.array(list(itertools.product([1, -1], repeat=16)))
    share = np.mean(np.einsum("sa,ab,sb->s", signs, products, signs) >= products.sum() - 1e-9)
    test = analysis.normality_test(dc.cumulants(x, 3, batches=16), independent=False)
    assert 0.01 < share < 0.2
    assert test.pvalue == pytest.approx(share, rel=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: analysis.normality_test(X), "takes a result"),
        (lambda r: analysis.normality_test(dc.cumulants(X, 2)), "needs order 3"),
        (lambda r: analysis.normality_test(r[4]), "needs order 2, 3"),
        (lambda r: analysis.normality_test(dc.cumulants(X), independent=False), "errors=True"),
        (lambda r: analysis.normality_test(dc.cumulants(X, weights=X[:, 0])), "batches=32"),
        (lambda r: analysis.independence_test(dc.cumulants(X)), "errors=True"),
        (lambda r: analysis.independence_test(r, [0, 1], [1, 2]), "'1' is in several"),
        (lambda r: analysis.independence_test(r, [0, 1, 2]), "two groups"),
        (lambda r: analysis.equality_test(r, r.to_kstats()), "kinds differ"),
        (lambda r: analysis.equality_test(r, r.subset([0])), "do not share"),
        (lambda r: analysis.equality_test(r, r, orders=5), r"both results have \[1, 2, 3, 4\]"),
        (lambda r: analysis.equality_test(r, r, orders=1, standardize=True), "the mean"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(dc.cumulants(X, errors=True))

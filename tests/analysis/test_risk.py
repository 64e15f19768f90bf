import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import daskcum as dc
from daskcum.analysis import expected_shortfall, value_at_risk
from daskcum.analysis._portfolios import johnson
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
@pytest.mark.filterwarnings("ignore:.*is below the value at risk")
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
        ((dc.cumulants(X, window=50), np.ones((3, 4))), r"shape \(4,\) or \(351, 4\)"),
        ((dc.cumulants(X, 3), W), "needs order 4"),
        ((dc.TensorSet.from_tensors({d: result[d] for d in (2, 3, 4)}), W), "without the mean"),
        ((dc.cumulants(ragged, **pairwise), [1, -1, 1]), "negative variance"),
    ]:
        with pytest.raises(ValueError, match=message):
            measure(*arguments)


def with_shape(skewness, kurtosis):
    return dc.TensorSet.from_tensors({1: [0], 2: [[1]], 3: [[[skewness]]], 4: [[[[kurtosis]]]]})


@pytest.mark.parametrize(
    ("level", "fault"),
    [(0.98, "falls as the level rises"), (0.99, "falls as"), (0.9999, "below the value at risk")],
)
def test_a_shortfall_that_misleads_is_not_valid(level, fault):
    student = with_shape(0, 3)
    with pytest.warns(dc.ExpansionWarning, match=f"{fault}.*johnson"):
        assert not expected_shortfall(student, [1], level).valid
    shortfall = expected_shortfall(student, [1], level, method="johnson")
    assert shortfall.valid
    assert shortfall.total > value_at_risk(student, [1], level, method="johnson").total


def test_valid_is_no_field_of_the_tuple():
    risk = value_at_risk(dc.cumulants(X), W)
    assert (len(risk), risk.valid, pickle.loads(pickle.dumps(risk)).valid) == (2, True, True)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((0, 3), (2.6262, 3.3769)),
        ((-(2**0.5), 3), (3.3099, 4.0988)),
        ((0, -1.2), (1.7186, 1.7521)),
        ((0, 0), (2.32635, 2.66521)),
    ],
)
def test_johnsons_curve_at_known_points(shape, expected):
    measures = (value_at_risk, expected_shortfall)
    found = [measure(with_shape(*shape), [1], 0.99, method="johnson").total for measure in measures]
    np.testing.assert_allclose(found, expected, atol=6e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "curve",
    [
        stats.johnsonsu(0.5, 1.2),
        stats.johnsonsu(-2, 0.7),
        stats.johnsonsu(0.01, 30),
        stats.lognorm(0.5),
        stats.johnsonsb(1, 1),
        stats.johnsonsb(0.3, 0.15),
        stats.johnsonsb(4, 1.5),
        stats.johnsonsb(3, 0.5),
    ],
)
def test_a_curve_of_johnsons_is_its_own_fit(curve, sign):
    y = np.linspace(-8, 8, 200_001)
    tail = np.linspace(-8, stats.norm.ppf(0.025), 200_001)

    def returns(y):
        return sign * np.where(
            y * sign < 0, curve.ppf(stats.norm.cdf(sign * y)), curve.isf(stats.norm.sf(sign * y))
        )

    if curve.dist.name == "johnsonsb":
        result = dc.cumulants(returns(y), weights=stats.norm.pdf(y))
    else:
        mean, variance, skewness, kurtosis = curve.stats("mvsk")
        moments = [sign * mean, variance, sign * skewness * variance**1.5, kurtosis * variance**2]
        result = dc.TensorSet.from_tensors(
            {d: np.full((1,) * d, m) for d, m in enumerate(moments, 1)}
        )
    found = [
        f(result, [1], 0.975, method="johnson").total for f in (value_at_risk, expected_shortfall)
    ]
    beyond = integrate.simpson(returns(tail) * stats.norm.pdf(tail), x=tail) / 0.025
    np.testing.assert_allclose(found, [-returns(tail[-1]), -beyond], rtol=1e-7, atol=1e-9)


@both
@pytest.mark.parametrize("method", ["johnson", "gaussian"])
@pytest.mark.parametrize("x", [X, np.random.default_rng(0).uniform(size=(400, 4)) ** 2, X**3])
def test_contributions_against_finite_differences(measure, method, x):
    def total(w):
        return measure(dc.cumulants(x @ w), [1], 0.99, method=method).total

    risk = measure(dc.cumulants(x), W, 0.99, method=method)
    slopes = [total(W + h) - total(W - h) for h in 1e-4 * np.diag(W)]
    np.testing.assert_allclose(risk.contributions, np.divide(slopes, 2e-4), rtol=2e-6)
    assert risk.contributions.sum() == pytest.approx(risk.total, rel=1e-12)
    assert risk.total == pytest.approx(total(W), rel=1e-10)


def test_a_gaussian_needs_only_the_covariance():
    y, z, result = X @ W, stats.norm.ppf(0.99), dc.cumulants(X, 2)
    close(value_at_risk(result, W, 0.99, method="gaussian").total, z * y.std() - y.mean())
    shortfall = expected_shortfall(result, W, 0.99, method="gaussian").total
    close(shortfall, stats.norm.pdf(z) / 0.01 * y.std() - y.mean())
    with pytest.raises(ValueError, match="method must be"):
        value_at_risk(result, W, method="modified")


def test_johnsons_figures_rise_with_the_level_for_any_shape():
    rng = np.random.default_rng(0)
    skewness = rng.normal(size=60) * rng.choice([0.01, 1, 5], 60)
    kurtosis = skewness**2 - 2 + (1 + skewness**2) * 10 ** rng.uniform(-2, 2, 60)
    losses = np.array([johnson.losses(tail, skewness, kurtosis) for tail in (0.1, 0.05, 0.01)])
    assert (np.diff(losses, axis=0) > -1e-12).all()
    assert (losses[:, 1] > losses[:, 0] - 1e-12).all()


def test_two_values_have_no_curve():
    with pytest.warns(dc.ExpansionWarning, match="no continuous distribution"):
        risk = value_at_risk(dc.cumulants([0, 0, 0, 1]), [1], method="johnson")
    assert np.isnan(risk.total)
    assert not risk.valid


def test_the_jackknife_of_a_whole_risk_names_what_it_got():
    result = dc.cumulants(np.random.default_rng(0).normal(size=(500, 2)), batches=8)
    with pytest.raises(TypeError, match=r"must give real numbers.*but it gave Risk"):
        result.jackknife(lambda c: dc.analysis.value_at_risk(c, [0.5, 0.5]))

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr

import daskcum as dc
from daskcum import analysis
from tests.oracles import skewed, univariate

FRAME = pd.DataFrame(skewed(200, 4), columns=list("abcd"))
WEIGHTS = np.array([0.4, -0.1, 0.5, 0.2])
close = np.testing.assert_allclose


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments, dc.kstats])
def test_a_portfolio_and_its_derivatives(estimator):
    result = estimator(FRAME, 5, block_size=3)

    def direct(weights):
        return np.array(univariate(estimator(FRAME @ weights, 5)))

    def gradient(weights):
        return analysis.portfolio_gradient(result, weights).to_numpy()

    def differences(function):
        steps = 1e-5 * np.eye(4)
        return np.stack([function(WEIGHTS + h) - function(WEIGHTS - h) for h in steps], -1) / 2e-5

    close(analysis.portfolio(result, WEIGHTS), direct(WEIGHTS))
    close(gradient(WEIGHTS), differences(direct), rtol=1e-6)
    hessians = analysis.portfolio_hessian(result, dict(zip("dcba", WEIGHTS[::-1], strict=True)))
    close(list(hessians.values()), differences(gradient), rtol=1e-6)
    assert list(hessians[4].index) == list("abcd")


def test_an_optimiser_finds_the_mean_variance_portfolio():
    result = dc.cumulants(da.from_array(FRAME.to_numpy()))
    fun, jac, hess = analysis.portfolio_objective(result, {1: -1, 2: 2})
    found = scipy.optimize.minimize(fun, np.zeros(4), jac=jac, hess=hess, method="trust-exact")
    close(found.x, np.linalg.solve(4 * FRAME.cov(ddof=0), FRAME.mean()), rtol=1e-6)


def test_non_gaussianity_and_a_planted_change():
    c = dc.cumulants(FRAME)
    expected = [np.linalg.norm(c[d].unfold()) / np.linalg.norm(c[2]) ** (d / 2) for d in (3, 4)]
    close(analysis.non_gaussianity(dc.moments(FRAME)), expected)
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(20_000, 3)), rng.laplace(size=(20_000, 3))])
    monitor = analysis.non_gaussianity(dc.rolling(x, window=5000, step=2500))[4]
    assert monitor.loc[20_000:].min() > 5 * monitor.loc[:15_000].max()
    with pytest.raises(TypeError, match="TensorSet"):
        analysis.non_gaussianity(FRAME)


def dense_score(score, x, order):
    c = dc.cumulants(x, order)
    covariance, unfolded = c[2].to_numpy(), c[order].unfold()
    if score == "mev":
        return np.linalg.det(covariance)
    if score == "norm":
        return np.linalg.norm(unfolded) / np.linalg.norm(covariance) ** (order / 2)
    logs = [np.linalg.slogdet(matrix)[1] for matrix in (unfolded @ unfolded.T, covariance)]
    return logs[0] / 2 - order / 2 * logs[1]


@pytest.mark.parametrize("score", ["mev", "norm", "hosvd"])
@pytest.mark.parametrize("order", [3, 4, 5])
@pytest.mark.parametrize("scales", [1, [1, 1, 30, 1, 0.1, 1, 1]])
def test_selection_is_the_search_that_starts_afresh(score, order, scales):
    x, left = skewed(300, 7, order) * scales, list(range(7))
    found = analysis.select_variables(dc.cumulants(x, order, block_size=3), 1, score=score)
    for name, value in found.scores.items():
        scores = [dense_score(score, x[:, [k for k in left if k != v]], order) for v in left]
        assert name == str(left.pop(np.argmax(scores)))
        assert value == pytest.approx(max(scores), rel=1e-6)
    assert (found.kept, found.removed) == ((str(left[0]),), tuple(found.scores.index))


def test_a_huge_variable_leaves_no_trace_in_the_scores():
    x = skewed(300, 5)
    huge = np.column_stack([x, np.random.default_rng(1).normal(size=300) * 1e8])
    found = analysis.select_variables(dc.cumulants(huge), score="norm")
    assert found.removed[0] == "5"
    close(found.scores[1:], analysis.select_variables(dc.cumulants(x), score="norm").scores)


@pytest.mark.parametrize("score", ["mev", "norm", "hosvd"])
def test_ties_go_to_the_lowest_index(score):
    x = np.vstack([np.eye(5) * 0.3, np.zeros((9, 5))])
    assert analysis.select_variables(dc.cumulants(x), score=score).removed == tuple("0123")


@pytest.mark.parametrize("score", ["norm", "hosvd"])
def test_selection_keeps_the_planted_variables(score):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(20_000, 12))
    x[:, [2, 7, 8]] = rng.laplace(size=(20_000, 3)) / 2**0.5
    assert analysis.select_variables(dc.cumulants(x), 3, score=score).kept == ("2", "7", "8")


def test_selection_names_a_singular_covariance():
    with pytest.raises(ValueError, match=r"singular.*'a', 'twin'"):
        analysis.select_variables(dc.cumulants(FRAME.assign(twin=FRAME.a)))


def planted():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(3000, 6))
    rows = np.sort(rng.choice(3000, 15, replace=False))
    x[rows, :2] += rng.choice([-9, 9], (15, 2))
    return x @ rng.normal(size=(6, 6)) + 1e6, rows


def test_rx_is_the_textbook_detector(anywhere):
    x, rows = planted()
    z = x - x.mean(axis=0)
    distances = np.einsum("ti,ij,tj->t", z, np.linalg.inv(np.cov(z.T)), z)
    close(analysis.mahalanobis(x), distances, rtol=1e-6)
    flags = analysis.rx_outliers(da.from_array(x, (700, 4)))
    assert isinstance(flags, da.Array)
    np.testing.assert_array_equal(flags, distances > scipy.stats.chi2.ppf(0.99, 6))
    assert flags[rows].all()


def test_the_cumulant_method_finds_the_planted_rows(anywhere, tmp_path):
    x, rows = planted()
    found = np.flatnonzero(analysis.cumulant_outliers(x))
    assert set(rows) <= set(found)
    assert len(found) <= len(rows) + 5
    np.savetxt(tmp_path / "x.txt", x)
    for lazy in (da.from_array(x, 700), tmp_path / "x.txt"):
        np.testing.assert_array_equal(np.flatnonzero(analysis.cumulant_outliers(lazy)), found)
    assert not analysis.cumulant_outliers(x, threshold=50).any()


@pytest.mark.parametrize("detector", [analysis.rx_outliers, analysis.cumulant_outliers])
def test_outliers_are_labelled_and_omitted_rows_are_none(detector):
    x, rows = planted()
    x[0, 0] = np.nan
    with pytest.raises(ValueError, match="nan_policy"):
        detector(x)
    series = detector(pd.DataFrame(x, index=np.arange(3000) + 100), nan_policy="omit")
    assert series[rows + 100].all()
    assert not series[100]
    cube = xr.DataArray(x.reshape(50, 60, 6), dims=("y", "x", "band")).transpose("band", ...)
    image = detector(cube.chunk(y=20), dim=("y", "x"), nan_policy="omit")
    assert image.dims == ("y", "x")
    np.testing.assert_array_equal(image.to_numpy().ravel(), series)

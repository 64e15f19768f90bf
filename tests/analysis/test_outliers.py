import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr

import daskcum as dc
from daskcum import analysis
from daskcum.analysis._outliers import detection, row_pairs

close = np.testing.assert_allclose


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


@pytest.mark.parametrize("threshold", [2.5, 4.1])
@pytest.mark.filterwarnings("ignore::daskcum.OutlierWarning")
def test_scores_are_what_is_held_against_the_threshold(threshold):
    x = pd.DataFrame(np.random.default_rng(0).standard_t(4, (400, 4)), np.arange(400) * 2)
    x.iloc[5, 1], options = np.nan, {"rank": 2, "threshold": threshold, "nan_policy": "omit"}
    scores = dc.analysis.outlier_scores(x, **options)
    pd.testing.assert_series_equal(scores > threshold, dc.analysis.cumulant_outliers(x, **options))
    assert scores.index[scores.isna()].tolist() == [10]
    lazy = dc.analysis.outlier_scores(da.from_array(x.to_numpy(), 90), **options)
    np.testing.assert_allclose(lazy, scores)


def test_the_score_of_one_variable_is_its_robust_distance():
    x = np.random.default_rng(0).uniform(size=99)
    distances = np.abs(x - np.median(x))
    expected = distances / (1.4826 * np.median(distances))
    np.testing.assert_allclose(dc.analysis.outlier_scores(x), expected, atol=1e-14)


@pytest.mark.parametrize("spike", [0, 1e4])
def test_the_gram_matrix_from_pairs_of_rows(monkeypatch, spike):
    monkeypatch.setattr(row_pairs, "_TILE", 16)
    x = np.random.default_rng(0).exponential(size=(70, 4))
    x[3] += spike
    kept = np.arange(70) != 9
    pairs = row_pairs.RowPairs(x, kept)
    for dropped in ([], [3], range(20, 45), [69, 0]):
        kept = kept & ~np.isin(np.arange(70), dropped)
        y = x[kept] - x[kept].mean(axis=0)
        c = np.cov(y.T, bias=True)
        fourth = np.einsum("ta,tb,tc,td->abcd", y, y, y, y) / len(y)
        fourth -= sum(np.einsum(f"{each}->abcd", c, c) for each in ("ab,cd", "ac,bd", "ad,bc"))
        close(pairs.gram(kept), np.einsum("abcd,ebcd->ae", fourth, fourth), 1e-9)


def test_pairs_and_tensors_give_the_same_scores(monkeypatch):
    x, _ = planted()
    x[5, 0] = np.nan
    expected = analysis.outlier_scores(x, nan_policy="omit")
    monkeypatch.setattr(detection, "is_quicker", lambda *_: True)
    close(analysis.outlier_scores(da.from_array(x, 700), nan_policy="omit"), expected, 1e-7)


def test_a_large_share_warns_unless_it_is_stated():
    x = np.random.default_rng(0).lognormal(sigma=1.5, size=(1000, 3))
    with pytest.warns(dc.OutlierWarning, match="contamination="):
        assert analysis.cumulant_outliers(x).mean() > 0.1
    highest = np.argsort(analysis.outlier_scores(x))[::-1]
    for share in (0.02, 0.3):
        flagged = np.flatnonzero(analysis.cumulant_outliers(x, contamination=share))
        assert set(flagged) == set(highest[: round(1000 * share)])
    with pytest.warns(dc.OutlierWarning, match="only 0 rows are flagged, not 20"):
        analysis.cumulant_outliers([0, 1] * 100, contamination=0.1)
    with pytest.raises(ValueError, match="contamination"):
        analysis.cumulant_outliers(x, contamination=0.9)

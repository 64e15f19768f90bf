from functools import partial

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import daskcum as dc
from daskcum._inputs import chunks
from daskcum._tuning import tuning
from tests.oracles import assert_close, close, skewed
from tests.statistics.chains import ESTIMATORS

FRAME = pd.DataFrame(skewed(60, 2), pd.date_range("2020", periods=60), ["x", "y"])
WEIGHTS = pd.Series(np.arange(60) % 4, FRAME.index)


def shifted(frame, lags):
    """Make the lags with pandas."""
    parts = [frame.shift(lag).add_suffix(f"[-{lag}]" * (lag > 0)) for lag in lags]
    return pd.concat(parts, axis=1).iloc[max(lags) :]


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    ("given", "lags"), [(2, (0, 1, 2)), ((5, 0), (5, 0)), ([3], [3]), (0, [0])]
)
def test_each_estimator(kind, given, lags):
    options = {"weights": WEIGHTS, "errors": True}
    found = ESTIMATORS[kind](FRAME, 3, lags=given, **options)
    expected = ESTIMATORS[kind](shifted(FRAME, lags), 3, **options)
    assert (found.variables, found.n_samples) == (expected.variables, expected.n_samples)
    assert_close(found, expected)
    assert_close(found.stderr, expected.stderr)


@pytest.mark.parametrize("rows", [(60,), (1, 2, 0, 1, 30, 0, 3, 23), (1,) * 60])
@pytest.mark.parametrize("known", [True, False])
def test_across_chunks_that_are_shorter_than_a_lag(rows, known, anywhere, monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 400)
    x = da.from_array(FRAME.to_numpy(), (rows, 1))
    x = x if known else x[x[:, 0] < np.inf]
    found = dc.cumulants(x, 3, lags=(0, 1, 7), weights=da.from_array(WEIGHTS.to_numpy(), 25))
    expected = dc.cumulants(shifted(FRAME, (0, 1, 7)), 3, weights=WEIGHTS)
    assert_close(found, expected)
    close(found.describe().values, expected.describe().values)


@pytest.mark.parametrize("policy", ["omit", "pairwise", "propagate"])
def test_lags_are_made_before_rows_are_omitted(policy):
    coded = FRAME.assign(x=FRAME.x.mask(np.arange(60) % 9 == 4, -99))
    found = dc.kstats(coded, 3, lags=2, na_values=-99, nan_policy=policy)
    expected = dc.kstats(shifted(coded.replace(-99, np.nan), range(3)), 3, nan_policy=policy)
    assert_close(found, expected)
    assert found.n_omitted == expected.n_omitted


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_across_files_and_on_the_command_line(suffix, tmp_path, cli, store):
    for k, start in enumerate(range(0, 60, 5)):
        part = FRAME.assign(w=WEIGHTS).iloc[start : start + 5]
        write = part.to_parquet if suffix == "parquet" else part.to_csv
        write(tmp_path / f"{k}.{suffix}", index=False)
    job = [tmp_path / f"*.{suffix}", "--order", 3, "--weights", "w"]
    assert cli("compute", *job, "--lags", "0,6", "-o", store)[0] == 0
    assert dc.open_zarr(store).variables == ("x", "y", "x[-6]", "y[-6]")
    assert_close(dc.open_zarr(store), dc.cumulants(shifted(FRAME, (0, 6)), 3, weights=WEIGHTS))
    assert "58 samples by 6 variables" in cli("plan", *job, "--lags", 2)[1]
    assert cli("compute", *job, "--lags", "0,6", "-o", store, "--resume")[0] == 0
    assert "cannot resume" in cli("compute", *job, "--lags", "0,5", "-o", store, "--resume")[2]


@pytest.mark.parametrize("parts", [None, 1, 7, 30])
@pytest.mark.parametrize("lags", [(0, 1, 3), (0,)])
@pytest.mark.parametrize("mixed", [True, False])
@pytest.mark.filterwarnings("ignore::daskcum.GapWarning")
def test_a_lag_stays_in_its_group(parts, lags, mixed):
    labels = np.array([*"aab" * 15, *"c" * 10, None, None, "d", "d", "a"], dtype=object)
    labels = np.random.default_rng(0).permutation(labels) if mixed else sorted(labels, key=str)
    frame = FRAME.assign(group=labels, w=WEIGHTS + 1)
    data = dd.from_pandas(frame, parts) if parts else frame
    stack = dc.cumulants(data, 3, by="group", weights="w", lags=lags).compute()
    for label in "abc":
        own = shifted(FRAME[frame.group == label], lags)
        assert_close(stack.sel(group=label), dc.cumulants(own, 3, weights=frame.w))
    assert stack.n_samples.sel(group="d") == max(0, 2 - max(lags))


@pytest.mark.parametrize("lazy", [True, False])
def test_a_lag_stays_in_its_cell(lazy):
    cube = xr.DataArray(skewed(360, 2).reshape(60, 2, 3, 2), dims=["time", "lat", "lon", "v"])
    weights, halves = cube.isel(v=0, drop=True) ** 2, np.arange(60) % 2
    data = cube.chunk(time=7, lon=2, v=1) if lazy else cube
    options = {"dim": "time", "keep": ("lat", "lon"), "weights": weights, "lags": 2}
    whole, grouped = (dc.cumulants(data, 3, by=by, **options) for by in (None, halves))
    for found, rows in [(whole, slice(None)), (grouped.sel(group=1), slice(1, None, 2))]:
        own = shifted(pd.DataFrame(cube[rows, 1, 2]), range(3))
        expected = dc.cumulants(own, 3, weights=weights[rows, 1, 2].values[2:])
        assert_close(found.isel(lat=1, lon=2), expected)


@pytest.mark.parametrize("options", [{"window": 9, "step": 4}, {"window": "9D", "halflife": 3}])
def test_windows_run_over_the_lagged_rows(options):
    found = dc.cumulants(FRAME, 3, lags=2, **options).to_xarray()
    xr.testing.assert_allclose(
        found, dc.cumulants(shifted(FRAME, range(3)), 3, **options).to_xarray()
    )


def test_positions_are_those_of_the_data():
    x = FRAME.to_numpy()
    assert dc.cumulants(x, lags=2, window=9).coords["window"][[0, -1]].values.tolist() == [10, 59]
    first, found = next(dc.rolling(x, lags=2, window=9, step=9))
    assert first == 2
    assert_close(found, dc.cumulants(x[:11], lags=2))


@pytest.mark.filterwarnings("ignore::daskcum.OutlierWarning")
def test_the_analyses_take_lags():
    own, an = shifted(FRAME, (0, 1)), dc.analysis
    expected = an.mahalanobis(own).reindex(FRAME.index)
    pd.testing.assert_series_equal(an.mahalanobis(FRAME, lags=1), expected)
    np.testing.assert_allclose(an.mahalanobis(da.from_array(FRAME.to_numpy(), 9), lags=1), expected)
    assert an.cumulant_outliers(FRAME, lags=1).tolist() == [False, *an.cumulant_outliers(own)]
    model = {"target": "factor", "factor": WEIGHTS, "kind": "cumulant"}
    assert_close(an.shrink(FRAME, lags=1, **model).result, an.shrink(own, **model).result)


def test_an_autoregression_has_the_third_cumulants_of_theory():
    a, noise = 0.6, np.random.default_rng(0).exponential(size=400_000)
    found = dc.cumulant(da.from_array(signal.lfilter([1], [1, -a], noise), 30_000), 3, lags=3)
    lags = np.indices((4, 4, 4))
    theory = 2 * a ** (lags.max(axis=0) - lags).sum(axis=0) / (1 - a**3)
    np.testing.assert_allclose(found.to_numpy(), theory, rtol=0.03, atol=0.02)


def test_rows_that_start_with_the_newest_get_a_warning(tmp_path):
    frame = FRAME.rename_axis("time")[::-1]
    frame.to_csv(tmp_path / "x.csv")
    frame.to_parquet(tmp_path / "x.parquet")
    frame.to_xarray().to_netcdf(tmp_path / "x.nc", engine="scipy")
    held = [frame, frame.reset_index(), pd.concat({"a": frame}), frame.to_xarray()]
    lazy = [dd.from_pandas(each, 3, sort=False) for each in held[:2]]
    for data in (*held, *lazy, *tmp_path.iterdir()):
        with pytest.warns(UserWarning, match="each lag is a later time"):
            dc.cumulants(data, lags=1, columns=["x"])


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_files_out_of_order_get_a_warning(suffix, tmp_path):
    for name, part in [("jan", FRAME[:31]), ("feb", FRAME[31:])]:
        write = (
            part.to_csv if suffix == "csv" else partial(part.to_xarray().to_netcdf, engine="scipy")
        )
        write(tmp_path / f"{name}.{suffix}")
    with pytest.warns(UserWarning, match=r"jan\.\w+ starts before .*feb\."):
        dc.cumulants(tmp_path, lags=1, columns=["x"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME, {"lags": -1}, "lags must be from 0"),
        (FRAME, {"lags": (0, -1)}, "at least 0"),
        (FRAME, {"lags": True}, "whole number"),
        (FRAME, {"lags": "1D"}, "whole number"),
        (FRAME, {"lags": (1, 1)}, "none twice"),
        (FRAME, {"lags": ()}, "at least one"),
        (FRAME, {"lags": (0, 60)}, "none of the 60 rows has 60 rows before it,"),
        (FRAME, {"lags": 1, "by": np.arange(60)}, "in its own group"),
        (FRAME, {"lags": 10**5}, "above the limit"),
        (shifted(FRAME, (0, 1)), {"lags": 1}, "duplicate names"),
        (np.ones((9, 4, 2)), {"lags": 1, "dim": (0, 1)}, "one dimension of samples"),
        (dd.from_pandas(FRAME, 3).shuffle("x", shuffle_method="p2p"), {"lags": 1}, "shuffle"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dc.cumulants(data, **options)

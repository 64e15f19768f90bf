"""What weights mean for the errors."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from tests.oracles import assert_close, skewed

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1800, 2))
AREAS = (1.2e10 * np.cos(np.linspace(-1.5, 1.5, 1800))).astype(np.float32)
ESTIMATORS = [dc.moments, dc.cumulants]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_relative_weights_give_the_same_errors_in_any_units_and_form(estimator, tmp_path):
    expected = estimator(X, 2, weights=AREAS.astype(float) / 1e6, errors=True).stderr
    assert expected[1].packed().mean() == pytest.approx(0.025, rel=0.3)
    frame = pd.DataFrame({"0": X[:, 0], "1": X[:, 1], "w": AREAS})
    frame.to_parquet(tmp_path / "x.parquet")
    parts = dd.from_pandas(frame, 3)
    for data, weights, weight_type in [
        (X, AREAS, None),
        (da.from_array(X, 500), da.from_array(AREAS, 700), None),
        (X, AREAS.astype(float) * 1e20, None),
        (X, AREAS.astype(np.int64), "relative"),
        (X, AREAS.astype(float), "relative"),
        (frame, "w", None),
        (frame.astype("Float32").assign(**frame[["0", "1"]]), "w", None),
        (frame.to_xarray(), "w", None),
        (parts, "w", None),
        (parts[["0", "1"]], parts.w, None),
        (tmp_path / "x.parquet", "w", None),
    ]:
        found = estimator(data, 2, weights=weights, weight_type=weight_type, errors=True)
        assert_close(found.stderr, expected, 1e-9)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, dc.kstats])
def test_a_table_of_counts_has_the_errors_of_its_draws(estimator, anywhere):
    draws = np.random.default_rng(0).poisson(3, 10_000)
    values, counts = np.unique(draws, return_counts=True)
    found = estimator(da.from_array(values, 5), 2, weights=counts, errors=True).stderr
    squares = draws**2 if estimator is dc.moments else (draws - draws.mean()) ** 2
    assert [found[1][0], found[2][0, 0]] == pytest.approx([0.0173, squares.std() / 100], rel=0.03)


def test_a_long_sorted_table_too_in_any_chunks():
    draws = skewed(30_000, 2).round(1)
    rows, counts = np.unique(draws, axis=0, return_counts=True)
    found = dc.cumulants(rows, 2, weights=counts, errors=True)
    np.testing.assert_allclose(found.stderr[1], draws.std(axis=0) / 30_000**0.5, rtol=0.3)
    assert_close(found, dc.cumulants(draws, 2))
    lazy = dc.cumulants(da.from_array(rows, 333), 2, weights=counts, errors=True)
    assert_close(lazy.stderr, found.stderr)


@pytest.mark.parametrize(
    "weights",
    [0.5 ** (np.arange(2500)[::-1] / 60), RNG.lognormal(sigma=2, size=2500)],
    ids=["half-life", "lognormal"],
)
def test_unequal_weights_are_covered(weights):
    x = np.random.default_rng(1).normal(size=(2500, 4000))
    found = dc.cumulant(x, 1, weights=weights, errors=True)
    assert 0.92 < np.mean(np.abs(found.packed()) < 1.96 * found.stderr.packed()) < 0.97


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.kstats])
def test_a_reweighted_histogram(estimator):
    draws = np.random.default_rng(0).poisson(3, 10_000)
    values, counts = np.unique(draws, return_counts=True)
    whole = estimator(values, weights=counts, errors=True)
    found = estimator(values, weights=counts * 1.0001, weight_type="counts", errors=True)
    assert_close(found, whole, 1e-6)
    assert_close(found.stderr, whole.stderr, 1e-4)
    assert found.stderr.entry(0, 0) == pytest.approx(((draws - 3.0) ** 2).std() / 100, rel=0.03)
    shuffled = np.random.default_rng(0).permutation(len(values))
    for rows in (slice(None), shuffled):
        with pytest.warns(dc.WeightWarning, match="weight_type='counts'"):
            dc.cumulants(values[rows], weights=counts[rows] * 1.0001, errors=True)


def test_fractions_that_add_up_to_the_number_of_rows_are_still_counts():
    x, options = np.arange(40.0), {"weight_type": "counts", "errors": True}
    weights = np.tile([0.5, 1.5], 20)
    single = dc.cumulants(x, 1, weights=weights, **options)
    member = dc.cumulants(x, 1, weights=weights, by=[0] * 40, **options).isel(group=0)
    assert single.stderr.entry(0) == pytest.approx(member.stderr.entry(0))
    assert single.stderr.entry(0) == pytest.approx(x.std() / 40**0.5, rel=0.3)


def test_the_type_can_be_stated():
    def error(weights, **options):
        return dc.moments([0, 4], 1, weights=weights, errors=True, **options).stderr[1][0]

    big = np.float32([2**30, 2**30])
    assert error([8, 8]) == 0.5
    with pytest.warns(dc.WeightWarning, match="weight_type='counts'"):
        assert error([8, 8], weight_type="relative") == pytest.approx(2**0.5) == error(big)
    assert error(big, weight_type="counts") == pytest.approx(2 / 2**15.5)
    assert dc.kstats([0, 4], 2, weights=big)[2][0, 0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (dc.cumulants, {"weights": [1, 2], "weight_type": "shares"}, "'counts' or 'relative'"),
        (dc.cumulants, {"weight_type": "counts"}, "needs weights"),
        (dc.kstats, {"weights": [1, 2], "weight_type": "relative"}, "need weights that are counts"),
        (dc.cumulants, {"weights": [10**9, -1]}, "not negative"),
        (dc.cumulants, {"weights": [1, np.nan]}, "nan_policy='omit'"),
    ],
)
def test_refusals(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator([0, 4], 1, **options)


def test_the_command_and_the_store_know_the_type(cli, tmp_path, store):
    (tmp_path / "x.csv").write_text("x,w\n0,8\n4,8\n")
    job = ["compute", tmp_path / "x.csv", "-o", store, "--kind=moment", "--errors", "--weights=w"]
    assert cli(*job, "--weight-type", "relative")[0] == 0
    assert dc.open_zarr(store).stderr[1][0] == pytest.approx(2**0.5)
    assert "cannot resume" in cli(*job, "--resume")[2]


def test_weights_are_copied():
    weights = np.array([1.0, 3.0])
    result = dc.cumulants(da.array([0, 4]), 1, weights=weights)
    weights[0] = 5
    assert result[1][0] == 3


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: da.from_array(values, 1)])
def test_weights_that_are_rounded_below_zero_or_missing(wrap):
    cosines = np.cos(np.deg2rad(np.float32([-90, 0, 90])))
    assert dc.cumulants(wrap(np.array([1, 2, 9])), 1, weights=wrap(cosines))[1][0] == 2
    gappy = wrap(np.array([1, np.nan, 3]))
    result = dc.cumulants(gappy, 1, weights=gappy, nan_policy="omit")
    assert (result[1][0], result.n_samples, result.n_omitted) == (2.5, 2, 1)
    masked = np.ma.masked_equal([1, -9, 3], -9)
    assert dc.cumulants([1, 7, 3], 1, weights=masked, nan_policy="omit")[1][0] == 2.5


def test_a_named_weight_of_fewer_dimensions(tmp_path):
    fields = {name: (("lat", "lon"), X[:12, k].reshape(3, 4)) for k, name in enumerate("uv")}
    dataset = xr.Dataset({**fields, "gw": ("lat", [0.2, 0.5, 0.3])})
    dataset.to_netcdf(tmp_path / "x.nc")
    expected = dc.cumulants(X[:12], weights=np.repeat([0.2, 0.5, 0.3], 4))
    for data in (dataset, dataset.chunk(lat=2), tmp_path / "x.nc"):
        assert_close(dc.cumulants(data, dim=("lat", "lon"), weights="gw"), expected)

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import daskcum as dc
from tests.oracles import Z_CUMULANTS, Exact, assert_close, indices, skewed, univariate

X = skewed(20, 3)
HOLES = np.zeros(X.shape, bool)
HOLES[[3, 11], 1] = True
GAPPY = np.where(HOLES, np.nan, X)
COUNTS = np.arange(20) % 4

gappy = pytest.mark.parametrize(
    "data",
    [
        GAPPY,
        np.ma.array(np.where(HOLES, 1e300, X), mask=HOLES),
        da.ma.masked_array(da.from_array(X, (7, 2)), HOLES),
        np.where(HOLES, None, X).tolist(),
        pd.DataFrame(GAPPY).convert_dtypes(),
        pl.from_pandas(pd.DataFrame(GAPPY).rename(columns=str)),
        dd.from_pandas(pd.DataFrame(GAPPY).convert_dtypes(), 3),
        dd.from_pandas(pd.DataFrame(GAPPY).convert_dtypes(), 3).to_dask_array(),
    ],
    ids=["nan", "masked", "dask masked", "none", "nullable", "polars", "dask frame", "objects"],
)


@gappy
def test_raise_names_the_variable_and_the_remedy(data):
    with pytest.raises(ValueError, match=r"variable '1' has missing.*nan_policy='omit'"):
        dc.cumulants(data).compute()


@gappy
def test_omit_drops_rows_and_counts_them(data):
    result = dc.cumulants(data, nan_policy="omit").compute()
    assert (result.n_samples, result.n_omitted) == (18, 2)
    assert "2 incomplete rows omitted" in repr(result)
    Exact(X[~HOLES.any(axis=1)]).check(result)


@gappy
@pytest.mark.parametrize("function", [dc.cumulants, dc.moments, dc.kstats])
def test_propagate_spoils_only_the_entries_of_the_variable(data, function):
    result, clean = function(data, nan_policy="propagate").compute(), function(X)
    for order, tensor in result.items():
        spoiled = [1 in index for index in indices(3, order)]
        expected = np.where(spoiled, np.nan, clean[order].packed())
        np.testing.assert_allclose(tensor.packed(), expected, rtol=1e-10)


def test_no_complete_row():
    with pytest.raises(ValueError, match="all 2 rows have a missing value"):
        dc.cumulants([[np.nan, 1], [1, np.nan]], nan_policy="omit")


def test_weights_hold_beyond_order_two():
    assert univariate(dc.cumulants([0, 4], weights=[3, 1])) == Z_CUMULANTS


@pytest.mark.parametrize("function", [dc.cumulants, dc.moments, dc.kstats])
def test_whole_weights_equal_repeated_rows(function):
    result = function(X, 8, weights=COUNTS)
    assert_close(result, function(np.repeat(X, COUNTS, axis=0), 8))
    assert result.total_weight == COUNTS.sum()


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_fractional_weights_of_any_size(scale):
    weights = scale * np.random.default_rng(0).random(20)
    Exact(X + 1e9, weights).check(dc.cumulants(X + 1e9, 5, weights=weights))


def test_weights_in_any_form(anywhere):
    expected = dc.cumulants(np.repeat(X, COUNTS, axis=0))
    frame = pd.DataFrame(X).assign(w=COUNTS)
    lazy, parts = da.from_array(X, (7, 2)), dd.from_pandas(frame.rename(columns=str), 3)
    for data, weights in [
        (lazy, da.from_array(COUNTS, 3)),
        (X, da.from_array(COUNTS, 3)),
        (lazy[lazy[:, 0] < np.inf], COUNTS),
        (frame, "w"),
        (frame.drop(columns="w"), frame.w[::-1]),
        (parts, "w"),
        (parts.drop(columns="w"), parts.w),
    ]:
        assert_close(dc.cumulants(data, weights=weights), expected)


def test_a_row_of_weight_zero_is_not_looked_at():
    assert univariate(dc.cumulants([0, np.nan, 4], weights=[3, 0, 1])) == Z_CUMULANTS


@pytest.mark.parametrize("wrap", [np.array, da.array])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "not negative"),
        ([1, np.nan, 1], "finite"),
        ([1, np.inf, 1], "finite"),
        ([0, 0, 0], "weights are zero"),
        ([1, 1], "2 weights for 3 rows"),
        ([[1, 1, 1]], "one value for each row"),
    ],
)
def test_bad_weights(wrap, weights, message):
    with pytest.raises(ValueError, match=message):
        dc.cumulants([1, 2, 4], weights=wrap(weights)).compute()


def test_a_wrong_name_of_the_weights():
    with pytest.raises(ValueError, match=r"no column 'v'.*'x', 'w'"):
        dc.cumulants({"x": [1, 2], "w": [1, 1]}, weights="v")


DAYS = pd.date_range("2020-01-01", periods=20, name="time")
DATED = pd.DataFrame(X, DAYS, pd.Index(["a", "b", "c"], name="name"))
BACKWARDS = pd.Series(COUNTS, DAYS)[::-1]
REPEATED = dc.cumulants(np.repeat(X, COUNTS, axis=0))

dated = pytest.mark.parametrize(
    "data",
    [DATED, dd.from_pandas(DATED, 3), xr.DataArray(DATED), DATED.to_xarray().chunk(time=7)],
    ids=["pandas", "dask frame", "array", "dataset"],
)
labelled = pytest.mark.parametrize(
    "wrap",
    [
        pd.Series,
        xr.DataArray,
        lambda series: xr.DataArray(series).chunk(6),
        lambda series: dd.from_pandas(series, 3),
        lambda series: dd.from_pandas(series, 2, sort=False),
    ],
    ids=["pandas", "xarray", "lazy xarray", "dask series", "unsorted dask series"],
)


@dated
@labelled
def test_labelled_weights_go_by_label(data, wrap):
    assert_close(dc.cumulants(data, weights=wrap(BACKWARDS)), REPEATED)


@dated
@labelled
def test_weights_with_other_labels_are_refused(data, wrap):
    with pytest.raises(ValueError, match=r"labels of the weights.*by position"):
        dc.cumulants(data, weights=wrap(BACKWARDS.shift(1, freq="D"))).compute()


@dated
def test_a_series_with_no_labels_of_its_own_goes_by_position(data):
    assert_close(dc.cumulants(data, weights=pd.Series(COUNTS)), REPEATED)


def test_partitions_that_hold_other_rows_are_refused():
    data, weights = (dd.from_pandas(each, 2).clear_divisions() for each in (DATED, BACKWARDS))
    with pytest.raises(ValueError, match="labels of the weights"):
        dc.cumulants(data, weights=weights.partitions[[1, 0]]).compute()


def test_the_levels_of_the_weights_labels_go_by_name():
    cube = xr.DataArray(X[:16].reshape(4, 4, 3), {"y": range(4), "x": range(4)}, ["y", "x", "band"])
    weights = xr.DataArray(COUNTS[:16].reshape(4, 4), dims=["y", "x"]).T.to_series()
    expected = dc.cumulants(np.repeat(X[:16], COUNTS[:16], axis=0))
    assert_close(dc.cumulants(cube, dim=("y", "x"), weights=weights), expected)


def test_labels_that_a_file_cannot_match_are_pointed_out(tmp_path):
    DATED.to_parquet(tmp_path / "x.parquet")
    with pytest.warns(UserWarning, match="by position"):
        result = dc.cumulants(tmp_path / "x.parquet", columns=[0, 1, 2], weights=BACKWARDS[::-1])
    assert_close(result, REPEATED)


def test_weights_in_a_column_with_two_levels():
    frame = pd.concat({"x": DATED, "w": BACKWARDS.to_frame("all")}, axis=1, sort=True)
    assert_close(dc.cumulants(frame, weights=("w", "all")), REPEATED)

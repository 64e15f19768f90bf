"""Objects in memory and lazy collections."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sparse
import xarray as xr
import zarr

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import Z_CUMULANTS, Exact, Z, assert_close, skewed, univariate

X = skewed(24, 3)
NAMES = ("a", "b", "c")
FRAME = pd.DataFrame(X, columns=NAMES)
EXPECTED = dc.cumulants(X)


def test_the_expected_result_is_right():
    Exact(X).check(EXPECTED)


@pytest.mark.parametrize("dtype", ["i1", "u2", ">i4", "u8", "f2", ">f4", ">f8", "g", object])
def test_any_real_type(dtype):
    assert univariate(dc.cumulants(np.array(Z, dtype=dtype))) == Z_CUMULANTS


def test_booleans():
    assert univariate(dc.cumulants([False, True])) == [0.5, 0.25, 0, -0.125]


@pytest.mark.parametrize(
    "data",
    [np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2], X[::-1], X.tolist(), np.ma.array(X)],
    ids=["fortran", "strided", "reversed", "lists", "masked"],
)
def test_any_layout(data):
    assert_close(dc.cumulants(data), EXPECTED)


def test_the_input_is_left_as_it_was():
    x = X.copy()
    dc.cumulants(x, weights=np.arange(24))
    assert x.flags.writeable
    np.testing.assert_array_equal(x, X)


def test_a_memory_map(tmp_path, anywhere):
    np.save(tmp_path / "x.npy", X)
    assert_close(dc.cumulants(np.load(tmp_path / "x.npy", mmap_mode="r")), EXPECTED)


@pytest.mark.parametrize(
    "make",
    [
        lambda f: f,
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.to_records(index=False),
        lambda f: f.to_dict("list"),
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda f: dd.from_pandas(f, npartitions=5),
        lambda f: dd.from_pandas(f.convert_dtypes(), npartitions=5),
        lambda f: f.to_xarray(),
        lambda f: f.to_xarray().chunk(index=7),
    ],
)
def test_tables_give_their_names(make):
    result = dc.cumulants(make(FRAME))
    assert result.variables == NAMES
    assert_close(result, EXPECTED)


@pytest.mark.parametrize(
    "column",
    [pd.Series(Z, name="z"), pl.Series("z", Z), dd.from_pandas(pd.Series(Z, name="z"), 2)],
    ids=["pandas", "polars", "dask"],
)
def test_one_named_column(column):
    result = dc.cumulants(column)
    assert (result.variables, univariate(result)) == (("z",), Z_CUMULANTS)


@pytest.mark.parametrize("make", [lambda f: f, pl.from_pandas, lambda f: dd.from_pandas(f, 2)])
def test_columns_that_are_not_variables_are_named(make):
    frame = FRAME.assign(day=pd.date_range("2020", periods=24), who=list("xyz") * 8)
    with pytest.warns(UserWarning, match=r"'day' \(dates\), 'who' \(text\)"):
        assert_close(dc.cumulants(make(frame)), EXPECTED)


def test_a_stray_word_in_a_frame_is_refused():
    frame = FRAME.astype(object)
    frame.loc[5, "b"] = "oops"
    with pytest.raises(ValueError, match=r"'b'.*'oops'"):
        dc.cumulants(frame)


def test_columns_choose_and_order():
    assert dc.cumulants(FRAME, columns=["c", "a"]).variables == ("c", "a")
    for data in (FRAME, X, da.from_array(X, (5, 2))):
        assert_close(dc.cumulants(data, columns=[2, 0]), dc.cumulants(X[:, [2, 0]]))
    with pytest.raises(ValueError, match=r"no column 'd'.*'a', 'b', 'c'"):
        dc.cumulants(FRAME, columns=["d"])
    with pytest.raises(ValueError, match="duplicate"):
        dc.cumulants(FRAME.set_axis(["a", "a", "b"], axis=1))


def test_unknown_and_empty_chunks(anywhere):
    keep = (np.arange(24) > 9) & (X[:, 0] > 0.3)
    expected = dc.cumulants(X[keep])
    frame = dd.from_pandas(FRAME, npartitions=5)
    filtered = frame[(frame.index.to_series() > 9) & (frame.a > 0.3)]
    masked = da.from_array(X, (5, 2))[da.from_array(keep, 5)]
    for data in (filtered, filtered.to_dask_array(), masked):
        assert_close(dc.cumulants(data), expected)
        assert dc.cumulants(data).n_samples == keep.sum()


@pytest.mark.parametrize("held", [2**28, 0])
def test_a_shuffled_frame_on_a_cluster(client, monkeypatch, held):
    monkeypatch.setattr(tuning, "cached_data_bytes", held)
    assert_close(dc.cumulants(dd.from_pandas(FRAME, npartitions=4).shuffle("a")), EXPECTED)


def test_integers_are_names_or_positions_but_never_both():
    frame = pd.DataFrame(X, columns=[1, 2, 3])
    assert dc.cumulants(frame, columns=[1, 2]).variables == ("1", "2")
    assert dc.cumulants(frame, columns=[0, -1]).variables == ("1", "3")
    with pytest.raises(ValueError, match="1 is ambiguous"):
        dc.cumulants(frame, columns=[0, 1])


def test_lazy_data_is_not_read_until_asked(no_computing):
    cube = xr.DataArray(da.ones((4, 6, 3), chunks=2), dims=["y", "x", "band"])
    with no_computing():
        assert dc.cumulants(dd.from_pandas(FRAME, 3), weights="c").variables == ("a", "b")
        assert dc.cumulants(cube, dim=("y", "x")).n_samples == 24


CUBE = xr.DataArray(X.reshape(4, 6, 3), {"band": ["r", "g", "b"]}, ["y", "x", "band"], name="cube")


@pytest.mark.parametrize(
    "cube",
    [
        CUBE,
        CUBE.transpose("band", "x", "y"),
        CUBE.chunk(y=3, x=4, band=2),
        CUBE.transpose("x", "band", "y").chunk(x=1),
        CUBE.to_dataset(),
        CUBE.to_dataset("band"),
        CUBE.to_dataset("band").chunk(y=3, x=4),
    ],
)
def test_the_pixels_of_a_cube_are_samples(cube):
    result = dc.cumulants(cube, dim=("y", "x"))
    assert result.variables == ("r", "g", "b")
    assert_close(result, EXPECTED)
    weights = xr.DataArray([1, 0, 2, 3], dims="y")
    repeated = dc.cumulants(np.repeat(X, np.repeat(weights.values, 6), axis=0))
    assert_close(dc.cumulants(cube, dim=("y", "x"), weights=weights), repeated)


def test_several_dimensions_of_variables():
    result = dc.cumulants(CUBE, 2, dim="y")
    assert result.variables[:4] == ("0/r", "0/g", "0/b", "1/r")
    np.testing.assert_allclose(result[2], np.cov(X.reshape(4, 18).T, bias=True), atol=1e-14)


def test_xarray_asks_for_what_it_cannot_know():
    both = xr.Dataset({"u": CUBE, "v": 2 * CUBE})
    assert_close(dc.cumulants(both, var="u", dim=("y", "x")), EXPECTED)
    for options, message in [
        ({"dim": ("y", "x")}, r"'u', 'v'.*var="),
        ({"var": "w"}, "choose from 'u', 'v'"),
        ({"var": "u"}, "'y', 'x', 'band'.*dim="),
        ({"var": "u", "dim": "z"}, "no dimension 'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            dc.cumulants(both, **options)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_arrays_and_groups(tmp_path, version):
    group = zarr.open_group(tmp_path / "g.zarr", zarr_format=version)
    array = group.create_array("x", data=X, chunks=(7, 2))
    for data in (array, group, tmp_path / "g.zarr", tmp_path / "g.zarr" / "x"):
        assert_close(dc.cumulants(data), EXPECTED)
    group.create_array("other", data=X[:5])
    assert_close(dc.cumulants(group, var="x"), EXPECTED)
    with pytest.raises(ValueError, match=r"'other', 'x'.*var="):
        dc.cumulants(group)


def test_an_option_that_would_do_nothing_is_refused():
    with pytest.raises(ValueError, match="dim='time' does not apply"):
        dc.cumulants(X, dim="time")


def test_partitions_with_their_columns_in_another_order(tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n1,100\n")
    (tmp_path / "2.csv").write_text("b,a\n300,3\n")
    assert dc.cumulants(dd.read_csv(tmp_path / "*.csv"), 1)[1].packed().tolist() == [2, 200]


@pytest.mark.parametrize("method", [None, "disk"])
@pytest.mark.parametrize("step", ["merge", "set_index", "sort_values", "shuffle"])
def test_a_shuffled_frame_keeps_its_weights(step, method, monkeypatch, anywhere):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"k": rng.integers(0, 30, 600), "x": rng.normal(size=600)})
    frame["w"] = rng.random(600)
    other = [dd.from_pandas(pd.DataFrame({"k": range(30)}), 3)] if step == "merge" else []
    shuffled = getattr(dd.from_pandas(frame, 6), step)(*other or ["k"], shuffle_method=method)
    expected = dc.cumulants(frame.x, weights=frame.w)
    assert_close(dc.cumulants(shuffled[["x"]], weights=shuffled["w"]), expected)
    assert_close(dc.cumulants(shuffled.x, weights=2 * shuffled.w), expected)
    assert_close(dc.cumulants(shuffled, columns=["x"]), dc.cumulants(frame.x))


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, sparse.COO])
def test_sparse_chunks(form):
    x = da.from_array(np.array([[0.0, 1], [0, 0], [0, 0], [4, 0]]), (3, 2)).map_blocks(form)
    assert dc.cumulants(x, 3)[3][0, 0, 0] == dc.cumulants(x, 3, columns=[0])[3][0, 0, 0] == 6


def test_durations_name_the_way_to_numbers():
    series = pd.Series(pd.to_timedelta([1, 2], "s"), name="wait")
    for data, columns in [(series, None), (series.to_frame(), ["wait"]), (series.to_numpy(), None)]:
        with pytest.raises((ValueError, TypeError), match=r"\.dt\.total_seconds\(\)") as caught:
            dc.cumulants(data, columns=columns)
        assert "sep=" not in str(caught.value)
    with pytest.warns(UserWarning, match="total_seconds"):
        dc.cumulants(series.to_frame().assign(a=1))


def test_a_mask_of_columns():
    frame = pd.DataFrame(np.eye(4), columns=list("abcd"))
    mask = [True, False, True, True]
    for columns in (mask, np.array(mask), pd.Series(mask, frame.columns)):
        assert dc.cumulants(frame, columns=columns).variables == ("a", "c", "d")
    assert dc.cumulants(frame).subset(mask).variables == ("a", "c", "d")
    with pytest.raises(ValueError, match="mask with booleans"):
        dc.cumulants(frame, columns=[1, 0, 1, 1])
    with pytest.raises(TypeError, match="for each of the 4"):
        dc.cumulants(frame, columns=mask[:3])


@pytest.mark.parametrize("wrap", [pd.Categorical, pd.CategoricalIndex])
def test_a_dict_keeps_the_types_of_pandas(wrap):
    with pytest.warns(UserWarning, match="'kind' .categories"):
        assert dc.cumulants({"kind": wrap([1, 2, 2]), "a": [1, 2, 4]}).variables == ("a",)

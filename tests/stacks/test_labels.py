"""Groups, times and cells from every kind of input."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import daskcum as dc
from daskcum._inputs.formats import text
from tests.oracles import assert_close
from tests.stacks.data import CELLS, CUBE, DATASET, DATES, FRAME, GROUPS, LABELLED, X, assert_same

SITES = pd.Series(GROUPS, DATES, name="site")
SHUFFLED = LABELLED.sample(frac=1, random_state=0)
MONTHS = pd.Series(DATES + pd.offsets.MonthEnd(0), DATES)


def expect(stack, name, labels):
    """Hold a stack of `FRAME` against the rows of each label."""
    expected = FRAME.groupby(np.asarray(labels))
    found = stack.entry("u", "w")
    assert (found.dims, stack.variables) == ((name,), tuple("uvw"))
    assert list(found.indexes[name]) == list(expected.groups)
    np.testing.assert_allclose(found, [rows.u.cov(rows.w, ddof=0) for _, rows in expected])


@pytest.mark.parametrize("dtype", [int, float, str, "datetime64[D]"])
def test_a_long_array_of_labels_is_coded_in_slabs(dtype, monkeypatch):
    monkeypatch.setattr("daskcum._inputs.stacking.labels._SLAB_ROWS", 7)
    labels = (np.arange(len(FRAME))[::-1] // 10 % 4).astype(dtype)
    expect(dc.cumulants(FRAME, by=labels), "group", labels)
    is_masked = np.arange(len(FRAME)) < 16
    found = dc.cumulants(FRAME, by=np.ma.array(labels, mask=is_masked))
    expected = dc.cumulants(FRAME[16:], by=labels[16:])
    xr.testing.assert_allclose(found.entry("u", "w"), expected.entry("u", "w"))


@pytest.mark.parametrize(
    ("data", "by"),
    [
        (LABELLED, "site"),
        (LABELLED.astype({"site": "category"}), "site"),
        (LABELLED.set_index("site", append=True), "site"),
        (LABELLED, pd.Grouper(key="site")),
        (FRAME, SITES[::-1]),
        (FRAME, xr.DataArray(SITES[::-1])),
        (FRAME, pd.Index(GROUPS, name="site")),
        (SHUFFLED.groupby("site", sort=False), None),
        (LABELLED.assign(more=1).groupby("site")[list("uvw")], None),
        (pl.from_pandas(LABELLED), "site"),
        (LABELLED.to_xarray(), "site"),
        (LABELLED.to_xarray().groupby("site"), None),
        (FRAME.to_xarray().assign_coords(site=("date", GROUPS)).chunk(date=20), "site"),
    ],
)
def test_forms_of_by(data, by):
    expect(dc.cumulants(data, 2, by=by), "site", GROUPS)


@pytest.mark.parametrize(
    ("data", "by"),
    [
        (FRAME, pd.Grouper(freq="ME")),
        (SHUFFLED[list("uvw")].reset_index(), pd.Grouper(key="date", freq="ME")),
        (SHUFFLED[list("uvw")].resample("ME"), None),
        (FRAME.to_xarray().resample(date="ME"), None),
        (FRAME.to_xarray(), pd.Grouper(freq="ME")),
    ],
)
def test_groups_of_time(data, by):
    expect(dc.cumulants(data, 2, by=by), "date", MONTHS)


def test_parts_of_dates():
    expect(dc.cumulants(FRAME, 2, by="date.month"), "month", DATES.month)
    expect(dc.cumulants(FRAME.rename_axis(None), 2, by="time.month"), "month", DATES.month)
    data = DATASET.convert_calendar("noleap")
    assert dc.cumulants(data, window=9, **CELLS).coords.indexes["window"].calendar == "noleap"
    assert dc.cumulants(data, by="time.season", **CELLS).shape == (4, 3, 4)


def test_weights_stay_with_the_rows_that_a_resampler_has_sorted():
    frame, weights = SHUFFLED[list("uvw")], np.arange(90.0)
    found = dc.cumulants(frame.resample("ME"), weights=weights)
    assert_same(found, dc.cumulants(frame, by=pd.Grouper(freq="ME"), weights=weights))


def test_rows_with_no_label_are_left_out():
    labels = np.where(np.arange(90) < 10, np.nan, np.arange(90) % 2)
    x = X.copy()
    x[3] = np.nan
    masked = np.ma.masked_invalid(labels)
    for by in (labels, masked, list(labels), da.from_array(labels, 7), pd.array(labels, "Int8")):
        stack = dc.cumulants(x, by=by)
        assert list(stack.n_samples) == [40, 40]
        assert_close(stack.sel(group=1), dc.cumulants(X[11::2]))
    coded = np.column_stack([x, np.nan_to_num(labels, nan=-1)])
    assert list(dc.cumulants(coded, by=3, na_values={3: -1}).coords["3"]) == [0, 1]


def test_categories_keep_their_order_and_empty_bins_are_members():
    levels = pd.cut(FRAME.u, 3, labels=["low", "middle", "high"])
    assert list(dc.cumulants(FRAME, by=levels).coords["u"]) == ["low", "middle", "high"]
    gappy = FRAME.drop(FRAME.loc["2020-03"].index)
    stack = dc.cumulants(gappy, by=pd.Grouper(freq="ME"))
    np.testing.assert_array_equal(stack.n_samples, gappy.resample("ME").size())


def test_labels_of_a_dask_frame_are_found_by_reading(small_boxes, anywhere):
    frame = dd.from_pandas(LABELLED, npartitions=4)
    expect(dc.cumulants(frame, 2, by="site"), "site", GROUPS)
    expect(dc.cumulants(frame.reset_index(drop=True).shuffle("site"), 2, by="site"), "site", GROUPS)
    expect(dc.cumulants(frame[list("uvw")], 2, by=frame.u > 1), "u", FRAME.u > 1)
    expect(dc.cumulants(frame[list("uvw")], 2, by=SITES[::-1]), "site", GROUPS)
    assert_same(dc.cumulants(frame[list("uvw")], window="9D"), dc.cumulants(FRAME, window="9D"))


WRITERS = {
    "x.csv": lambda frame, path: frame.to_csv(path),
    "x.csv.gz": lambda frame, path: frame.to_csv(path, sep=";", decimal=","),
    "x.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=25),
    "x.xlsx": lambda frame, path: frame.to_excel(path),
    "x.nc": lambda frame, path: frame.to_xarray().to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_labels_and_times_of_files(tmp_path, name):
    paths = [tmp_path / f"{k}{name}" for k in range(3)]
    for path, frame in zip(paths, [LABELLED, LABELLED[:40], LABELLED[40:]], strict=True):
        WRITERS[name](frame, path)
    for data in (paths[0], paths[1:]):
        estimate = lambda data=data, **more: dc.cumulants(data, 2, columns=list("uvw"), **more)  # noqa: E731
        expect(estimate(by="site"), "site", GROUPS)
        expect(estimate(by="date.month"), "month", DATES.month)
        for options in ({"window": "20D", "step": "ME"}, {"window": 50, "step": 20}):
            assert_same(estimate(**options), dc.cumulants(FRAME, 2, **options))


def test_labels_stay_with_their_rows_in_every_range_of_a_text_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "RANGE_BYTES", 2**17)
    ids = 2**60 + np.arange(30_000) % 7
    rows = [f"{k},{k % 7 * 10 + place % 2},{1 + place % 3}" for place, k in enumerate(ids.tolist())]
    (tmp_path / "x.csv").write_text("\n".join(["id,x,w", *rows, ",1000,1", "Total,5,5"]))
    with pytest.warns(UserWarning, match="Total"):
        stack = dc.cumulants(tmp_path / "x.csv", 1, by="id", weights="w", columns=["x"]).compute()
    assert stack.coords["id"].to_numpy().tolist() == ids[:7].tolist()
    np.testing.assert_allclose(stack.entry("x"), ids[:7] % 7 * 10 + 0.5, atol=0.01)


def test_text_labels_are_as_written_and_compact_dates_are_times(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text("date,region,x\n20200101,NA,1\n20200102,EU,2\n20200105,?,4\n20200106,,8\n")
    stack = dc.cumulants(path, 1, by="region", columns=["x"], na_values=["?"])
    assert stack.entry("x").to_series().to_dict() == {"EU": 2, "NA": 1}
    assert list(dc.cumulants(path, 1, window="2D", columns=["x"]).entry("x")) == [1, 1.5, 4, 6]


def test_labels_in_the_names_of_folders(tmp_path):
    LABELLED.reset_index(drop=True).to_parquet(tmp_path / "data", partition_cols=["site"])
    expect(dc.cumulants(tmp_path / "data", 2, by="site"), "site", GROUPS)


def test_a_long_table_is_pointed_to_by():
    long = FRAME.reset_index().melt("date", var_name="series")
    with pytest.warns(UserWarning, match="left out|pooled") as notes:
        dc.cumulants(long)
    assert "pass by='series'" in str(notes[-1].message)
    with pytest.warns(UserWarning, match="'date' .dates.$"):
        assert dc.cumulants(long, by="series").shape == (3,)


@pytest.mark.parametrize("name", ["x.nc", "classic.nc", "x.zarr", "x.npy"])
def test_cells_of_files(small_boxes, tmp_path, name):
    path, options = tmp_path / name, {**CELLS, "by": "time.season"}
    data = DATASET.assign_coords(height=DATASET.lat * DATASET.lon)
    if name == "x.npy":
        np.save(path, data := CUBE)
        options = {"keep": (1, 2), "columns": [2, 0], "na_values": [CUBE[0, 0, 0, 0]]}
    elif name == "x.zarr":
        data.chunk(time=9, lat=2).to_zarr(path, consolidated=False)
    else:
        data.to_netcdf(path, engine="scipy" if name == "classic.nc" else "h5netcdf")
    found, expected = (dc.cumulants(each, 2, nan_policy="omit", **options) for each in (path, data))
    assert_same(found, expected)
    assert found.coords.to_dataset().equals(expected.coords.to_dataset())


def test_files_with_other_cells_are_refused(tmp_path):
    for k, lat in enumerate([[0, 1], [1, 2]]):
        DATASET.isel(lat=lat).to_netcdf(tmp_path / f"{k}.nc", engine="h5netcdf")
    with pytest.warns(UserWarning, match="same times"), pytest.raises(ValueError, match="cells"):
        dc.cumulants(tmp_path / "*.nc", **CELLS)


def test_labels_on_a_grid_of_samples():
    cover = xr.DataArray(np.arange(12).reshape(4, 3) % 2, dims=("lon", "lat"), name="cover")
    stack = dc.cumulants(DATASET, dim=("time", "lat", "lon"), by=cover)
    assert_close(stack.sel(cover=1), dc.cumulants(CUBE[:, cover.T == 1].reshape(-1, 3)))
    stack = dc.cumulants(CUBE[0], dim=(0, 1), by=cover.T.to_numpy())
    assert_close(stack.sel(group=1), dc.cumulants(CUBE[0][cover.T == 1]))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/Paris"])
def test_zoned_times_of_a_file_are_grouped_as_they_are_written(tmp_path, zone):
    frame = FRAME.tz_localize(zone).rename_axis(None)
    frame.to_csv(tmp_path / "x.csv")
    expect(dc.cumulants(tmp_path / "x.csv", 2, by="time.day"), "day", DATES.day)
    found, expected = (dc.cumulants(x, window="9D", step="W") for x in (tmp_path / "x.csv", FRAME))
    np.testing.assert_array_equal(found.n_samples, expected.n_samples)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%b %d %Y", "%Y%m%d"])
def test_rows_that_start_with_the_newest_get_a_warning(tmp_path, form):
    FRAME[::-1].to_csv(tmp_path / "x.csv", date_format=form)
    with pytest.warns(UserWarning, match="start with the newest"):
        dc.cumulants(tmp_path / "x.csv", halflife=5)


def test_plain_labels_on_a_grid_fit_either_order_of_its_axes():
    cover = np.arange(12).reshape(3, 4) % 5
    expected = dc.cumulants(CUBE[0], dim=(0, 1), by=cover)
    for by in (cover, cover.T):
        assert_same(dc.cumulants(CUBE[0], dim=(1, 0), by=by), expected)
    with pytest.warns(UserWarning, match="taken as .'dim_1', 'dim_0'., but could"):
        dc.cumulants(CUBE[0, :, :3], dim=(1, 0), by=cover[:, :3])


def test_labels_as_spreadsheets_write_them(tmp_path):
    rows = "2020/01/01,a b,1\n2020/01/02,a\xa0b,3\n2020/01/05,c,4\n"
    (tmp_path / "x.csv").write_text(f"date,site,x\n(day),(name),(m)\n{rows}")
    with pytest.warns(UserWarning, match="left out|units|under the header"):
        found = [
            dc.cumulants(tmp_path / "x.csv", 1, **o).entry("x")
            for o in ({"by": "site"}, {"window": "2D"})
        ]
    assert [list(each) for each in found] == [[2, 4], [1, 2, 4]]


def test_years_in_text_stay_numbers(tmp_path):
    (tmp_path / "x.csv").write_text("year,x\n2021,1\n2020,3\n2021,5\n")
    assert dc.cumulants(tmp_path / "x.csv", 1, by="year").entry("x").to_series().to_dict() == {
        2020: 3,
        2021: 3,
    }

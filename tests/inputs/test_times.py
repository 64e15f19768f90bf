"""Offsets, units, calendars and gaps of times; and windows of odd lengths."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc

close = np.testing.assert_allclose
SQUARES = np.arange(8.0) ** 2


def zoned(zone, start, freq="h", periods=8):
    times = pd.date_range(start, periods=periods, freq=freq, tz="UTC").tz_convert(zone)
    return pd.Series(np.arange(float(periods)) ** 2, times.rename("time"), name="x")


@pytest.mark.parametrize("freq", ["h", "30min"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2021-10-30 22:00"),
        ("America/New_York", "2021-03-14 04:00"),
        ("Australia/Lord_Howe", "2021-04-03 12:00"),
    ],
)
def test_text_times_with_changing_offsets(tmp_path, zone, start, freq):
    series = zoned(zone, start, freq, 60)
    series.to_csv(path := tmp_path / "x.csv")
    close(dc.cumulants(path, 2, window="3h").entry("x"), series.rolling("3h").mean())
    days = dc.cumulants(path, 2, by=pd.Grouper(freq="D"))
    close(days.entry("x"), series.resample("D").mean())
    close(
        dc.cumulants(path, 2, by="time.hour").entry("x"), series.groupby(series.index.hour).mean()
    )
    each = dc.cumulants(path, 2, by="time")
    each.to_zarr(tmp_path / "out.zarr")
    assert dc.open_zarr(tmp_path / "out.zarr").n_samples.indexes["time"].tolist() == list(
        series.index
    )


def test_offsets_of_no_one_zone(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text(
        "time,x\n2020-01-01T10:00+09:00,1\n2020-01-01T02:00Z,3\n2019-12-31T22:00-05:00,8\n"
    )
    with pytest.warns(dc.ReadingWarning, match="fit no one zone"):
        close(dc.cumulants(path, 1, window="2h").entry("x"), [1, 2, 5.5])
    path.write_text("time,x\n2020-01-01T10:00+09:00,1\n2020-01-01T11:00,3\n")
    with pytest.raises(ValueError, match="needs a time index"):
        dc.cumulants(path, 1, window="2h")


def two_files(folder, first, second, name="time"):
    for k, (attributes, values) in enumerate([(first, [1.0, 2]), (second, [5.0, 9])]):
        xr.Dataset({"x": (name, values)}, {name: (name, [0, 1], attributes)}).to_netcdf(
            folder / f"{k}.nc"
        )
    return folder / "*.nc"


@pytest.mark.parametrize("options", [{"by": "time"}, {"window": 2}])
@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({"units": "months since 2000-01-01"}, {"units": "months since 2001-01-01"}, "2000.*2001"),
        ({"units": "s"}, {"units": "min"}, "'s'.*'min'"),
        (
            {"units": "days since 2000-01-01", "calendar": "noleap"},
            {"units": "days since 2001-01-01"},
            "noleap",
        ),
    ],
)
def test_labels_in_different_units(tmp_path, first, second, named, options):
    with pytest.raises(ValueError, match=named):
        dc.cumulants(two_files(tmp_path, first, second), 1, **options)


def test_dates_from_different_origins(tmp_path):
    files = two_files(
        tmp_path, {"units": "days since 2000-01-01"}, {"units": "hours since 2001-1-1"}
    )
    close(dc.cumulants(files, 1, by="time").entry("x"), [1, 2, 5, 9])


def test_variables_in_different_units(tmp_path):
    for k, units in enumerate(["K", "degC"]):
        xr.Dataset({"a": ("t", [1.0, 2], {"units": units}), "b": ("t", [1.0, 2])}).to_netcdf(
            tmp_path / f"{k}.nc"
        )
    with pytest.warns(dc.ReadingWarning, match="'a' is in 'K'.*'degC'"):
        dc.cumulants(tmp_path)


@pytest.mark.parametrize(("calendar", "year"), [("noleap", 365), ("360_day", 360)])
def test_model_calendars(calendar, year, store):
    times = xr.date_range("0003-01-01", periods=3 * year, calendar=calendar, use_cftime=True)
    values = np.random.default_rng(0).normal(size=len(times))
    array = xr.DataArray(values, {"time": times}, name="x")
    rolling = pd.Series(values).rolling(365, min_periods=1).mean()
    close(dc.cumulants(array, 2, window="365D").entry("x"), rolling)
    close(
        dc.cumulants(array, 2, halflife="9D").entry("x"), pd.Series(values).ewm(halflife=9).mean()
    )

    stack = dc.cumulants(array, 2, window="365D", step="YE")
    close(stack.entry("x"), rolling[year - 1 :: year])
    stack.to_zarr(store)
    xr.testing.assert_identical(dc.open_zarr(store).entry("x"), stack.entry("x"))
    for freq in ("MS", "ME", "QS-DEC", "YS", "10D"):
        grouped = dc.cumulants(array, 2, by=pd.Grouper(freq=freq)).entry("x")
        xr.testing.assert_allclose(grouped, array.resample(time=freq).mean())
    with pytest.raises(ValueError, match="does not apply to the calendar"):
        dc.cumulants(array, by=pd.Grouper(freq="B"))


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_odd_windows(unit):
    noon = pd.Series(SQUARES, pd.date_range("2020-01-01 12:00", periods=8, unit=unit), name="x")
    with pytest.raises(ValueError, match="no window holds a row"):
        dc.cumulants(noon, window="1h", step="D")
    with pytest.raises(ValueError, match="no whole window of 1,000,000,000,"):
        dc.cumulants(noon, window=10**30)
    close(dc.cumulants(noon, window="1000000D").entry("x"), noon.expanding().mean())
    close(dc.cumulants(noon, halflife="1000000D").entry("x"), noon.expanding().mean(), 1e-5)
    close(dc.cumulants(noon, window=2, step=10**30).entry("x"), [42.5])
    with pytest.raises(ValueError, match="longer than any span"):
        dc.cumulants(noon, window=f"{10**30}D")
    with pytest.raises(ValueError, match=r"not 'soon'$"):
        dc.cumulants(noon, window="soon")


def test_growing_windows():
    series = pd.Series([5, 2, 2, 2, 9, 4, 1, 7.0])
    close(dc.kstats(series.expanding(), 3).describe().skewness[:, 0], series.expanding().skew())


DAYS = pd.date_range("2020", periods=60, name="date")


@pytest.mark.parametrize("form", ["series", "column", "csv", "parquet", "xarray", "windows"])
def test_lags_across_a_gap(tmp_path, form):
    data = pd.Series(np.arange(59.0) % 7, DAYS.delete(50), name="x")
    options = {"window": 5} if form == "windows" else {}
    if form in ("csv", "parquet"):
        getattr(data.to_frame(), f"to_{form}")(tmp_path / "x")
    data = {
        "series": data,
        "windows": data,
        "column": data.reset_index(),
        "xarray": data.to_xarray(),
    }.get(form, tmp_path / "x")
    with pytest.warns(dc.GapWarning, match="1 gap, as from 2020-02-19.* to 2020-02-21"):
        dc.cumulants(data, 2, lags=1, columns="x", **options)


def test_lags_across_a_gap_in_one_group():
    frame = pd.DataFrame({"x": np.arange(120.0), "g": [0, 1] * 60}, DAYS.repeat(2))
    assert dc.cumulants(frame, 2, lags=1, by="g").n_samples.values.tolist() == [59, 59]
    with pytest.warns(dc.GapWarning):
        dc.cumulants(frame[frame.x != 31], 2, lags=1, by="g")


@pytest.mark.parametrize("freq", ["B", "ME", "YS", "D", "bh"])
def test_regular_times_have_no_gap(freq):
    times = pd.date_range(
        "2020-03-02 09:00", periods=8 if freq == "bh" else 60, freq=freq, tz="Europe/Paris"
    )
    with warnings.catch_warnings(action="error"):
        assert dc.cumulants(pd.Series(1.0, times), 2, lags=1).n_samples == len(times) - 1


def test_a_gap_among_plain_dates():
    with pytest.warns(dc.GapWarning):
        dc.cumulants(pd.Series(1.0, DAYS.delete(5).date), 2, lags=1)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("2020-02-30", "'2020-02-30' is no date"),
        ("", "sample 2 has none"),
        ("2019-01-01", "sample 2 has 2019"),
    ],
)
def test_the_time_that_is_in_the_way_is_named(tmp_path, second, message):
    (tmp_path / "x.csv").write_text(
        f"date,x\n2020-01-01,1\n{second},2\n2020-03-01,3\n2020-03-02,3\n"
    )
    with pytest.raises(ValueError, match=message):
        dc.cumulants(tmp_path / "x.csv", window="2D")

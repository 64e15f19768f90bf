"""Binary formats, several files and URLs."""

import functools
import http.server
import sys
import threading

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from tests.oracles import assert_close, skewed

X = skewed(24, 3)
NAMES = ("a", "b", "c")
FRAME = pd.DataFrame(X, columns=NAMES)
TABLE = xr.DataArray(X, {"name": list(NAMES)}, ["time", "name"], name="x")
EXPECTED = dc.cumulants(X)

WRITERS = {
    "x.csv": lambda path: FRAME.to_csv(path, index=False),
    "x.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "x.parquet": lambda path: FRAME.to_parquet(path, row_group_size=5),
    "x.npy": lambda path: np.save(path, X),
    "columns.npy": lambda path: np.save(path, np.asfortranarray(X).astype(">f8")),
    "x.nc": lambda path: TABLE.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: TABLE.T.to_netcdf(path, engine="scipy"),
    "series.nc": lambda path: FRAME.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "x.zarr": lambda path: TABLE.to_zarr(path, zarr_format=2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_in_python_and_on_the_command_line(name, tmp_path, cli, store, anywhere):
    WRITERS[name](tmp_path / name)
    result = dc.cumulants(tmp_path / name)
    assert "lazy" in repr(result)
    assert result.variables == (("0", "1", "2") if "npy" in name else NAMES)
    assert_close(result, EXPECTED)
    assert cli("compute", tmp_path / name, "-o", store)[0] == 0
    assert_close(dc.open_zarr(store), EXPECTED)


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("x.csv", "x.zarr")])
def test_a_truncated_file_is_named(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises((OSError, ValueError), match=name):
        dc.cumulants(path).compute()


@pytest.mark.parametrize("name", ["x.nc", "classic.nc", "x.zarr"])
def test_fill_values_scales_and_offsets(name, tmp_path):
    table = (TABLE * 4).round() / 4 + 100
    table[3, 1] = np.nan
    table.encoding = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 100, "_FillValue": -999}
    if name == "x.zarr":
        table.to_zarr(tmp_path / name, zarr_format=2)
    else:
        table.to_netcdf(tmp_path / name, engine="scipy" if "classic" in name else "h5netcdf")
    result = dc.cumulants(tmp_path / name, nan_policy="omit")
    assert result.n_omitted == 1
    assert_close(result, dc.cumulants(np.delete(table.values, 3, axis=0)))


def test_a_cube_with_weights_on_the_command_line(tmp_path, cli, store):
    cube = xr.DataArray(X.reshape(4, 6, 3), dims=["y", "x", "band"])
    data = xr.Dataset({"u": cube, "v": -cube, "area": ("y", [1.0, 2, 0, 1])})
    data.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    options = ["--var", "u", "--dim", "y", "--dim", "x", "--weights", "area"]
    assert cli("compute", tmp_path / "x.nc", "-o", store, *options)[0] == 0
    assert_close(dc.open_zarr(store), dc.cumulants(X, weights=np.repeat([1, 2, 0, 1], 6)))


def test_the_index_in_a_parquet_file_is_no_variable(tmp_path):
    FRAME.set_axis(pd.Index(np.arange(24) ** 2, name="id")).to_parquet(tmp_path / "x.parquet")
    with pytest.warns(UserWarning, match="'id'"):
        assert_close(dc.cumulants(tmp_path / "x.parquet"), EXPECTED)


def test_columns_in_folder_names_are_pointed_out(tmp_path):
    folder, years = tmp_path / "run=1" / "x", np.repeat([2020, 2021], 12)
    folder.parent.mkdir()
    FRAME.assign(year=years).to_parquet(folder, partition_cols=["year"], index=False)
    for data in (folder, folder / "*" / "*", folder / "year=*" / "*"):
        with pytest.warns(UserWarning, match=r"the columns 'year' .in the names of folders"):
            assert_close(dc.cumulants(data), EXPECTED)
    assert_close(dc.cumulants(folder, columns=NAMES), EXPECTED)
    assert_close(dc.cumulants(folder / "year=2020"), dc.cumulants(X[:12]))
    whole = dc.cumulants(dd.read_parquet(folder), columns=[*NAMES, "year"])
    assert_close(whole, dc.cumulants(np.column_stack([X, years])))


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        FRAME.to_excel(book, sheet_name="good", index=False)
        FRAME.astype(object).replace(X[9, 1], "oops").to_excel(book, sheet_name="bad", index=False)
    with pytest.warns(UserWarning, match="'good', 'bad'"):
        assert_close(dc.cumulants(tmp_path / "x.xlsx"), EXPECTED)
    with pytest.raises(ValueError, match=r"'b' of .*x\.xlsx holds 'oops'"):
        dc.cumulants(tmp_path / "x.xlsx", var="bad")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("x.xlsx", "openpyxl", "excel"), ("x.nc", "h5netcdf", "netcdf")]
)
def test_a_missing_extra_is_named(name, module, extra, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"daskcum\[{extra}\]"):
        dc.cumulants(tmp_path / name)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_several_files_are_matched_by_name(tmp_path, suffix):
    def write(frame, name):
        getattr(frame, f"to_{suffix}")(tmp_path / f"{name}.{suffix}", index=False)

    write(FRAME[:10], "part.2")
    write(FRAME[10:][["c", "a", "b"]], "part.10")
    (tmp_path / "_SUCCESS").touch()
    paths = [tmp_path / f"part.{k}.{suffix}" for k in (2, 10)]
    for data in (paths, tmp_path, tmp_path / f"*.{suffix}"):
        assert dc.cumulants(data).variables == NAMES
        assert_close(dc.cumulants(data), EXPECTED)
    write(FRAME[["a", "c"]], "short")
    with pytest.raises(ValueError, match=rf"short\.{suffix} has no numeric column 'b'"):
        dc.cumulants(tmp_path)
    assert dc.cumulants(tmp_path, columns=["a"]).n_samples == 48


def test_files_whose_dimensions_differ_in_order_are_refused(tmp_path):
    cube = xr.DataArray(X.reshape(8, 3, 3), dims=["time", "y", "x"], name="cube")
    cube.to_netcdf(tmp_path / "1.nc", engine="h5netcdf")
    cube.transpose("time", "x", "y").to_netcdf(tmp_path / "2.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=r"2\.nc lie along \('x', 'y'\)"):
        dc.cumulants(tmp_path / "*.nc", dim="time")


def test_a_file_given_twice_is_pointed_out(tmp_path):
    WRITERS["x.csv"](tmp_path / "x.csv")
    with pytest.warns(UserWarning, match="more than once"):
        assert dc.cumulants([tmp_path / "x.csv", tmp_path / "*.csv"]).n_samples == 48


def test_formulas_without_results_are_pointed_out(tmp_path):
    FRAME.assign(d="=A2+B2").to_excel(tmp_path / "x.xlsx", index=False)
    with pytest.warns(UserWarning, match="'d'.*formulas"):
        dc.cumulants(tmp_path / "x.xlsx")


def test_columns_by_position_on_the_command_line(tmp_path, cli, store):
    WRITERS["x.csv"](tmp_path / "x.csv")
    assert cli("compute", tmp_path / "x.csv", "-o", store, "--columns", "2,0")[0] == 0
    assert dc.open_zarr(store).variables == ("c", "a")


@pytest.mark.parametrize("name", ["x.csv", "*.csv"])
def test_a_missing_file_is_named(tmp_path, name):
    with pytest.raises(FileNotFoundError, match=r"\.csv: no"):
        dc.cumulants(tmp_path / name)


def test_a_file_that_grew_after_it_was_opened(tmp_path):
    WRITERS["x.csv"](tmp_path / "x.csv")
    result = dc.cumulants(tmp_path / "x.csv")
    FRAME.to_csv(tmp_path / "x.csv", index=False, header=False, mode="a")
    with pytest.raises(ValueError, match="has changed"):
        result.compute()


def test_a_file_system_in_memory(anywhere):
    with fsspec.open("memory://samples/x.csv", "w") as file:
        FRAME.to_csv(file, index=False)
    assert_close(dc.cumulants("memory://samples/*.csv"), EXPECTED)


@pytest.mark.parametrize("name", ["x.csv", "x.npy", "x.parquet"])
def test_a_web_server_that_serves_only_whole_files(tmp_path, name):
    WRITERS[name](tmp_path / name)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            assert_close(dc.cumulants(f"http://127.0.0.1:{server.server_port}/{name}"), EXPECTED)
        finally:
            server.shutdown()

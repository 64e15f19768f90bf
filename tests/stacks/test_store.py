"""Stacks in stores of format 2, and through the command."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskcum as dc
from daskcum._store import stacks
from daskcum._tuning import tuning
from tests.oracles import Exact, assert_close
from tests.stacks.data import CELLS, CUBE, DATASET, DATES, FRAME, GROUPS, LABELLED, X, assert_same


@pytest.mark.filterwarnings("error")
def test_xarray_reads_it_labelled(small_boxes, store):
    data = DATASET.assign_coords(height=DATASET.lat * DATASET.lon)
    stack = dc.kstats(data.chunk(lat=1), 3, window=20, step=10, errors=True, **CELLS)
    stack.to_zarr(store)
    read = xr.open_zarr(store)
    assert read.attrs["daskcum"]["format"] == 2
    assert read.kstat_3.dims == read.kstat_3_stderr.dims == ("window", "lat", "lon", "entry_3")
    assert list(read.window.to_index()) == list(DATASET.time.to_index()[19::10])
    assert list(read["variable"].to_numpy()[read.index_3[4]]) == ["u", "v", "w"]
    np.testing.assert_allclose(read.kstat_3[-1, 1, 2], dc.kstats(CUBE[20:, 1, 2])[3].packed())
    xr.testing.assert_equal(read.compute(), stack.compute().to_xarray())
    assert_same(dc.open_zarr(store), stack, 0)
    assert_same(dc.open_zarr(store).stderr, stack.stderr, 0)


def test_a_stored_stack_pools_and_merges_exactly(small_boxes, anywhere, store, monkeypatch):
    x, by = X[:20, :2] + 1e8, np.repeat(range(5), [1, 2, 9, 3, 5])
    dc.kstats(x, by=by, min_samples=3, lazy=True).to_zarr(store)
    stack = dc.open_zarr(store)
    Exact(x).check(stack.pool("group").compute())
    Exact(np.tile(x[1:3], (2, 1))).check(dc.merge(stack, stack).sel(group=1).compute())


@pytest.mark.parametrize(
    "labels",
    [
        DATES.tz_localize("Europe/Warsaw").floor("7D", nonexistent="shift_forward"),
        DATES.to_period("Q"),
        DATES.as_unit("ns") + pd.Timedelta(1),
        (DATES - DATES[0]).floor("30D"),
        pd.Index(pd.cut(X[:, 0], 3)),
        pd.Index(X[:, 0] > 1),
        pd.Index(["é", "a/b", ""] * 30),
        pd.Index(DATES.date),
        xr.date_range("2000-01-01", periods=90, calendar="360_day", use_cftime=True),
    ],
    ids=lambda labels: str(labels.dtype),
)
@pytest.mark.filterwarnings("error")
def test_labels_of_any_type_come_back(store, labels):
    stack = dc.cumulants(X, 1, by=labels.rename("label"))
    stack.to_zarr(store)
    assert_same(dc.open_zarr(store), stack, 0)
    assert_same(dc.merge(dc.open_zarr(store), stack), dc.merge(stack, stack))
    assert xr.open_zarr(store).label.shape == stack.shape


def test_a_lone_order_a_chosen_cell_and_lost_digits_are_kept(store, monkeypatch):
    monkeypatch.setattr(tuning, "stack_chunk_values", 10)
    stack = dc.cumulant(DATASET, 3, window=30, step=5, **CELLS).isel(lat=1, window=0)
    stack.to_zarr(store)
    assert dc.open_zarr(store).coords.to_dataset().equals(stack.coords.to_dataset())
    np.testing.assert_allclose(dc.open_zarr(store).sel(lon=5), dc.cumulant(CUBE[:30, 1, 1], 3))
    with pytest.warns(UserWarning, match="rounding"):
        dc.cumulants(X[:, :1] + 1e-4 * X[:, :2], by=GROUPS).transform([[1, -1]]).to_zarr(
            store, overwrite=True
        )
    with pytest.warns(UserWarning, match="rounding"):
        dc.open_zarr(store).diagonal(4)


def test_it_resumes_with_the_missing_batches_alone(small_boxes, store, monkeypatch, tasks_run, cli):
    stack, write = dc.cumulants(DATASET.chunk(), **CELLS), stacks._write_box

    def fail(*arguments):
        if arguments[-2] == (2, 1):
            raise OSError("the disk is full")
        write(*arguments)

    monkeypatch.setattr(stacks, "_write_box", fail)
    with pytest.raises(OSError, match="resume=True"):
        stack.to_zarr(store)
    monkeypatch.setattr(stacks, "_write_box", write)
    with pytest.raises(ValueError, match="incomplete"):
        dc.open_zarr(store)
    assert "incomplete" in cli("info", store)[1]
    with pytest.raises(ValueError, match="different data"):
        dc.cumulants(DATASET.chunk() + 1, **CELLS).to_zarr(store, resume=True)
    dc.cumulants(DATASET.chunk(), **CELLS).to_zarr(store, resume=True)
    assert_same(dc.open_zarr(store), stack, 0)

    (store / "n_samples/c/1/0").unlink()
    with pytest.raises(ValueError, match="chunk n_samples/c/1/0 is missing"):
        dc.open_zarr(store).compute()
    with tasks_run() as keys:
        stack.to_zarr(store, resume=True)
    assert [key[1:] for key in keys if key[0].startswith("write")] == [(1, 0)]
    assert_same(dc.open_zarr(store), stack, 0)


def test_other_labels_do_not_resume(store):
    dc.cumulants(X, by=GROUPS).to_zarr(store)
    for by in (GROUPS[::-1], np.char.upper(GROUPS)):
        with pytest.raises(ValueError, match="cannot resume"):
            dc.cumulants(X, by=by).to_zarr(store, resume=True)


def test_stacks_and_single_results_replace_each_other(store):
    for result in (dc.cumulants(X), dc.cumulants(X, by=GROUPS), dc.cumulants(X)):
        result.to_zarr(store, overwrite=True)
        assert type(dc.open_zarr(store)) is type(result)
    assert zarr.open_group(store, mode="r").attrs["daskcum"]["format"] == 1


@pytest.mark.parametrize("name", ["variable", "mean", "n_samples", "entry_2", "../up", "zarr.json"])
def test_a_dimension_cannot_have_any_name(store, name):
    with pytest.raises(ValueError, match="rename it"):
        dc.cumulants(X, by=pd.Series(GROUPS, name=name)).to_zarr(store)
    assert not list(store.parent.iterdir())


def test_damage_is_refused(store):
    stack = dc.cumulants(X, by=GROUPS)
    stack.to_zarr(store)
    shutil.rmtree(store / "group/c")
    with pytest.raises(ValueError, match="labels 'group' are missing"):
        dc.open_zarr(store)
    stack.to_zarr(store, resume=True)
    assert_same(dc.open_zarr(store), stack)
    root = json.loads((store / "zarr.json").read_text())
    del root["attributes"]["daskcum"]["stack"]["shape"]
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match="damaged"):
        dc.open_zarr(store)


def test_the_command_computes_merges_and_describes(cli, tmp_path):
    stores = [tmp_path / f"{k}.zarr" for k in range(3)]
    for frame, store in zip((LABELLED[:40], LABELLED[40:]), stores, strict=False):
        frame.to_csv(tmp_path / "x.csv", index=False)
        status, out, err = cli("compute", tmp_path / "x.csv", "--by", "site", "-o", store)
        assert (status, err) == (0, "")
        assert "skewness" in out
    assert cli("merge", *stores[:2], "-o", stores[2])[0] == 0
    assert_same(dc.open_zarr(stores[2]), dc.cumulants(LABELLED, by="site"))
    assert "along 'site': 3 ('a', 'b', 'c')" in cli("info", stores[2])[1]
    assert "3 members" in cli("plan", tmp_path / "x.csv", "--by", "site")[1]
    status, _, err = cli(
        "compute", tmp_path / "x.csv", "--columns", "u", "--window", "5D", "-o", tmp_path / "w"
    )
    assert (status, "--window 5D needs a time index" in err) == (1, True)


def test_the_command_has_windows_and_cells(cli, tmp_path, store):
    DATASET.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    flags = "--dim time --keep lat,lon --window 200D --step QE --halflife 7.5 --min-samples 12"
    assert cli("compute", tmp_path / "x.nc", "-o", store, *flags.split())[0] == 0
    options = {"window": "200D", "step": "QE", "halflife": 7.5, "min_samples": 12}
    assert_same(dc.open_zarr(store), dc.cumulants(DATASET, **CELLS, **options))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy", "nc"])
def test_export(small_boxes, cli, store, tmp_path, suffix):
    stack = dc.cumulants(DATASET, 3, window=30, step=5, errors=True, **CELLS)
    stack.to_zarr(store)
    path = tmp_path / f"x.{suffix}"
    assert cli("export", store, "-o", path) == (0, "", "")
    if suffix in ("csv", "parquet"):
        table = (
            pd.read_csv(path, parse_dates=["window"]) if suffix == "csv" else pd.read_parquet(path)
        )
        table = table.sort_values(list(table)[:6], ignore_index=True)
        expected = stack.to_pandas().astype(dict.fromkeys(["i1", "i2", "i3"], str))
        pd.testing.assert_frame_equal(table, expected, check_dtype=False)
        return
    dense, member = np.load(path) if suffix == "npy" else None, stack.isel(window=1, lat=2, lon=3)
    if dense is None:
        read = xr.load_dataset(path, engine="h5netcdf")
        assert list(read.window.to_index()) == list(stack.coords.indexes["window"])
        np.testing.assert_array_equal(read.cumulant_3_stderr[1, 2, 3], member.stderr[3])
        dense = read.cumulant_3
    np.testing.assert_array_equal(dense[1, 2, 3], member[3])


def test_labels_stay_text_in_a_spreadsheet(cli, store, tmp_path):
    dc.cumulants(FRAME, 1, by=pd.Series(["=1+1", "é"] * 45, DATES, name="@x")).to_zarr(store)
    cli("export", store, "-o", tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text().startswith('\ufeff"\'@x","i1","value"\n"\'=1+1","u"')
    assert_close(dc.open_zarr(store).isel({"@x": 1}), dc.cumulants(X[1::2], 1))

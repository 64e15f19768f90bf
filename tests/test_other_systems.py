"""What differs on Windows, on macOS and on ARM, as far as Linux can simulate it."""

import ntpath
import os
from fractions import Fraction
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from daskcum import _urls
from daskcum._inputs.formats.partitions import with_folder_columns
from daskcum._inputs.table import Table
from daskcum._store import destination
from daskcum._store.location import Location
from daskcum._urls import Url

close = np.testing.assert_allclose
SMALL = np.random.default_rng(0).integers(0, 50, (64, 2))
OPTIONS = [
    {},
    {"errors": True},
    {"nan_policy": "pairwise"},
    {"lags": 1},
    {"window": 20, "step": 11},
    {"by": np.arange(64) % 2, "errors": True},
    {"weights": np.arange(64) % 3},
    {"precision": "single"},
]


@pytest.fixture
def no_long_double(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@pytest.mark.parametrize(
    "large",
    [
        SMALL + 1_700_000_000_000_000_001,
        SMALL - (2**63 - 1),
        SMALL.astype(np.uint64) + np.uint64(2**64 - 50),
        SMALL.astype(object) + 10**20,
        pd.DataFrame({"0": SMALL[:, 0] + 2**62, "1": 1.0 * SMALL[:, 1]}),
        da.from_array(SMALL + 2**62, (10, 1)),
    ],
    ids=["times", "lowest", "unsigned", "objects", "frame", "dask"],
)
def test_integers_that_float64_would_round(no_long_double, large, options):
    got, expected = (dc.cumulants(x, 3, **options) for x in (large, SMALL))
    close(
        got.to_pandas(3).value,
        expected.to_pandas(3).value,
        atol=1e-2 if "precision" in options else 1e-8,
    )


@pytest.mark.parametrize("options", [{}, {"by": np.arange(64) % 2}])
def test_steps_on_large_integers(no_long_double, options):
    got, expected = (
        dc.cumulants(x, 3, lazy=True, **options).transform([[1, 2], [0, 1]]).standardize()
        for x in (SMALL + 2**62, SMALL)
    )
    close(got.to_pandas(3).value, expected.to_pandas(3).value)


def test_codes_and_complex_columns_beside_large_integers(no_long_double):
    x = np.array([0, 0, 0, 4, 1]) + 1_700_000_000_000_000_001
    assert dc.cumulants(x, na_values=[int(x[-1])], nan_policy="omit")[2][0, 0] == 3
    mixed = pd.DataFrame({"t": x[:4], "z": [0, 0, 0, 4j]})
    close(dc.analysis.complex_cumulant(mixed, 2, 1), [[3, -3j], [3j, 3]])


@pytest.mark.parametrize("rows", [4, pytest.param(800_000, marks=pytest.mark.slow)])
def test_large_integers_in_text(tmp_path, rows):
    x = np.tile([0, 0, 0, 4], rows // 4) + 1_700_000_000_000_000_001
    pd.DataFrame({"t": x, "u": 0.5}).to_csv(tmp_path / "x.csv", index=False)
    assert dc.cumulants(tmp_path / "x.csv", 2)[2][0, 0] == pytest.approx(3, 1e-12)


def test_large_integers_in_lists_and_under_a_scale():
    x = np.array([0, 0, 0, 4]) + 1_700_000_000_000_000_001
    assert dc.cumulants([[int(each), 0.5] for each in x])[2][0, 0] == 3
    scaled = xr.DataArray(x, attrs={"scale_factor": 1e-9}).chunk(2)
    assert dc.cumulants(scaled)[2][0, 0] * 1e18 == pytest.approx(3, 1e-9)


def test_the_remainders_are_exact():
    x = np.array([2**63 - 1, -(2**63), 2**53 + 1, -(2**53) - 1, 5])
    mean = dc.cumulants(x[None], 1)._summary.mean
    assert [Fraction(near) + Fraction(rest) for near, rest in mean.T] == x.tolist()


@pytest.fixture
def windows_paths(monkeypatch):
    monkeypatch.setattr(_urls, "os", SimpleNamespace(sep="\\", path=ntpath, fspath=os.fspath))


def test_paths_of_windows(windows_paths):
    assert Url.of(r"C:\data\x.csv").url == Url.of("file:///C:/data/x.csv").url == "C:/data/x.csv"
    assert Url.of(r"C:\Data\X.zarr\a").place().startswith(Url.of("c:/data/x.ZARR").place() + "/")
    given, file = Url.of(r"C:\data"), Url.of(r"C:\data\year=2020\a.parquet")
    assert with_folder_columns(Table(("x",), None), given, file).names == ("x", "year")


@pytest.mark.parametrize("failures", [2, 99])
def test_a_folder_that_another_program_holds(store, monkeypatch, failures):
    old, new, rename, tries = dc.moments(SMALL), dc.cumulants(SMALL), os.rename, []

    def held(source, target):
        assert not os.path.exists(target)  # Windows renames over no folder
        if source.endswith("daskcum-new") and len(tries) < failures:
            tries.append(source)
            raise PermissionError(13, "in use")
        rename(source, target)

    old.to_zarr(store)
    monkeypatch.setattr(os, "rename", held)
    monkeypatch.setattr(destination, "_PAUSES", (0, 0, 0))
    if failures > 3:
        with pytest.raises(PermissionError, match="cannot replace"):
            new.to_zarr(store, overwrite=True)
    else:
        new.to_zarr(store, overwrite=True)
    assert dc.open_zarr(store) == (old if failures > 3 else new)


def test_a_lock_that_cannot_be_removed_while_it_is_held(store, monkeypatch):
    def unlink(path, unlink=os.unlink, **options):
        if str(path).endswith("daskcum-lock"):
            raise PermissionError(13, "in use")
        unlink(path, **options)

    monkeypatch.setattr(os, "unlink", unlink)
    for result in (dc.moments(SMALL), dc.cumulants(SMALL)):
        result.to_zarr(store, overwrite=True)
        assert dc.open_zarr(store) == result


def test_names_that_differ_only_in_capitals(store, monkeypatch):
    children = Location.children
    monkeypatch.setattr(Location, "children", lambda self: set(map(str.lower, children(self))))
    with pytest.raises(ValueError, match="cannot tell the name 'Mean'"):
        dc.cumulants({"x": [1, 2], "Mean": [0, 1]}, by="Mean").to_zarr(store)

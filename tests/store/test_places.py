"""Store objects, other spellings of a place, and file systems that lack something."""

import errno
import fcntl
import functools
import http.server
import os
import shutil
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import obstore
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore, ZipStore

import daskcum as dc
from tests.oracles import assert_close, skewed

X = skewed(30, 3)
RESULT = dc.cumulants(X, 3)


SPELLINGS = {
    "uri": lambda path: path.as_uri(),
    "fsspec": lambda path: FsspecStore.from_url(f"file://{path}"),
    "cached": lambda path: f"simplecache::file://{path}",
    "wrapped": lambda path: WrapperStore(LocalStore(path)),
    "obstore": lambda path: ObjectStore(obstore.store.LocalStore(path)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_output_is_the_input_under_another_spelling(store, spelling):
    RESULT.to_zarr(store)
    array = zarr.open_array(store / "cumulant_2", mode="r")
    for result in (dc.open_zarr(store).standardize(), dc.cumulants(array)):
        with pytest.raises(ValueError, match="is the input"):
            result.to_zarr(SPELLINGS[spelling](store), overwrite=True)
    with pytest.raises(ValueError, match="is the input"):
        dc.open_zarr(SPELLINGS[spelling](store)).standardize().to_zarr(store, overwrite=True)
    assert dc.open_zarr(store) == RESULT


def test_a_store_that_hides_its_place_is_told_from_its_copy():
    class View(dict):
        def __init__(self, shared):
            self.shared = shared

    for name in ("getitem", "setitem", "delitem", "contains", "iter"):
        setattr(
            View, f"__{name}__", lambda self, *a, name=name: getattr(self.shared, f"__{name}__")(*a)
        )
    content = {}
    RESULT.to_zarr(MemoryStore(content))
    derived = dc.open_zarr(MemoryStore(content)).standardize()
    with pytest.raises(ValueError, match="is the input"):
        derived.to_zarr(MemoryStore(View(content)), overwrite=True)
    derived.to_zarr(copy := MemoryStore(dict(content)), overwrite=True)
    assert_close(dc.open_zarr(copy), RESULT.standardize())


@pytest.mark.parametrize("kind", ["folder", "memory"])
def test_an_object_store(anywhere, tmp_path, kind):
    inner = obstore.store.LocalStore(tmp_path) if kind == "folder" else obstore.store.MemoryStore()
    dc.moments(X).to_zarr(ObjectStore(inner))
    dc.cumulants(X, 3, lazy=True).to_zarr(ObjectStore(inner), overwrite=True)
    assert_close(dc.open_zarr(ObjectStore(inner, read_only=True)), RESULT)


def test_a_zip_store_is_read_but_refused_as_the_output(store, tmp_path, no_computing):
    with no_computing(), pytest.raises(ValueError, match="write to a folder"):
        dc.cumulants(X, lazy=True).to_zarr(ZipStore(tmp_path / "new.zip", mode="w"))
    assert not (tmp_path / "new.zip").exists()
    RESULT.to_zarr(store)
    assert dc.open_zarr(ZipStore(shutil.make_archive(tmp_path / "x", "zip", store))) == RESULT


def test_a_uri_with_a_space(tmp_path):
    RESULT.to_zarr((tmp_path / "my out.zarr").as_uri())
    assert dc.open_zarr(tmp_path / "my out.zarr") == RESULT


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524])
def test_a_file_system_with_no_locks(store, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    store.with_name(".out.zarr.daskcum-lock").touch()  # as a killed writer leaves it
    with pytest.warns(UserWarning, match="has no locks"):
        RESULT.to_zarr(store, resume=True)
    assert dc.open_zarr(store) == RESULT
    assert list(store.parent.iterdir()) == [store]


def test_a_folder_of_ones_own_in_a_parent_that_is_not(store, monkeypatch):
    store.mkdir()
    monkeypatch.setattr(os, "access", lambda path, _: path != store.parent)  # root may do anything
    before = store.parent.stat().st_mtime_ns
    dc.moments(X).to_zarr(store)
    RESULT.to_zarr(store, overwrite=True)
    assert dc.open_zarr(store) == RESULT
    assert store.parent.stat().st_mtime_ns == before
    assert not list(store.glob(".*"))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_consolidated_zarr_from_a_server_that_lists_nothing(tmp_path, version):
    class Files(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *_):
            pass

    data = xr.Dataset({name: ("time", column) for name, column in zip("abc", X.T, strict=True)})
    data.to_zarr(tmp_path / "x.zarr", zarr_format=version, consolidated=True)
    handler = functools.partial(Files, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            assert_close(dc.cumulants(f"http://127.0.0.1:{server.server_port}/x.zarr", 3), RESULT)
        finally:
            server.shutdown()


@pytest.mark.parametrize("protected", ["", "cumulant_2", "zarr.json"])
def test_a_read_only_store_is_left_as_it_is(store, monkeypatch, protected):
    RESULT.to_zarr(store)
    (store / protected).chmod(0o555)
    # As for any user but root.
    monkeypatch.setattr(os, "access", lambda path, _: bool(os.stat(path).st_mode & 0o200))
    with pytest.raises(PermissionError, match="is read-only"):
        dc.moments(X).to_zarr(store, overwrite=True)
    assert dc.open_zarr(store) == RESULT
    assert list(store.parent.iterdir()) == [store]


def test_threads_leave_the_filters_of_warnings_alone(tmp_path):
    stack = dc.cumulants(pd.DataFrame(X, pd.date_range("2020", periods=30)), window="5D")

    def write_and_open(k):
        result = (RESULT, stack)[k % 2]
        result.to_zarr(tmp_path / str(k))
        return dc.open_zarr(tmp_path / str(k)).to_pandas().equals(result.to_pandas())

    assert all(map(write_and_open, (100, 101)))  # what these import adds filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(write_and_open, range(32)))
    assert warnings.filters == before

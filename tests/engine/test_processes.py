"""Compiled caches, forks, and settings of other libraries."""

import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close, skewed
from tests.processes import environment

pytestmark = pytest.mark.slow

X = skewed(40, 2)
SUM = "from daskcum._kernels.scan import *; print(exact_sum(np.ones((3, 1)))[0, 0])"


def python(code, **variables):
    words = [sys.executable, "-c", code]
    return subprocess.run(
        words, env=environment(**variables), capture_output=True, text=True, timeout=200
    )


def test_each_processor_has_its_own_cache_and_a_damaged_one_is_made_again(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(SUM, **cache).stdout == "3.0\n"
    for damaged in ("*.nbi", "*.nbc"):
        (file,) = tmp_path.rglob(damaged)
        file.write_bytes(b"")
        assert python(SUM, **cache).stdout == "3.0\n"
        assert file.stat().st_size
    assert python(SUM, NUMBA_CPU_NAME="generic", **cache).stdout == "3.0\n"
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_a_first_answer_loads_neither_dask_arrays_nor_the_compiler():
    """If this fails for a new Numba, mend `_from_cache` in jit.py: daskcum then starts slowly."""
    code = """
import sys, daskcum as dc
print(dc.cumulants([0, 4], weights=[1, 1])[2][0, 0], dc.cumulant([0, 0, 0, 4], 4).packed())
print(sys.modules.keys() & {"dask.array", "pandas", "scipy.linalg", "numba.np.linalg"})
"""
    python(code)
    assert python(code).stdout == "4.0 [-6.]\nset()\n"


def test_a_long_wait_for_the_compiler_is_explained_once(tmp_path):
    code = "from daskcum._kernels import jit; jit._notice.patience = 0.01; import daskcum as dc\n"
    code += "dc.cumulants([0, 0, 0, 4])"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr.count("is compiling") == 1
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr == ""


def test_calls_after_a_fork():
    code = """
import multiprocessing, daskcum as dc
def variance(k): return dc.cumulants([0, 2 * k], 2)[2][0, 0]
variance(1)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(variance, [1, 2, 3]).get(100))
"""
    assert python(code).stdout == "[1.0, 4.0, 9.0]\n"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("NUMBA_DISABLE_JIT", "unset NUMBA_DISABLE_JIT"),
        ("DASK_ARRAY__QUERY_PLANNING", "unset array.query-planning"),
    ],
)
def test_settings_that_cannot_work_are_named(name, message):
    assert (
        message
        in python(
            "import daskcum; daskcum.cumulants([1, 2])", **{name: "1" if "JIT" in name else "True"}
        ).stderr
    )


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_zip_store_that_is_open_for_writing_stays_in_this_process(client, tmp_path, lazily):
    with zarr.storage.ZipStore(tmp_path / "x.zip", mode="w") as store:
        array = zarr.create_array(store, data=X, chunks=(10, 2))
        data = da.from_array(array, (10, 2), name="zipped") if lazily else array
        assert_close(dc.cumulants(data).compute(), dc.cumulants(X))
        if not lazily:
            with pytest.raises(TypeError, match=r"serialize|open for writing"):
                dask.compute(dc.cumulants(data))
    np.testing.assert_array_equal(zarr.open(zarr.storage.ZipStore(tmp_path / "x.zip"), mode="r"), X)


def test_persisted_data_goes_to_a_store_in_memory_and_into_a_task(client):
    data, store = da.from_array(X, 10).persist(), zarr.storage.MemoryStore()
    dc.cumulants(data).to_zarr(store)
    assert_close(dc.open_zarr(store), dc.cumulants(X))
    inside = client.submit(lambda boxed: dc.cumulants(boxed()).compute(), lambda: data)
    assert_close(inside.result(), dc.cumulants(X))


@pytest.mark.parametrize("held", [0, 2**28])
def test_annotations_of_the_input_are_kept(client, tmp_path, monkeypatch, held):
    monkeypatch.setattr(tuning, "cached_data_bytes", held)
    chosen = min(client.scheduler_info()["workers"])

    def flaky(chunk, block_id):
        from distributed import get_worker

        assert get_worker().address == chosen
        mark = tmp_path / str(block_id)
        if mark.exists():
            mark.unlink()
            return chunk
        mark.touch()
        raise OSError("every other try fails")

    with dask.annotate(retries=2, workers=[chosen]):
        data = da.from_array(X, (10, 2)).map_blocks(flaky, meta=X[:0])
    assert_close(dc.cumulants(data + 1, errors=True).compute(), dc.cumulants(X + 1))

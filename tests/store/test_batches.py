"""The subgroup of batches: what other tools see of it, and a store without it."""

import shutil

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import daskcum as dc
from tests.oracles import skewed

X = skewed(64, 3)
SHAPES = {"single": {"block_size": 2}, "stack": {"by": np.arange(64) % 2}}


def test_it_is_as_the_manual_says(store):
    dc.cumulants(X, 2, batches=8, block_size=2).to_zarr(store)
    batches = zarr.open_group(store, mode="r")["batches"]
    without = np.cov(np.delete(X, range(16, 24), axis=0).T, ddof=0)
    np.testing.assert_allclose(batches["replicates_2"][1, 3], [*without[:2, 2], np.nan])
    np.testing.assert_allclose(batches["table"][3], [8, 1 / 8, 8 / 64**2, 0, 20.5 / 64])

    dc.cumulants(X, 2, batches=8, by=np.arange(64) % 2).to_zarr(store, overwrite=True)
    shifts = zarr.open_group(store, mode="r")["batches/replicates_1"]
    np.testing.assert_allclose(shifts[1, 1], X[9::2].mean(axis=0) - X[1::2].mean(axis=0))


@pytest.mark.parametrize("shape", SHAPES)
def test_xarray_passes_over_it_and_it_may_be_removed(shape, store, cli):
    result = dc.cumulants(X, errors=True, **SHAPES[shape])
    result.to_zarr(store)
    assert not any("replicate" in name for name in xr.open_zarr(store, chunks=None).variables)
    shutil.rmtree(store / "batches")
    assert cli("info", store, "--check")[0] == 0
    np.testing.assert_array_equal(dc.open_zarr(store).stderr.diagonal(), result.stderr.diagonal())
    with pytest.raises(ValueError, match="batches=32"):
        dc.open_zarr(store).interval()
    with dask.config.set({"daskcum.batches-size": 0}):  # the store that was begun decides
        result.to_zarr(store, resume=True)
    ends = (each.interval().low.diagonal() for each in (dc.open_zarr(store), result))
    np.testing.assert_allclose(*ends)


def test_a_store_that_was_being_cleared_does_not_decide_what_is_kept(store):
    dc.cumulants(X).to_zarr(store)
    group = zarr.open_group(store, mode="a", use_consolidated=False)
    cleared = {"version": "0.2.0", "complete": False, "fingerprint": None}
    group.attrs["daskcum"] = group.attrs["daskcum"] | cleared
    result = dc.cumulants(X, errors=True)
    result.to_zarr(store, resume=True)
    assert dc.open_zarr(store).interval().low == result.interval().low


def test_another_number_of_batches_does_not_resume(store):
    dc.cumulants(X, batches=8).to_zarr(store)
    with pytest.raises(ValueError, match="cannot resume"):
        dc.cumulants(X, batches=16).to_zarr(store, resume=True)


def test_a_dimension_may_have_its_name(store):
    stack = dc.cumulants({"x": X[:, 0], "batches": [0, 1] * 32}, by="batches", errors=True)
    with pytest.warns(dc.DroppedErrorsWarning, match="rename"):
        stack.to_zarr(store)
    assert dc.open_zarr(store).stderr.entry("x").equals(stack.stderr.entry("x"))


def test_the_command_merges_errors(cli, tmp_path, store):
    paths = [tmp_path / f"{k}.zarr" for k in range(2)]
    for path, rows in zip(paths, np.split(X, 2), strict=True):
        dc.cumulants(rows, errors=True).to_zarr(path)
    assert cli("merge", *paths, "-o", store)[::2] == (0, "")
    np.testing.assert_allclose(
        dc.open_zarr(store).stderr[4], dc.cumulants(X, errors=True).stderr[4]
    )

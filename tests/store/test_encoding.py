import shutil

import numpy as np
import pytest
import zarr
from zarr.codecs import GzipCodec

import daskcum as dc
from tests.oracles import indices, skewed


@pytest.mark.parametrize("layout", ["sorted", "full"])
def test_zarr_reads_each_chunk_as_it_would_have_written_it(store, layout):
    tensor = dc.cumulant(skewed(30, 11), 3, block_size=4)
    tensor.to_zarr(store, layout=layout)
    expected = tensor.to_numpy()
    if layout == "sorted":
        places = tuple(np.array(list(indices(11, 3))).T)
        expected = np.full_like(expected, np.nan)
        expected[places] = tensor.packed()
    np.testing.assert_array_equal(zarr.open_group(store, mode="r")["cumulant_3"][...], expected)


def test_an_array_that_was_encoded_anew_is_read_and_mended(tmp_path):
    result, path = dc.cumulants(skewed(30, 11), 3, block_size=4), tmp_path / "out.zarr"
    result.to_zarr(tmp_path / "first.zarr")
    shutil.copytree(tmp_path / "first.zarr", path)
    old = zarr.open_array(path / "cumulant_3")
    options = {"chunks": old.chunks, "fill_value": np.nan, "compressors": GzipCodec()}
    zarr.create_array(path / "cumulant_3", data=old[...], overwrite=True, **options)
    assert dc.open_zarr(path).compute() == result
    (path / "cumulant_3/c/0/1/2").unlink()
    with pytest.raises(ValueError, match="cumulant_3/c/0/1/2 is missing"):
        dc.open_zarr(path).compute()
    result.to_zarr(path, resume=True)
    assert dc.open_zarr(path).compute() == result

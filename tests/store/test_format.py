"""The store format, as daskcum and other readers see it."""

import itertools
import json
import shutil

import dask.array as da
import numpy as np
import pytest
import tensorstore
import xarray as xr
import zarr

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import Exact, indices, skewed

X = skewed(40, 5)
NAMES = ("a", "é", "=1+1", "<b>", "e/f")
RESULT = dc.cumulants(dict(zip(NAMES, X.T, strict=True)), block_size=2, errors=True)


def edit_header(store, **changes):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["daskcum"].update(changes)
    (store / "zarr.json").write_text(json.dumps(metadata))


@pytest.mark.parametrize("layout", ["sorted", "full"])
def test_a_store_gives_back_every_bit(store, layout, anywhere):
    RESULT.to_zarr(store, layout=layout)
    opened = dc.open_zarr(store)
    assert (opened, opened.stderr, opened.n_samples) == (RESULT, RESULT.stderr, 40)
    assert [path.name for path in store.parent.iterdir()] == ["out.zarr"]


@pytest.mark.parametrize("block_size", [2, None])
def test_plain_zarr_finds_sorted_entries_and_nan_elsewhere(store, block_size):
    dc.cumulants(da.from_array(X, 15), block_size=block_size).to_zarr(store)
    group, exact = zarr.open_group(store, mode="r"), Exact(X)
    for order in range(1, 5):
        array = group[f"cumulant_{order}"]
        assert array.metadata.dimension_names == ("i1", "i2", "i3", "i4")[:order]
        values = array[...]
        for index in itertools.product(range(5), repeat=order):
            held = order < 3 or list(index) == sorted(index)
            expected = float(exact.cumulant(index)) if held else np.nan
            assert values[index] == pytest.approx(expected, nan_ok=True)
    header = {"format": 1, "kind": "cumulant", "orders": [1, 2, 3, 4], "layout": "sorted"}
    header |= {"n_samples": 40, "variables": list("01234"), "complete": True}
    assert {name: group.attrs["daskcum"][name] for name in header} == header
    assert "cumulant_4" in group.metadata.consolidated_metadata.metadata


def test_only_sorted_chunks_exist(store):
    RESULT.to_zarr(store)
    folder = store / "cumulant_3" / "c"
    found = [tuple(map(int, path.relative_to(folder).parts)) for path in folder.glob("*/*/*")]
    assert sorted(found) == indices(3, 3)


def test_xarray_and_tensorstore_read_the_full_layout(store):
    RESULT.to_zarr(store, layout="full")
    dataset = xr.open_zarr(store, chunks=None)
    assert tuple(dataset.i4.values) == NAMES
    np.testing.assert_array_equal(dataset.cumulant_4_stderr, RESULT.stderr[4])
    assert dataset.cumulant_3.sel(i1="<b>", i2="a", i3="é") == RESULT[3][3, 0, 1]
    place = {"driver": "file", "path": str(store / "cumulant_4")}
    array = tensorstore.open({"driver": "zarr3", "kvstore": place}).result()
    np.testing.assert_array_equal(array.read().result(), RESULT[4])


def test_tensorstore_reads_the_sorted_layout(store):
    RESULT.to_zarr(store)
    place = {"driver": "file", "path": str(store / "cumulant_3")}
    values = tensorstore.open({"driver": "zarr3", "kvstore": place}).result().read().result()
    assert [values[index] for index in indices(5, 3)] == RESULT[3].packed().tolist()
    assert np.isnan(values).sum() == 5**3 - len(indices(5, 3))


def test_the_size_is_near_that_of_the_unique_entries(store):
    result = dc.cumulants(skewed(200, 60))
    result.to_zarr(store)
    size = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    assert size <= 1.5 * result.nbytes


def test_one_entry_reads_one_chunk(store, monkeypatch):
    monkeypatch.setattr(tuning, "tensor_chunk_values", 16)
    result = dc.cumulant(skewed(30, 7), 4, block_size=4)
    result.to_zarr(store)
    shutil.rmtree(store / "cumulant_4" / "c" / "0")
    assert dc.open_zarr(store)[4][2, 3, 6, 2] == result[2, 2, 3, 6]


def test_blocks_never_pass_through_the_client(store, client, monkeypatch):
    gathered, gather = [], client.gather

    def spy(*arguments):
        gathered.extend(found := gather(*arguments))
        return found

    monkeypatch.setattr(client, "gather", spy)
    dc.cumulants(da.from_array(X, 15), block_size=2).to_zarr(store)
    assert gathered
    assert not any(isinstance(value, np.ndarray) for value in gathered)


def test_other_kinds_of_store_and_of_tensor(tmp_path, anywhere):
    for place in (zarr.storage.MemoryStore(), f"memory://{tmp_path.name}.zarr"):
        (2 * RESULT[3]).to_zarr(place)
        assert dc.open_zarr(place)[3] == 2 * RESULT[3]


def test_entries_of_nan_are_stored_too(store):
    result = dc.cumulants([[1, np.nan], [2, 3]], nan_policy="propagate", block_size=1)
    result.to_zarr(store)
    assert dc.open_zarr(store) == result


def test_an_existing_store_needs_overwrite(store):
    RESULT.to_zarr(store)
    stale, other = dc.open_zarr(store), dc.moments(X, 2)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        other.to_zarr(store)
    other.to_zarr(store, overwrite=True)
    assert dc.open_zarr(store) == other
    assert not (store / "cumulant_4").exists()
    with pytest.raises(ValueError, match="replaced"):
        stale.compute()


@pytest.mark.parametrize("there", ["folder", "file", "zarr", "store and more"])
@pytest.mark.parametrize("resume", [False, True])
def test_overwrite_deletes_nothing_but_a_store(store, there, resume):
    if there == "zarr":
        zarr.open_group(store)
    elif there == "store and more":
        dc.moments(X, 2).to_zarr(store)
    precious = store if there == "file" else store / "thesis.txt"
    precious.parent.mkdir(exist_ok=True)
    precious.write_text("keep")
    with pytest.raises(FileExistsError):
        RESULT.to_zarr(store, overwrite=True, resume=resume)
    assert precious.read_text() == "keep"


@pytest.mark.parametrize("output", ["data/x.zarr", "data", "data/x.zarr/out", "link"])
def test_an_output_that_is_the_input_or_holds_it(tmp_path, output):
    source = zarr.create_array(tmp_path / "data" / "x.zarr", data=X)
    (tmp_path / "link").symlink_to(tmp_path / "data" / "x.zarr")
    for data in (source, tmp_path / "data" / "x.zarr"):
        with pytest.raises(ValueError, match="is the input"):
            dc.cumulants(data).to_zarr(tmp_path / output, overwrite=True)
    np.testing.assert_array_equal(source[:], X)


@pytest.mark.parametrize("damage", ["missing", "empty", "truncated", "flipped"])
def test_a_damaged_chunk_is_named_and_can_be_made_again(store, damage):
    RESULT.to_zarr(store)
    chunk = store / "cumulant_4" / "c" / "0" / "0" / "1" / "1"
    data = chunk.read_bytes()
    flipped = data[:60] + bytes([data[60] ^ 1]) + data[61:]
    chunk.unlink()
    if damage != "missing":
        chunk.write_bytes({"empty": b"", "truncated": data[:-9], "flipped": flipped}[damage])
    tensor = dc.open_zarr(store)[4]
    for read in (lambda: tensor[0, 1, 2, 3], tensor.norm, tensor.packed, tensor.to_dask().compute):
        with pytest.raises(ValueError, match="cumulant_4/c/0/0/1/1"):
            read()
    chunk.unlink(missing_ok=True)
    RESULT.to_zarr(store, resume=True)
    assert dc.open_zarr(store) == RESULT


def test_what_cannot_be_opened(store):
    with pytest.raises(FileNotFoundError, match="no store"):
        dc.open_zarr(store)
    zarr.open_group(store.with_name("other"))
    with pytest.raises(ValueError, match="not a daskcum store"):
        dc.open_zarr(store.with_name("other"))
    RESULT.to_zarr(store)
    edit_header(store, complete=False)
    with pytest.raises(ValueError, match="resume"):
        dc.open_zarr(store)
    edit_header(store, format=4)
    with pytest.raises(ValueError, match="format 4"):
        dc.open_zarr(store)
    with pytest.raises(ValueError, match="format 4"):
        RESULT.to_zarr(store, overwrite=True)

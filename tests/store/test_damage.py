"""Find damaged chunks, and compute them again."""

import re

import numpy as np
import pandas as pd
import pytest
import zarr

import daskcum as dc
from tests.oracles import skewed

DAMAGE = {
    "flipped": lambda file: file.write_bytes(
        file.read_bytes()[:-6] + b"\x55" + file.read_bytes()[-5:]
    ),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:20]),
    "empty": lambda file: file.write_bytes(b""),
    "gone": lambda file: file.unlink(),
}


def content(store):
    return {path: path.read_bytes() for path in store.glob("*/**/*") if path.is_file()}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("flags", "keys"),
    [
        ("--block-size 2", ["cumulant_1/c/1", "cumulant_3/c/0/0/1"]),
        ("--errors", ["cumulant_2_stderr/zarr.json"]),
        ("--errors", ["batches/replicates_3/c/0/0/0", "batches/table/c/0/0"]),
        ("--errors --window 30", ["batches/replicates_2/c/0/0/0"]),
        ("--window 10", ["cumulant_4/c/0/0", "n_samples/c/0"]),
    ],
)
def test_check_names_the_arrays_and_resume_mends_them(cli, store, tmp_path, damage, flags, keys):
    pd.DataFrame(skewed(40, 3), columns=list("abc")).to_csv(tmp_path / "x.csv", index=False)
    job = ["compute", tmp_path / "x.csv", "-o", store, *flags.split()]
    cli(*job)
    whole = content(store)
    status, out, _ = cli("info", store, "--check")
    assert (status, "every chunk is sound" in out) == (0, True)
    for key in keys:
        DAMAGE[damage](store / key)
    status, _, err = cli("info", store, "--check")
    assert status == 1
    arrays = (re.sub("/(c/.*|zarr.json)", "", key) for key in keys)
    assert f"chunks of {', '.join(map(repr, arrays))} are" in err
    assert cli(*job, "--resume")[0] == 0
    assert content(store) == whole


def test_damaged_names_are_written_again(cli, store):
    result = dc.cumulants(skewed(9, 2), 2)
    result.to_zarr(store)
    whole = content(store)
    DAMAGE["cut"](store / "i1/c/0")
    assert "'i1'" in cli("info", store, "--check")[2]
    result.to_zarr(store, resume=True)
    assert content(store) == whole


def _one_of_each():
    x = np.random.default_rng(0).exponential(size=(60, 9))
    return [dc.cumulants(x, 3, block_size=2), dc.cumulants(x, 3, by=np.arange(60) % 3)]


@pytest.mark.parametrize("result", _one_of_each(), ids=["set", "stack"])
@pytest.mark.parametrize("left", [b'{"shape": [', b"", b"{}", b"[1]"])
def test_damaged_metadata_is_named(store, result, left):
    result.to_zarr(store)
    (store / "cumulant_2/zarr.json").write_bytes(left)
    with pytest.raises(ValueError, match=rf"{store.name} is damaged: cumulant_2/zarr\.json"):
        dc.open_zarr(store).compute()
    result.to_zarr(store, resume=True)
    assert dc.open_zarr(store).to_pandas(2).equals(result.to_pandas(2))
    (store / "zarr.json").write_bytes(left[:-1])
    with pytest.raises(ValueError, match=r"is damaged: its zarr\.json"):
        dc.open_zarr(store)


@pytest.mark.parametrize("result", _one_of_each(), ids=["set", "stack"])
def test_a_store_that_is_sharded_anew(store, cli, result):
    result.to_zarr(store)
    for name in {"cumulant_2", "cumulant_3", "n_omitted"} & {each.name for each in store.iterdir()}:
        old = zarr.open_array(store / name)
        form = {
            "chunks": old.chunks,
            "shards": tuple(2 * k for k in old.chunks),
            "fill_value": old.fill_value,
        }
        zarr.create_array(
            store / name,
            data=old[...],
            dimension_names=old.metadata.dimension_names,
            overwrite=True,
            **form,
        )
    assert dc.open_zarr(store).to_pandas(3).equals(result.to_pandas(3))
    assert cli("info", store, "--check")[0] == 0
    if isinstance(result, dc.TensorStack):
        return

    next(path for path in (store / "cumulant_3/c").rglob("0") if path.is_file()).unlink()
    with pytest.raises(ValueError, match="is missing"):
        dc.open_zarr(store).compute()
    with pytest.raises(ValueError, match="has been sharded"):
        result.to_zarr(store, resume=True)

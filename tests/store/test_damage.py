"""Find damaged chunks, and compute them again."""

import pandas as pd
import pytest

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
    assert f"chunks of {', '.join(repr(key.split('/')[0]) for key in keys)} are" in err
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

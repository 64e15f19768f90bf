"""Files that can only be read from their start come in many chunks, and input up to the limits."""

import dask
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback

import daskcum as dc
from daskcum._inputs.formats import archives, parquet, sequential, text, text_parsing
from daskcum._tuning import tuning
from tests.oracles import assert_close, skewed

FRAME = pd.DataFrame(skewed(30_000, 3), columns=list("abc"))
WRITERS = {
    "x.csv.gz": lambda frame, path: frame.to_csv(
        path, index=False, compression={"method": "gzip", "compresslevel": 1}
    ),
    "x.csv.zip": lambda frame, path: frame.to_csv(path, index=False),
    "utf16.csv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-16"),
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "x.parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    for module in (text, text_parsing):
        monkeypatch.setattr(module, "RANGE_BYTES", 2**17)
    monkeypatch.setattr(sequential, "_open", {})
    monkeypatch.setattr(parquet, "CHUNK_BYTES", 2**16)


def chunks_of(result):
    return result._bundle.source.samples.data.numblocks[0]


@pytest.mark.parametrize("name", WRITERS)
def test_it_streams(tmp_path, name):
    frame = FRAME.assign(group=np.arange(30_000) % 3)
    frame.loc[[100, 20_000], "b"] = np.nan
    WRITERS[name](frame, tmp_path / name)
    result = dc.cumulants(tmp_path / name, nan_policy="omit")
    assert chunks_of(result) > 3
    assert_close(result, dc.cumulants(frame.dropna()))
    assert not sequential._open
    member = dc.cumulants(tmp_path / name, by="group", nan_policy="omit").sel(group=2)
    assert_close(member, dc.cumulants(frame[2::3].dropna()[list("abc")]))


def test_counted_rows_stream_on_a_cluster_too(tmp_path, anywhere):
    FRAME.to_csv(tmp_path / "x.csv", index=False)
    result = dc.cumulants(tmp_path / "x.csv", nrows=25_000, skiprows=[20_000])
    assert chunks_of(result) > 4
    assert_close(result, dc.cumulants(FRAME.drop(19_999)[:25_000]))


def test_a_process_without_the_open_reader_skips_ahead(tmp_path, monkeypatch):
    class Forgetful(dict):
        def __setitem__(self, *_):
            pass

    monkeypatch.setattr(sequential, "_open", Forgetful())
    FRAME.to_parquet(tmp_path / "x.parquet")
    assert_close(dc.cumulants(tmp_path / "x.parquet"), dc.cumulants(FRAME))


def test_a_row_longer_than_a_cell_may_be(tmp_path):
    x = np.random.default_rng(0).integers(100, 999, (3, 40_000))
    np.savetxt(tmp_path / "x.csv", x, "%d", ",")
    np.testing.assert_allclose(
        dc.cumulants(tmp_path / "x.csv", 1, dim=0)[1].packed(), x.mean(axis=0)
    )


def test_an_endless_line_is_refused_with_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text_parsing, "LINE_BYTES", 2**20)
    (tmp_path / "x.csv").write_text("1.5," * 2**19)
    with pytest.raises(ValueError, match=r"longer than the limit of 1\.00 MiB"):
        dc.cumulants(tmp_path / "x.csv")


@pytest.mark.parametrize("errors", [False, True])
def test_reading_waits_for_the_sums(tmp_path, monkeypatch, errors):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(tuning, "joined_bytes", 1)
    for k in range(2):
        FRAME.to_parquet(tmp_path / f"{k}.parquet")
    waiting = [0]

    def count(key, *_):
        if key[0].startswith(("stream-", "scan-", "fused_partial_")) and key[0].count("-") == 1:
            waiting.append(waiting[-1] + (1 if key[0].startswith("stream-") else -1))

    with dask.config.set(num_workers=2), Callback(posttask=count):
        found = dc.cumulants(tmp_path / "*.parquet", 2, errors=errors).compute()
    assert len(waiting) > 40
    assert max(waiting) <= 6
    assert_close(found, dc.cumulants(FRAME, 2))


def test_a_matrix_in_an_npz_file_streams(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "CHUNK_BYTES", 2**16)
    x = FRAME.to_numpy(np.float32).copy(order="C")
    x[20_000, 1] = -99.99
    np.savez_compressed(tmp_path / "x.npz", x=x)
    result = dc.cumulants(tmp_path / "x.npz", na_values=[-99.99], nan_policy="omit")
    assert chunks_of(result) > 4
    assert_close(result, dc.cumulants(np.delete(x, 20_000, axis=0)))

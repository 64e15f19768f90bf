"""Large data is read once, with the accuracy of two passes."""

from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback

import daskcum as dc
from daskcum._layout import Layout
from daskcum._planning import sizes
from daskcum._tuning import tuning
from tests.oracles import Exact, assert_close, skewed
from tests.statistics.chains import ESTIMATORS

X = skewed(48, 2)
HARD = {
    "offset": X + np.array([1e9, -1e5]),
    "sorted": np.sort(X**3, axis=0) + 1e9,
    "drifting": X + 1e7 * np.arange(48)[:, None],
    "far start": np.vstack([X[:5] + 1e12, X[5:]]),
    "whole": 2**60 + (9 * X).astype(np.int64),
    "one centred": np.column_stack([X[:, 0] + 1e9, np.append(X[:24, 1], -X[:24, 1])]),
}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(tuning, "joined_bytes", 1)


def counted(x, rows=5):
    reads = []

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    return da.from_array(x, (rows, -1)).map_blocks(read, meta=x[:0]), reads


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("kind", ["cumulant", "moment"])
def test_it_is_exact(kind, name):
    data, reads = counted(HARD[name])
    Exact(HARD[name]).check(ESTIMATORS[kind](data, 2 if name == "one centred" else 6).compute())
    assert sum(reads) == 48


@pytest.mark.parametrize(
    "ask",
    [
        lambda x, store: dc.kstats(x, block_size=1).to_zarr(store),
        lambda x, store: dc.cumulants(x).to_zarr(store, resume=True),
        lambda x, store: dc.cumulants(x, by=np.arange(48) % 3).to_zarr(store),
        lambda x, _: dask.compute(dc.cumulants(x)),
        lambda x, _: dc.cumulant(x, 5).packed(),
        lambda x, _: dc.cumulants(x, 20)[2].packed(),
    ],
)
def test_each_chunk_is_read_once(ask, store):
    data, reads = counted(X)
    ask(data, store)
    assert sum(reads) == 48


def test_weights_empty_pieces_constants_and_missing_values():
    x, weights = np.column_stack([X, np.full(48, 0.1)]), np.linspace(0, 1e200, 48)
    x[5:20, 1] = np.nan
    for policy in ("omit", "propagate"):
        options = {"weights": weights, "nan_policy": policy}
        found = dc.cumulants(da.from_array(x, (5, 2)), **options).compute()
        assert_close(found, dc.cumulants(x, **options))
        assert found[2][2, 2] == found[4][0, 0, 0, 2] == 0


def test_the_bits_do_not_depend_on_the_workers(client):
    result = dc.cumulants(da.from_array(HARD["drifting"], (3, 2)))
    with dask.config.set(scheduler="sync"):
        expected = result.compute()
    assert result.compute() == expected


def test_chunks_are_read_in_turn_so_that_sums_do_not_pile_up():
    waiting = []

    def count(key, result, graph, state, worker):
        waiting.append(sum(str(each[0]).startswith("fused_partial_") for each in state["cache"]))

    x = da.random.default_rng(0).random((700 * 50_000, 1), chunks=(50_000, 1))
    with Callback(posttask=count), dask.config.set(scheduler="sync"):
        dc.cumulants(x, 2).compute()
    assert 0 < max(waiting) <= 8


def test_a_piece_is_read_scanned_and_summed_in_one_task(tasks_run):
    result = dc.cumulants(da.random.default_rng(0).random((64 * 3000, 2), chunks=(3000, 2)))
    with tasks_run() as keys:
        found = result.compute()
    names = Counter(key[0].partition("-")[0] for key in keys)
    assert (names["fused_partial_moments"], names["fused_reduce_moments"]) == (64, 21)
    assert len(keys) < 64 + 21 + 10
    assert found == result.compute(scheduler="sync")  # as one graph, which is not fused


def test_two_kinds_of_one_reading_share_their_chunks(anywhere):
    data, reads = counted(X)
    central = dc.cumulants(data)
    both = central.to_moments()[4] - central[4]
    expected = dc.moment(X, 4).packed() - dc.cumulant(X, 4).packed()
    np.testing.assert_allclose(both.packed(), expected, rtol=1e-10)
    assert sum(reads) in (0, 48)  # a worker has its own list


def test_the_last_chunks_of_a_very_large_job_are_cut_finer(anywhere, monkeypatch):
    cuts = sizes.cut_samples([500_000] * 4200, Layout(60, 4, 60))
    assert Counter(cut.parts for cut in cuts) == {1: 3360, 4: 4 * 840}
    monkeypatch.setattr(sizes, "_MANY_CHUNKS", 4)
    monkeypatch.setattr(sizes, "_LAST_SECONDS", 1e-12)
    data, reads = counted(X)
    assert len(sizes.cut_samples(data.chunks[0], Layout(2, 4, 2))) == 8 + 2 * 4
    Exact(X).check(dc.cumulants(data).compute())
    assert sum(reads) in (0, 48)

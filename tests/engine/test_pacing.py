"""A further pass over large data does not read it before it can use it."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import skewed

N_PIECES, ROWS = 100, 64
_ROW = np.arange(N_PIECES * ROWS)[:, None]
X = skewed(len(_ROW), 2) + _ROW // 128 * 32 + _ROW % 32  # a steep trend in each group
LAZY = da.from_array(X, (ROWS, 2))


def groups(x):
    return np.arange(len(x)) // 32 % 4


def covariances(x, **options):
    return dc.cumulants(x, 2, by=groups(x), **options).compute()


JOBS = {
    "curved trends": lambda x: covariances(x, detrend=2).entry(0, 1),
    "trends with errors": lambda x: covariances(x, detrend=1, batches=4).stderr.entry(0, 1),
    "spectra": lambda x: dc.analysis.bispectrum(x, nperseg=16, noverlap=0, by=groups(x)).bispectrum,
}


@pytest.fixture(autouse=True)
def _a_piece_for_each_chunk(monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(tuning, "stack_piece_values", 4 * ROWS)


def most_held(call, names=("load-", "partial_")):
    """Count the pieces and the partial sums that exist at once."""
    held = [0]

    def count(key, result, graph, state, worker):
        held.append(sum(name in str(each) for each in state["cache"] for name in names))

    with dask.config.set(scheduler="sync"), Callback(posttask=count):
        call()
    return max(held)


@pytest.mark.parametrize("x", [LAZY, LAZY + 1], ids=["in the graph", "made by tasks"])
@pytest.mark.parametrize("job", JOBS)
def test_few_pieces_and_sums_are_held(job, x, monkeypatch):
    assert 0 < most_held(lambda: JOBS[job](x)) < N_PIECES / 5
    monkeypatch.setattr(tuning, "box_values", 30)  # for several boxes
    assert 0 < most_held(lambda: JOBS[job](x), ["load-"]) < N_PIECES / 5


def test_few_pieces_are_held_by_persist():
    stack = dc.cumulants(LAZY, 2, by=groups(X), detrend=2)
    assert 0 < most_held(stack.persist) < N_PIECES / 5


@pytest.mark.parametrize("wave_size", ["1 B", "1 GB"])
@pytest.mark.parametrize("job", JOBS)
def test_each_wave_waits_for_its_own_boxes(job, wave_size, anywhere, monkeypatch):
    expected = JOBS[job](X[: 8 * ROWS])
    monkeypatch.setattr(tuning, "box_values", 30)
    with dask.config.set({"daskcum.wave-size": wave_size}):
        found = JOBS[job](da.from_array(X[: 8 * ROWS], (ROWS, 2)))
    xr.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)

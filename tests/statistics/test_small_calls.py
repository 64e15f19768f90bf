"""Small data in memory runs tasks that are made once, and gives what any other way gives."""

import gc
import sys
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.base import tokenize

import daskcum as dc
from daskcum._sums import small
from tests.oracles import Exact, skewed

OPTIONS = [
    {},
    {"errors": True},
    {"batches": 5},
    {"precision": "single"},
    {"nan_policy": "omit"},
    {"nan_policy": "propagate"},
    {"nan_policy": "pairwise", "errors": True},
    {"weights": "counts", "errors": True},
    {"weights": "narrow"},
]


@pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning")
@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments, dc.kstats, dc.cumulant])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_calls_of_other_lengths_share_their_tasks_and_give_the_bits_of_dask(estimator, options):
    small._program.cache_clear()
    for t in (70, 127, 64):
        x, own = skewed(t, 3, seed=t), dict(options)
        if "nan_policy" in own:
            x[t // 2, 1] = np.nan
        if "weights" in own:
            own["weights"] = (np.arange(t) % 3).astype("f4" if own["weights"] == "narrow" else int)
        found = estimator(x, 4, **own)
        expected = estimator(da.from_array(x, -1), 4, **own).compute(scheduler="sync")
        assert (repr(found), tokenize(found)) == (repr(expected), tokenize(expected))
        pd.testing.assert_frame_equal(found.to_pandas(4), expected.to_pandas(4), check_exact=True)
    assert small._program.cache_info()[:2] == (2, 1)


def test_no_scheduler_is_used_and_the_values_are_exact():
    x = skewed(30, 2) + 1e9
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("a scheduler ran")):
        Exact(x).check(dc.cumulants(x, 6))
        Exact(x).check(dc.cumulants(pd.DataFrame(x), 6))


def test_each_call_checks_its_own_data():
    x = skewed(40, 2)
    dc.cumulants(x)
    for _ in range(2):
        with pytest.warns(dc.MissingCodeWarning):
            dc.cumulants(np.vstack([x, np.full((2, 2), -9999)]))
    with pytest.raises(ValueError, match="'1' has missing values"):
        dc.cumulants(np.vstack([x, [0, np.nan]]))
    with pytest.raises(ValueError, match="overflow"):
        dc.cumulants(x * 1e100)
    with pytest.raises(ValueError, match="underflow"):
        dc.cumulants(x * 1e-100)


def test_results_share_nothing_and_no_data_is_kept():
    x = skewed(40, 2)
    first, watched = dc.cumulants(x), weakref.ref(x)
    before, second = first[4].packed().copy(), dc.cumulants(2 * x)
    np.testing.assert_array_equal([first[4].packed(), second[4].packed()], [before, 16 * before])
    assert len({tokenize(*dask.optimize(each)) for each in (first, second)}) == 2
    del x
    gc.collect()
    assert watched() is None


def test_the_size_of_batches_is_read_at_each_call():
    x = skewed(200, 2)
    dc.cumulants(x, errors=True).interval()
    with dask.config.set({"daskcum.batches-size": "1 B"}), pytest.raises(ValueError, match="batch"):
        dc.cumulants(x, errors=True).interval()


def test_a_call_while_another_thread_is_amid_importing_dask_arrays(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array.core", types.ModuleType("dask.array.core"))
    assert dc.cumulants([0, 4])[2][0, 0] == 4


def test_calls_from_many_threads():
    samples = [skewed(100, 3, seed) for seed in range(200)]
    with ThreadPoolExecutor(4) as pool:
        variances = list(pool.map(lambda x: dc.cumulants(x)[2].diagonal(), samples))
    np.testing.assert_allclose(variances, np.var(samples, axis=1), rtol=1e-13)


@pytest.mark.parametrize("t", [100, 5000, 300_000])
def test_rows_columns_and_views_give_one_result(t):
    x = skewed(t, 4) + 1e6
    wider = np.hstack([x, x])
    expected = dc.cumulants(x)
    for data in (
        np.asfortranarray(x),
        wider[:, :4],
        np.asfortranarray(wider)[:, 4:],
        pd.DataFrame(x),
    ):
        found = dc.cumulants(data)
        assert tokenize(found) == tokenize(expected)
        np.testing.assert_array_equal(found[4].packed(), expected[4].packed())

"""Errors that would mean nothing come with a warning, and good data rarely gets one."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close

NOISE = np.random.default_rng(0).normal(size=(10_000, 3))
TIME = np.linspace(0, 1, 10_000)
BAD = {
    "sorted": np.sort(NOISE[:, 0]),
    "sorted events": 1.0 * (TIME > 0.6),
    "random walk": NOISE[:, 0].cumsum(),
    "drift": NOISE[:, 0] + TIME / 2,
    "growing variance": NOISE[:, 0] * (1 + TIME),
    "long memory": lfilter([1], [1, -0.99], NOISE[:, 0]),
}


def with_bad(name):
    return pd.DataFrame(NOISE, columns=["a", "b", "c"]).assign(b=BAD[name])


@pytest.mark.parametrize("name", BAD)
def test_the_variable_is_named(name):
    with pytest.warns(dc.DependenceWarning, match="of 'b' (drifts|are dependent)"):
        dc.cumulants(with_bad(name), errors=True)


@pytest.mark.parametrize(
    "options",
    [
        {"by": np.arange(10_000) % 2},
        {"window": 5000, "step": 2500},
        {"halflife": 1000, "step": 5000},
        {"nan_policy": "pairwise"},
        {"weights": 1.5 + np.sin(np.arange(10_000))},
        {"batches": 2},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments])
def test_with_any_option(estimator, options):
    estimator(NOISE, 2, errors=True, **options)
    with pytest.warns(dc.DependenceWarning, match="'b'"):
        estimator(with_bad("random walk"), 2, errors=True, **options)


def test_lazy_data_warns_when_it_is_computed(anywhere):
    lazy = dc.cumulants(da.from_array(BAD["drift"], 700), errors=True).standardize()
    with pytest.warns(dc.DependenceWarning, match="drifts"):
        lazy.compute()


def test_a_merge_and_a_pool_of_regimes_warn():
    x = NOISE + (TIME > 0.5)[:, None]
    parts = [dc.cumulants(rows, errors=True) for rows in np.split(x, 2)]
    with pytest.warns(dc.DependenceWarning, match="drifts"):
        dc.merge(*parts)
    stack = dc.cumulants(x, by=TIME > 0.5, errors=True)
    with pytest.warns(dc.DependenceWarning, match="drifts"):
        stack.pool()


def test_the_formula_for_raw_moments_needs_independent_rows():
    x = lfilter([1], [1, -0.8], NOISE, axis=0)
    x -= x.mean(axis=0)
    with pytest.warns(dc.DependenceWarning, match="batches=32"):
        by_formula = dc.moments(x, 2, errors=True).stderr.entry(0, 1)
    raw, central = (
        dc.moments(x, 2, central=c, batches=32).stderr.entry(0, 1) for c in (False, True)
    )
    assert raw == pytest.approx(central, rel=0.02)
    assert raw > 1.7 * by_formula


def test_counts_that_are_shares_are_pointed_out():
    with pytest.warns(dc.WeightWarning, match="not their shares"):
        dc.cumulants([1, 2, 3], weights=[0.2, 0.3, 0.5], weight_type="counts", errors=True)


def test_a_short_memory_passes_in_a_short_series_too():
    for x in np.split(lfilter([1], [1, -0.8], NOISE[:, 0]), 10):
        assert dc.cumulants(x, 2, errors=True).stderr is not None  # a warning would be an error
    with pytest.warns(dc.DependenceWarning):
        dc.cumulants(BAD["long memory"][:1000], 2, errors=True)


def test_counts_may_be_sorted():
    assert dc.cumulants(BAD["sorted"], weights=np.full(10_000, 2), errors=True).stderr is not None


@pytest.mark.parametrize("n", [1, 60])
@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments])
def test_good_data_is_rarely_accused(estimator, n):
    rng = np.random.default_rng(n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(50):
            estimator(rng.lognormal(size=(500, n)), 1, errors=True)
            estimator(rng.random((500, n)) < 0.01, 1, errors=True)
    assert len(caught) <= 4


@pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning")
@pytest.mark.parametrize("pieces", [2**22, 9000])
@pytest.mark.parametrize("options", [{}, {"window": 2000}, {"by": np.arange(3000) % 2}], ids=str)
def test_rows_that_have_faded_are_passed_over_unless_they_are_outliers(
    options, pieces, monkeypatch
):
    monkeypatch.setattr(tuning, "stack_piece_values", pieces)
    x = NOISE[:3000, :2].copy()
    x[2600, 1] = 1e25  # it still decides the kurtosis 200 half-lives later
    step = 1 if pieces > 9000 else 100
    last = dc.cumulants(x, halflife=2, step=step, errors=True, lazy=True, **options)
    last = last.sel(window=2998, group=0) if "by" in options else last.isel(window=-1)
    rows = x[::2] if "by" in options else x
    alone = dc.cumulants(rows[-600:], weights=0.5 ** (np.arange(600)[::-1] / 2), errors=True)
    for variable in range(2):
        assert_close(last.subset([variable]), alone.subset([variable]))
        assert_close(last.subset([variable]).stderr, alone.subset([variable]).stderr, 1e-8)

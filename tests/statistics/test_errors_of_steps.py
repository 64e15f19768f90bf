"""A result keeps its errors through its steps, with the noise of what they estimate."""

import math

import dask
import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close, skewed
from tests.statistics.chains import ESTIMATORS

X = skewed(160, 4) * [1, 2, 4, 8] + 5
MATRIX = np.random.default_rng(1).normal(size=(2, 4))
STEPS = {
    "transform": lambda r: r.transform(MATRIX)[3],
    "standardize": lambda r: r.standardize().subset([3, 1])[3],
    "combine": lambda r: r.standardize().transform(MATRIX)[3],
    "contract": lambda r: r.standardize()[3].contract(MATRIX[0], 1),
    "whiten": lambda r: r.whiten().subset([2, 0])[3],
    "rank": lambda r: r.whiten(2).transform([[1, 2]]).standardize()[3],
}
WEIGHTS = {"counts": np.arange(160) % 4, "relative": np.linspace(0.1, 3, 160)}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("kind", ["cumulant", "kstat", "moment"])
def test_errors_are_those_of_the_whole_chain_without_each_run(kind, step):
    estimator, chain = ESTIMATORS[kind], STEPS[step]
    found = chain(estimator(da.from_array(X, (70, -1)), 3, errors=True))
    np.testing.assert_allclose(found.packed(), chain(estimator(X, 3)).packed(), rtol=1e-9)
    if (kind, step) == ("moment", "transform"):
        expected = dc.moment(X @ MATRIX.T, 3, errors=True).stderr.packed()
    else:
        rests = (np.delete(X, run, axis=0) for run in np.arange(160).reshape(32, -1))
        expected = math.sqrt(31) * np.std([chain(estimator(x, 3)).packed() for x in rests], axis=0)
    np.testing.assert_allclose(found.stderr.packed(), expected, rtol=1e-8)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_they_are_the_same_from_the_batches_that_are_kept(kind, step, store):
    estimator, chain = ESTIMATORS[kind], STEPS[step]
    lazy = estimator(da.from_array(X, (70, -1)), 3, batches=16, block_size=3)
    rests = (np.delete(X, run, axis=0) for run in np.arange(160).reshape(16, -1))
    expected = math.sqrt(15) * np.std([chain(estimator(x, 3)).packed() for x in rests], axis=0)
    lazy.to_zarr(store)
    for result in (lazy, lazy.compute(), lazy.persist(), *dask.compute(lazy), dc.open_zarr(store)):
        np.testing.assert_allclose(chain(result).stderr.packed(), expected, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, *WEIGHTS])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_conversion_has_the_errors_of_the_other_kind(kind, weights, held):
    options = {"weights": WEIGHTS.get(weights), "batches": 32}
    conversions = {
        "cumulant": dc.TensorSet.to_cumulants,
        "moment": dc.TensorSet.to_moments,
        "central_moment": lambda result: result.to_moments(central=True),
        "kstat": dc.TensorSet.to_kstats,
    }
    if weights == "relative":
        del conversions["kstat"]
        kind = kind.replace("kstat", "cumulant")
    result = held(ESTIMATORS[kind], X, 4, **options)
    for other, convert in conversions.items():
        assert_close(convert(result).stderr, ESTIMATORS[other](X, 4, **options).stderr, 1e-7)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_weights_and_pieces_that_are_cut_again(weights, anywhere, monkeypatch):
    monkeypatch.setattr(tuning, "piece_bytes", 8 * 90)
    x, options = X[:, :1], {"order": 3, "errors": True, "weights": WEIGHTS[weights]}
    lazy = dc.cumulants(da.from_array(x, (90, -1)), **options)
    wide = lazy.transform([[1], [2], [3]])
    assert_close(wide.stderr, dc.cumulants(x * [1, 2, 3], **options).stderr)
    white, standard = (each[3].stderr[0, 0, 0] for each in (lazy.whiten(), lazy.standardize()))
    assert white == pytest.approx(standard, rel=1e-9)


def test_the_error_of_skewness_holds_the_noise_of_the_variance():
    rng, t = np.random.default_rng(0), 20_000
    for x, variance in [(rng.normal(size=(t, 200)), 6), (rng.exponential(size=(t, 200)), 72)]:
        standard = dc.cumulants(x, 6, errors=True, lazy=True).standardize()
        errors = standard[3].stderr.diagonal()
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(math.sqrt(variance / t), rel=0.08)
        assert standard.stderr[2].diagonal().max() < 1e-14
        assert standard.stderr.subset([5])[3][0, 0, 0] == pytest.approx(errors[5])


def test_errors_of_steps_are_stored(store):
    lazy = dc.cumulants(X, errors=True, lazy=True)
    lazy.whiten().to_zarr(store)
    stored = dc.open_zarr(store)
    assert stored.stderr == lazy.whiten().stderr
    assert stored[2].stderr.norm() < 1e-12
    left = lazy[4].contract(MATRIX[0], 2)
    left.to_zarr(store, overwrite=True)
    np.testing.assert_array_equal(dc.open_zarr(store)[2].stderr, left.stderr)


def test_errors_are_not_multilinear():
    errors = dc.cumulants(X, errors=True, lazy=True)[3].stderr
    dense, w = errors.to_numpy(), MATRIX[0]
    assert errors.contract(w) == pytest.approx(dense @ w @ w @ w)
    assert errors.transform([w])[0, 0, 0] == pytest.approx(dense @ w @ w @ w)


def test_a_variance_that_rests_on_one_row_gives_no_small_error():
    x = np.column_stack([X[:, 0], np.arange(160) == 0])
    lazy = dc.cumulants(x, errors=True, lazy=True)
    for result in (lazy.whiten(), lazy.standardize()):
        assert not result[3].stderr[1, 1, 1] < result[3][1, 1, 1]


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("step", ["standardize", "whiten"])
def test_an_error_is_nan_where_one_group_holds_all_of_the_spread(step, lazy):
    x = X.copy()
    x[:, 1] = np.arange(160) == 7
    stepped = getattr(dc.cumulants(x, errors=True, lazy=lazy), step)()
    assert np.isfinite(stepped[4].diagonal()).all()
    errors = stepped.stderr[4].diagonal()
    assert np.isnan(errors[1])
    assert np.isfinite(errors[[0, 2, 3]]).all() == (step == "standardize")

"""A merge and a pool join their parts' batches, and so have the errors of all the rows."""

import dask.array as da
import numpy as np
import pytest
from scipy import stats

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close, hall, skewed
from tests.stacks.data import assert_same
from tests.statistics.chains import ESTIMATORS

X = skewed(768, 3, seed=5) + np.array([0, 7, -3])


@pytest.mark.parametrize("edges", [[384], [256, 512], list(range(96, 768, 96))])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_merge_of_equal_parts_has_the_errors_of_the_data(kind, edges):
    estimator = ESTIMATORS[kind]
    parts = [estimator(rows, batches=32, block_size=2) for rows in np.split(X, edges)]
    merged, whole = dc.merge(*parts), estimator(X, batches=32)
    assert_close(merged.stderr, whole.stderr, 1e-8)
    assert_close(merged.standardize().interval().high, whole.standardize().interval().high, 1e-7)


def test_unequal_parts_in_any_form_and_order_of_variables(held):
    first = held(dc.cumulants, X[:576], 4, batches=36)
    second = dc.cumulants(X[576:], batches=24).subset([2, 0, 1])
    found = dc.merge(first, dc.merge(second)).describe(0.95).iloc[0, 8:12]
    assert found.tolist() == pytest.approx(hall(stats.skew, X[:, 0], batches=24))


@pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning", "ignore::daskcum.ReadingWarning")
def test_a_result_that_grows_day_by_day_keeps_its_batches_even():
    x = np.random.default_rng(0).normal(size=(80, 40, 300))
    total = dc.cumulants(x[0], 1, errors=True)
    for day in x[1:]:
        total = dc.merge(total, dc.cumulants(day, 1, errors=True))
    errors = total.stderr[1].packed() * 3200**0.5
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, rel=0.03)
    assert errors.std() < 0.17  # it is 0.13 for 32 equal batches


def test_parts_far_apart_and_tiny_ones():
    x = np.round(8 * X) + 1e12
    parts = (dc.cumulants(rows, errors=True) for rows in np.split(x, 2))
    assert_close(dc.merge(*parts).stderr, dc.cumulants(x, errors=True).stderr, 1e-8)
    rows = (dc.cumulants(row[None], errors=True) for row in X[:9])
    assert_close(dc.merge(*rows).to_kstats().stderr, dc.kstats(X[:9], errors=True).stderr, 1e-8)


@pytest.mark.parametrize("boxes", [2**20, 1300])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_pool_has_the_errors_of_the_data(kind, boxes, store, monkeypatch):
    monkeypatch.setattr(tuning, "box_values", boxes)
    estimator, rows = ESTIMATORS[kind], np.arange(768)
    stacks = [
        estimator(X, by=rows // 192, batches=32),
        estimator(X, by=rows % 3, batches=32, min_samples=300),
        estimator(X, by=[rows % 2, rows // 384], batches=32),
        estimator(da.from_array(X, (100, -1)), window=192, step=192, batches=32),
        estimator(X.reshape(-1, 4, 3), dim=0, keep=1, batches=32),
        estimator(X.reshape(-1, 2, 3), dim=0, keep=1, by=rows[:384] // 192, batches=32),
    ]
    stacks[2].to_zarr(store)
    for stack in (*stacks, dc.open_zarr(store)):
        assert_close(stack.pool().stderr, estimator(X, batches=32).stderr, 1e-8)
    partly = stacks[2].pool("group_1")
    assert_same(
        partly.stderr,
        estimator(X, by=[rows % 2, 0 * rows], batches=32).isel(group_1=0).stderr,
        1e-7,
    )


def test_cells_that_start_late_are_joined_by_their_times():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3200, 1, 100)) + 0.1 * rng.normal(size=(3200, 10, 100))
    x[np.arange(3200)[:, None] < 100 * np.arange(10)] = np.nan
    options = {"order": 1, "errors": True, "nan_policy": "omit"}
    with pytest.warns(dc.DependenceWarning, match="do not line up"):
        pooled = dc.cumulants(x, dim=0, keep=1, **options).pool().stderr[1].packed()
    whole = dc.cumulants(x.reshape(-1, 100), **options).stderr[1].packed()
    assert np.mean(pooled) == pytest.approx(np.mean(whole), rel=0.25)


def test_order_two_alone_keeps_its_errors(held):
    whole, halves = dc.cumulants(X, 2, errors=True), np.arange(768) // 384
    stack = held(dc.cumulant, X, 2, errors=True, by=halves)
    np.testing.assert_allclose(stack.pool().stderr.diagonal(2), whole.stderr.diagonal(2))
    first = dc.cumulants(X[:384], 2, errors=True)
    for step in (lambda r: r.standardize(), lambda r: r.to_moments(), lambda r: dc.merge(r, r)):
        assert step(stack).stderr.entry(0, 1)[0] == pytest.approx(step(first).stderr.entry(0, 1))


def test_a_stored_covariance_keeps_its_errors(store):
    dc.cumulant(X[:384], 2, errors=True, block_size=2).to_zarr(store)
    merged = dc.merge(dc.open_zarr(store), dc.cumulants(X[384:], 2, errors=True))
    assert_close(merged.stderr, dc.cumulants(X, 2, errors=True).stderr, 1e-8)


def test_groups_too_short_for_k_statistics_are_pooled():
    x = X[:96]
    pooled = dc.kstats(x, by=np.arange(96) // 3, errors=True).pool()
    assert_close(pooled.stderr, dc.kstats(x, errors=True).stderr, 1e-8)


def test_stacks_are_merged_label_by_label(anywhere):
    labels = np.concatenate([np.tile(["a", "b"], 192), np.tile(["b", "c"], 192)])
    halves = (slice(384), slice(384, None))
    parts = [dc.cumulants(da.from_array(X[h], 100), by=labels[h], errors=True) for h in halves]
    assert_same(dc.merge(*parts).stderr, dc.cumulants(X, by=labels, errors=True).stderr, 1e-7)


@pytest.mark.filterwarnings("ignore::daskcum.DependenceWarning", "ignore::daskcum.ReadingWarning")
@pytest.mark.parametrize("weights", ["counts", "counts and none", "relative", "histograms"])
def test_weights_give_errors_of_the_right_size(weights):
    """Each of many variables is a repeat, and the spread of their means is the true error."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 200, 3000))
    each = {
        "counts": rng.integers(1, 9, (2, 200)),
        "counts and none": np.array([rng.integers(1, 4, 200), np.ones(200)]),
        "relative": rng.uniform(0.1, 1, (2, 200)) * [[1], [5]],
        "histograms": np.full((2, 200), 7),
    }[weights]
    x = x[[0, 0]] if weights == "histograms" else x  # equal rows must not get equal signs
    shares = each / each.sum()
    variance = (shares**2).sum() if weights == "relative" else 1 / each.sum()
    parts = [dc.cumulants(rows, 1, weights=w, errors=True) for rows, w in zip(x, each, strict=True)]
    stack = dc.cumulants(
        np.vstack(x), 1, weights=each.ravel(), by=np.arange(400) // 200, errors=True
    )
    for joint in (dc.merge(*parts), stack.pool()):
        assert np.mean(joint.stderr[1].packed() ** 2) == pytest.approx(variance, rel=0.05)


def test_short_histograms_merge_exactly():
    values, counts = np.arange(10.0), 1000 * np.arange(1, 11)
    parts = [dc.cumulants(values + k, 2, weights=counts, errors=True) for k in (0, 3)]
    draws = np.concatenate([np.repeat(values + k, counts) for k in (0, 3)])
    expected = [draws.std(), ((draws - draws.mean()) ** 2).std()]
    errors = dc.merge(*parts).stderr
    found = np.array([errors.entry(0), errors.entry(0, 0)]) * len(draws) ** 0.5
    assert found == pytest.approx(expected, rel=0.002)


def test_a_part_without_batches_is_named_as_the_cause():
    kept = dc.cumulants(X, errors=True)
    with pytest.warns(dc.DroppedErrorsWarning, match="some of its parts have none"):
        assert dc.merge(kept, dc.cumulants(X)).stderr is None
    with pytest.warns(dc.DroppedErrorsWarning, match="batches=32"):
        assert dc.cumulants(X, by=np.arange(768) % 2, batches=False).pool().stderr is None

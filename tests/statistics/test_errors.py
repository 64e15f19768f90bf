import math

import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from tests.oracles import Exact, assert_close, indices, skewed


def central(*arguments, **options):
    return dc.moments(*arguments, central=True, **options)


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.kstats, central])
@pytest.mark.parametrize("t", [9, 96])
def test_the_jackknife_is_that_of_leaving_groups_out(estimator, t, anywhere):
    x, groups = skewed(t, 3), min(t, 32)
    found = estimator(da.from_array(x, 7), 5, errors=True, block_size=2).compute()
    assert_close(found, estimator(x, 5))
    without = [estimator(np.delete(x, g, axis=0), 5) for g in np.split(np.arange(t), groups)]
    for order, errors in found.stderr.items():
        expected = np.std([each[order].packed() for each in without], axis=0) * (groups - 1) ** 0.5
        np.testing.assert_allclose(errors.packed(), expected, rtol=1e-9)


@pytest.mark.parametrize("weights", [None, np.full(75, 0.1), np.full(75, 1e9, np.float32)])
def test_unequal_groups(weights):
    x = skewed(75, 1)[:, 0]
    edges = [75 * g // 32 for g in range(33)]
    h, whole = 75 / np.diff(edges), x.mean()
    without = np.array([x[np.r_[: edges[g], edges[g + 1] : 75]].mean() for g in range(32)])
    pseudo, centre = h * whole - (h - 1) * without, 32 * whole - ((1 - 1 / h) * without).sum()
    expected = np.sqrt(((pseudo - centre) ** 2 / (h - 1)).mean())
    assert dc.cumulants(x, 2, weights=weights, errors=True).stderr[1][0] == pytest.approx(expected)


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.kstats, dc.moments])
def test_errors_depend_only_on_the_rows_that_count(estimator):
    x, weights = skewed(150, 2), np.random.default_rng(1).integers(0, 2, 150)
    rows = np.repeat(x, weights, axis=0)
    expected = estimator(rows, errors=True).stderr
    assert_close(estimator(da.from_array(x, 7), weights=weights, errors=True).stderr, expected)
    gappy = da.from_array(np.insert(rows, [0, 5, 5, 60], np.nan, axis=0), 11)
    assert_close(estimator(gappy, nan_policy="omit", errors=True).stderr, expected)


def test_offsets_and_constants():
    x = np.round(skewed(64, 2) * 8)
    plain, moved = (dc.cumulants(x + offset, errors=True) for offset in (0, 1e12))
    assert_close(moved.stderr, plain.stderr)
    assert not dc.cumulants([0.1] * 50, errors=True).stderr[4].packed().any()
    assert math.isnan(dc.cumulants([1.0], errors=True).stderr[1][0])


@pytest.mark.parametrize(("offset", "rtol"), [(0, 1e-11), (1e8, 1e-9), (1e13, 1e-9)])
def test_raw_moments_use_the_papers_formula_and_its_bound(offset, rtol, anywhere):
    x = skewed(20, 3) + offset
    exact, lazy = Exact(x), da.from_array(x, 6)
    errors, bounds = (dc.moments(lazy, errors=e, block_size=2).stderr for e in (True, "bound"))
    for order in range(1, 5):
        pairs = [(exact.moment(2 * index), exact.moment(index)) for index in indices(3, order)]
        expected = [math.sqrt((square - mean**2) / 20) for square, mean in pairs]
        np.testing.assert_allclose(errors[order].packed(), expected, rtol=rtol)
        expected = [math.sqrt(square / 20) for square, _ in pairs]
        np.testing.assert_allclose(bounds[order].packed(), expected, rtol=1e-11)


def test_gaussian_entries_over_their_errors_have_unit_spread():
    found = dc.cumulants(np.random.default_rng(2).normal(size=(20_000, 10)), errors=True)
    for order in (3, 4):
        assert 0.8 < (found[order] / found.stderr[order]).packed().std() < 1.25


def test_what_becomes_of_errors(store):
    result = dc.cumulants(skewed(70, 4), errors=True)
    result.to_zarr(store)
    assert dc.open_zarr(store).stderr == result.stderr
    assert result.subset([2, 0]).stderr[3][0, 1, 1] == result.stderr[3][2, 0, 0]
    row = result[3].top(1).iloc[0]
    assert row["stderr"] == result[3].stderr.sel(*row[:3])
    assert "cumulant_3_stderr" in result.to_xarray()
    assert list(result[2].to_pandas()) == ["i1", "i2", "value", "stderr"]
    assert (2 * result[2]).stderr is None


@pytest.mark.parametrize("seed", range(4))
def test_raw_moments_and_their_errors_are_right_entry_by_entry(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(sigma=4, size=(40, 4)) * (rng.random((40, 4)) < 0.3)
    x[:, 3] = rng.random(40) + 10.0 ** (3 * seed)
    weights = rng.integers(1, 4, 40) if seed % 2 else None
    exact, t = Exact(x, weights), 40 if weights is None else int(weights.sum())
    found = dc.moments(da.from_array(x, 9), weights=weights, errors=True, block_size=3).compute()
    for order, tensor in found.items():
        pairs = [(exact.moment(2 * index), exact.moment(index)) for index in indices(4, order)]
        np.testing.assert_allclose(tensor.packed(), [float(m) for _, m in pairs], rtol=1e-13)
        expected = [math.sqrt((square - mean**2) / t) for square, mean in pairs]
        np.testing.assert_allclose(tensor.stderr.packed(), expected, rtol=1e-10)


def test_a_small_raw_moment_beside_a_huge_one():
    x = [(1e6, 0), (1, 1), (0, 2), (0, 0.5), (0, 0.1)]
    assert dc.moment(x, 4)[0, 0, 0, 1] == 0.2

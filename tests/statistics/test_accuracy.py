import math

import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from tests.oracles import Z_CUMULANTS, Exact, Z, assert_close, indices, skewed, univariate

KINDS = [dc.cumulants, dc.moments, lambda *a, **k: dc.moments(*a, central=True, **k)]


@pytest.mark.parametrize("estimator", KINDS)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_exact_to_order_ten(estimator, offset):
    x = skewed(14, 3) + offset * np.array([1, -1, 0.001])
    exact = Exact(x)
    for size in (1, 2, 3):
        exact.check(estimator(da.from_array(x, ((5, 0, 1, 8), 2)), 10, block_size=size))


def test_exact_at_order_twelve_on_any_scheduler(anywhere):
    x = skewed(9, 2) * [1e-8, 1e8]
    Exact(x).check(dc.cumulants(da.from_array(x, 4), 12, block_size=1))


@pytest.mark.parametrize("dtype", ["f2", "f4", "i1", "u1", "i2", ">i4", ">f8", "g"])
def test_exact_for_each_type(dtype):
    x = np.clip(skewed(20, 2) * 30, 0, 127).astype(dtype)
    Exact(x).check(dc.cumulants(x, 8))


def test_integers_that_float64_would_round():
    x = 2**62 + np.array([[0, 5], [0, 1], [0, 2], [4, 9]])
    Exact(x).check(dc.cumulants(x, 5))
    Exact(x).check(dc.cumulants(da.from_array(x, 1), 5))


@pytest.mark.parametrize("size", range(1, 7))
def test_exact_for_every_block_size(size):
    x = skewed(11, 5)
    Exact(x).check(dc.cumulants(x, 5, block_size=size))


def test_exact_for_many_samples():
    x = skewed(7, 3) + 1e9
    Exact(x).check(dc.cumulants(np.repeat(x, 300_000, axis=0), 6))


def test_published_values():
    assert univariate(dc.cumulants([1, 2, 3, 4])) == [2.5, 1.25, 0, -2.125]
    raw = dc.moment(np.arange(1, 16).reshape(3, 5).T, 3)
    found = [raw[0, 0, 0], raw[0, 0, 1], raw[0, 1, 2], raw[2, 2, 2]]
    assert found == pytest.approx([45, 100, 360, 2275], rel=1e-14)


def test_faults_of_other_libraries():
    assert dc.cumulant(np.array([0, 0, 0, 200], np.uint8), 4).packed() == -3.75e7
    assert univariate(dc.cumulants(np.add(Z, 1e9)))[1:] == Z_CUMULANTS[1:]
    assert univariate(dc.cumulants([0.1, 0.1, 0.1], 8)) == [0.1, *[0] * 7]
    assert univariate(dc.cumulants(da.from_array(np.array(Z), ((1, 0, 3),)))) == Z_CUMULANTS
    assert univariate(dc.cumulants([-1, 1], 8))[3::2] == [-2, 16, -272]
    x = da.from_array(np.array([0, 9, 9, 0, 0, 4]), 1)
    assert univariate(dc.cumulants(x[x != 9])) == Z_CUMULANTS


@pytest.mark.parametrize("seed", range(8))
def test_invariances(seed):
    rng = np.random.default_rng(seed)
    t, n, order = int(rng.integers(20, 700)), int(rng.integers(1, 7)), int(rng.integers(2, 7))
    x, size = skewed(t, n, seed), int(rng.integers(1, n + 1))
    base = dc.cumulants(x, order)
    dense = base[order].to_numpy()

    def check(data, expected):
        found = dc.cumulant(data, order, block_size=size).to_numpy()
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10 * abs(expected).max())

    assert_close(dc.cumulants(rng.permutation(x), order), base)
    check(da.from_array(x, (int(rng.integers(1, t)), size)), dense)
    check(x + rng.normal(size=n) * 100, dense)
    shuffle, scales = rng.permutation(n), rng.normal(size=n)
    check(x[:, shuffle], dense[np.ix_(*[shuffle] * order)])
    check(x * scales, dense * math.prod(np.ix_(*[scales] * order)))


def test_gaussian_cumulants_vanish_above_order_two():
    t = 400_000
    found = dc.cumulants(np.random.default_rng(1).normal(size=(t, 3)), 6)
    for order in range(3, 7):
        assert abs(found[order].packed()).max() < 5 * math.sqrt(math.factorial(order) / t)


def test_gamma_cumulants():
    x = np.random.default_rng(2).gamma(5.0, 2.0, size=2_000_000)
    expected = [5 * math.factorial(d - 1) * 2**d for d in range(1, 6)]
    assert univariate(dc.cumulants(x, 5)) == pytest.approx(expected, rel=0.08)


def test_student_t_cumulants():
    rng, freedom, t = np.random.default_rng(3), 20, 2_000_000
    shape = np.array([[1, 0.6], [0.6, 1]])
    x = rng.multivariate_normal([0, 0], shape, t) / np.sqrt(
        rng.chisquare(freedom, (t, 1)) / freedom
    )
    c = shape * freedom / (freedom - 2)
    pairings = [
        c[i, j] * c[k, m] + c[i, k] * c[j, m] + c[i, m] * c[j, k] for i, j, k, m in indices(2, 4)
    ]
    expected = 2 / (freedom - 4) * np.array(pairings)
    np.testing.assert_allclose(dc.cumulant(x, 4).packed(), expected, rtol=0.06)

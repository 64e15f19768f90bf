import itertools
import math
from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import daskcum as dc
from tests.oracles import Exact, Z, assert_close, indices, skewed, univariate


@pytest.mark.parametrize(("order", "t"), [(6, 6), (8, 9), (12, 12)])
def test_the_mean_over_all_samples_is_the_populations_cumulant(order, t):
    population = np.array([[0, 1], [1, -1], [3, 2]])
    means = dict.fromkeys(range(1, order + 1), 0)
    sizes = means.copy()
    for sample in itertools.combinations_with_replacement(range(3), t):
        ways = math.factorial(t) / math.prod(map(math.factorial, Counter(sample).values()))
        for d, tensor in dc.kstats(population[list(sample)], order).items():
            means[d] += ways / 3**t * tensor.packed()
            sizes[d] += ways / 3**t * abs(tensor.packed())
    exact = Exact(population)
    for d, mean in means.items():
        expected = [float(exact.cumulant(index)) for index in indices(2, d)]
        assert (abs(mean - expected) <= 1e-11 * sizes[d]).all()


def test_published_values(anywhere):
    x = [5.31, 3.26, 2.35, 8.32, 13.48, 6.25, 7.01, 8.52, 0.45, 12.08, 19.39]
    y = [11.16, 3.26, 2.35, 14.34, 49.45, 15.05, 7.01, 8.52, 0.45, 12.08, 10.42]
    found = dc.kstats(da.from_array(np.column_stack([x, y]), 4))
    assert found[3][0, 0, 1] == pytest.approx(-23.7379, abs=5e-5)  # R's kStatistics
    assert univariate(found) == pytest.approx([scipy.stats.kstat(x, d) for d in range(1, 5)])


def test_which_kurtosis_is_which():
    assert dc.cumulants(Z).standardize()[4].packed() == pytest.approx(-2 / 3)
    assert dc.kstats(Z).standardize()[4].packed() == pytest.approx(4)
    x = skewed(30, 3)
    plain, unbiased = dc.cumulants(x).standardize(), dc.kstats(x).standardize()
    np.testing.assert_allclose(plain[3].diagonal(), scipy.stats.skew(x))
    np.testing.assert_allclose(plain[4].diagonal(), scipy.stats.kurtosis(x))
    np.testing.assert_allclose(unbiased[3].diagonal(), pd.DataFrame(x).skew())
    np.testing.assert_allclose(unbiased[4].diagonal(), pd.DataFrame(x).kurt())


def test_whole_weights_are_repeated_rows():
    x, weights = skewed(4, 3), [3, 0, 1, 5]
    assert_close(dc.kstats(x, 7, weights=weights), dc.kstats(np.repeat(x, weights, axis=0), 7))


def test_refusals_leave_no_store(store):
    with pytest.raises(ValueError, match=r"too few samples.*order 5 needs at least 5"):
        dc.kstats(da.from_array(np.array(Z)), 5).to_zarr(store)
    assert not store.exists()
    for order in (1, 2):
        with pytest.raises(ValueError, match="whole numbers"):
            dc.kstats(Z, order, weights=[1, 1.5, 1, 1])
    with pytest.raises(ValueError, match="too few samples"):
        dc.kstats(Z, 4, errors=True)

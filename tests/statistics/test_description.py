"""The table of each variable's own statistics."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import daskcum as dc
from tests.oracles import skewed

X = skewed(40, 3) + 2


def test_k_statistics_give_those_of_pandas(held):
    frame = pd.DataFrame(X, columns=["0", "1", "2"])
    expected = frame.agg(["mean", "std", "skew", "kurt"]).T
    expected.columns = ["mean", "std", "skewness", "kurtosis"]
    pd.testing.assert_frame_equal(held(dc.kstats, X, 5).describe(), expected, rtol=1e-12)


@pytest.mark.parametrize("options", [None, {}, {"central": True}])
def test_other_kinds_are_not_adjusted_and_a_constant_has_nan(options):
    x, weights = np.c_[X, np.full(40, 0.1)], np.arange(40) % 3
    estimator = dc.cumulants if options is None else dc.moments
    found = estimator(x, weights=weights, **options or {}).describe().to_numpy()
    rows = X.repeat(weights, axis=0)
    expected = [rows.mean(0), rows.std(0), stats.skew(rows), stats.kurtosis(rows)]
    np.testing.assert_allclose(found, np.c_[expected, [0.1, 0, np.nan, np.nan]].T, rtol=1e-9)


def test_it_goes_as_far_as_the_orders_allow():
    assert list(dc.cumulants(X, 1).describe()) == ["mean"]
    assert list(dc.moments(X, 3).describe()) == ["mean", "std", "skewness"]
    assert list(dc.TensorSet.from_tensors({2: np.eye(2)}).describe()) == ["std"]


def test_raw_moments_with_a_large_mean_give_no_wrong_number():
    with pytest.warns(UserWarning, match="too few digits"):
        found = dc.moments(X + 1e3).describe()
    np.testing.assert_allclose(found["std"], X.std(0), rtol=1e-6)
    assert found["kurtosis"].isna().all()

"""Each variable's own statistics in every window, merged in one loop, against each window alone."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import Exact, skewed

X = skewed(90, 3)
WEIGHTS = np.arange(90) % 4 * 0.7


@pytest.fixture(autouse=True)
def in_one_loop(monkeypatch):
    monkeypatch.setattr(tuning, "panes_seconds", -1e9)
    monkeypatch.setattr(tuning, "route_saving_seconds", -1e9)


def naive(x, weights):
    kept = ~np.isnan(x).any(axis=1) & (weights > 0)
    if not kept.any():
        return np.full((2, x.shape[1]), np.nan)
    mean = np.average(x[kept], 0, weights[kept])
    m2, m4 = (np.average((x[kept] - mean) ** d, 0, weights[kept]) for d in (2, 4))
    return mean, m4 - 3 * m2**2


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments])
def test_an_outlier_or_an_offset_leaves_no_trace_in_later_windows(estimator):
    x = X[:30, :1] + 1e9
    x[7], x[15:24] = 1e17, x[15]
    stack = estimator(x, 8, window=6)
    for first in range(25):
        Exact(x[first : first + 6]).check(stack.isel(window=first), 1e-12)


@pytest.mark.parametrize("halflife", [None, 4.0])
@pytest.mark.parametrize(("window", "step"), [(2, 1), (11, 1), (11, 4), (40, 3), (89, 1)])
@pytest.mark.parametrize("rows", [90, 13])
def test_with_weights_gaps_decay_and_chunks(anywhere, monkeypatch, window, step, halflife, rows):
    monkeypatch.setattr(tuning, "stack_piece_values", 3 * rows)
    x = X.copy()
    x[20:35, 1] = np.nan
    options = {"weights": WEIGHTS, "nan_policy": "omit", "halflife": halflife}
    stack = dc.cumulants(da.from_array(x, (rows, 3)), window=window, step=step, **options)
    decay = 0.5 ** (np.arange(window)[::-1] / (halflife or np.inf))
    spans = [slice(end + 1 - window, end + 1) for end in stack.coords["window"].values]
    means, fourths = np.swapaxes([naive(x[span], WEIGHTS[span] * decay) for span in spans], 0, 1)
    np.testing.assert_allclose(stack.describe()["mean"], means, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(stack.diagonal(4), fourths, rtol=1e-9, atol=1e-12)


def test_cells_and_times_give_what_pandas_does():
    days = np.cumsum(np.random.default_rng(0).integers(1, 4, 90))
    frame = pd.DataFrame(X, pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    found = dc.kstats(frame, window="30D", lazy=True).describe()
    np.testing.assert_allclose(found["kurtosis"][3:], frame.rolling("30D").kurt()[3:], rtol=1e-8)
    cells = dc.kstats(X, dim=0, keep=1, window=12)
    expected = frame.rolling(12).skew()[11:]
    np.testing.assert_allclose(cells.describe()["skewness"][..., 0], expected, rtol=1e-8)
    assert (cells.n_samples == 12).all()


def test_nan_spoils_only_its_own_windows_and_variable():
    x = X.copy()
    x[40, 2] = np.nan
    found = dc.cumulants(x, window=10, nan_policy="propagate", lazy=True).describe()["std"]
    np.testing.assert_allclose(found, pd.DataFrame(x).rolling(10).std(ddof=0)[9:], rtol=1e-10)

import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from daskcum._sums import members
from daskcum._tuning import tuning
from tests.oracles import Z_CUMULANTS, Exact, assert_close, skewed, univariate

X = skewed(50, 3)


@pytest.fixture(params=["each window", "panes"])
def method(request, monkeypatch):
    monkeypatch.setattr(tuning, "rolling_windows", 7)
    if request.param == "panes":
        monkeypatch.setattr(tuning, "panes_seconds", -1e9)


@pytest.mark.parametrize(("window", "step"), [(12, 3), (11, 4), (7, 1), (5, 5), (3, 8), (50, 2)])
def test_each_window_is_a_call_on_its_rows(method, window, step):
    for data in (X, da.from_array(X, (9, 2))):
        found = list(dc.rolling(data, window=window, step=step, block_size=2))
        assert [first for first, _ in found] == list(range(0, 51 - window, step))
        for first, result in found:
            assert_close(result, dc.cumulants(X[first : first + window]))
            assert result.n_samples == window


def test_a_huge_value_leaves_no_trace(method):
    *_, (first, last) = dc.rolling([1e9, -1e9, 0, 0, 0, 4], window=4, step=1)
    assert (first, univariate(last)) == (2, pytest.approx(Z_CUMULANTS, rel=1e-14))
    x = X + 1e9
    x[10] = 1e30
    for first, result in dc.rolling(x, 6, window=9, step=4):
        Exact(x[first : first + 9]).check(result)


def test_weights_and_missing_rows_of_a_file(method, anywhere, tmp_path):
    x, weights = X.copy(), np.arange(50) % 4
    x[10:24, 1] = np.nan
    np.savetxt(tmp_path / "x.csv", x, delimiter=",")
    options = {"window": 10, "step": 4, "nan_policy": "omit"}
    for first, result in dc.rolling(tmp_path / "x.csv", weights=weights, **options):
        rows = slice(first, first + 10)
        if first == 12:
            assert result.n_samples == 0
            assert np.isnan(result[1].packed()).all()
            assert np.isnan(result[4].packed()).all()
            continue
        expected = dc.cumulants(x[rows], weights=weights[rows], nan_policy="omit")
        assert_close(result, expected)
        assert (result.n_samples, result.n_omitted) == (expected.n_samples, expected.n_omitted)


def test_nan_spoils_only_its_windows(method):
    x = X.copy()
    x[20, 0] = np.nan
    for first, result in dc.rolling(x, window=12, step=3, nan_policy="propagate"):
        assert_close(result, dc.cumulants(x[first : first + 12], nan_policy="propagate"))


def test_errors():
    for first, result in dc.rolling(X, window=40, step=5, errors=True):
        assert_close(result.stderr, dc.cumulants(X[first : first + 40], errors=True).stderr)


def test_overlapping_windows_share_their_sums(monkeypatch):
    rows, kernel = [], members.block_sums

    def counted(runs, *arguments):
        rows.append((runs.stops - runs.starts).sum())
        return kernel(runs, *arguments)

    monkeypatch.setattr(members, "block_sums", counted)
    assert len(list(dc.rolling(skewed(300_000, 12), window=100_000, step=10_000))) == 21
    assert sum(rows) == 300_000


def test_windows_are_computed_as_they_are_asked_for():
    endless = da.zeros((10**9, 2), chunks=(10**6, 2))
    assert next(dc.rolling(endless, window=10, step=1))[1].n_samples == 10


def test_bad_windows_are_refused_at_the_call():
    for options in ({"window": 0, "step": 1}, {"window": 5, "step": 0.5}):
        with pytest.raises((ValueError, TypeError), match=r"window|step"):
            dc.rolling(X, **options)
    with pytest.warns(UserWarning, match="no whole window"):
        assert list(dc.rolling(X, window=51, step=1)) == []


def test_a_step_of_one_row_makes_few_tasks(tasks_run):
    with tasks_run() as keys:
        count = len(list(dc.rolling(skewed(200, 3), window=100, step=1)))
    assert len(keys) < 30 * count

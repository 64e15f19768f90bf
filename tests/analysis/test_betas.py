import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from daskcum._tuning import tuning
from daskcum.analysis import betas
from tests.oracles import close, skewed

DAYS = pd.bdate_range("1960", periods=200, name="date")
B = pd.Series(skewed(200, 1, 1)[:, 0], DAYS).mask(np.arange(200) % 50 == 7)
FRAME = pd.DataFrame(skewed(200, 4) + np.outer(B.fillna(0), [1, -1, 0.5, 2]), DAYS, list("abcd"))
FRAME.iloc[:78, 0] = FRAME.iloc[120:, 1] = FRAME.iloc[::9, 2] = np.nan


def naive(x, b, weights=1.0, order=4, least=3):
    rows = []
    for column in np.transpose(np.asarray(x)):
        w = weights * ~np.isnan(column + np.asarray(b))
        if np.count_nonzero(w) < least:
            rows.append([np.nan] * (order - 1))
            continue
        pair = np.array([column, b])[:, w > 0]
        own, shared = pair - np.average(pair, 1, w[w > 0])[:, None]
        rows.append(
            [
                w[w > 0] @ (own * shared ** (d - 1)) / (w[w > 0] @ shared**d)
                for d in range(2, order + 1)
            ]
        )
    return np.array(rows)


def test_each_variable_has_its_own_rows(tmp_path, anywhere):
    expected = naive(FRAME, B, order=6)
    FRAME.assign(index=B).to_csv(tmp_path / "x.csv", index=False)
    for data, benchmark in [
        (FRAME, B[::-1]),
        (FRAME.assign(index=B), "index"),
        (tmp_path / "x.csv", "index"),
        (da.from_array(FRAME.to_numpy(), (37, 3)), B.to_numpy()),
    ]:
        close(betas(data, benchmark, 6), expected)
    found = betas(FRAME, B)
    assert (list(found.index), list(found.columns)) == (list("abcd"), [2, 3, 4])
    close(found[2], [FRAME[name].cov(B) / B[FRAME[name].notna()].var() for name in FRAME])


@pytest.mark.parametrize("step", [1, 20])
@pytest.mark.parametrize("halflife", [None, 15, "15D"])
@pytest.mark.parametrize("weighted", [False, True])
def test_windows(step, halflife, weighted, monkeypatch):
    monkeypatch.setattr(tuning, "stack_piece_values", 170 if step > 1 else 1000)
    weights = np.arange(200) % 4 / 2 if weighted else None
    found = betas(FRAME, B, window=60, step=step, halflife=halflife, weights=weights, min_samples=5)
    assert found.dims == ("window", "variable", "order")
    for end in found.window.values[:: 20 // step]:
        ages = DAYS.get_loc(end) - np.arange(200)
        decay = {None: 0, 15: ages, "15D": (end - DAYS).days.to_numpy()}[halflife] / 15
        own = 0.5**decay * ((ages >= 0) & (ages < 60)) * (1 if weights is None else weights)
        np.testing.assert_allclose(found.sel(window=end), naive(FRAME, B, own, least=5), rtol=1e-8)


@pytest.mark.parametrize("step", [1, 20])
def test_policies(step):
    complete = FRAME.notna().all(axis=1).to_numpy()
    omitted = betas(FRAME, B, nan_policy="omit", window=180, step=step)[-1]
    close(omitted, naive(FRAME, B, 1.0 * complete))
    spoilt = betas(FRAME, B.fillna(0), nan_policy="propagate", window=80, step=step)[-1]
    assert spoilt.isnull().any("order").values.tolist() == [False, True, True, False]
    with pytest.raises(ValueError, match="'a' has missing"):
        betas(FRAME, B, nan_policy="raise", window=80, step=step)


def test_groups_and_cells():
    cube = xr.DataArray(np.stack([FRAME, FRAME**2]), dims=("fund", "day", "asset"))
    weights = xr.DataArray(np.arange(400.0).reshape(2, 200) % 3, dims=("fund", "day"))
    found = betas(
        cube, B.to_numpy(), dim="day", keep="fund", by=np.arange(200) % 2, weights=weights
    )
    close(found[1, 1], naive(FRAME**2, B, weights[1].values * (np.arange(200) % 2)))


def test_offsets_and_trends_cost_no_digits():
    shifted = np.round(FRAME * 1024), np.round(B * 1024)
    close(betas(shifted[0] + 2.0**50, shifted[1] - 2.0**50), naive(*shifted))
    jumping = B + 1e7 * (np.arange(200) < 78)
    np.testing.assert_allclose(betas(FRAME, jumping), naive(FRAME, jumping), rtol=1e-7)


def test_a_benchmark_with_no_such_moment_gives_nan():
    symmetric = np.tile([0.1, 0.2, 0.3], 10)
    assert betas(FRAME.d[:30], symmetric).isna().values.tolist() == [[False, True, False]]
    assert betas(FRAME.d[:30], np.full(30, 0.1)).isna().all(axis=None)


def test_errors_against_rows_left_out():
    b, x = B.fillna(0), FRAME[["b", "d"]]
    found = betas(x, b, batches=4)
    close(found.value, naive(x, b))
    for k, length in enumerate([120, 200]):
        each = [
            naive(x, b, 1.0 * (np.arange(200) // (length // 4) != batch))[k] for batch in range(4)
        ]
        close(found.stderr.iloc[k], np.sqrt(3) * np.std(each, axis=0))
    in_windows = betas(x, b, batches=4, window=100, step=100)
    close(in_windows.stderr[0], betas(x[:100], b[:100], batches=4).stderr)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"order": 1}, "order must be"),
        ({"benchmark": None}, "one series"),
        ({"benchmark": FRAME}, "one series"),
        ({"benchmark": "index"}, "for the benchmark"),
        ({"benchmark": B.to_numpy()[1:]}, "199 values of the benchmark"),
        ({"benchmark": B[1:]}, "labels of the benchmark"),
        ({"data": FRAME.fillna(np.inf)}, "'a' has an infinite"),
        ({"lazy": True}, "does not apply"),
        ({"batches": False}, "need their batches"),
    ],
)
def test_refusals(given, message):
    with pytest.raises((ValueError, KeyError), match=message):
        betas(**{"data": FRAME, "benchmark": B, **given})


def test_codes_for_missing_values_warn():
    with pytest.warns(dc.MissingCodeWarning, match="'a'"):
        betas(FRAME.fillna(-9999), B)
    close(betas(FRAME.fillna(-9999), B.fillna(-9999), na_values=-9999), naive(FRAME, B))

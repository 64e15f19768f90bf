import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskcum as dc
from daskcum._cli import main
from daskcum._tuning import tuning
from tests.oracles import assert_close, indices, skewed
from tests.statistics.chains import ESTIMATORS

PAIRWISE = {"nan_policy": "pairwise"}


def gappy(t, n, seed=0):
    x, rng = skewed(t, n, seed), np.random.default_rng(seed)
    x[rng.random(x.shape) < 0.2] = np.nan
    x[: t // 3, 0] = x[-t // 4 :, -1] = np.nan
    return x


X = gappy(90, 4)


def check(kind, x, found, weights=None, rtol=1e-10):
    """Hold each entry against "omit" on its own variables, by the size of their products."""
    found = found.compute()
    order, known = max(found), {}
    for d in found:
        for index in indices(x.shape[1], d):
            own = tuple(sorted(set(index)))
            rows = ~np.isnan(x[:, own]).any(axis=1) & (True if weights is None else weights > 0)
            assert found.counts[d][index] == rows.sum()
            part, w = x[rows][:, own], None if weights is None else weights[rows]
            total = rows.sum() if w is None else w.sum()
            if not total or (kind == "kstat" and total < d):
                assert np.isnan(found[d][index])
                continue
            if own not in known:
                most = min(order, int(total)) if kind == "kstat" else order
                known[own] = ESTIMATORS[kind](part, most, weights=w, na_values=[])
            local = tuple(map(own.index, index))
            z = part if kind == "moment" else (part - part[0]) - (part - part[0]).mean(axis=0)
            size = float(np.prod(np.abs(z).max(axis=0)[list(local)]))
            assert found[d][index] == pytest.approx(
                known[own][d][local], rel=rtol, abs=1e-13 * size
            )


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("weights", [None, np.arange(90) % 4])
@pytest.mark.parametrize(("rows", "size"), [(90, None), (7, 3)])
def test_each_entry_is_what_omit_gives(kind, weights, rows, size, monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    data = da.from_array(X + 1e9, (rows, 2))
    found = ESTIMATORS[kind](data, 5, weights=weights, block_size=size, **PAIRWISE)
    check(kind, X + 1e9, found, weights)


@pytest.mark.parametrize("kind", ["cumulant", "kstat"])
def test_a_high_order(kind):
    check(kind, X[:, :2], ESTIMATORS[kind](X[:, :2], 10, **PAIRWISE), rtol=1e-8)


@pytest.mark.parametrize("rows", [90, 11])
@pytest.mark.parametrize("jump", [1e3, 1e9, 1e20])
def test_an_overlap_far_from_the_other_rows_keeps_its_digits(rows, jump):
    x = X.copy()
    x[:30, 1] += jump  # where variable 0 is missing
    x[30:, 2] = 0.1
    found = dc.cumulants(da.from_array(x, (rows, -1)), na_values=[], **PAIRWISE).compute()
    check("cumulant", x, found)
    assert found[4][0, 1, 2, 3] == found[2][0, 2] == 0


def test_long_doubles():
    x = np.round(16 * X).astype(np.longdouble)
    x[:30, 1] += 2**30
    found = dc.cumulants(da.from_array(x + 2**60, (40, -1)), **PAIRWISE).compute()
    expected = dc.cumulants(x.astype(float), **PAIRWISE)
    for d in (2, 3, 4):
        np.testing.assert_allclose(found[d].packed(), expected[d].packed(), rtol=1e-7)


def test_kstats_are_those_of_pandas_and_short_entries_are_nan():
    frame = pd.DataFrame(X).add_prefix("x").assign(short=np.nan, empty=np.nan)
    frame.loc[[0, 1, 50], "short"] = [1, 4, 2]
    found = dc.kstats(frame, **PAIRWISE)
    check("kstat", frame.to_numpy(), found)
    np.testing.assert_allclose(found[2].to_numpy(), frame.cov())
    described = np.array([frame.mean(), frame.std(), frame.skew(), frame.kurt()]).T
    np.testing.assert_allclose(found.describe(), described)
    assert (found.n_samples, found.n_omitted) == (90, 0)


def test_a_missing_weight_drops_its_row():
    weights = np.append(np.nan, np.linspace(0.5, 2, 89))
    found = dc.cumulants(X, weights=weights, **PAIRWISE)
    check("cumulant", X, found, np.nan_to_num(weights))
    assert found.n_omitted == 1


def test_complete_data_gives_the_usual_result():
    x = skewed(50, 7)
    assert_close(dc.cumulants(x, block_size=3, **PAIRWISE), dc.cumulants(x))
    assert dc.cumulants(x).counts is None


def test_on_a_cluster_and_through_dask(client):
    lazy = dc.cumulants(da.from_array(X, (20, -1)), **PAIRWISE)
    with dask.config.set(scheduler="sync"):
        expected = lazy.compute()
    for found in (lazy.compute(), dask.compute(lazy)[0], pickle.loads(pickle.dumps(lazy))):
        assert (found, found.counts) == (expected, expected.counts)


def test_steps_that_hold():
    result = dc.cumulants(X, **PAIRWISE)
    check("cumulant", X[:, [3, 0]], result.subset([3, 0]))
    standard = (X - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0)
    check("cumulant", standard, result.standardize(), rtol=1e-9)
    white = result.whiten()
    np.testing.assert_allclose(white[2].to_numpy(), np.eye(4), atol=1e-12)
    assert white.counts is None
    assert result[3].to_pandas()["count"].tolist() == result.counts[3].packed().tolist()
    assert "cumulant_2_count" in result.to_xarray()


@pytest.mark.parametrize(
    "step",
    [
        lambda r: dc.merge(r, r),
        lambda r: dc.merge(dc.cumulants(skewed(9, 4)), r.whiten()),
        lambda r: r.transform(np.eye(4)),
        lambda r: r[3].transform(np.eye(4)),
        lambda r: r.subset([0, 1]).to_moments(),
        lambda r: r.standardize().to_kstats(),
        lambda _: dc.moments(X, **PAIRWISE).standardize(),
        lambda _: dc.moments(X, central=True, **PAIRWISE).to_cumulants(),
        lambda _: dc.cumulants(X, window=9, step=9, **PAIRWISE).pool(),
    ],
)
def test_what_is_not_valid_is_refused(step):
    with pytest.raises(ValueError, match="pairwise"):
        step(dc.cumulants(X, **PAIRWISE))


def test_a_covariance_that_is_not_positive_is_noticed():
    nan, s = np.nan, [1, -1]
    x = [row for v in s for row in ([v, v, nan], [nan, v, v], [v, nan, -v])]
    result = dc.cumulants(x, **PAIRWISE)
    with pytest.raises(ValueError, match=r"negative eigenvalue.*pairwise"):
        result.whiten()
    with pytest.raises(ValueError, match=r"negative eigenvalue.*pairwise"):
        dc.analysis.optimize_portfolio(result, {4: 1})


def test_the_store_and_the_command(tmp_path):
    pd.DataFrame(X).add_prefix("x").to_csv(tmp_path / "x.csv", index=False)
    path, table = str(tmp_path / "out.zarr"), str(tmp_path / "out.csv")
    job = ["compute", str(tmp_path / "x.csv"), "--output", path, "--nan-policy", "pairwise"]
    with dask.config.set({"daskcum.checkpoint-interval": 0}):
        main(job)
    (tmp_path / "out.zarr/cumulant_2_count/c/0/0").unlink()
    main([*job, "--resume"])
    stored = dc.open_zarr(path)
    check("cumulant", X, stored)
    assert zarr.open_group(path, mode="r").attrs["daskcum"]["format"] == 2
    assert xr.open_zarr(path).cumulant_1_count.values.tolist() == (~np.isnan(X)).sum(0).tolist()
    main(["export", path, "--output", table])
    assert pd.read_csv(table)["count"].tolist() == stored.counts[4].packed().tolist()

    stored.whiten().to_zarr(tmp_path / "white.zarr")
    with pytest.raises(ValueError, match="pairwise"):
        dc.open_zarr(tmp_path / "white.zarr").to_moments()


def test_the_plan_counts_the_masks():
    x = da.zeros((10**5, 30))
    plain, masked = dc.plan(x), dc.plan(x, **PAIRWISE)
    assert masked.result_bytes == 2 * plain.result_bytes
    assert 10 < masked.operations / plain.operations < 20


def test_errors_leave_out_each_batch_of_all_the_rows():
    x = skewed(160, 3) + np.array([0, 1e6, 0])
    x[np.random.default_rng(5).random(x.shape) < 0.2] = np.nan
    x[:50, 2] = np.nan
    lazy = dc.kstats(da.from_array(x, (45, 3)), nan_policy="pairwise", errors=True, block_size=2)
    rests = [np.delete(x, batch, axis=0) for batch in np.arange(160).reshape(32, -1)]
    replicates = [dc.kstats(rest, nan_policy="pairwise") for rest in rests]
    for step in (lambda r: r, lambda r: r.standardize(), lambda r: r.whiten()):
        errors = step(lazy).stderr.compute()
        for order in (3, 4):
            each = [step(replicate)[order].packed() for replicate in replicates]
            np.testing.assert_allclose(errors[order].packed(), 31**0.5 * np.std(each, 0), rtol=1e-7)


@pytest.mark.parametrize("weights", [None, np.arange(90) % 4 + 1, np.linspace(0.5, 2, 90)])
@pytest.mark.parametrize("estimator", [dc.cumulants, dc.kstats, dc.moments])
def test_errors_of_complete_data_are_the_usual_ones(estimator, weights):
    if estimator is dc.kstats and weights is not None:
        weights = np.ceil(weights)
    options = {"errors": True, "weights": weights}
    x = da.from_array(skewed(90, 3), (40, 3))
    expected = estimator(x, **options).stderr
    assert_close(estimator(x, nan_policy="pairwise", **options).stderr, expected, 1e-8)


@pytest.mark.parametrize("errors", [True, "bound"])
def test_errors_of_raw_moments_are_those_of_each_entrys_own_rows(errors):
    x = skewed(90, 3) + np.array([0, 1e7, -1e7])
    x[np.random.default_rng(5).random(x.shape) < 0.2] = np.nan
    found = dc.moment(da.from_array(x, (40, 3)), 3, nan_policy="pairwise", errors=errors).stderr
    products = [x[:, list(index)].prod(axis=1) for index in indices(3, 3)]
    own = [each[~np.isnan(each)] for each in products]
    spreads = [each.var() if errors is True else (each**2).mean() for each in own]
    np.testing.assert_allclose(found.packed(), np.sqrt(np.divide(spreads, list(map(len, own)))))


def test_min_samples_applies_to_each_entry():
    x = np.where(np.arange(30)[:, None] < [0, 10, 25], np.nan, skewed(30, 3))
    result = dc.kstats(x, 2, nan_policy="pairwise", min_samples=12)
    np.testing.assert_allclose(result[2], pd.DataFrame(x).cov(min_periods=12))
    assert np.isnan(result[1].packed()).tolist() == [False, False, True]

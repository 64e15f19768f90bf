"""Intervals of entries, of `describe` and of any function, against naive pseudo-values."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import daskcum as dc
from tests.oracles import hall, skewed
from tests.statistics.chains import ESTIMATORS

X = skewed(320, 3, seed=4) + np.array([0, 5, -2])
GROUPS = np.tile(["a", "b"], 160)


def coskewness(x):
    z = x - x.mean(axis=0)
    return np.mean(z[:, 0] * z[:, 2] ** 2)


def ratio(x):
    return stats.kurtosis(x[:, 1]) * x[:, 1].var()


def c4_over_c2(result):
    return result.entry(1, 1, 1, 1) / result.entry(1, 1)


def four(estimate):
    return [estimate.value, estimate.stderr, estimate.low, estimate.high]


def test_an_interval_is_halls(held):
    result = held(dc.cumulants, X, 3, errors=True, block_size=2)
    for level, ends in [(0.9, result.interval(0.9)), (0.95, result[3].interval())]:
        assert [end.entry(0, 2, 2) for end in ends] == pytest.approx(hall(coskewness, X, level)[2:])
    band = result.interval(simultaneous=True)
    assert band.high.entry(0, 2, 2) == pytest.approx(hall(coskewness, X, 1 - 0.05 / 19)[3])
    assert band.low.entry(1) == pytest.approx(hall(np.mean, X[:, 1], 1 - 0.05 / 19)[2])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_describe_and_any_function(kind, held):
    result, unbiased = held(ESTIMATORS[kind], X, 4, errors=True), kind == "kstat"
    columns = {
        "mean": np.mean,
        "std": lambda x: x.std(ddof=int(unbiased)),
        "skewness": lambda x: stats.skew(x, bias=not unbiased),
        "kurtosis": lambda x: stats.kurtosis(x, bias=not unbiased),
    }
    table, estimate = result.describe(level=0.9), result.jackknife(dc.TensorSet.describe, 0.9)
    for name, statistic in columns.items():
        expected = pytest.approx(hall(statistic, X[:, 1], 0.9), rel=1e-7)
        assert table.filter(regex=f"^{name}").loc["1"].tolist() == expected
        assert [each.loc["1", name] for each in four(estimate)] == expected
    found = result.jackknife(lambda r: c4_over_c2(r.to_cumulants()))
    assert four(found) == pytest.approx(hall(ratio, X), rel=1e-7)
    assert found.covariance() == pytest.approx(found.stderr**2)


def test_a_huge_lazy_result_is_described_from_its_diagonals():
    x = np.random.default_rng(0).gamma(2, size=(320, 2000))
    huge = dc.cumulants(x, 6, errors=True, lazy=True)
    assert huge.describe(0.95).iloc[7, 8:12].tolist() == pytest.approx(hall(stats.skew, x[:, 7]))
    assert four(huge.jackknife(c4_over_c2)) == pytest.approx(hall(ratio, x))
    assert four(huge.subset([0, 1]).jackknife(c4_over_c2)) == pytest.approx(hall(ratio, x))


def test_an_estimate_has_the_form_of_the_function():
    result = dc.cumulants(pd.DataFrame(X, columns=list("uvw")), 2, batches=320)
    expected = np.cov(X.T) / 320
    means = {
        np.ndarray: lambda r: r.diagonal(1),
        pd.Series: lambda r: r.describe()["mean"],
        xr.DataArray: lambda r: r[1].to_xarray(),
    }
    for form, function in means.items():
        estimate = result.jackknife(function)
        assert all(type(each) is form for each in four(estimate))
        np.testing.assert_allclose(estimate.covariance(), expected)
        assert "stderr" in repr(estimate)
    assert estimate.covariance().dims == ("i1", "i1_2")
    frame = result.jackknife(dc.TensorSet.describe).covariance()
    assert frame.loc[("u", "mean"), ("w", "mean")] == pytest.approx(expected[0, 2])
    assert result[2].jackknife(lambda tensor: tensor).stderr.shape == (3, 3)


@pytest.mark.parametrize("form", ["computed", "lazy", "stored"])
@pytest.mark.parametrize("weights", [None, np.arange(320) % 3 + 1, np.linspace(0.5, 2, 320)])
def test_each_member_has_the_intervals_of_its_own_rows(form, weights, store, monkeypatch):
    monkeypatch.setattr(dc._tuning.tuning, "box_values", 100)
    labels = np.where(np.arange(320) < 20, "few", GROUPS)
    stack = dc.cumulants(X, by=labels, weights=weights, errors=True, lazy=form != "computed")
    if form == "stored":
        stack.to_zarr(store)
        stack = dc.open_zarr(store)
    table, linear = stack.describe(0.9), stack.jackknife(lambda s: s.diagonal(3).T, 0.9)
    for label in ("a", "b", "few"):
        rows = labels == label
        alone = dc.cumulants(
            X[rows], weights=None if weights is None else weights[rows], errors=True
        )
        own = table.sel(group=label, drop=True).to_dataframe()
        np.testing.assert_allclose(own, alone.describe(0.9), rtol=1e-7)
        for found, end in zip((linear.low, linear.high), alone.interval(0.9), strict=True):
            np.testing.assert_allclose(found.sel(group=label), end.diagonal(3), rtol=1e-7)
        member = stack.sel(group=label).jackknife(c4_over_c2)
        assert four(member) == pytest.approx(four(alone.jackknife(c4_over_c2)))


def test_a_function_of_several_members():
    stack = dc.cumulants(X, by=GROUPS, errors=True)
    found = stack.jackknife(lambda s: c4_over_c2(s).diff("group").item())
    assert four(found) == pytest.approx(hall(lambda x: ratio(x[1::2]) - ratio(x[::2]), X))
    described = stack.jackknife(dc.TensorStack.describe)
    np.testing.assert_allclose(described.high.kurtosis, stack.describe(0.95).kurtosis_high)
    band = stack[1].interval(simultaneous=True).high.entry(0)[0]
    assert band == pytest.approx(hall(np.mean, X[::2, 0], 1 - 0.05 / 6)[3])


def test_histograms_do_not_seem_to_vary_together():
    rng, n_groups = np.random.default_rng(0), 400
    counts = rng.multinomial(5000, stats.binom.pmf(range(12), 11, 0.5), n_groups) + 1
    values, groups = np.tile(np.arange(12), n_groups), np.arange(n_groups).repeat(12)
    stack = dc.cumulants(values, 2, weights=counts.ravel(), by=groups, errors=True)
    steps = stack.jackknife(lambda s: s.entry(0, 0).diff("group").to_numpy())
    expected = 2**0.5 * float(stack.stderr.entry(0, 0).mean())
    assert np.sqrt(np.mean(steps.stderr**2)) == pytest.approx(expected, rel=0.05)
    beside = stack.jackknife(lambda s: s.entry(0, 0) - s.entry(0, 0).roll(group=1).to_numpy())
    assert np.sqrt(np.mean(beside.stderr**2)) == pytest.approx(expected, rel=0.05)


def test_a_histogram_has_the_intervals_of_its_draws():
    draws = np.random.default_rng(0).poisson(2, 5000)
    values, counts = np.unique(draws, return_counts=True)
    z = draws - draws.mean()
    influence = z**3 - 3 * z.var() * z
    low, high = (
        end.entry(0, 0, 0) for end in dc.cumulants(values, 3, weights=counts, batches=32).interval()
    )
    _, _, *expected = hall(np.mean, influence, batches=5000)
    assert [low, high] == pytest.approx(expected, abs=0.04 * (high - low))
    assert high - np.mean(z**3) > 1.05 * (np.mean(z**3) - low)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_pairwise_entries(kind):
    x = X.copy()
    x[:250, 0] = np.nan
    result = ESTIMATORS[kind](x, nan_policy="pairwise", batches=32)
    whole, short = result.describe(0.95).loc["1"], result.interval().high.entry(0)
    assert whole.tolist() == pytest.approx(
        ESTIMATORS[kind](X, batches=32).describe(0.95).loc["1"].tolist()
    )
    # Only seven batches have the first variable, which leaves six degrees of freedom.
    assert short - result.entry(0) >= 0.999 * stats.t.ppf(0.975, 6) * result.stderr.entry(0)
    assert result.jackknife(lambda r: r.entry(0, 1)).stderr == pytest.approx(
        result.stderr.entry(0, 1)
    )


def test_a_pairwise_tensor_with_errors_is_contracted():
    tensor = dc.cumulant(X, 3, nan_policy="pairwise", errors=True).contract([1, 2, 3], 1)
    np.testing.assert_allclose(
        tensor.stderr, dc.cumulant(X, 3, errors=True).contract([1, 2, 3], 1).stderr
    )


def test_short_members_have_no_interval():
    stack = dc.cumulants(X[:41], by=[0] * 36 + [1] * 4 + [2], min_samples=5, errors=True)
    for found in (
        stack.interval().low.entry(0, 0),
        stack.standardize().stderr.entry(0, 1),
        stack.describe(0.9).mean_stderr[:, 0],
        stack.jackknife(lambda s: s.entry(0, 0)).high,
    ):
        assert np.isnan(found).to_numpy().tolist() == [False, True, True]


def test_windows_that_overlap_warn_when_a_function_mixes_them():
    windows = dc.cumulants(X, 2, window=160, step=80, errors=True)
    each = windows.jackknife(lambda s: s.entry(0, 0))
    np.testing.assert_allclose(each.stderr, windows.stderr.entry(0, 0))
    last = windows.jackknife(lambda s: s.entry(0, 0).to_numpy()[-1])
    assert last.stderr == pytest.approx(float(each.stderr[-1]))
    for call in (
        lambda: windows.jackknife(lambda s: s.entry(0, 0).mean()),
        lambda: windows.jackknife(lambda s: s.entry(0) - s.entry(0)[0]),
        each.covariance,
    ):
        with pytest.warns(dc.WindowWarning, match="overlap"):
            call()


def test_cells_with_other_gaps_warn_when_a_function_mixes_them():
    x = X[:, :2].copy()
    x[:40, 0] = np.nan

    def difference(stack):
        return stack.entry(0).diff("dim_1").item()

    omitted = dc.cumulants(x, 1, dim=0, keep=1, errors=True, nan_policy="omit")
    np.testing.assert_allclose(
        omitted.jackknife(lambda s: s.entry(0)).stderr, omitted.stderr.entry(0)
    )
    with pytest.warns(dc.DependenceWarning, match="pairwise"):
        omitted.jackknife(difference)
    found = dc.cumulants(x, 1, dim=0, keep=1, errors=True, nan_policy="pairwise").jackknife(
        difference
    )
    assert found.stderr == pytest.approx(hall(lambda x: np.diff(np.nanmean(x, axis=0))[0], x)[1])


@pytest.mark.parametrize(("t", "column"), [(2, "std"), (3, "kurtosis"), (4, "kurtosis")])
def test_replicates_that_are_all_alike_give_no_interval(t, column):
    table = dc.cumulants([1, 2, 4, 9][:t], errors=True).describe(0.95).iloc[0]
    assert np.isnan(table[f"{column}_low"])
    assert table["mean_low"] == pytest.approx(
        hall(np.mean, np.array([1, 2, 4, 9][:t]), batches=t)[2]
    )


def test_batches_are_kept_if_they_are_small_or_asked_for(store):
    with dask.config.set({"daskcum.batches-size": "1 KiB"}):
        lazy = dc.cumulants(da.from_array(X, (100, -1)), errors=True)
        assert four(lazy.jackknife(c4_over_c2)) == pytest.approx(hall(ratio, X))
        lazy.to_zarr(store)
        for bare in (
            lazy.compute(),
            lazy.persist(),
            dc.open_zarr(store),
            dc.cumulants(X, batches=False),
        ):
            assert bare.stderr.entry(0, 1) == pytest.approx(lazy.stderr.entry(0, 1))
            with pytest.raises(ValueError, match="batches=32"):
                bare.interval()
            with pytest.warns(dc.DroppedErrorsWarning, match="batches=32"):
                assert bare.standardize().stderr is None
            assert dc.analysis.portfolio(bare, [1, 1, 1]) is not None  # in silence
            assert len(dc.analysis.non_gaussianity(bare)) == 2
        assert dc.cumulants(X, batches=32).whiten().stderr is not None
        assert "batches" not in repr(dc.plan(X, errors=True))
        assert "8.77 kiB for the batches" in repr(dc.plan(X, batches=32))  # 33 times 34 entries


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: dc.cumulants(X).interval(), ValueError, "errors=True"),
        (lambda r: dc.cumulants(X, lazy=True).describe(0.9), ValueError, "errors=True"),
        (lambda r: r.interval(95), ValueError, "between 0 and 1"),
        (lambda r: r.interval(simultaneous="yes"), TypeError, "True or False"),
        (lambda r: r.jackknife("skewness"), TypeError, "function"),
        (lambda r: r.jackknife(dc.TensorSet.standardize), TypeError, "real numbers"),
        (lambda r: r.jackknife(repr), TypeError, "real numbers"),
        (lambda r: r.jackknife(lambda c: np.ones(c.n_samples)), ValueError, "same shape"),
        (lambda r: dc.cumulants(X, batches=1), ValueError, "from 2 to 1024"),
        (lambda r: dc.cumulants(X, batches=True), TypeError, "whole number"),
        (lambda r: dc.moments(X, errors="bound", batches=8), ValueError, "two different errors"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(dc.cumulants(X, errors=True))

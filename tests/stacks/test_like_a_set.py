"""A stack has what a set has, and each answer is that of the member alone."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import assert_close, skewed
from tests.stacks.data import FRAME, GROUPS, LABELLED, X, assert_same

W = np.array([0.5, -1.0, 2.0])
ALONE = {site: FRAME[site == GROUPS] for site in "abc"}


@pytest.fixture(params=["computed", "lazy", "stored"])
def stack(request, small_boxes, store):
    result = dc.cumulants(LABELLED, by="site", errors=True, lazy=request.param == "lazy")
    if request.param == "stored":
        result.to_zarr(store)
        return dc.open_zarr(store)
    return result


def test_numbers_are_those_of_each_member(stack):
    described, third = stack.describe(), stack[3]
    assert list(stack) == [1, 2, 3, 4]
    assert third.orders == (3,)
    for site, rows in ALONE.items():
        alone = dc.cumulants(rows, errors=True)
        own = described.sel(site=site, drop=True).to_pandas()
        pd.testing.assert_frame_equal(
            own.rename_axis(None), alone.describe(), check_index_type=False
        )
        assert stack.total_weight.sel(site=site) == len(rows)
        assert isinstance(third.sel(site=site), dc.SymmetricTensor)
        for p in (1, 2, np.inf):
            assert third.norm(p).sel(site=site) == pytest.approx(alone[3].norm(p))
        assert stack.contract(W).sel(site=site) == pytest.approx(alone[4].contract(W))
        for times in (1, 2):
            assert_close(third.contract(W, times).sel(site=site), alone[3].contract(W, times))
        for rank in (None, 2):
            assert_close(stack.whiten(rank).sel(site=site)[4], alone.whiten(rank)[4])


def test_sets_and_tensors_read_as_stacks_do():
    result, stack = dc.cumulants(FRAME), dc.cumulants(FRAME, window=90)
    assert result.orders == stack.orders
    for each in (result, result[3]):
        assert each.entry("w", 0, "u") == pytest.approx(stack.entry("u", "u", "w").item())
        np.testing.assert_allclose(each.diagonal(3), stack.diagonal(3)[0])
        np.testing.assert_allclose(each.to_pandas(3).value, stack.to_pandas(3).value)
    np.testing.assert_array_equal(result.diagonal(), result[4].diagonal())
    with pytest.raises(KeyError, match="no order 2"):
        result[3].entry("u", "v")


def test_errors_survive_steps_and_choices_in_any_order(small_boxes, anywhere):
    lazy = dc.kstats(LABELLED, by="site", errors=True, lazy=True)
    chains = [
        lambda r: r.standardize().subset(["w", "u"]).whiten()[4],
        lambda r: r.whiten(2).subset([1]).transform([[3.0]])[3],
        lambda r: r.transform([[1, 1, 0], [0, 1, -1]]).standardize()[4].contract([1, 2], 3),
    ]
    for chain in chains:
        expected = chain(dc.kstats(ALONE["b"], errors=True, lazy=True)).stderr
        assert_close(chain(lazy).stderr.sel(site="b"), expected, 1e-8)
        assert_close(chain(lazy.sel(site=["c", "b"])).sel(site="b").stderr, expected, 1e-8)
        assert_close(chain(lazy.sel(site="b")).stderr, expected, 1e-8)


def test_members_with_counts_and_with_shares_in_one_box():
    weights = np.where(GROUPS == "a", 0.5, 1) * np.random.default_rng(0).integers(1, 5, 90)
    gappy = np.where(X > 3, np.nan, X)
    for x, nan_policy in [(X, "raise"), (gappy, "pairwise")]:
        options = {"order": 3, "errors": True, "nan_policy": nan_policy}
        stack = dc.cumulants(x, by=GROUPS, weights=weights, **options)
        for site in "ab":
            alone = dc.cumulants(x[site == GROUPS], weights=weights[site == GROUPS], **options)
            assert_close(stack.sel(group=site).stderr, alone.stderr, 1e-8)


def test_a_constant_or_singular_member_stops_no_other():
    x = np.where((GROUPS == "a")[:, None] & [True, False, False], 7.0, X)
    stack = dc.cumulants(x, by=GROUPS)
    assert stack.whiten().entry(1, 1).isnull().values.tolist() == [True, False, False]
    assert stack.whiten(2).entry(1, 1).values == pytest.approx([1, 1, 1])
    with pytest.raises(ValueError, match="variance of '0' is zero"):
        stack.standardize(constant="raise")


@pytest.mark.parametrize("nan_policy", ["raise", "pairwise"])
def test_a_rolling_skewness_of_many_variables_makes_only_the_diagonal(nan_policy):
    x = skewed(60, 5000) if nan_policy == "raise" else np.random.default_rng(0).random((60, 5000))
    if nan_policy == "pairwise":
        x[::9, ::2] = np.nan
    lazy = dc.cumulants(x, 3, dim=0, window=40, step=10, lazy=True, nan_policy=nan_policy)
    expected = [stats.skew(x[k : k + 40], nan_policy="omit") for k in (0, 10, 20)]
    np.testing.assert_allclose(lazy.describe().skewness, expected, atol=1e-10)
    np.testing.assert_allclose(lazy.standardize().diagonal(3), expected, atol=1e-10)
    np.testing.assert_allclose(lazy.isel(window=1).describe().skewness, expected[1], atol=1e-10)
    few = dc.cumulants(x[:, [7, 4998]], 3, window=40, step=10, nan_policy=nan_policy)
    np.testing.assert_allclose(lazy.entry(7, 4998, 7), few.entry(0, 0, 1))
    assert lazy.isel(window=2)[3][7, 7, 4998] == pytest.approx(few.entry(0, 0, 1)[2].item())
    assert lazy.n_samples.values.tolist() == [40] * 3
    with pytest.raises(ValueError, match="too large"):
        lazy.compute()


@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments])
def test_questions_on_the_rows_have_the_errors_of_the_tensors(estimator, small_boxes, monkeypatch):
    monkeypatch.setattr(tuning, "route_saving_seconds", -1e9)
    options = {"window": 50, "step": 20, "errors": True, "weights": X[:, 0] ** 2, "halflife": 30}
    lazy, computed = (estimator(X + 40, lazy=lazy, **options) for lazy in (True, False))
    xr.testing.assert_allclose(lazy.stderr.diagonal(3), computed.stderr.diagonal(3), atol=0)
    xr.testing.assert_allclose(lazy.stderr.entry(2, 0), computed.stderr.entry(0, 2), atol=0)


def test_a_lazy_stack_keeps_the_digits_of_a_hedge():
    twins = 1e6 + X[:, :2] @ [[1, 1], [0, 1e-5]]
    hedged = dc.cumulants(da.from_array(twins, (20, 2)), by=GROUPS).transform([[1, -1]])
    assert_same(hedged, dc.cumulants(twins[:, 0] - twins[:, 1], by=GROUPS), 1e-7)
    with pytest.warns(dc.RoundingWarning, match="in some members"):
        dc.cumulants(twins, by=GROUPS).transform([[1, -1]])


def test_single_precision_scales_each_member_by_itself(store):
    x = X * np.where(GROUPS == "a", 1e-25, 1e20)[:, None]
    dc.cumulants(x, by=GROUPS, precision="single").to_zarr(store)
    single, double = dc.open_zarr(store), dc.cumulants(x, by=GROUPS)
    ratios = single.diagonal(4) / double.diagonal(4)
    assert 1e-10 < abs(ratios - 1).max() < 1e-4
    assert "single" in repr(single)
    assert "single" in repr(single.sel(group="a").compute())


def test_map_gathers_numbers_arrays_and_labelled_values(stack):
    np.testing.assert_allclose(stack.map(lambda m: m[3].norm()), stack[3].norm())
    np.testing.assert_allclose(stack[2].map(lambda t: t.diagonal()), stack.diagonal(2))
    frames = stack.map(lambda member: member.describe())
    np.testing.assert_allclose(frames.sel(column="std"), stack.describe()["std"])
    series = stack.map(dc.analysis.non_gaussianity)
    np.testing.assert_allclose(series.sel(order=4), dc.analysis.non_gaussianity(stack)[4])


def test_map_passes_over_empty_members_and_refuses_what_it_cannot_gather():
    stack = dc.cumulants(X, by=np.arange(90) // 40, min_samples=20)
    np.testing.assert_array_equal(stack.map(lambda member: member.n_samples), [40, 40, np.nan])
    with pytest.raises(TypeError, match="gave 'text'"):
        stack.map(lambda member: "text")
    sizes = iter([1, 2])
    with pytest.raises(ValueError, match="same shape"):
        stack.map(lambda member: np.zeros(next(sizes)))
    with pytest.raises(ZeroDivisionError, match="'group': 0"):
        stack.map(lambda member: 1 / 0)


@pytest.mark.parametrize("layout", ["sorted", "full"])
def test_a_pairwise_stack_in_a_store_of_either_layout(layout, small_boxes, store, monkeypatch):
    monkeypatch.setattr(tuning, "stack_chunk_values", 20)
    gappy = LABELLED.assign(u=FRAME.u.mask(FRAME.v > 1))
    stack = dc.kstats(gappy, 3, by="site", nan_policy="pairwise", errors=True)
    stack.to_zarr(store, layout=layout)
    opened, dataset = dc.open_zarr(store), xr.open_zarr(store)
    assert dataset.attrs["daskcum"]["format"] == 3
    for part in (lambda s: s, lambda s: s.stderr, lambda s: s.counts):
        assert_same(part(opened), part(stack), rtol=0)
    assert list(opened.to_pandas().columns[-3:]) == ["value", "stderr", "count"]
    if layout == "full":
        expected = gappy.groupby("site").cov().to_numpy().reshape(3, 3, 3)
        np.testing.assert_allclose(dataset.kstat_2, expected)
        third = dataset.kstat_3.sel(i1="w", i2="u", i3="v")
        np.testing.assert_array_equal(third, stack.entry("u", "v", "w"))

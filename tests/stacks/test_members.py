"""Each member of a stack is what a call on its own rows gives."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskcum as dc
from tests.oracles import Exact, assert_close, skewed
from tests.stacks.data import CELLS, CUBE, DATASET, FRAME, GROUPS, LABELLED, X, assert_same
from tests.statistics.chains import ESTIMATORS

WEIGHTS = {"none": None, "counts": np.arange(90) % 4, "relative": np.linspace(0.1, 3, 90)}


def rows_of(weights, rows):
    return None if weights is None else weights[rows]


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_groups_with_weights_missing_values_and_errors(small_boxes, kind, weights):
    x, w = X + 3, WEIGHTS[weights]
    x[[4, 50], [0, 2]] = np.nan
    estimator = partial(ESTIMATORS[kind], order=3, nan_policy="omit", errors=True)
    if (kind, weights) == ("kstat", "relative"):
        with pytest.raises(ValueError, match="whole numbers"):
            estimator(x, by=GROUPS, weights=w)
        return
    stack = estimator(da.from_array(x, (31, 2)), by=GROUPS, weights=w).compute()
    assert list(stack.coords["group"]) == ["a", "b", "c"]
    for label in "abc":
        member, rows = stack.sel(group=label), label == GROUPS
        expected = estimator(x[rows], weights=rows_of(w, rows))
        assert_close(member, expected)
        assert_close(member.stderr, expected.stderr, 1e-8)
        assert_close(stack.stderr.sel(group=label), expected.stderr, 1e-8)
        for name in ("n_samples", "n_omitted", "total_weight"):
            assert getattr(member, name) == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_each_member_is_exact_whatever_its_offset(small_boxes, kind):
    x = X[:40, :2] + np.select([GROUPS == "a", GROUPS == "b"], [1e9, -1e5])[:40, None]
    stack = ESTIMATORS[kind](x, 6, by=GROUPS[:40])
    for label in "abc":
        Exact(x[GROUPS[:40] == label]).check(stack.sel(group=label))


def test_order_ten_and_whole_numbers_beyond_floats():
    x = 2**60 + np.random.default_rng(0).integers(0, 9, (24, 2))
    stack = dc.cumulants(x, 10, window=12, step=12)
    Exact(x[12:]).check(stack.isel(window=1))


@pytest.mark.parametrize(
    "chunks", [None, {"time": 1}, {"lat": 1, "lon": 3}, {"time": 17, "lat": 2}, {"time": -1}]
)
def test_cells_in_any_chunks(small_boxes, chunks):
    stack = dc.cumulants(DATASET.chunk(chunks) if chunks else DATASET, **CELLS)
    assert (stack.dims, stack.shape, stack.variables) == (("lat", "lon"), (3, 4), tuple("uvw"))
    centred = CUBE - CUBE.mean(axis=0)
    found = stack.entry("w", "u", "w")
    np.testing.assert_allclose(found, (centred[..., 0] * centred[..., 2] ** 2).mean(axis=0))
    assert found.lat.attrs == {"units": "degrees_north"}
    assert_close(stack.sel(lat=20, lon=15), dc.cumulants(CUBE[:, 1, 3]))


@pytest.mark.parametrize("lazy", [False, True])
def test_any_axes_are_samples_cells_and_variables(small_boxes, lazy):
    cube = skewed(720, 1).reshape(2, 5, 3, 6, 2, 2)
    data = da.from_array(cube, (1, 2, 2, 4, 1, 1)) if lazy else cube
    stack = dc.moments(data, 2, dim=(3, 1), keep=(-1, 2))
    assert (stack.dims, stack.variables) == (("dim_5", "dim_2"), ("0/0", "0/1", "1/0", "1/1"))
    rows = cube[:, :, 2, :, :, 1].transpose(2, 1, 0, 3).reshape(30, 4)
    assert_close(stack.isel(dim_5=1, dim_2=2), dc.moments(rows, 2))


def test_an_array_along_time_alone_is_a_variable_of_every_cell():
    stack = dc.cumulants(DATASET[["u"]].assign(index=("time", X[:40, 0])), 2, **CELLS)
    expected = np.cov(CUBE[:, 2, 1, 0], X[:40, 0], bias=True)[0, 1]
    assert stack.entry("u", "index")[2, 1] == pytest.approx(expected)


@pytest.mark.parametrize("form", ["DataArray", "name", "array"])
def test_cells_have_their_own_weights_and_missing_rows(small_boxes, form):
    data, weights = DATASET.copy(deep=True), abs(DATASET.u[::-1].drop_vars("time")) + 0.1
    data.v[3:9, 1, 1] = data.u[:, 0, 0] = np.nan
    given = {"DataArray": weights.T, "name": "weight", "array": weights.to_numpy()}[form]
    data = data.assign(weight=weights) if form == "name" else data
    options = {"nan_policy": "omit", "errors": True, "order": 3}
    stack = dc.cumulants(data, weights=given, **CELLS, **options)
    assert stack.n_samples.to_numpy()[:2, :2].tolist() == [[0, 40], [40, 34]]
    assert stack.diagonal(2)[0, 0].isnull().all()
    expected = dc.cumulants(
        data[list("uvw")].isel(lat=1, lon=1), weights=weights[:, 1, 1], **options
    )
    assert_close(stack.isel(lat=1, lon=1), expected)
    assert_close(stack.isel(lat=1, lon=1).stderr, expected.stderr, 1e-8)


def test_a_missing_value_is_refused_or_spoils_only_its_own_entries(method):
    x = X.copy()
    x[40, 1] = np.nan
    with pytest.raises(ValueError, match="nan_policy"):
        dc.cumulants(x, window=10)
    stack = dc.cumulants(x, window=10, nan_policy="propagate")
    assert list(stack.coords["window"][stack.entry(0, 1, 1).isnull()]) == list(range(40, 50))
    assert stack.entry(0, 0, 2, 2).notnull().all()


def test_cells_combine_with_groups_and_windows(small_boxes, method):
    seasons = dc.kstats(DATASET, 3, by="time.season", **CELLS)
    assert seasons.dims == ("season", "lat", "lon")
    summer = CUBE[DATASET.time.dt.season == "JJA", 0, 1]
    assert_close(seasons.sel(season="JJA", lat=10, lon=5), dc.kstats(summer, 3))
    windows = dc.cumulants(DATASET.chunk(time=7), 3, window=12, step=2, **CELLS)
    assert_close(windows.isel(window=-2, lat=2, lon=0), dc.cumulants(CUBE[26:38, 2, 0], 3))


def test_kstats_agree_with_pandas(method):
    grouped, rolled = LABELLED.groupby("site"), FRAME.rolling(20)
    for stack, peer in [(dc.kstats(grouped), grouped), (dc.kstats(FRAME, window=20), rolled)]:
        for order, expected in [(3, peer.skew()), (4, peer.aggregate(pd.Series.kurt))]:
            found = stack.standardize().diagonal(order).to_pandas()
            np.testing.assert_allclose(found, expected.dropna(), 1e-8)
            assert found.index.equals(expected.dropna().index)


def test_a_halflife_agrees_with_pandas(small_boxes, method):
    found = dc.cumulants(FRAME, 2, halflife=7.5).entry("u", "w")
    np.testing.assert_allclose(found, FRAME.u.ewm(halflife=7.5).cov(FRAME.w, bias=True), 1e-9)
    found = dc.cumulants(FRAME, 1, halflife="9D").entry("v")
    np.testing.assert_allclose(found, FRAME.v.ewm(halflife="9D", times=FRAME.index).mean())


@pytest.mark.parametrize("errors", [False, True])
def test_a_halflife_within_windows_multiplies_the_weights(small_boxes, method, errors):
    weights = WEIGHTS["counts"]
    stack = dc.cumulants(X, 3, window=50, step=4, halflife=20, weights=weights, errors=errors)
    expected = weights[36:86] * 0.5 ** (np.arange(50)[::-1] / 20)
    expected = dc.cumulants(X[36:86], 3, weights=expected, errors=errors)
    assert_close(stack.sel(window=85), expected)
    assert stack.sel(window=85).total_weight == pytest.approx(expected.total_weight)
    if errors:
        assert_close(stack.sel(window=85).stderr, expected.stderr, 1e-8)


def test_a_huge_value_that_has_left_leaves_no_trace(small_boxes, method):
    x = X[:40] + 1e9
    x[10] = 1e30
    stack = dc.cumulants(x, window=9, step=2)
    for end in (9, 19, 39):
        Exact(x[end - 8 : end + 1]).check(stack.sel(window=end))


def test_windows_of_a_duration_end_at_their_labels(method):
    stack = dc.cumulants(FRAME, 2, window="10D")
    np.testing.assert_array_equal(stack.n_samples, FRAME.u.rolling("10D").count())
    np.testing.assert_allclose(
        stack.entry("u", "u"), FRAME.u.rolling("10D").var(ddof=0), atol=1e-12
    )
    stack = dc.cumulants(FRAME, window="45D", step="ME")
    assert stack.coords.indexes["window"].equals(FRAME.resample("ME").size().index)
    assert_close(stack.sel(window="2020-03-31"), dc.cumulants(FRAME["2020-02-16":"2020-03-31"]))


def test_windows_of_rows_are_whole_and_the_last_ends_on_the_last_row():
    assert list(dc.cumulants(X, window=30, step=25).coords["window"]) == [39, 64, 89]
    stack = dc.cumulants(FRAME, window=30, step="ME")
    assert str(stack.coords.indexes["window"][0].date()) == "2020-03-31"
    assert_close(stack.isel(window=0), dc.cumulants(FRAME[:"2020-03-31"].tail(30)))


def test_one_member_never_stops_the_rest():
    x, by = [5.0, 1, 1, 1, 1, 0, 0, 0, 4], list("abbbbcccc")
    stack = dc.kstats(x, by=by)
    np.testing.assert_allclose(stack.entry(0), [5, 1, 1])
    np.testing.assert_allclose(stack.entry(0, 0, 0, 0), [np.nan, 0, 64])
    np.testing.assert_allclose(stack.standardize().entry(0, 0, 0), [np.nan, np.nan, 2])
    np.testing.assert_allclose(dc.kstats(x, by=by, min_samples=2).entry(0), [np.nan, 1, 1])


def test_a_lone_order_has_tensors_as_members():
    stack = dc.cumulant(X, 4, by=GROUPS, errors=True, block_size=2)
    member, expected = stack.sel(group="b"), dc.cumulant(X[GROUPS == "b"], 4, errors=True)
    assert (stack.orders, type(member), member.block_size) == ((4,), dc.SymmetricTensor, 2)
    np.testing.assert_allclose(member, expected)
    np.testing.assert_allclose(member.stderr, expected.stderr)
    with pytest.raises(ValueError, match="needs order 2, 3"):
        stack.pool("group")


def test_it_is_a_dask_collection(small_boxes, anywhere):
    lazy = dc.cumulants(DATASET.chunk(time=15, lon=2), 3, by="time.season", **CELLS)
    expected = dc.cumulants(DATASET, 3, by="time.season", **CELLS)
    for found in (lazy, dask.compute(lazy)[0], lazy.persist(), dask.optimize(lazy)[0]):
        assert_same(found, expected)
    assert dask.is_dask_collection(lazy.to_xarray().cumulant_3)
    xr.testing.assert_allclose(lazy.to_xarray().compute(), expected.to_xarray())
    tokens = [dask.tokenize.tokenize(s) for s in (expected, expected.standardize(), lazy, lazy)]
    assert len(set(tokens)) == 3


def test_the_tasks_do_not_grow_with_the_members(tasks_run):
    with tasks_run() as keys:
        stack = dc.cumulants(skewed(20_000, 2), by=np.arange(20_000) % 5000)
    assert stack.shape == (5000,)
    assert 0 < len(keys) < 20


def test_lazy_data_is_not_read_until_it_is_asked_for(no_computing):
    with no_computing():
        stack = dc.cumulants(DATASET.chunk(), window=5, **CELLS).standardize().isel(lat=[0, 2])
        assert "lazy" in repr(stack)
        assert stack.shape == (36, 2, 4)


def test_plan_knows_stacks(no_computing):
    with no_computing():
        plan = dc.plan(da.zeros((365, 200, 250, 3), chunks=(365, 20, 250, 3)), keep=(1, 2))
    assert (plan.n_variables, plan.n_samples, plan.result_bytes) == (3, 365, 50_000 * 34 * 8)
    assert "50,000 members along 'dim_1', 'dim_2'" in repr(plan)
    assert plan.operations == 2 * 50_000 * 365 * 35
    assert 0.05 < plan.seconds < 50


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"window": "30D"}, "window='30D' needs a time index"),
        (FRAME.reset_index(drop=True), {"window": 5, "step": "ME"}, "step='ME' needs a time index"),
        (X, {"halflife": pd.Timedelta("1h")}, "needs a time index"),
        (FRAME[::-1], {"window": "30D"}, "times that ascend"),
        (FRAME, {"window": "3ME"}, "no fixed length"),
        (FRAME, {"window": "250"}, "fixed, positive duration"),
        (FRAME, {"window": 5, "step": "often"}, "a frequency"),
        (FRAME, {"window": 5, "step": "1ms"}, "too many members"),
        (X, {"window": 91}, "no whole window of 91 rows"),
        (X, {"window": 0}, "at least 1"),
        (X, {"halflife": -1}, "positive number"),
        (X, {"step": 2}, "needs window="),
        (X, {"min_samples": 2}, "members of a stack"),
        (X, {"by": GROUPS[1:]}, "89 labels for 90 rows"),
        (X, {"by": [None] * 90}, "no row has a label"),
        (LABELLED, {"by": "sight", "columns": "u"}, "did you mean 'site'"),
        (LABELLED, {"by": "site.month"}, "needs a time index"),
        (FRAME, {"by": "date.era"}, "no part of a date"),
        (LABELLED.groupby("site"), {"by": "u"}, "grouped already"),
        (FRAME.groupby(FRAME.u.where(FRAME.u > 1), dropna=False), {}, "fillna"),
        (DATASET, {"dim": ("time", "lat"), "keep": "lon", "window": 3}, "one dimension of samples"),
        (DATASET.convert_calendar("noleap"), {**CELLS, "window": "90D", "step": "B"}, "calendar"),
        (FRAME, {"keep": 1}, "keep=1 does not apply"),
        (DATASET, {"dim": "time", "keep": "depth"}, "no dimension 'depth'"),
        (DATASET, {"dim": "time", "keep": ("time", "lat")}, "both in dim= and in keep="),
        (DATASET, {**CELLS, "by": "lat"}, "vary along 'lat'"),
        (da.zeros((5, 10**5, 10**5), chunks=-1), {"keep": (1, 2)}, "too many members"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        dc.cumulants(data, **options)


def test_kstats_refuse_a_halflife():
    with pytest.raises(ValueError, match="counts of rows"):
        dc.kstats(X, halflife=5)

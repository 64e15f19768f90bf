"""Steps on a stack, and choosing, pooling and merging its members."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from tests.oracles import Exact, assert_close
from tests.stacks.data import CELLS, CUBE, DATASET, FRAME, GROUPS, LABELLED, X, assert_same
from tests.statistics.chains import ESTIMATORS

MATRIX = np.random.default_rng(1).normal(size=(4, 3))
STEPS = {
    "standardize": lambda r: r.standardize(),
    "subset": lambda r: r.subset([2, 0]),
    "transform": lambda r: r.transform(MATRIX),
    "to_moments": lambda r: r.to_moments(),
    "central": lambda r: r.to_moments(central=True),
    "to_cumulants": lambda r: r.to_cumulants(),
    "to_kstats": lambda r: r.to_kstats(),
    "chain": lambda r: r.standardize().transform(MATRIX[:2]).to_moments().to_cumulants(),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_step_is_that_of_each_member(small_boxes, kind):
    stack, single = (ESTIMATORS[kind](X + 2, by=GROUPS), ESTIMATORS[kind](X[GROUPS == "b"] + 2))
    for step in STEPS.values():
        found, expected = step(stack).sel(group="b"), step(single)
        assert (found.kind, found.variables) == (expected.kind, expected.variables)
        assert_close(found, expected, 1e-9)
        assert_close(found.to_moments(), expected.to_moments(), 1e-9)


def test_a_subset_keeps_the_errors():
    stack = dc.cumulants(X, 3, by=GROUPS, errors=True)
    np.testing.assert_array_equal(stack.subset([2, 1]).stderr.entry(0, 1), stack.stderr.entry(1, 2))


def test_a_stack_of_covariances_still_gives_covariances_after_a_merge():
    stack, own = dc.cumulant(X, 2, by=GROUPS), np.cov(X[GROUPS == "b"].T, ddof=0)
    np.testing.assert_allclose(stack.pool(), np.cov(X.T, ddof=0))
    np.testing.assert_allclose(dc.merge(stack, stack).sel(group="b"), own)
    np.testing.assert_allclose(stack.to_moments(central=True).sel(group="b"), own)


def test_a_step_that_loses_digits_warns():
    x = np.column_stack([X[:, 0], X[:, 0] + 1e-4 * X[:, 1]])
    with pytest.warns(UserWarning, match="rounding may leave no digit of order 4"):
        dc.cumulants(x, by=GROUPS).transform([[1, -1]])
    with pytest.warns(UserWarning, match="rounding may leave"):
        dc.moments(X + 100, by=GROUPS).to_cumulants()


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_pooling_is_exact_with_members_that_are_short_or_hidden(small_boxes, kind):
    x, by = X[:30, :2] + 1e8 * (kind != "moment"), np.repeat(range(8), [1, 2, 3, 9, 1, 4, 5, 5])
    for least in (1, 5):
        Exact(x).check(ESTIMATORS[kind](x, by=by, min_samples=least).pool("group"))


def test_pooling_some_dimensions(small_boxes):
    stack = dc.cumulants(DATASET.chunk(), 3, by="time.season", **CELLS)
    assert_same(stack.pool("season"), dc.cumulants(DATASET, 3, **CELLS))
    assert_same(
        stack.pool(["lon", "season"]), dc.cumulants(DATASET, 3, dim=("time", "lon"), keep="lat")
    )
    assert_close(stack.pool(), dc.cumulants(CUBE.reshape(-1, 3), 3))


def test_only_windows_that_share_no_rows_pool():
    assert_close(dc.cumulants(X, window=30, step=30).pool("window"), dc.cumulants(X))
    for options in ({"window": 30, "step": 29}, {"window": 30, "step": 30, "halflife": 9}):
        with pytest.raises(ValueError, match="overlap or decay"):
            dc.cumulants(X, **options).pool("window")


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_merging_is_over_the_union_of_the_labels(small_boxes, kind):
    frame = LABELLED.assign(site=np.repeat(list("dbbac"), 18))
    first, second = frame[:20], frame[20:][["w", "site", "u", "v"]]
    parts = [ESTIMATORS[kind](part, by="site") for part in (first, second)]
    assert_same(dc.merge(*parts), ESTIMATORS[kind](frame, by="site"))


def test_merging_does_not_go_on_with_a_series():
    with pytest.warns(UserWarning, match="lack the rows of an earlier one"):
        dc.merge(*(dc.cumulants(part, halflife=9) for part in (FRAME[:40], FRAME[40:])))


def test_merging_tiles_and_times_of_a_grid(small_boxes):
    tiles = [
        DATASET.isel(lon=[3, 0]),
        *(DATASET.isel(lon=[1, 2], time=t) for t in (slice(9), slice(9, None))),
    ]
    tiles = [tile.assign_coords(height=tile.lat + tile.lon) for tile in tiles]
    merged = dc.merge(*(dc.cumulants(tile.chunk(), 3, **CELLS) for tile in tiles))
    np.testing.assert_array_equal(merged.coords["height"], DATASET.lat + DATASET.lon)
    assert_same(merged, dc.cumulants(DATASET, 3, **CELLS))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: dc.cumulants(X), "a stack with a single result"),
        (lambda: dc.moments(X, by=GROUPS), "has kind"),
        (lambda: dc.cumulants(X, window=5), "dimensions"),
        (lambda: dc.cumulants(X, by=np.arange(90) % 2), "different types"),
    ],
)
def test_what_cannot_merge(other, message):
    with pytest.raises(ValueError, match=message):
        dc.merge(dc.cumulants(X, by=GROUPS), other())


def test_choosing_members(small_boxes):
    stack = dc.cumulants(DATASET, 2, **CELLS)
    whole = stack.entry("u", "v")
    for how, wanted in [
        ("sel", {"lat": slice(15, 40), "lon": [15, 0]}),
        ("sel", {"lat": 19, "method": "nearest"}),
        ("isel", {"lon": slice(None, None, -2), "lat": -1}),
    ]:
        assert getattr(stack, how)(**wanted).entry("u", "v").equals(getattr(whole, how)(**wanted))
    assert dc.cumulants(FRAME, window=3).sel(window="2020-02").shape == (15,)
    with pytest.raises(KeyError, match=r"no label 25 along 'lat'; choose from 10.0, 20.0, 30.0"):
        stack.sel(lat=25)
    with pytest.raises(KeyError, match="no dimension 'depth'"):
        stack.sel(depth=1)
    with pytest.raises(IndexError, match="no position 4 among the 4"):
        stack.isel(lon=4)
    with pytest.raises(ValueError, match="chooses no members"):
        stack.sel(lat=slice(50, 60))
    with pytest.raises(KeyError, match="no order 3"):
        stack.entry("u", "u", "u")


def test_a_row_for_each_member_and_entry(small_boxes):
    stack = dc.cumulants(DATASET, 2, errors=True, **CELLS)
    table = stack.to_pandas(2)
    assert list(table) == ["lat", "lon", "i1", "i2", "value", "stderr"]
    own = table.query("lat == 20 and lon == 15").drop(columns=["lat", "lon"])
    expected = dc.cumulant(DATASET.isel(lat=1, lon=3), 2, errors=True).to_pandas()
    pd.testing.assert_frame_equal(own.reset_index(drop=True), expected)


def test_it_pickles():
    stack = dc.cumulants(da.from_array(X, 40), by=GROUPS).standardize()
    assert_same(pickle.loads(pickle.dumps(stack)), stack)


def test_its_views_keep_labels_as_text():
    stack = dc.cumulants(X, 2, by=pd.Series(["<b>$x$", "\x1b[2J"] * 45, name="<i>"))
    assert "along '<i>': 2 ('\\x1b[2J', '<b>$x$')" in repr(stack)
    page = stack._repr_html_()
    assert "&lt;b&gt;<span>$</span>x" in page
    assert "<i>" not in page


def test_the_non_gaussianity_of_each_member(small_boxes):
    stack = dc.moments(DATASET, **CELLS)
    found = dc.analysis.non_gaussianity(stack).loc[20, 15]
    np.testing.assert_allclose(found, dc.analysis.non_gaussianity(dc.cumulants(CUBE[:, 1, 3])))
    assert dc.plot.non_gaussianity(stack.sel(lat=20)).get_xlabel() == "lon"
    with pytest.raises(ValueError, match="one dimension"):
        dc.plot.non_gaussianity(stack)
    with pytest.raises(TypeError, match="choose a member"):
        dc.analysis.portfolio_objective(stack, {2: 1})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("estimator", [dc.cumulants, dc.moments])
def test_a_weight_of_zero_leaves_an_empty_member_empty(estimator, lazy):
    stack = estimator([1.0, np.nan, 4], 2, window=1, nan_policy="omit", lazy=lazy)
    zero = stack.transform([[0.0]])
    for values in (
        zero.entry(0),
        zero.entry(0, 0),
        zero.describe()["mean"][:, 0],
        stack.contract([0.0]),
    ):
        np.testing.assert_array_equal(values, [0, np.nan, 0])
    assert np.isnan(stack.isel(window=1).transform([[0.0]]).to_pandas().value).all()
    short = dc.kstats([1.0, 2, 4], 2, by=[0, 0, 1], lazy=lazy).transform([[0.0]])
    np.testing.assert_array_equal(short.entry(0, 0), [0, np.nan])


def test_raw_moments_that_have_lost_their_digits_are_refused_as_for_one_result():
    x, groups = np.random.default_rng(0).exponential(size=200) + 1e6, np.arange(200) % 2
    for options in ({}, {"by": groups}):
        with pytest.raises(ValueError, match="have lost the digits"):
            dc.moments(x, **options).to_cumulants()
    from_data = dc.moments(x, by=groups, lazy=True).to_cumulants()
    np.testing.assert_allclose(from_data.diagonal(), dc.cumulants(x, by=groups).diagonal())


@pytest.mark.parametrize(
    ("step", "word"), [("standardize", "standardized"), ("whiten", "whitened")]
)
def test_a_scaled_stack_says_so(store, step, word):
    plain = dc.cumulants(np.random.default_rng(0).exponential(size=(40, 2)), by=np.arange(40) % 2)
    scaled = getattr(plain, step)()
    scaled.to_zarr(store)
    attributes = {"long_name": f"{word} cumulant of order 3", "units": "1"}
    for stack in (
        scaled,
        scaled[3],
        scaled.subset([0]),
        scaled.isel(group=[1]),
        dc.open_zarr(store),
    ):
        for array in (stack.entry(0, 0, 0), stack.diagonal(3)):
            assert (array.name, array.attrs) == (f"{word}_cumulant_3", attributes)
        assert stack.to_xarray()["cumulant_3"].attrs == attributes
    for stack in (plain, scaled.transform([[2, 0]])):
        assert (stack.diagonal(3).name, stack.diagonal(3).attrs) == ("cumulant_3", {})


def test_pairwise_weights_that_decay_to_nothing():
    x = np.random.default_rng(0).exponential(size=(1300, 2))
    x[50:, 0] = np.nan
    variances = dc.cumulants(x, 2, halflife=1, nan_policy="pairwise").entry(0, 0).values[49:]
    expected = pd.Series(x[:50, 0]).ewm(halflife=1).var(bias=True).iloc[-1]
    np.testing.assert_allclose(variances[:600], expected)
    np.testing.assert_allclose(variances[~np.isnan(variances)], expected)

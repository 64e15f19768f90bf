"""Several keys, windows within groups, and pandas' own window objects, against pandas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from tests.stacks.data import CELLS, DATASET, DATES, FRAME, GROUPS, LABELLED, X, assert_same

TWO = LABELLED.assign(depth=np.arange(90) // 7 % 2)
GAPPY = FRAME.mask(np.random.default_rng(3).random(FRAME.shape) < 0.1)


def assert_variances(stack, expected):
    """Compare with pandas' variances, over the labels that have any."""
    found = stack.diagonal(2).to_series().unstack().dropna(how="all")
    expected = expected.dropna(how="all")
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dc.kstats(TWO, by=["site", "depth"]),
        lambda: dc.kstats(TWO.groupby(["site", "depth"])),
        lambda: dc.kstats(FRAME, by=[TWO.site[::-1], TWO.depth]),
        lambda: dc.kstats(TWO.drop(columns="depth"), by=["site", TWO.depth]),
        lambda: dc.kstats(dd.from_pandas(TWO, 3), by=["site", "depth"]),
        lambda: dc.kstats((f := dd.from_pandas(TWO, 3))[list("uvw")], by=[f.site, f.depth]),
        lambda: dc.kstats(TWO.to_xarray().set_coords(["site", "depth"]), by=["site", "depth"]),
        lambda: dc.kstats(TWO.to_xarray().groupby(["site", "depth"])),
    ],
)
def test_each_key_is_a_dimension(small_boxes, make):
    stack = make()
    assert (stack.dims, stack.variables) == (("site", "depth"), tuple("uvw"))
    assert_variances(stack, TWO.groupby(["site", "depth"]).var())
    assert_same(stack.pool("depth"), dc.kstats(LABELLED, by="site"))


def test_keys_with_parts_of_dates_groupers_and_cells(small_boxes):
    stack = dc.kstats(LABELLED, by=["site", "date.quarter"])
    assert_variances(stack, LABELLED.groupby(["site", DATES.quarter]).var())
    keys = [pd.Grouper(freq="2ME"), "site"]
    assert_variances(dc.kstats(LABELLED, by=keys), LABELLED.groupby(keys).var())
    cells = dc.cumulants(DATASET, by=["time.year", "time.season"], **CELLS)
    assert cells.dims == ("year", "season", "lat", "lon")
    assert_same(cells.pool("year"), dc.cumulants(DATASET, by="time.season", **CELLS))


def test_a_row_that_lacks_either_label_is_left_out():
    frame = TWO.assign(site=TWO.site.mask(X[:, 0] > 2), depth=TWO.depth.mask(X[:, 1] > 2))
    assert dc.cumulants(frame, by=["site", "depth"]).n_samples.sum() == len(frame.dropna()) < 90


def test_a_list_with_a_text_for_each_row_stays_their_labels():
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]})
    stack = dc.cumulants(frame, by=["a", "b"])
    assert (stack.dims, stack.variables) == (("group",), ("a", "b"))
    with pytest.raises(ValueError, match=r"'sight'.*site"):
        dc.cumulants(TWO, by=["sight", "depth"], columns="u")
    with pytest.raises(ValueError, match="two dimensions 'site'"):
        dc.cumulants(TWO, by=["site", TWO.site])


@pytest.mark.parametrize("window", [8, "30D"])
def test_windows_within_groups(small_boxes, method, window):
    stack = dc.kstats(LABELLED, by="site", window=window)
    assert stack.dims == ("site", "window")
    assert_variances(stack, LABELLED.groupby("site").rolling(window).var())
    assert_same(dc.kstats(LABELLED.groupby("site"), window=window), stack)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 12, "step": 5, "lags": 2},
        {"window": "40D", "step": "ME", "errors": True},
        {"halflife": "20D", "step": 3, "lags": 0},
        {"halflife": 4, "window": 9, "lags": [1]},
    ],
)
@pytest.mark.filterwarnings("ignore::daskcum.GapWarning")
def test_each_group_has_the_windows_of_its_own_rows(small_boxes, method, options):
    frame = LABELLED.assign(site=LABELLED.site.mask(X[:, 0] > 3))
    stack = dc.cumulants(frame, 3, by="site", **options)
    for site, rows in frame.groupby("site"):
        alone = dc.cumulants(rows.drop(columns="site"), 3, **options)
        own = stack.sel(site=site, window=alone.coords["window"].to_numpy())
        assert_same(own, alone)
        assert stack.n_samples.sel(site=site).sum() == alone.n_samples.sum()
        if alone.stderr:
            assert_same(own.stderr, alone.stderr)


def test_a_group_that_is_too_short_is_nan_and_unmatched_labels_are_refused():
    stack = dc.cumulants(X, by=np.arange(90) < 4, window=10)
    assert stack.entry(0, 0).notnull().sum("window").values.tolist() == [77, 0]
    with pytest.raises(ValueError, match="no whole window of 50 rows in any group"):
        dc.cumulants(X, by=GROUPS, window=50)
    with pytest.raises(ValueError, match="none twice"):
        dc.cumulants(LABELLED.set_axis(DATES[::2].repeat(2)), by="site", window=3)


def test_the_command_takes_several_keys_and_a_window(cli, store, tmp_path):
    TWO.to_csv(tmp_path / "in.csv")
    flags = ["--by", "site", "--by", "depth", "--window", 5, "--nan-policy", "pairwise"]
    assert cli("compute", tmp_path / "in.csv", "-o", store, *flags)[0] == 0
    assert_same(dc.open_zarr(store), dc.cumulants(TWO, by=["site", "depth"], window=5))


@pytest.mark.parametrize(
    "windows",
    [
        lambda f: f.rolling(10),
        lambda f: f.rolling(10, min_periods=4),
        lambda f: f.rolling(10, step=7),
        lambda f: f.rolling("25D", min_periods=5),
        lambda f: f.rolling(10)[["w", "u"]],
        lambda f: f.expanding(6),
        lambda f: f.assign(site=GROUPS).groupby("site").rolling(6, min_periods=3),
        lambda f: f.assign(site=GROUPS).groupby("site")[["v"]].expanding(),
    ],
)
@pytest.mark.parametrize(("frame", "nan_policy"), [(FRAME, "raise"), (GAPPY, "pairwise")])
def test_rolling_objects_give_what_pandas_gives(windows, frame, nan_policy):
    assert_variances(dc.kstats(windows(frame), 2, nan_policy=nan_policy), windows(frame).var())


def test_a_rolling_object_on_a_column_of_dates():
    stack = dc.kstats(FRAME.reset_index().rolling("25D", on="date"), 2)
    assert_variances(stack, FRAME.rolling("25D").var())


@pytest.mark.parametrize(
    "decay", [{"halflife": 5}, {"span": 9}, {"com": 3, "min_periods": 4}, {"alpha": 0.2}]
)
def test_ewm_objects(decay):
    assert_variances(dc.cumulants(FRAME.ewm(**decay), 2), FRAME.ewm(**decay).var(bias=True))
    grouped = LABELLED.groupby("site").ewm(**decay)
    assert_variances(dc.cumulants(grouped, 2), grouped.var(bias=True))


def test_an_ewm_object_with_times():
    decaying = FRAME.u.reset_index(drop=True).ewm(halflife="9D", times=DATES)
    np.testing.assert_allclose(dc.cumulants(decaying, 1).entry("u"), decaying.mean())


@pytest.mark.parametrize(
    ("windows", "options", "message"),
    [
        (FRAME.rolling(5, center=True), {}, "center=True"),
        (FRAME.rolling(5, closed="left"), {}, "closed='left'"),
        (FRAME.rolling(5, win_type="triang"), {}, "win_type='triang'"),
        (FRAME.ewm(span=5, adjust=False), {}, "adjust=False"),
        (FRAME.ewm(alpha=1), {}, "window=1"),
        (FRAME.rolling(5), {"step": 2}, "already takes no step="),
        (LABELLED.groupby("site").resample("ME"), {}, "pandas.Grouper"),
    ],
)
def test_windows_that_mean_something_else_are_refused(windows, options, message):
    with pytest.raises(ValueError, match=message):
        dc.cumulants(windows, **options)

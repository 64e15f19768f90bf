"""A store written by release 0.1.0 opens, merges and resumes; and that release opens ours."""

import shutil

import numpy as np
import pytest

import daskcum as dc
from tests.oracles import Exact, assert_close
from tests.release.releases import FIRST, RECORDS, assert_same, form_of
from tests.release.stores_0_1 import COUNTS, FRACTIONS, GAPPY, RESULTS, X, held, write

# These stores have no batches, so a merge of them has no errors.
pytestmark = pytest.mark.filterwarnings("ignore::daskcum.DroppedErrorsWarning")
each_store = pytest.mark.parametrize("name", RESULTS)


@pytest.fixture(scope="module")
def release():
    return FIRST


@each_store
def test_it_opens_whole(released, name):
    assert_same(held(dc.open_zarr(released / "whole" / name)), FIRST.recorded("stores")[name])


def test_the_first_store_opens_whole():
    x = [[0, 1, 2], [0, 3, -1], [0, 2, 2], [4, 7, 5], [1, 0, 0]]
    result = dc.open_zarr(RECORDS / "format-1.zarr")
    assert (result.kind, list(result), result.n_samples) == ("cumulant", [1, 2, 3], 5)
    assert result.variables == ("a", "b", "é")
    Exact(x).check(result)
    Exact(x + x).check(dc.merge(result, result))
    np.testing.assert_allclose(result.stderr[1], np.std(x, axis=0, ddof=1) / 5**0.5)


def test_the_first_stack_opens_whole():
    x = np.array([[0, 1], [0, 3], [0, 2], [4, 7], [1, 0], [5, -2], [3, 3]])
    stack = dc.open_zarr(RECORDS / "format-2.zarr")
    assert (stack.kind, stack.orders, stack.variables) == ("cumulant", (1, 2, 3), ("a", "é"))
    assert stack.n_samples.to_series().to_dict() == {
        (np.datetime64(day), site): count
        for day, count in [("2020-01-31", 5), ("2020-02-29", 2)]
        for site in ("north", "south")
    }
    Exact(-x[:5]).check(stack.sel(time="2020-01-31", site="south"))
    assert stack.entry("a", "é")[1].isnull().all()  # it was written with min_samples=3
    Exact(x).check(stack.pool("time").sel(site="north"))
    np.testing.assert_allclose(stack.stderr.diagonal(1)[0, 0], x[:5].std(axis=0, ddof=1) / 5**0.5)


def test_the_first_pairwise_store_opens_whole():
    result = dc.open_zarr(RECORDS / "format-2-pairwise.zarr")  # a: 0 0 4 - 8; é: - 3 7 1 2
    assert (result.kind, result.variables, result.n_samples) == ("cumulant", ("a", "é"), 5)
    assert [result.counts[d].packed().tolist() for d in result] == [[4, 4], [4, 3, 4]]
    np.testing.assert_allclose(result[1].packed(), [3, 13 / 4])
    np.testing.assert_allclose(result[2].packed(), [11, -4 / 3, 83 / 16])
    with pytest.raises(ValueError, match="pairwise"):
        dc.merge(result, result)


@pytest.mark.parametrize(
    ("name", "estimator", "x", "options"),
    [
        *((name, dc.cumulants, X, {}) for name in ("cumulants", "jackknife", "full", "merged")),
        *((name, dc.moments, X, {}) for name in ("moments", "formula", "bound")),
        ("central-moments", dc.moments, X, {"central": True}),
        ("kstats", dc.kstats, X, {}),
        ("counts", dc.kstats, X, {"weights": COUNTS}),
        ("weighted-jackknife", dc.cumulants, X, {"weights": COUNTS}),
        ("fractions", dc.cumulants, X, {"weights": FRACTIONS}),
        ("omitted", dc.cumulants, GAPPY, {"nan_policy": "omit"}),
        ("propagated", dc.cumulants, GAPPY, {"nan_policy": "propagate"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_merges_with_a_new_result(released, name, estimator, x, options):
    new = 2 * x[::-1] + 1
    merged = dc.merge(dc.open_zarr(released / "whole" / name), estimator(new, 3, **options))
    twice = {key: np.tile(v, 2) if key == "weights" else v for key, v in options.items()}
    expected = estimator(np.vstack([x, new]), 3, **twice)
    assert_close(merged, expected)
    for count in ("n_samples", "n_omitted", "total_weight"):
        assert getattr(merged, count) == getattr(expected, count)


@each_store
@pytest.mark.parametrize("state", ["half", "whole"])
def test_it_resumes_to_the_right_values(released, current, store, name, state):
    shutil.copytree(released / state / name, store)
    if state == "half":
        with pytest.raises(ValueError, match="incomplete"):
            dc.open_zarr(store)
    write(name, store, resume=True)
    # A whole store is left as it is, even where today's errors are better.
    found = dc.open_zarr(store)
    expected = dc.open_zarr(current / name if state == "half" else released / state / name)
    assert_close(found, expected)
    assert_same(held(found)["values"], FIRST.recorded("stores")[name]["values"])
    if expected.stderr:
        assert_close(found.stderr, expected.stderr)


@each_store
def test_it_does_not_resume_with_other_data(released, store, name):
    shutil.copytree(released / "half" / name, store)
    swapped = X.copy()
    swapped[[0, 1], 0] = X[[1, 0], 0]
    with pytest.raises(ValueError, match=r"cannot resume.*different data"):
        write(name, store, swapped, resume=True)


@pytest.mark.parametrize("state", ["half", "whole"])
def test_it_does_not_resume_with_another_result_of_its_fingerprint(released, store, state):
    shutil.copytree(released / state / "arithmetic", store)
    with pytest.raises(ValueError, match="cannot resume"):
        (2 * dc.moment(X, 3, block_size=2)).to_zarr(store, resume=True)


def test_resuming_keeps_its_blocks(released, store):
    shutil.copytree(released / "half" / "cumulants", store)
    written = {path: path.stat().st_mtime_ns for path in store.glob("cumulant_1/c/*")}
    write("cumulants", store, resume=True)
    assert written
    assert written == {path: path.stat().st_mtime_ns for path in written}


@each_store
def test_today_it_is_written_in_the_same_form(released, current, name):
    *old, old_header = form_of(released / "whole" / name)
    *new, new_header = form_of(current / name)
    assert new == old
    assert (old_header["version"], new_header["format"]) == (FIRST.version, 1)
    assert all(type(new_header[key]) is type(value) for key, value in old_header.items())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-2.zarr", "format-2-pairwise.zarr"])
def test_the_release_refuses_a_later_format(released_python, name):
    code = (
        "import sys, daskcum\ntry: daskcum.open_zarr(sys.argv[1])\nexcept ValueError as e: print(e)"
    )
    message = released_python(code, RECORDS / name)
    assert "has store format 2, but daskcum 0.1.0 reads only format 1; upgrade" in message


@pytest.mark.slow
def test_the_release_itself_opens_what_is_written_today(current, opened_by_release):
    for name, found in opened_by_release(current).items():
        assert_same(held(dc.open_zarr(current / name)), found)

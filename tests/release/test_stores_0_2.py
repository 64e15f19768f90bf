"""A store written by release 0.2.0 opens, merges and resumes; and that release opens ours."""

import shutil

import pytest

import daskcum as dc
from tests.release.releases import SECOND, assert_same, form_of
from tests.release.stores_0_1 import X
from tests.release.stores_0_2 import RESULTS, SITES, held, write
from tests.stacks.data import assert_same as assert_same_stack

# These stores have no batches, so a merge of them has no errors.
pytestmark = pytest.mark.filterwarnings("ignore::daskcum.DroppedErrorsWarning")
each_store = pytest.mark.parametrize("name", RESULTS)
HELD = SECOND.recorded("stores")
#: Sums in float32 may round otherwise on another processor.
EXACT = [name for name in RESULTS if name != "single-precision"]


@pytest.fixture(scope="module")
def release():
    return SECOND


@each_store
def test_it_opens_whole(released, name):
    assert_same(held(dc.open_zarr(released / "whole" / name)), HELD[name])


@pytest.mark.parametrize("name", EXACT)
def test_today_it_has_the_same_values_and_form(released, current, name):
    assert_same(held(dc.open_zarr(current / name)), HELD[name])
    *old, old_header = form_of(released / "whole" / name)
    *new, new_header = form_of(current / name)
    for array in new[1].values() if "scaling" in new_header else ():  # these were added since
        if "long_name" in array["attributes"]:
            del array["attributes"]["long_name"], array["attributes"]["units"]
    assert new == old
    for key in ("format", "fingerprint", "stack", "pairwise"):
        assert new_header.get(key) == old_header.get(key)


@each_store
def test_it_resumes_to_the_right_values(released, store, name):
    shutil.copytree(released / "half" / name, store)
    with pytest.raises(ValueError, match="incomplete"):
        dc.open_zarr(store)
    with pytest.raises(ValueError, match=r"cannot resume.*different data"):
        write(name, store, X[::-1], resume=True)
    write(name, store, resume=True)
    found = held(dc.open_zarr(store))
    if name in EXACT:
        assert_same(found, HELD[name])


@pytest.mark.parametrize(
    ("name", "estimator", "options"),
    [
        ("groups", dc.cumulants, {}),
        ("groups-of-moments", dc.moments, {}),
        ("groups-of-kstats", dc.kstats, {}),
        ("groups-of-central-moments", dc.moments, {"central": True, "min_samples": 5}),
    ],
)
def test_it_merges_with_a_new_stack(released, name, estimator, options):
    new, sites = 2 * X[::-1] + 1, SITES[::-1].copy()
    sites[:20] = "isle"
    stored = dc.open_zarr(released / "whole" / name)
    merged = dc.merge(stored, estimator(new, 3, by=sites, **options))
    assert_same_stack(merged, estimator([*X, *new], 3, by=[*SITES, *sites], **options))


@pytest.mark.slow
def test_the_release_itself_opens_what_is_written_today(current, opened_by_release):
    for name, found in opened_by_release(current).items():
        assert_same(held(dc.open_zarr(current / name)), found)

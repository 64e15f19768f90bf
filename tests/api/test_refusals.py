import inspect
import tracemalloc

import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from tests.oracles import Z

BAD_DATA = [
    ([[1, 2], [3, np.nan]], "'1' has missing values.*nan_policy"),
    ([[np.inf, 2], [3, 4]], "'0' has an infinite"),
    ([[np.inf, 2], [-np.inf, 4]], "'0' has an infinite"),
    ([1 + 2j, 3], "complex"),
    (np.empty((0, 3)), "empty"),
    (np.empty((3, 0)), "empty"),
    (np.ones((2, 2, 2)), "3 dimensions"),
    (["a", 1], "real numbers"),
    (np.array([1, 2], "M8[s]"), "real numbers"),
    ([1e100, -1e100], "overflow"),
    ([1e308, 1e308, 1.0], "overflow"),
    ([1e-100, -1e-100], "underflow"),
]


@pytest.mark.parametrize(("data", "cause"), BAD_DATA)
def test_bad_data_names_its_cause_and_leaves_no_store(data, cause, store):
    with pytest.raises((ValueError, TypeError), match=cause):
        dc.cumulants(data)
    with pytest.raises((ValueError, TypeError), match=cause):
        dc.cumulants(da.from_array(np.array(data))).to_zarr(store)
    assert not list(store.parent.iterdir())


@pytest.mark.parametrize(
    ("data", "cause"),
    [(None, "NoneType"), (3.0, "0 dimensions"), ([], "empty"), ([[1, 2], [3]], "differ in length")],
)
def test_what_is_no_table(data, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        dc.cumulants(data)


def test_raw_moments_of_a_huge_constant_overflow():
    with pytest.raises(ValueError, match="overflow"):
        dc.moments([1e100, 1e100])
    assert dc.cumulant([1e100, 1e100], 4).packed() == 0


@pytest.mark.parametrize(
    "options",
    [
        *({"order": bad} for bad in (0, -1, 2.5, "4", True, None, 1000)),
        *({"block_size": bad} for bad in (0, 1.5)),
        {"nan_policy": "drop"},
        {"errors": "yes"},
        {"errors": "bound"},
        {"dim": "time"},
        {"var": "a"},
        {"sep": ";"},
        {"colums": ["0"]},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        dc.cumulants(Z, **options)


def test_a_transposed_matrix_is_refused_with_little_memory():
    x = np.broadcast_to(1.0, (50, 100_000))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="transposed"):
            dc.cumulants(x)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_what_cannot_fit_is_refused_before_any_work(no_computing, store):
    lazy = dc.cumulants(da.zeros((100, 1500)), 4, dim=0)
    with no_computing():
        for request in (lazy.compute, lazy[4].packed, lazy[4].to_numpy, lazy[4].to_pandas):
            with pytest.raises(ValueError, match=r"TiB.*(to_zarr|export)"):
                request()
        with pytest.raises(ValueError, match="to_zarr"):
            dc.cumulants(np.zeros((100, 1500)), 4, dim=0)
        with pytest.raises(ValueError, match="layout='sorted'"):
            dc.cumulants(da.zeros((9, 14)), 12).to_zarr(store, layout="full")
        with pytest.raises(ValueError, match="block_size"):
            dc.cumulants(da.zeros((9, 200)), 4, block_size=1, dim=0)


@pytest.mark.parametrize("name", ["cumulants", "cumulant", "moments", "moment", "kstats", "plan"])
def test_options_are_spelled_out_in_signatures(name):
    parameters = inspect.signature(getattr(dc, name)).parameters
    options = {"block_size", "dim", "var", "columns", "weights", "nan_policy", "errors"}
    assert all(parameters[each].kind is inspect.Parameter.KEYWORD_ONLY for each in options)
    assert parameters["nan_policy"].default == "raise"

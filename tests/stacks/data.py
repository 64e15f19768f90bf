"""Samples with labels, and comparisons of stacks."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.oracles import skewed

X = skewed(90, 3)
GROUPS = np.random.default_rng(1).choice(list("cab"), 90)
DATES = pd.date_range("2020-01-20", periods=150, name="date").delete(slice(5, 125, 2))
FRAME = pd.DataFrame(X, DATES, list("uvw"))
LABELLED = FRAME.assign(site=GROUPS)
CUBE = skewed(40 * 3 * 4, 3, seed=2).reshape(40, 3, 4, 3)
DATASET = xr.Dataset(
    {name: (("time", "lat", "lon"), CUBE[..., k]) for k, name in enumerate("uvw")},
    {
        "time": pd.date_range("2020-01-01", periods=40, freq="10D"),
        "lat": ("lat", [10.0, 20.0, 30.0], {"units": "degrees_north"}),
        "lon": [0, 5, 10, 15],
    },
)
CELLS = {"dim": "time", "keep": ("lat", "lon")}


def assert_same(found, expected, rtol=1e-9):
    """Compare the labels, the counts and every entry of two stacks."""
    assert (found.dims, found.kind, found.orders) == (expected.dims, expected.kind, expected.orders)
    for dim, labels in expected.coords.indexes.items():
        assert list(found.coords.indexes[dim]) == list(labels)
    found, expected = found.compute(), expected.compute()
    np.testing.assert_array_equal(found.n_samples, expected.n_samples)
    for order in expected.orders:
        values = [stack.to_pandas(order).value for stack in (found, expected)]
        np.testing.assert_allclose(*values, rtol, 1e-11 * np.nan_to_num(values[1].abs().max()))

"""The first pass gives the same totals and checksum, however a table lies in memory."""

from fractions import Fraction

import numpy as np
import pytest

from daskcum._kernels.scan import scan

LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "some columns": lambda x: np.hstack([x, x])[:, : x.shape[1]],
    "backwards": lambda x: x[::-1].copy()[::-1],
}


def checksum(values):
    """The checksum that released stores hold, in whole numbers."""
    total = 0
    for bits in values.view(np.uint64).tolist():
        bits = (bits ^ bits >> 32) * 0xD6E8FEB86659FD93 % 2**64
        total = (total * 0x9E3779B97F4A7C15 + (bits ^ bits >> 32)) % 2**64
    return total


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("t", "n"), [(0, 2), (9, 3), (2048, 1), (2400, 3), (2100, 50)])
@pytest.mark.parametrize("weighted", [False, True])
def test_totals_ranges_and_checksums(layout, t, n, weighted):
    rng = np.random.default_rng(t)
    x, weights = 1e9 + rng.normal(size=(t, n)), rng.random(t) if weighted else None
    found = scan(LAYOUTS[layout](x), weights)
    assert found.checksum == (checksum(x.ravel()), x.size)
    by_column = scan(LAYOUTS[layout](x), weights, by_column=True)
    assert by_column.checksum.value == checksum(x.T.ravel())
    np.testing.assert_array_equal(found.low, x.min(axis=0, initial=np.inf))
    np.testing.assert_array_equal(found.high, x.max(axis=0, initial=-np.inf))
    terms = zip(x[:, -1], weights if weighted else np.ones(t), strict=True)
    exact = sum(Fraction(value) * Fraction(weight) for value, weight in terms)
    assert abs(sum(map(Fraction, found.total[:, -1])) - exact) <= 1e-28 * exact


@pytest.mark.parametrize("row", [0, 1001, 2399])
def test_nan_spoils_a_total_but_no_range(row):
    x = np.random.default_rng(0).normal(size=(2400, 2))
    x[row, 1] = np.nan
    found = scan(x)
    assert np.isnan(found.total[0]).tolist() == [False, True]
    np.testing.assert_array_equal([found.low, found.high], [np.nanmin(x, 0), np.nanmax(x, 0)])

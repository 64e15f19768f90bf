import numpy as np
import pytest

from daskcum import _layout


@pytest.mark.parametrize(("n", "order", "size"), [(7, 4, 3), (5, 6, 2), (9, 1, 4), (4, 3, 4)])
def test_blocks_hold_each_unique_entry_once(n, order, size):
    layout, seen = _layout.Layout(n, order, size), []
    for index in layout.indices():
        factors = layout.factors(index)
        local, places = _layout.entries(factors), np.arange(layout.size(index))
        np.testing.assert_array_equal(_layout.rank(factors, local), places)
        np.testing.assert_array_equal(_layout.unrank(factors, places), local)
        seen += map(tuple, layout.entries(index).tolist())
    assert sorted(seen) == sorted({tuple(sorted(i)) for i in np.ndindex((n,) * order)})
    assert layout.largest_block() == max(map(layout.size, layout.indices()))

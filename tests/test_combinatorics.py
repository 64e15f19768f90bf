import numpy as np
import pytest

from daskcum import _layout
from daskcum import combinatorics as counts


def test_the_papers_counts():
    pairs = [(4, 2), (5, 2), (6, 2), (6, 3)]
    assert [counts.stirling_no_singletons(*pair) for pair in pairs] == [3, 10, 25, 15]
    assert [counts.multiplications(d) for d in (4, 5, 6)] == [3, 10, 55]
    assert [counts.bell(d) for d in range(8)] == [1, 1, 2, 5, 15, 52, 203, 877]


@pytest.mark.parametrize("d", range(1, 9))
def test_counts_match_the_partitions(d):
    everything = list(counts.set_partitions(d, singletons=True))
    assert len(set(everything)) == len(everything) == counts.bell(d)
    assert all(sorted(sum(partition, ())) == list(range(d)) for partition in everything)
    large = [partition for partition in everything if min(map(len, partition)) > 1]
    assert sorted(counts.set_partitions(d)) == sorted(large)
    assert counts.bell_no_singletons(d) == len(large)
    assert counts.multiplications(d) == sum(len(partition) - 1 for partition in large)
    assert counts.multiplications(d) <= counts.multiplications_bound(d)
    for parts in range(1, d + 1):
        assert counts.stirling(d, parts) == sum(len(each) == parts for each in everything)
        assert counts.stirling_no_singletons(d, parts) == len(list(counts.set_partitions(d, parts)))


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

import pytest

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

"""Set partitions and the counts that govern the cost of cumulants.

The notation is that of Domino, Gawron and Pawela, *Efficient computation of
higher order cumulant tensors*, SIAM J. Sci. Comput. 40 (2018), A1590.
All counts are exact integers.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator
from functools import cache

__all__ = [
    "bell",
    "bell_no_singletons",
    "multiplications",
    "multiplications_bound",
    "set_partitions",
    "stirling",
    "stirling_no_singletons",
]


def _natural(value: int, name: str) -> int:
    if operator.index(value) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return operator.index(value)


def set_partitions(
    d: int, parts: int | None = None, *, singletons: bool = False
) -> Iterator[tuple[tuple[int, ...], ...]]:
    """Iterate over the partitions of ``range(d)``, by default with no part of size one.

    Parameters
    ----------
    d : int
        Size of the set.
    parts : int, optional
        Give only the partitions with this many parts.
    singletons : bool
        Allow parts of size one.

    Returns
    -------
    iterator of tuple of tuple of int
        Each partition once. Parts are sorted, and ordered by their first elements.

    Examples
    --------
    >>> list(set_partitions(4, 2))
    [((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2))]
    """
    return _partitions(tuple(range(_natural(d, "d"))), parts, 1 if singletons else 2)


def _partitions(
    items: tuple[int, ...], parts: int | None, smallest: int
) -> Iterator[tuple[tuple[int, ...], ...]]:
    if not items and not parts:
        yield ()
    if not items or parts == 0:
        return
    for size in range(smallest, len(items) + 1):
        for others in itertools.combinations(items[1:], size - 1):
            rest = tuple(item for item in items[1:] if item not in others)
            for tail in _partitions(rest, None if parts is None else parts - 1, smallest):
                yield ((items[0], *others), *tail)


@cache
def _count(d: int, parts: int, smallest: int) -> int:
    """Count partitions by the size of the part that holds the first element."""
    if d == 0 or parts == 0:
        return int(d == parts)
    return sum(
        math.comb(d - 1, size - 1) * _count(d - size, parts - 1, smallest)
        for size in range(smallest, d + 1)
    )


def stirling(d: int, parts: int) -> int:
    """Count the partitions of `d` elements into `parts` parts: ``S(d, s)``.

    Examples
    --------
    >>> stirling(4, 2)
    7
    """
    return _count(_natural(d, "d"), _natural(parts, "parts"), 1)


def stirling_no_singletons(d: int, parts: int) -> int:
    """Count the partitions into `parts` parts of size two or more: ``S'(d, s)``.

    Examples
    --------
    >>> stirling_no_singletons(6, 2), stirling_no_singletons(6, 3)
    (25, 15)
    """
    return _count(_natural(d, "d"), _natural(parts, "parts"), 2)


def bell(d: int) -> int:
    """Count all partitions of `d` elements: the Bell number ``B(d)``.

    Examples
    --------
    >>> bell(5)
    52
    """
    return sum(stirling(d, parts) for parts in range(_natural(d, "d") + 1))


def bell_no_singletons(d: int) -> int:
    """Count the partitions of `d` elements with no part of size one: ``F(d)``.

    Examples
    --------
    >>> bell_no_singletons(10)
    17722
    """
    return sum(stirling_no_singletons(d, parts) for parts in range(_natural(d, "d") + 1))


def multiplications(d: int) -> int:
    """Count the multiplications of the paper's recursion for one entry: ``N(d)``.

    Examples
    --------
    >>> [multiplications(d) for d in (4, 5, 6)]
    [3, 10, 55]
    """
    most = _natural(d, "d") // 2
    return sum((parts - 1) * stirling_no_singletons(d, parts) for parts in range(2, most + 1))


def multiplications_bound(d: int) -> int:
    """Bound ``N(d)`` from above by ``(d // 2 - 1) * (F(d) - 1)``.

    Examples
    --------
    >>> multiplications_bound(6)
    80
    """
    return max(0, d // 2 - 1) * (bell_no_singletons(d) - 1)

"""The exact coefficients that express k-statistics in terms of central moments.

``k_d = sum(c[shape] * M[shape])``, where a *shape* is a way to write `d` as a sum of
sizes of two or more, and ``M[shape]`` adds the products of central moments over the
set partitions with parts of those sizes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cache, lru_cache

from daskcum.combinatorics import stirling

Shape = tuple[int, ...]


def shapes(order: int, smallest: int = 2) -> Iterator[Shape]:
    for size in range(smallest, order // 2 + 1):
        yield from ((size, *rest) for rest in shapes(order - size, size))
    yield (order,)


def signed_factorial(parts: int) -> int:
    return math.factorial(parts - 1) * (1 if parts % 2 else -1)


@cache
def _refinements(shape: Shape) -> list[int]:
    """Sum the Moebius function over the refinements of a partition, by their number of parts."""
    if not shape:
        return [1]
    size, rest = shape[0], _refinements(shape[1:])
    found = [0] * (len(rest) + size)
    for parts in range(1, size + 1):
        for others, count in enumerate(rest):
            found[parts + others] += stirling(size, parts) * signed_factorial(parts) * count
    return found


@lru_cache(maxsize=2**14)
def coefficient(shape: Shape, n_samples: float) -> Fraction:
    """Give the coefficient of a shape.

    A cumulant is a sum over set partitions of products of moments. A product of `j`
    moments is estimated without bias by the mean over `j` distinct rows, and Moebius
    inversion turns those means into sums over all rows.
    """
    size = Fraction(n_samples)  # counts may be fractions
    terms = (
        Fraction(signed_factorial(parts) * count) / math.prod(size - k for k in range(parts))
        for parts, count in enumerate(_refinements(shape))
        if count
    )
    return sum(terms, Fraction()) * size ** len(shape)

"""The table of monomials: for a slab of samples, the centred variables and some of their products.

Each is a row of the table, and each product is an earlier row times a variable.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from daskcum._kernels.jit import inlined
from daskcum._kernels.staircase import sides
from daskcum._kernels.vectors import (
    CACHE_LINE,
    INT64,
    Row,
    broadcast,
    each_vector,
    load_from,
    loop_writer,
    vector_of,
)
from daskcum._layout import Factors, Floats, Ints, order_of, rank

#: The most samples in a slab.
SLAB = 256
#: From one row of the table to the next: a little more, so that they fall in different cache sets.
STRIDE = SLAB + 16
#: The first rows. The variables follow, then their products.
ONES, ZEROS, WEIGHTS, VARIABLES = range(4)


def halves(factors: Factors) -> tuple[Factors, Factors]:
    return sides(factors, order_of(factors) // 2)


class Monomials:
    """Collect the monomials that a block needs, each once.

    With `constant`, the block's first variable is 1, and is left out of any product.
    """

    def __init__(self, factors: Factors, constant: bool) -> None:
        self._first = VARIABLES + sum(width for width, _ in factors)
        self._constant = VARIABLES if constant else None
        self._products: dict[tuple[int, int], int] = {}

    @property
    def products(self) -> Ints:
        """The product rows of the table, each as (its row, a monomial's row, a variable's row)."""
        listed = [(row, *pair) for pair, row in self._products.items()]
        return np.array(listed, dtype=np.int64).reshape(-1, 3)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self._first + len(self._products)

    def _times(self, monomial: int, variable: int) -> int:
        if variable == self._constant:
            return monomial
        if monomial == ONES:
            return variable
        return self._products.setdefault((monomial, variable), self._first + len(self._products))

    def find(self, indices: Ints, root: int = ONES) -> Ints:
        """Give the table row of `root` times each multi-index (the last axis), adding it if new."""
        flat = indices.reshape(math.prod(indices.shape[:-1]), indices.shape[-1])
        places = rank(((self._first - VARIABLES, flat.shape[1]),), flat)
        _, distinct, which = np.unique(places, return_index=True, return_inverse=True)
        found = [
            reduce(self._times, index, root) for index in (VARIABLES + flat[distinct]).tolist()
        ]
        return np.array(found, dtype=np.int64)[which].reshape(indices.shape[:-1])

    def find_halves(self, indices: Ints, root: int = ONES) -> Ints:
        """Give two table rows for each multi-index, whose product is `root` times its monomial."""
        cut = indices.shape[-1] // 2
        return np.column_stack([self.find(indices[:, :cut], root), self.find(indices[:, cut:])])


def rows_named(work: Row, names: Row, count: int) -> list[Row]:
    """Point at the rows of the table whose numbers are the first `count` of `names`."""
    return [work.at(names.at(k).first(), STRIDE) for k in range(count)]


def products_at(builder: Any, pairs: Sequence[Row], index: Any) -> list[Any]:
    """Multiply the rows in consecutive pairs, at their vector number `index`."""
    vectors = [row.at(index, row.lanes).load() for row in pairs]
    return [builder.fmul(*vectors[k : k + 2]) for k in range(0, len(vectors), 2)]


@loop_writer
def multiply(builder: Any, work: Row, products: Row, number: Any, count: Any) -> None:
    """Compute `count` vectors of the table row that ``products[number]`` describes."""
    out, *pair = rows_named(work, products.at(number, 3), 3)
    with cgutils.for_range(builder, count) as loop:
        (product,) = products_at(builder, pair, loop.index)
        out.at(loop.index, work.lanes).store(product)


@loop_writer
def put_centred(
    builder: Any, work: Row, target: Any, address: Any, step: Any, length: Any, *terms: Any
) -> None:
    """Fill the row `target` with ``((x - mean) - remainder) * scale``, and pad it with zeros.

    The `length` values of `x` lie `step` bytes apart, from an address on.
    """
    lanes, out = work.lanes, work.at(target, STRIDE)
    mean, remainder, scale = (broadcast(builder, term, lanes) for term in terms)

    def centred(values: Any) -> Any:
        values = builder.fmul(builder.fsub(builder.fsub(values, mean), remainder), scale)
        return builder.fptrunc(values, work.vector) if work.single else values

    whole = builder.and_(length, INT64(-lanes))
    each_vector(builder, address, step, whole, lanes, lambda k, x: out.at(k).store(centred(x)))
    with builder.if_then(builder.icmp_signed("<", whole, length)):
        samples = [builder.add(whole, INT64(lane)) for lane in range(lanes)]
        exist = [builder.icmp_signed("<", sample, length) for sample in samples]
        places = (builder.select(*each, whole) for each in zip(exist, samples, strict=True))
        values = [load_from(builder, address, step, place, ir.DoubleType()) for place in places]
        last = centred(vector_of(builder, values))
        out.at(whole).store(builder.select(vector_of(builder, exist), last, work.vector(None)))


@loop_writer
def _fetch(builder: Any, work: Row, address: Any, end: Any) -> None:
    with cgutils.for_range_slice(builder, address, end, INT64(CACHE_LINE)) as (line, _):
        work.from_address(line).prefetch()


@inlined
def fetch_ahead(work: Floats, address: int, end: int, share: int) -> int:
    """Prefetch about `share` bytes, and give the next address. An invalid one does no harm."""
    stop = min(end, address + (share | CACHE_LINE - 1) + 1)
    _fetch((work, address, stop))
    return stop

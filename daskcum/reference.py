"""The paper's algorithms and its two baselines, written to be read.

They are slow, check nothing and share no code with the fast path, which is tested
against them. `x` is a samples-by-variables array. A *block structure* is a dict
from each sorted block multi-index to the dense block.

References
----------
Domino, Gawron and Pawela, *Efficient computation of higher order cumulant
tensors*, SIAM J. Sci. Comput. 40 (2018), A1590.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daskcum.combinatorics import set_partitions

__all__ = [
    "cumulant",
    "cumulants",
    "general_cumulant",
    "moment",
    "moment_block",
    "naive_cumulant",
    "naive_moment",
    "outer_product_sum",
    "parallel_moment",
    "to_dense",
]

_Array: TypeAlias = NDArray[Any]
_Blocks: TypeAlias = dict[tuple[int, ...], _Array]


def moment_block(x: _Array, block_index: tuple[int, ...], block_size: int) -> _Array:
    """Compute one dense block of a moment tensor (Algorithm 1).

    Examples
    --------
    >>> moment_block(np.array([[1.0, 2.0], [3.0, 4.0]]), (0, 1), 1)
    array([[7.]])
    """
    sides = [x[:, j * block_size : (j + 1) * block_size] for j in block_index]
    block = np.empty([side.shape[1] for side in sides], dtype=np.result_type(x, float))
    for index in np.ndindex(block.shape):
        block[index] = np.mean(math.prod(s[:, i] for s, i in zip(sides, index, strict=True)))
    return block


def moment(x: _Array, order: int, block_size: int = 2) -> _Blocks:
    """Compute a raw moment tensor as a block structure (Algorithm 2).

    Examples
    --------
    >>> list(moment(np.ones((5, 3)), 2))
    [(0, 0), (0, 1), (1, 1)]
    """
    blocks = range(math.ceil(x.shape[1] / block_size))
    indices = itertools.combinations_with_replacement(blocks, order)
    return {index: moment_block(x, index, block_size) for index in indices}


def parallel_moment(x: _Array, order: int, parts: int, block_size: int = 2) -> _Blocks:
    """Average the moments of `parts` subsets of the samples (Algorithm 3).

    Each subset is weighted by its size; the paper's ``1/p`` needs equal sizes.

    Examples
    --------
    >>> parallel_moment(np.array([[0.0], [0.0], [0.0], [4.0]]), 2, parts=3)
    {(0, 0): array([[4.]])}
    """
    subsets = [subset for subset in np.array_split(x, parts) if len(subset)]
    moments = [(len(subset), moment(subset, order, block_size)) for subset in subsets]
    return {
        index: reduce(np.add, (size * blocks[index] for size, blocks in moments)) / len(x)
        for index in moments[0][1]
    }


def _outer(factors: list[_Array], partition: tuple[tuple[int, ...], ...]) -> _Array:
    """Take the outer product in which each factor has the modes of one part."""
    modes = [mode for part in partition for mode in part]
    return reduce(np.multiply.outer, factors).transpose(np.argsort(modes))


def outer_product_sum(order: int, parts: int, lower: Mapping[int, _Blocks]) -> _Blocks:
    """Sum the outer products of `parts` cumulants of order two or more (Algorithm 4).

    `lower` maps each order from 2 to ``order - 2`` to its cumulant.

    Examples
    --------
    >>> outer_product_sum(4, 2, {2: {(0, 0): np.array([[3.0]])}})
    {(0, 0, 0, 0): array([[[[27.]]]])}
    """
    blocks = sorted({index[0] for index in lower[2]})
    total = {}
    for index in itertools.combinations_with_replacement(blocks, order):
        products = (
            _outer([lower[len(part)][tuple(index[k] for k in part)] for part in split], split)
            for split in set_partitions(order, parts)
        )
        total[index] = reduce(np.add, products)
    return total


def cumulant(
    centred: _Array, order: int, lower: Mapping[int, _Blocks], block_size: int = 2
) -> _Blocks:
    """Compute a cumulant of order two or more from centred data (Algorithm 5).

    `lower` maps each order from 2 to ``order - 2`` to its cumulant.

    Examples
    --------
    >>> z = np.array([[-1.0], [-1.0], [-1.0], [3.0]])
    >>> cumulant(z, 4, {2: moment(z, 2)})
    {(0, 0, 0, 0): array([[[[-6.]]]])}
    """
    blocks = moment(centred, order, block_size)
    for parts in range(2, order // 2 + 1):
        for index, products in outer_product_sum(order, parts, lower).items():
            blocks[index] -= products
    return blocks


def cumulants(x: _Array, order: int, block_size: int = 2) -> dict[int, _Blocks]:
    """Compute the cumulants of orders 1 to `order`, each from the lower ones.

    Examples
    --------
    >>> found = cumulants(np.array([[0.0], [0.0], [0.0], [4.0]]), 4)
    >>> [to_dense(blocks).item() for blocks in found.values()]
    [1.0, 3.0, 6.0, -6.0]
    """
    found = {1: moment(x, 1, block_size)}
    for d in range(2, order + 1):
        found[d] = cumulant(x - x.mean(axis=0), d, found, block_size)
    return found


def to_dense(blocks: _Blocks) -> _Array:
    """Expand a block structure to the whole tensor.

    Examples
    --------
    >>> to_dense(moment(np.array([[1.0, 2.0]]), 2, block_size=1))
    array([[1., 2.],
           [2., 4.]])
    """
    side, order = max(blocks)[0] + 1, len(max(blocks))

    def nested(index: tuple[int, ...]) -> Any:
        if len(index) < order:
            return [nested((*index, j)) for j in range(side)]
        return blocks[tuple(sorted(index))].transpose(np.argsort(np.argsort(index)))

    return np.block(nested(()))


def naive_moment(x: _Array, order: int) -> _Array:
    """Compute all ``n**order`` entries of a raw moment, ignoring symmetry.

    Examples
    --------
    >>> naive_moment(np.array([[1.0], [3.0]]), 2)
    array([[5.]])
    """
    return moment_block(x, (0,) * order, x.shape[1])


def naive_cumulant(x: _Array, order: int) -> _Array:
    """Compute a dense cumulant from its explicit formula in central moments.

    As in the paper's naive baseline, each expectation is taken afresh for each entry.

    Examples
    --------
    >>> naive_cumulant(np.array([[0.0], [0.0], [0.0], [4.0]]), 4).item()
    -6.0
    """
    if order == 1:
        return naive_moment(x, 1)
    centred = (x - x.mean(axis=0)).T
    tensor = np.zeros((len(centred),) * order, dtype=centred.dtype)
    for index in np.ndindex(tensor.shape):
        for split in set_partitions(order):
            products = (reduce(np.multiply, (centred[index[k]] for k in part)) for part in split)
            tensor[index] += _moebius(len(split)) * math.prod(p.mean() for p in products)
    return tensor


def general_cumulant(x: _Array, order: int) -> _Array:
    """Compute a dense cumulant from dense raw moments, summing over all partitions.

    Examples
    --------
    >>> general_cumulant(np.array([[0.0], [0.0], [0.0], [4.0]]), 4).item()
    -6.0
    """
    moments = {d: naive_moment(x, d) for d in range(1, order + 1)}
    terms = (
        _moebius(len(split)) * _outer([moments[len(part)] for part in split], split)
        for split in set_partitions(order, singletons=True)
    )
    return reduce(np.add, terms)


def _moebius(parts: int) -> int:
    return math.factorial(parts - 1) * (1 if parts % 2 else -1)

"""The kernels for the diagonal of a tensor, where each variable is on its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._layout import Floats, Ints

#: Values in a slab, which fits the first-level cache twice.
_SLAB = 2048
#: Slabs that are added up before they join the total, so that rounding grows slowly.
_RUN = 64


def power_sums(
    values: Floats,
    weights: Floats | None,
    centre: Floats,
    span: range,
    order: int,
    edges: Ints | None = None,
) -> Floats:
    """Sum ``weight * (x[i] - centre[i]) ** order`` for each `i` of `span`, as for `moment_sums`."""
    runs = [slice(None)] if edges is None else [slice(*each) for each in pairwise(edges)]
    sums = np.zeros((len(runs), len(span)))
    weights = np.empty(0) if weights is None else weights
    for rows, out in zip(runs, sums, strict=True):
        _add_powers(values[rows], weights[rows], centre, span.start, order, out)
    return sums[0] if edges is None else sums


@compiled(reads(FLOAT, 2), reads(FLOAT), reads(FLOAT, 2), INT, INT, writes(FLOAT))
def _add_powers(
    values: Floats, weights: Floats, centre: Floats, first: int, order: int, sums: Floats
) -> None:
    centred, powers, run = np.empty(_SLAB), np.empty(_SLAB), np.empty(_SLAB)
    # Narrow data has several rows in a slab, so that the loops fill the vectors.
    height = max(1, _SLAB // len(sums))
    for top in range(0, len(values), height * _RUN):
        for left in range(0, len(sums), _SLAB):
            width = min(_SLAB, len(sums) - left)
            mean, remainder = centre[0, first + left :], centre[1, first + left :]
            run[:] = 0.0
            for start in range(top, min(top + height * _RUN, len(values)), height):
                rows = min(height, len(values) - start)
                for row in range(rows):
                    source, at = values[start + row, first + left :], np.uint64(row * width)
                    weight = weights[start + row] if len(weights) else 1.0
                    for k in range(np.uint64(width)):
                        centred[at + k] = (source[k] - mean[k]) - remainder[k]
                        powers[at + k] = weight
                for _ in range(order - 1):
                    for k in range(rows * width):
                        powers[k] *= centred[k]
                for k in range(rows * width):
                    run[k] += powers[k] * centred[k]
            for row in range(1, height):
                run[:width] += run[row * width : (row + 1) * width]
            sums[left : left + width] += run[:width]


@np.errstate(over="ignore", invalid="ignore")
def combine_diagonals(
    order: int, terms: Sequence[tuple[int, ...] | None], *operands: Floats
) -> Floats:
    """Sum scaled blocks and pointed products, like `products.combine`, for diagonal entries."""
    out, remaining = np.zeros(operands[1].shape, order="F"), iter(operands)
    for times in terms:
        scale, term = next(remaining), next(remaining)
        if times is not None:
            term = math.comb(order - 1, times[0] - 1) * term * next(remaining)
        shares = np.asarray(scale)[..., None]
        np.add(out, shares * term, out=out, where=shares != 0)  # no share of NaN is nothing
    return out

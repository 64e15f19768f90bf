"""A symmetric tensor as a matrix over unique indices, which keeps its inner products."""

from __future__ import annotations

import numpy as np

from daskcum._kernels.positions import multiplicities, positions
from daskcum._layout import Floats, Ints, Layout, n_unique
from daskcum._planning.limits import check_memory
from daskcum._results.tensor import SymmetricTensor


def roots(n: int, order: int) -> Floats:
    """Give the root of the number of dense entries that each unique one stands for."""
    return np.sqrt(multiplicities(((n, order),)))


def places(n: int, left: int, right: int) -> Ints:
    """Give each entry's packed position, in a flattening of `left` by `right` sorted modes."""
    box, order = [(np.arange(n), left), (np.arange(n), right)], left + right
    return positions(box, Layout(n, order, n), (0,) * order).reshape(n_unique(n, left), -1)


def flattened(tensor: SymmetricTensor, left: int, remedy: str) -> Floats:
    """Give a row for each sorted index of `left` modes. Only the columns are scaled by `roots`."""
    n, right = len(tensor.variables), tensor.order - left
    check_memory(32 * n_unique(n, left) * n_unique(n, right), "the flattened tensor", remedy)
    if not np.isfinite(packed := tensor.packed()).all():
        raise ValueError("the tensor has NaN entries; leave their variables out with subset()")
    matrix = packed[places(n, left, right)]
    matrix *= roots(n, right)
    return matrix

"""Make a tensor from its entries, packed or dense."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from daskcum._engine.recipe import Node
from daskcum._engine.values import Computed, Constant
from daskcum._hashing import digest
from daskcum._kernels.piece import float_array
from daskcum._kernels.positions import box_of, dense_positions, gather, positions
from daskcum._layout import Layout, n_unique
from daskcum._names import variable_names
from daskcum._planning.limits import check_order, whole_number
from daskcum._planning.sizes import default_layout
from daskcum._samples.summary import Summary
from daskcum._tensors.bundle import Bundle


def from_packed(
    values: Any, n: int, order: int, variables: Iterable[Any] | None, block_size: int | None
) -> Bundle:
    n, order = whole_number(n, "n"), check_order(order)
    flat = float_array(values, "the values")
    if flat.shape != (n_unique(n, order),):
        raise ValueError(
            f"a tensor of order {order} over {n} variables has {n_unique(n, order)} unique "
            f"entries, but the values have shape {flat.shape}"
        )
    layout = default_layout(n, order)
    if block_size is not None:
        layout = layout.with_block_size(whole_number(block_size, "block_size"))
    whole, origin = layout.with_block_size(n), (0,) * order
    blocks = {j: flat[positions(box_of(layout, j), whole, origin)] for j in layout.indices()}
    summary = Node(Constant("summary", Summary(digest(flat))))
    tensor = Computed("tensor", layout, blocks)
    return Bundle("tensor", variable_names(variables, n), {order: tensor}, summary)


def from_dense(array: Any, variables: Iterable[Any] | None, block_size: int | None) -> Bundle:
    source = np.asarray(array)
    if not source.size or len(set(source.shape)) != 1:
        raise ValueError(f"a symmetric tensor has sides of one length, not shape {source.shape}")
    values = float_array(array, "the array")
    n, order = len(values), check_order(values.ndim)
    flat = values.reshape(-1)[dense_positions(((n, order),))]
    expected = gather(flat, Layout(n, order, n), (0,) * order, [np.arange(n)] * order)
    # Room for the rounding of sums that were taken in different orders.
    rounding = np.finfo(source.dtype if source.dtype.kind == "f" else np.float64).eps ** (2 / 3)
    scale = np.abs(flat[np.isfinite(flat)]).max(initial=0.0)
    wrong = ~np.isclose(values, expected, rounding, rounding * scale / 100, equal_nan=True)
    if wrong.any():
        index = [int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape)]
        raise ValueError(
            f"the array is not symmetric: entry {index} is {values[tuple(index)]}, "
            f"but entry {sorted(index)} is {expected[tuple(index)]}"
        )
    return from_packed(flat, n, order, variables, block_size)

"""Read entries out of a tensor, computing only the blocks that hold them."""

from __future__ import annotations

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskcum._algebra.extraction import block_diagonal
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.session import results
from daskcum._kernels.positions import box_of, gather, positions
from daskcum._layout import Floats, Index, Ints, rank
from daskcum._planning.limits import QUESTIONS, check_memory, check_whole
from daskcum._steps import questions
from daskcum._tensors.bundle import Bundle


class BadIndexError(IndexError, ValueError):
    """An index that the tensor does not have."""


def blocks(
    tensor: TensorRecipe, indices: Sequence[Index] | None = None
) -> Iterator[tuple[Index, Floats]]:
    """Iterate over some or all blocks, with only a wave of them in memory."""
    nodes = tensor.nodes() if indices is None else [Node(tensor, index) for index in indices]
    return ((node.at, block) for node, block in results(nodes, "daskcum"))


def packed(tensor: TensorRecipe) -> Floats:
    layout = tensor.layout
    check_whole(layout)
    check_memory(layout.nbytes, "the packed tensor", f"use to_zarr, or read blocks. {QUESTIONS}")
    whole = layout.with_block_size(layout.n)
    out = np.empty(layout.nbytes // 8)
    for index, block in blocks(tensor):
        if layout.side == 1:
            out[:] = block
        else:
            out[positions(box_of(layout, index), whole, (0,) * layout.order)] = block
    return out


def at(tensor: TensorRecipe, indices: Sequence[Sequence[int]] | Ints) -> Floats:
    """Read the entries at some multi-indices."""
    tensor = tensor.finest()
    layout = tensor.layout
    ordered = np.sort(np.array(indices, dtype=np.int64), axis=1)
    rows = defaultdict(list)
    for row, index in enumerate(layout.owners(ordered).tolist()):
        rows[tuple(index)].append(row)
    out = np.empty(len(ordered))
    for index, block in blocks(tensor, list(rows)):
        local = np.searchsorted(layout.variables(index), ordered[rows[index]])
        out[rows[index]] = block[rank(layout.factors(index), local)]
    return out


def diagonal_of(bundle: Bundle) -> Floats:
    tensor = questions.diagonals(bundle).tensors[0].finest()
    layout = tensor.layout
    own = [(j,) * layout.order for j in range(layout.side)]
    found = {j[0]: block_diagonal(layout, j[0], block) for j, block in blocks(tensor, own)}
    return np.concatenate([found[j] for j in range(layout.side)])


def check_dense(shape: Sequence[int]) -> None:
    remedy = "use packed(), slices, subset(), to_dask() or to_zarr() instead. " + QUESTIONS
    check_memory(8 * math.prod(shape), f"a dense array of shape {tuple(shape)}", remedy)


def dense(tensor: TensorRecipe, axes: Sequence[range | Ints]) -> Floats:
    """Read the dense array at the outer product of `axes`."""
    shape = [len(axis) for axis in axes]
    check_dense(shape)
    wanted = [np.array(axis, dtype=np.int64) for axis in axes]
    layout = tensor.layout
    if math.prod(shape) == layout.n**layout.order:
        whole = layout.with_block_size(layout.n)
        return gather(packed(tensor), whole, (0,) * layout.order, wanted)

    tensor = tensor.finest()
    layout = tensor.layout
    regions = defaultdict(list)
    for cuts in itertools.product(*(_cut_axis(layout.owners(axis)) for axis in wanted)):
        owners, region = zip(*cuts, strict=True)
        regions[tuple(sorted(owners))].append(region)
    out = np.empty(shape)
    for index, block in blocks(tensor, list(regions)):
        for region in regions[index]:
            inside = [axis[part] for axis, part in zip(wanted, region, strict=True)]
            out[np.ix_(*region)] = gather(block, layout, index, inside)
    return out


def _cut_axis(owners: Ints) -> list[tuple[int, Ints]]:
    """Give each block that an axis meets, with the places along the axis that lie in it."""
    order = np.argsort(owners, kind="stable")
    blocks, starts = np.unique(owners[order], return_index=True)
    return list(zip(blocks.tolist(), np.split(order, starts)[1:], strict=True))


def position(index: Any, size: int, what: str = "index") -> int:
    if isinstance(index, bool) or not hasattr(index, "__index__") or np.ndim(index):
        raise TypeError(
            f"an {what} must be an integer or a slice, not {index!r}; "
            "use sel() for names and subset() for lists of variables"
        )
    if not -size <= index < size:
        raise BadIndexError(f"{what} {index} is out of range: there are {size} along each mode")
    return operator.index(index) % size


def select(bundle: Bundle, key: Any) -> Any:
    """Index as NumPy does, with integers, slices and an ellipsis."""
    n, order = bundle.layout.n, bundle.layout.order
    parts = list(key) if isinstance(key, tuple) else [key]
    gap = next((k for k, part in enumerate(parts) if part is Ellipsis), len(parts))
    given = parts[:gap] + parts[gap + 1 :]
    if len(given) > order:
        raise BadIndexError(f"too many indices: {len(given)} for a tensor of order {order}")
    parts = given[:gap] + [slice(None)] * (order - len(given)) + given[gap:]
    chosen = [range(n)[part] if isinstance(part, slice) else position(part, n) for part in parts]
    shape = [len(axis) for axis in chosen if isinstance(axis, range)]
    check_dense(shape)
    tensor, axes = questions.region(bundle, [np.array(k, np.int64, ndmin=1) for k in chosen])
    if not shape:
        return float(at(tensor, [[axis[0] for axis in axes]])[0])
    return dense(tensor, axes).reshape(shape)

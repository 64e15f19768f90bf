"""Read entries out of a tensor, computing only the blocks that hold them."""

from __future__ import annotations

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.session import results
from daskcum._kernels.positions import box_of, gather, positions
from daskcum._layout import Floats, Index, Ints, rank
from daskcum._planning.limits import check_memory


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
    remedy = "use to_zarr, or read slices or blocks of it"
    check_memory(layout.nbytes, "the packed tensor", remedy)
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
    for row, index in enumerate((ordered // layout.block_size).tolist()):
        rows[tuple(index)].append(row)
    out = np.empty(len(ordered))
    for index, block in blocks(tensor, list(rows)):
        local = np.searchsorted(layout.variables(index), ordered[rows[index]])
        out[rows[index]] = block[rank(layout.factors(index), local)]
    return out


def check_dense(shape: Sequence[int]) -> None:
    remedy = "use packed(), slices, subset(), to_dask() or to_zarr() instead"
    check_memory(8 * math.prod(shape), f"a dense array of shape {tuple(shape)}", remedy)


def dense(tensor: TensorRecipe, axes: Sequence[range]) -> Floats:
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
    for cuts in itertools.product(*(_cut_axis(axis, layout.block_size) for axis in wanted)):
        owners, region = zip(*cuts, strict=True)
        regions[tuple(sorted(owners))].append(region)
    out = np.empty(shape)
    for index, block in blocks(tensor, list(regions)):
        for region in regions[index]:
            inside = [axis[part] for axis, part in zip(wanted, region, strict=True)]
            out[region] = gather(block, layout, index, inside)
    return out


def _cut_axis(axis: Ints, block_size: int) -> list[tuple[int, slice]]:
    """Cut a monotonic axis into the stretches that lie in each block."""
    owners, starts, counts = np.unique(axis // block_size, return_index=True, return_counts=True)
    return [(int(j), slice(a, a + n)) for j, a, n in zip(owners, starts, counts, strict=True)]


def position(index: Any, size: int, what: str = "index") -> int:
    if isinstance(index, bool) or not hasattr(index, "__index__") or np.ndim(index):
        raise TypeError(
            f"an {what} must be an integer or a slice, not {index!r}; "
            "use sel() for names and subset() for lists of variables"
        )
    if not -size <= index < size:
        raise BadIndexError(f"{what} {index} is out of range: there are {size} along each mode")
    return operator.index(index) % size


def select(tensor: TensorRecipe, key: Any) -> Any:
    """Index as NumPy does, with integers, slices and an ellipsis."""
    n, order = tensor.layout.n, tensor.layout.order
    parts = list(key) if isinstance(key, tuple) else [key]
    gap = next((k for k, part in enumerate(parts) if part is Ellipsis), len(parts))
    given = parts[:gap] + parts[gap + 1 :]
    if len(given) > order:
        raise BadIndexError(f"too many indices: {len(given)} for a tensor of order {order}")
    parts = given[:gap] + [slice(None)] * (order - len(given)) + given[gap:]
    chosen = [range(n)[part] if isinstance(part, slice) else position(part, n) for part in parts]
    shape = [len(axis) for axis in chosen if isinstance(axis, range)]
    axes = [axis if isinstance(axis, range) else range(axis, axis + 1) for axis in chosen]
    if not shape:
        return float(at(tensor, [[axis.start for axis in axes]])[0])
    return dense(tensor, axes).reshape(shape)

"""Answer questions about a lazy result from its data, where that beats making its blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskcum._algebra.extraction import dense_matrix, diagonal
from daskcum._algebra.subtensor import Pinned
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._engine.session import results
from daskcum._layout import Floats, Ints, Layout, Uneven
from daskcum._planning.limits import beyond_limits, check_memory
from daskcum._planning.routes import block_time, is_worth_leaving, region_block_size, region_time
from daskcum._planning.sizes import default_layout
from daskcum._steps.source import Source
from daskcum._steps.steps import from_source, pinned_layout, values_source
from daskcum._tensors.bundle import TensorBundle


def _asked(source: Source, layout: Layout) -> TensorBundle:
    """Sum the values, or only the errors if those are the result."""
    bundle = source.without_errors().bundle(layout)
    return bundle.only_errors() if source.of_errors else bundle


def _on_blocks(source: Source, layout: Layout, seconds: float) -> float:
    """Give the time of the result's own blocks, if their sums would take `seconds`."""
    if source.sweeps(layout):
        return source.whole_time(layout)
    return min(source.view.projection.seconds + seconds, source.blocks_time or math.inf)


def one_order(bundle: TensorBundle, order: int) -> TensorBundle:
    """Take one tensor of a set. Blocks that were cut for a hopeless order do not suit the rest."""
    tensor, source = bundle.only(order), bundle.source
    lower = bundle.layout.with_order(order)
    if source and order < bundle.layout.order and source.sweeps(lower):  # without the higher orders
        return from_source(tensor, source, lower, bundle.origin)
    if source is None or not beyond_limits(bundle.layout):
        return tensor
    layout = default_layout(bundle.layout.n, order, source.replicates)
    return from_source(tensor, replace(source, blocks_time=None), layout, bundle.origin)


def region(bundle: TensorBundle, axes: Sequence[Ints]) -> tuple[TensorRecipe, Sequence[Ints]]:
    """Give a tensor and its axes that hold the entries of a result at the product of `axes`.

    Variables that lie on the same axes make a group. Blocks within the groups then hold no
    entry that was not asked for.
    """
    tensor, source = bundle.tensors[0], bundle.source
    if source is None or not all(map(len, axes)):
        return tensor, axes

    def seconds(layout: Layout, axes: Sequence[Ints]) -> float:
        owners = [np.unique(layout.owners(axis)).tolist() for axis in axes]
        return region_time(layout, owners, *source.view.projection.size)

    wanted = [*(np.array([k]) for k in source.pinned), *(axis + source.lead for axis in axes)]
    modes = np.zeros(len(source.variables), dtype=np.int64)
    for mode, axis in enumerate(wanted):
        modes[axis] += 2**mode
    used = np.argsort(modes, kind="stable")[np.count_nonzero(modes == 0) :]
    places = np.zeros_like(modes)
    places[used] = np.arange(len(used))
    wanted = [places[axis] for axis in wanted]

    layouts = [default_layout(len(used), len(wanted), source.replicates)]
    if len(groups := np.unique(modes[used], return_counts=True)[1]) > 1:
        size = region_block_size(list(map(len, wanted)), source.replicates)
        layouts.append(Uneven.of(groups.tolist(), len(wanted), size))
    times = [seconds(layout, wanted) for layout in layouts]
    narrow = source.select(used)
    on_data = narrow.view.projection.seconds + min(times)
    if not is_worth_leaving(
        _on_blocks(source, tensor.layout, seconds(tensor.layout, axes)), on_data
    ):
        return tensor, axes
    return _asked(narrow, layouts[np.argmin(times)]).values[len(wanted)], wanted


def diagonals(bundle: TensorBundle) -> TensorBundle:
    """Give a result with the same diagonals, and perhaps no other entries."""
    source, layout = bundle.source, bundle.layout
    if source is None or source.pinned:
        return bundle
    thin = source.diagonal_layout(layout.order)
    blocks, data = (
        each.side * block_time(each, (0,) * each.order, *source.view.projection.size)
        for each in (layout, thin)
    )
    if not is_worth_leaving(
        _on_blocks(source, layout, blocks), source.view.projection.seconds + data
    ):
        return bundle
    found = _asked(source, thin)
    return replace(found, values={order: found.values[order] for order in bundle.values})


def along(bundle: TensorBundle, vector: Floats, rest: int) -> Source | None:
    """Give a source with one more pinned variable, ``x @ vector``, if the data is the better route.

    With no `rest` of the modes left, the other variables are dropped.
    """
    if (source := values_source(bundle)) is None:
        return None
    lead, n = source.lead, len(source.variables)
    chosen = np.array([*range(lead), n, *range(lead, n if rest else 0)])
    names = (*source.variables[:lead], "x @ vector", *(source.variables[lead:] if rest else ()))
    found = source.then(np.pad(vector, (lead, 0))[None], chosen, names)
    on_data = found.whole_time(default_layout(len(names), max(rest, 1)))
    return None if is_worth_leaving(on_data, source.blocks_time or math.inf) else found


def _pin(source: Source, times: int) -> Source:
    return replace(source, pinned=(*source.pinned, *[source.lead] * times))


def contracted(bundle: TensorBundle, source: Source, vector: Floats, times: int) -> TensorBundle:
    """Describe what is left of a tensor, for a source that is `along` the vector."""
    left = bundle.layout.with_order(bundle.layout.order - times)
    if beyond_limits(bundle.layout):
        left = default_layout(left.n, left.order, source.replicates)
    origin = bundle.origin.then("contract", "contract", vector, times)
    return from_source(bundle, _pin(source, times), left, origin)


def contractions(source: Source, orders: Sequence[int], rest: int) -> dict[int, Any]:
    """Contract all but a `rest` of up to two modes of each order, in one reading of the data.

    The source is `along` the vector.
    """
    source, lead, nodes = source.without_errors(), source.lead + 1, {}
    n = len(source.variables) - lead
    check_memory(8 * 2 * len(orders) * n**rest, "the contracted tensors", "use fewer variables")
    left = default_layout(n, rest) if rest else Layout(0, 0, 1)
    whole = source.bundle(pinned_layout(_pin(source, max(orders) - rest or 1), left))
    for order in orders:
        pinned = _pin(source, order - rest).pinned
        tensor = whole.values[len(pinned) + rest]
        dense = dense_matrix if rest == 2 else diagonal
        nodes[order] = dense(Pinned(tensor, pinned, lead)) if rest else Node(tensor, pinned)
    found = dict(results(list(nodes.values()), "daskcum: contract"))
    return {order: found[node] if rest else float(found[node][0]) for order, node in nodes.items()}

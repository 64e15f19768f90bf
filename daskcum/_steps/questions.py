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
from daskcum._samples.source import Source
from daskcum._steps.route import from_source, pinned_layout, plain_source, take_step
from daskcum._steps.subset import Subset
from daskcum._sums.estimate import bundle_of
from daskcum._sums.whole import can_sweep
from daskcum._tensors.bundle import Bundle


def _asked(source: Source, layout: Layout, errors: bool = False) -> Bundle:
    """Sum the values, or only the errors or the counts if those are the result."""
    source = source if errors else source.without_errors()
    return bundle_of(source, source.summable(layout)).only_part(source.part)


def _sweeps(source: Source, layout: Layout) -> bool:
    """Return whether all blocks and lower orders of a tensor are summed together, in one sweep."""
    if source.stacking:
        return True
    direct = source.plain and not source.blocks_time and not source.error_method
    return direct and can_sweep(source.view.projection.passes, layout)


def _on_blocks(source: Source, layout: Layout, seconds: float) -> float:
    """Estimate the time to answer from the result's own blocks, whose sums take `seconds`."""
    if _sweeps(source, layout):
        return source.whole_time(layout)
    return min(source.view.projection.seconds + seconds, source.blocks_time or math.inf)


def one_order(bundle: Bundle, order: int) -> Bundle:
    """Take one tensor of a set, with a new layout if the set's highest order is too large."""
    tensor, source = bundle.only(order), bundle.source
    lower = bundle.layout.with_order(order)
    if (
        source and order < bundle.layout.order and _sweeps(source, lower)
    ):  # without the higher orders
        return from_source(tensor, source, lower, bundle.origin)
    if source is None or not beyond_limits(bundle.layout):
        return tensor
    layout = default_layout(bundle.layout.n, order, source.replicates)
    return from_source(tensor, replace(source, blocks_time=None), layout, bundle.origin)


def narrowed(bundle: Bundle, variables: Sequence[int]) -> tuple[Bundle, Ints]:
    """Return a result with these variables, and their indices in it. If lazy, it has no others."""
    if bundle.source is None:
        return bundle, np.array(variables)
    used, places = np.unique(variables, return_inverse=True)
    return take_step(bundle, Subset(used.tolist())), places


def region(bundle: Bundle, axes: Sequence[Ints]) -> tuple[TensorRecipe, Sequence[Ints]]:
    """Return a tensor, and indices into it, that hold the entries at the outer product of `axes`.

    Variables that lie on the same axes make a group. Blocks within the groups then hold no
    entry that was not asked for.
    """
    tensor, source = bundle.tensors[0], bundle.source
    if source is None or not all(map(len, axes)):
        return tensor, axes
    if not source.plain:
        fewer, places = narrowed(bundle, np.concatenate(axes).tolist())
        return fewer.tensors[0], np.split(places, np.cumsum(list(map(len, axes)))[:-1])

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


def diagonals(bundle: Bundle, errors: bool = False) -> Bundle:
    """Return a result with the same diagonals. If it is quicker, only those are summed.

    It is sure to keep its standard errors only with `errors`.
    """
    source, layout = bundle.source, bundle.layout
    if source is None or source.pinned or not source.per_variable:
        return bundle
    thin, projection = source.summable(source.diagonal_layout(layout.order)), source.view.projection
    if source.stacking:
        on_blocks, on_data = source.whole_time(layout), source.whole_time(thin)
    else:
        blocks, data = (
            each.side * block_time(each, (0,) * each.order, *projection.size)
            for each in (layout, thin)
        )
        on_blocks, on_data = _on_blocks(source, layout, blocks), projection.seconds + data
    if not is_worth_leaving(on_blocks, on_data):
        return bundle
    asked = _asked(source, thin, errors)
    return asked if len(bundle.values) > 1 else asked.only(layout.order)


def up_to(bundle: Bundle, order: int) -> Bundle:
    """Drop the orders above `order` from a lazy stack, to save work. Others are unchanged."""
    source = bundle.source
    if not (source and source.stacking and len(bundle.values) > 1 and order < bundle.layout.order):
        return bundle
    return from_source(bundle, source, bundle.layout.with_order(order), bundle.origin)


def along(bundle: Bundle, vector: Floats, rest: int) -> Source | None:
    """Return a source with the new variable ``x @ vector``; None if the blocks are far quicker.

    With no `rest` of the modes left, the other variables are dropped.
    """
    if (source := plain_source(bundle)) is None:
        return None
    lead, n = source.lead, len(source.variables)
    chosen = np.array([*range(lead), n, *range(lead, n if rest else 0)])
    names = (*source.variables[:lead], "x @ vector", *(source.variables[lead:] if rest else ()))
    found = source.then(np.pad(vector, (lead, 0))[None], chosen, names)
    on_data = found.whole_time(default_layout(len(names), max(rest, 1)))
    return None if is_worth_leaving(on_data, source.blocks_time or math.inf) else found


def _pin(source: Source, times: int) -> Source:
    return replace(source, pinned=(*source.pinned, *[source.lead] * times))


def contracted(bundle: Bundle, source: Source, vector: Floats, times: int) -> Bundle:
    """Build the lazy tensor contracted `times` with `vector`, from a source made by `along`."""
    left = bundle.layout.with_order(bundle.layout.order - times)
    if beyond_limits(bundle.layout):
        left = default_layout(left.n, left.order, source.replicates)
    origin = bundle.origin.then("contract", "contract", vector, times)
    return from_source(bundle, _pin(source, times), left, origin)


def contractions(source: Source, orders: Sequence[int], rest: int) -> dict[int, Any]:
    """Contract all but `rest` modes (at most two) of each order, in one reading of the data.

    The source is one that `along` returned.
    """
    source, lead, nodes = source.without_errors(), source.lead + 1, {}
    n = len(source.variables) - lead
    check_memory(8 * 2 * len(orders) * n**rest, "the contracted tensors", "use fewer variables")
    left = default_layout(n, rest) if rest else Layout(0, 0, 1)
    whole = bundle_of(source, pinned_layout(_pin(source, max(orders) - rest or 1), left))
    for order in orders:
        pinned = _pin(source, order - rest).pinned
        tensor = whole.values[len(pinned) + rest]
        dense = dense_matrix if rest == 2 else diagonal
        nodes[order] = dense(Pinned(tensor, pinned, lead)) if rest else Node(tensor, pinned)
    found = dict(results(list(nodes.values()), "daskcum: contract"))
    return {order: found[node] if rest else float(found[node][0]) for order, node in nodes.items()}

"""Find the members of stacks by their labels: to choose some, or to merge them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from daskcum._names import BadNameError, abridged, find
from daskcum._planning.boxes import Grid, box_within, member_values
from daskcum._planning.limits import check_members
from daskcum._steps.select import rearranged, select
from daskcum._tensors.bundle import Bundle
from daskcum._tuning import tuning
from daskcum._warnings import WindowWarning, warn


def chosen(stack: Bundle, how: str, wanted: Mapping[str, Any]) -> Bundle:
    """Have xarray's "sel" or "isel" choose among the positions along each dimension."""
    extra = {"method", "tolerance"}.difference(stack.members.dims) if how == "sel" else set()
    options = {name: wanted[name] for name in extra & wanted.keys()}
    sizes = zip(stack.members.dims, stack.members.grid.shape, strict=True)
    found = stack.members.coords.assign({(dim,): (dim, np.arange(size)) for dim, size in sizes})
    for dim, value in wanted.items():
        if dim in extra:
            continue
        size, labels = (
            stack.members.grid.shape[find(dim, stack.members.dims, "dimension")],
            found.indexes.get(dim),
        )
        try:
            found = getattr(found, how)({dim: value}, **(options if labels is not None else {}))
        except (KeyError, IndexError, TypeError):
            if how == "isel" or labels is None:
                raise IndexError(
                    f"there is no position {value!r:.80} among the {size:,} along {dim!r}"
                ) from None
            raise BadNameError(
                f"no label {value!r:.80} along {dim!r}; choose from "
                f"{abridged(list(labels.astype(str)), 10)}, or pass method='nearest'"
            ) from None
        if found[(dim,)].dims not in ((), (dim,)) or not found[(dim,)].size:
            raise ValueError(f"{value!r:.80} chooses no members that lie along {dim!r}")
    places = [found[(dim,)].to_numpy() for dim in stack.members.dims]
    return select(stack, places, found.drop_vars([(dim,) for dim in stack.members.dims]))


def _union(stacks: Sequence[Bundle], axis: int, action: str) -> tuple[Any, list[Any]]:
    """Return the union of the labels along an axis, and each stack's indexer into it."""
    dim, sizes = stacks[0].members.dims[axis], {stack.members.grid.shape[axis] for stack in stacks}
    first, *others = indexes = [stack.members.coords.indexes.get(dim) for stack in stacks]
    if len(sizes) == 1 and all(i is first or (i is not None and i.equals(first)) for i in others):
        return None, [np.arange(*sizes)] * len(stacks)
    if any(index is None or not index.is_unique for index in indexes):
        raise ValueError(
            f"cannot {action}: the stacks differ along {dim!r}, and have no unique labels to match"
        )
    kinds = {
        "number" if i.dtype.kind in "iu" else (i.dtype.kind, bool(getattr(i, "tz", None)))
        for i in indexes
    }
    if len(kinds) > 1 and not all(index.dtype in ("int64", "float64") for index in indexes):
        types = ", ".join(dict.fromkeys(str(index.dtype) for index in indexes))
        raise ValueError(f"cannot {action}: the labels along {dim!r} have different types, {types}")
    joint = first
    for index in others:
        joint = joint.union(index)
    return joint, [index.get_indexer(joint) for index in indexes]


def on_joint_labels(stacks: Sequence[Bundle], action: str = "merge") -> list[Bundle]:
    """Lay each stack out over the union of their labels, to take them member by member."""
    first = stacks[0]
    for number, other in enumerate(stacks, 1):
        if other.members.dims != first.members.dims:
            raise ValueError(
                f"cannot {action}: result 1 has the dimensions {first.members.dims}, "
                f"but result {number} has "
                f"{other.members.dims}; pool() or sel() the others, and give keep= in one order"
            )
    unions = [_union(stacks, axis, action) for axis in range(len(first.members.dims))]
    check_members(
        np.prod([len(places[0]) for _, places in unions], dtype=float),
        8 * member_values(first.layout),
    )
    grown = {
        dim: joint
        for dim, (joint, _) in zip(first.members.dims, unions, strict=True)
        if joint is not None
    }
    coords = first.members.coords.drop_dims(list(grown))
    for name, own in coords.variables.items():
        theirs = (stack.members.coords.variables.get(name) for stack in stacks)
        if name not in first.members.dims and not all(
            each is None or own.equals(each) for each in theirs
        ):
            if own.ndim and not set(own.dims) <= set(coords.indexes):
                raise ValueError(f"cannot {action}: the stacks' cells differ in their {name!r}")
            coords = coords.drop_vars(name)
    coords = coords.assign_coords(
        {d: (d, i, first.members.coords[d].attrs) for d, i in grown.items()}
    )
    for name in set(first.members.coords.variables) - set(
        first.members.dims
    ):  # such as a tile's latitudes
        if set(first.members.coords[name].dims) & set(grown) and all(
            name in s.members.coords for s in stacks
        ):
            tiles = (stack.members.coords[name].reset_coords(drop=True) for stack in stacks)
            whole = reduce(lambda a, b: a.combine_first(b), tiles)
            coords.coords[name] = whole.reindex(
                {dim: coords[dim] for dim in whole.indexes}
            ).variable
    if (
        action == "merge"
        and "window" in grown
        and any(stack.members.overlapping for stack in stacks)
    ):
        warn(
            WindowWarning,
            "windows are merged label by label, so those of a later part lack the rows of an "
            "earlier one; to go on with a series, compute it from a window's length before",
        )
    by_stack = list(zip(*(places for _, places in unions), strict=True))
    grid, shape = first.members.grid, tuple(map(len, by_stack[0]))
    if shape != grid.shape:
        grid = Grid(shape, box_within(shape, tuning.box_values // member_values(first.layout)))
    pairs = zip(stacks, by_stack, strict=True)
    return [rearranged(stack, places, grid, coords=coords) for stack, places in pairs]

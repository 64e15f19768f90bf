"""Find the members of stacks by their labels: to choose some, or to merge them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from daskcum._names import BadNameError, abridged, find
from daskcum._planning.limits import check_members
from daskcum._sums.stacks import regrouping
from daskcum._sums.stacks.bundle import StackBundle
from daskcum._warnings import WindowWarning, warn


def chosen(stack: StackBundle, how: str, wanted: Mapping[str, Any]) -> StackBundle:
    """Have xarray's "sel" or "isel" choose among the positions along each dimension."""
    extra = {"method", "tolerance"}.difference(stack.dims) if how == "sel" else set()
    options = {name: wanted[name] for name in extra & wanted.keys()}
    sizes = zip(stack.dims, stack.grid.shape, strict=True)
    found = stack.coords.assign({(dim,): (dim, np.arange(size)) for dim, size in sizes})
    for dim, value in wanted.items():
        if dim in extra:
            continue
        size, labels = stack.grid.shape[find(dim, stack.dims, "dimension")], found.indexes.get(dim)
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
    places = [found[(dim,)].to_numpy() for dim in stack.dims]
    return regrouping.select(stack, places, found.drop_vars([(dim,) for dim in stack.dims]))


def _union(stacks: Sequence[StackBundle], axis: int) -> tuple[Any, list[Any]]:
    """Give the joint labels along an axis, and where each stack has them."""
    dim, sizes = stacks[0].dims[axis], {stack.grid.shape[axis] for stack in stacks}
    first, *others = indexes = [stack.coords.indexes.get(dim) for stack in stacks]
    if len(sizes) == 1 and all(i is first or (i is not None and i.equals(first)) for i in others):
        return None, [np.arange(*sizes)] * len(stacks)
    if any(index is None or not index.is_unique for index in indexes):
        raise ValueError(
            f"cannot merge: the stacks differ along {dim!r}, and have no unique labels to match"
        )
    kinds = {
        "number" if i.dtype.kind in "iu" else (i.dtype.kind, bool(getattr(i, "tz", None)))
        for i in indexes
    }
    if len(kinds) > 1 and not all(index.dtype in ("int64", "float64") for index in indexes):
        types = ", ".join(dict.fromkeys(str(index.dtype) for index in indexes))
        raise ValueError(f"cannot merge: the labels along {dim!r} have different types, {types}")
    joint = first
    for index in others:
        joint = joint.union(index)
    return joint, [index.get_indexer(joint) for index in indexes]


def merged(stacks: Sequence[StackBundle]) -> StackBundle:
    first = stacks[0]
    for number, other in enumerate(stacks, 1):
        if other.dims != first.dims:
            raise ValueError(
                f"cannot merge: result 1 has the dimensions {first.dims}, but result {number} has "
                f"{other.dims}; pool() or sel() the others, and give keep= in one order"
            )
    unions = [_union(stacks, axis) for axis in range(len(first.dims))]
    check_members(
        np.prod([len(places[0]) for _, places in unions], dtype=float), first.member_bytes
    )
    grown = {
        dim: joint for dim, (joint, _) in zip(first.dims, unions, strict=True) if joint is not None
    }
    coords = first.coords.drop_dims(list(grown))
    for name, own in coords.variables.items():
        theirs = (stack.coords.variables.get(name) for stack in stacks)
        if name not in first.dims and not all(each is None or own.equals(each) for each in theirs):
            if own.ndim and not set(own.dims) <= set(coords.indexes):
                raise ValueError(f"cannot merge: the stacks' cells differ in their {name!r}")
            coords = coords.drop_vars(name)
    coords = coords.assign_coords({d: (d, i, first.coords[d].attrs) for d, i in grown.items()})
    for name in set(first.coords.variables) - set(first.dims):  # such as a tile's latitudes
        if set(first.coords[name].dims) & set(grown) and all(name in s.coords for s in stacks):
            tiles = (stack.coords[name].reset_coords(drop=True) for stack in stacks)
            whole = reduce(lambda a, b: a.combine_first(b), tiles)
            coords.coords[name] = whole.reindex(
                {dim: coords[dim] for dim in whole.indexes}
            ).variable
    if "window" in grown and any(stack.overlapping for stack in stacks):
        warn(
            WindowWarning,
            "windows are merged label by label, so those of a later part lack the rows of an "
            "earlier one; to go on with a series, compute it from a window's length before",
        )
    places = list(zip(*(places for _, places in unions), strict=True))
    return regrouping.merge_stacks(stacks, places, coords)

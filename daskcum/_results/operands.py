"""Check the vectors and matrices that users combine with a result, and match their labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from daskcum._algebra.subtensor import reblock
from daskcum._kernels.piece import float_array
from daskcum._layout import Floats
from daskcum._names import as_name, listing, numbered, variable_names
from daskcum._steps.route import on_blocks
from daskcum._steps.subset import Subset
from daskcum._tensors.bundle import Bundle, Members
from daskcum._warnings import LabelWarning, warn


def match_labels(labels: Sequence[Any], variables: Sequence[str], what: str) -> list[int]:
    """Return each variable's index in `labels`, by position if either side is merely numbered."""
    names = [as_name(label) for label in labels]
    if set(names) == set(variables):
        if tuple(names) == numbered(len(names)) != tuple(variables) and not isinstance(
            labels[0], str
        ):
            warn(
                LabelWarning,
                f"the labels 0, 1, ... of {what} are taken as the names of the variables, which "
                "are in another order; pass an array for positions, or labels of text for names",
            )
        places = {name: at for at, name in enumerate(names)}
        return [places[name] for name in variables]
    if numbered(len(names)) in (tuple(names), tuple(variables)):
        return list(range(len(names)))
    odd = sorted(set(names) ^ set(variables))
    raise ValueError(f"the labels of {what} differ from the variables in {listing(odd)}")


def per_variable(
    value: Any, variables: Sequence[str], ndim: int, what: str, finite: bool = True
) -> Floats:
    """Give a vector or a matrix whose last axis runs over the variables, matching any labels."""
    labels = None
    if isinstance(value, dict):
        labels, value = list(value), list(value.values())
    elif hasattr(value, "axes"):  # pandas
        labels = list(value.axes[-1])
    elif getattr(value, "dims", None) and value.dims[-1] in value.indexes:  # xarray
        labels = list(value.indexes[value.dims[-1]])
    array = float_array(value, what)
    if labels and (names := set(map(as_name, labels))) < set(variables):
        absent = listing(name for name in variables if name not in names)
        raise ValueError(f"{what} must have a value for each variable, also for {absent}")
    if (
        labels
        and len(labels) != len(variables)
        and names & set(variables)
        and names - set(variables)
    ):
        odd = listing(sorted(names - set(variables)))
        raise ValueError(f"the labels of {what} include {odd}, which no variable has")
    if array.ndim != ndim or array.shape[-1] != len(variables) or not array.size:
        wanted = f"({len(variables)},)" if ndim == 1 else f"(m, {len(variables)})"
        raise ValueError(f"{what} must have shape {wanted}, not {np.shape(value)}")
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise ValueError(f"{what} has NaN or infinite values")
    return array if labels is None else array[..., match_labels(labels, variables, what)].copy()


def along_members(value: Any, members: Members, what: str) -> Any:
    """Give a `DataArray` the stack's dimensions in front of its others, matched by any labels."""
    for dim, size in zip(members.dims, members.grid.shape, strict=True):
        labels, own = members.coords.indexes.get(dim), value.indexes.get(dim)
        if dim not in value.dims:
            value = value.drop_vars(dim, errors="ignore").expand_dims({dim: size})
        elif labels is not None and own is not None and not own.equals(labels):
            places = own.get_indexer(labels) if own.is_unique else np.full(size, -1)
            if (places < 0).any():
                absent = listing(map(str, labels[places < 0]), 3)
                raise ValueError(f"{what} must have each label along {dim!r} once; not so {absent}")
            value = value.isel({dim: places})
        elif value.sizes[dim] != size:
            raise ValueError(
                f"{what} must have {size:,} values along {dim!r}, not {value.sizes[dim]:,}"
            )
    return value.transpose(*members.dims, ...)


def per_member(value: Any, bundle: Bundle, what: str) -> Floats:
    """Return a vector over the variables for each member; all NaN means that it has none."""
    members, shape = bundle.members, (*bundle.members.grid.shape, len(bundle.variables))
    if not members.dims or isinstance(value, dict) or np.ndim(value) < 2:
        return np.broadcast_to(per_variable(value, bundle.variables, 1, what), shape)

    import xarray as xr

    if hasattr(value, "axes"):  # pandas: its rows are the windows, or the only dimension
        dim = next(d for d in (value.index.name, "window", members.dims[0]) if d in members.dims)
        value = xr.DataArray(float_array(value, what), [(dim, value.index), ("_", value.columns)])
    elif not hasattr(value, "dims"):
        if np.shape(value) != shape:
            raise ValueError(
                f"{what} must have shape {shape[-1:]} or {shape}, not {np.shape(value)}"
            )
        value = xr.DataArray(float_array(value, what), dims=(*members.dims, "_"))
    value = along_members(value, members, what)
    if value.ndim != len(shape):
        raise ValueError(
            f"{what} must have one dimension for the variables, beside those of the stack, "
            f"{members.dims}; not {value.dims[len(members.dims) :]}"
        )
    vectors = float_array(value, what).reshape(-1, value.shape[-1])
    absent = np.isnan(vectors).all(axis=1, keepdims=True)
    labels = {name: index for name, index in value.indexes.items() if name == value.dims[-1]}
    table = xr.DataArray(np.where(absent, 0.0, vectors), labels, ("__", value.dims[-1]))
    return np.where(absent, np.nan, per_variable(table, bundle.variables, 2, what)).reshape(shape)


def matrices(matrix: Any, bundle: Bundle) -> tuple[Floats, tuple[str, ...]]:
    """Give one matrix, or one for each member of a stack, and the names of the new variables."""
    members, what = bundle.members, "the matrix"
    if not members.dims or np.ndim(matrix) <= 2:
        values = per_variable(matrix, bundle.variables, 2, what)
        labels = matrix.axes[0] if hasattr(matrix, "axes") else None
        return values, variable_names(labels, len(values))

    import xarray as xr

    if not hasattr(matrix, "dims"):
        if np.shape(matrix)[:-2] != members.grid.shape:
            raise ValueError(
                f"{what} must have shape (m, {len(bundle.variables)}), after nothing or the "
                f"stack's {members.grid.shape}; not {np.shape(matrix)}"
            )
        matrix = xr.DataArray(float_array(matrix, what), dims=(*members.dims, "_new", "_old"))
    matrix = along_members(matrix, members, what)
    if len(own := matrix.dims[len(members.dims) :]) != 2:
        raise ValueError(
            f"{what} must have one dimension for the new variables and one for the old, beside "
            f"those of the stack, {members.dims}; not {own}"
        )
    new, old = own
    if old in matrix.indexes and new in matrix.indexes:
        old_names, new_names = ({*map(as_name, matrix.indexes[dim])} for dim in (old, new))
        if new_names == {*bundle.variables} != old_names:  # so they come in the other order
            new, old, matrix = old, new, matrix.transpose(..., old, new)
    values = float_array(matrix, what)
    rows = values.reshape(-1, values.shape[-1])
    absent = np.isnan(rows).any(axis=1, keepdims=True)  # as where a member has no rows
    labels = {name: index for name, index in matrix.indexes.items() if name == old}
    table = xr.DataArray(np.where(absent, 0.0, rows), labels, ("__", old))
    rows = np.where(absent, np.nan, per_variable(table, bundle.variables, 2, what))
    return rows.reshape(values.shape), variable_names(matrix.indexes.get(new), matrix.sizes[new])


def aligned(bundle: Bundle, variables: Sequence[str], size: int, what: str) -> Bundle:
    """Give a result with its variables in the order of `variables`, in blocks of `size`."""
    places = match_labels(bundle.variables, variables, what)
    if places == sorted(places):
        return bundle if bundle.is_stack else bundle.map(lambda tensor: reblock(tensor, size))
    return on_blocks(bundle, Subset(places, size))


def norm_power(p: Any) -> float:
    if not isinstance(p, Real) or not 0 < float(p) <= math.inf:
        raise ValueError(f"p must be a positive number, not {p!r}")
    return float(p)

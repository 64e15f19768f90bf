"""Read arrays out of a stack, labelled for xarray or for pandas."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from daskcum._engine.boxes import whole_block
from daskcum._engine.dask_internals import TaskLayer
from daskcum._engine.graphs import build_graph
from daskcum._engine.recipe import Node
from daskcum._engine.values import apply, known_value
from daskcum._extras import da
from daskcum._hashing import unique_name
from daskcum._layout import Index, dimension_names, entries, n_unique
from daskcum._planning.limits import check_memory
from daskcum._results.conversion import entry_table
from daskcum._steps.select import each_member
from daskcum._tensors.bundle import Bundle, Members
from daskcum._tensors.dataset import Field, attributes_of_field, check_free, descriptions, fields

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def _named(names: Sequence[str], *arrays: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return dict(zip(names, arrays, strict=True))


def gathered(stack: Bundle, nodes: Mapping[str, Node], size: int) -> dict[str, NDArray[Any]]:
    """Compute nodes of `size` numbers per member, as arrays over the whole stack."""
    return stack.gathered(apply("pick", _named, tuple(nodes), *nodes.values()), size * len(nodes))


def as_dataset(stack: Bundle, arrays: Mapping[str, NDArray[Any]]) -> xr.Dataset:
    """Label arrays that have a number for each member, or one for each variable too."""
    import xarray as xr

    dims, coords = stack.members.dims, stack.members.coords
    if any(array.ndim > len(dims) for array in arrays.values()):
        check_free(stack, ["variable"])
        dims, coords = (*dims, "variable"), coords.assign_coords(variable=list(stack.variables))
    check_free(stack, arrays)
    return xr.Dataset({name: (dims, array) for name, array in arrays.items()}, coords.coords)


def over_members(stack: Bundle, name: str, array: NDArray[Any], **labels: Any) -> xr.DataArray:
    """Label an array that has the dimensions of a stack, and then some more with these labels."""
    import xarray as xr

    check_free(stack, labels)
    coords = stack.members.coords.assign_coords(labels).coords
    return xr.DataArray(array, coords, (*stack.members.dims, *labels), name)


def labelled(stack: Bundle, name: str, node: Node, size: int = 1) -> xr.DataArray:
    """Give the values of a node that has a number for each member, or for each variable too."""
    (array,) = as_dataset(stack, gathered(stack, {"_": node}, size)).data_vars.values()
    return array.rename(name)


def _lazily(stack: Bundle, graph: HighLevelGraph, name: str, field: Field) -> da.Array:
    name, grid, boxes, layer = unique_name(name), stack.members.grid, stack.boxes, {}
    for index in grid.indices():
        key, box = (name, *index, *[0] * len(field.shape)), TaskRef(Node(boxes, index).key)
        layer[key] = Task(key, field.spread, box, grid.extent(index))
    layers = {**graph.layers, name: TaskLayer(layer)}
    graph = HighLevelGraph(layers, {**graph.dependencies, name: {boxes.name}})
    shape = (*grid.shape, *field.shape)
    chunks = da.core.normalize_chunks((*grid.box, *field.shape), shape)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), field.blank.dtype))


def _at_hand(stack: Bundle, field: Field) -> NDArray[Any]:
    grid = stack.members.grid
    out = np.empty((*grid.shape, *field.shape), field.blank.dtype)
    for node in stack.boxes.nodes():
        out[grid.slices(node.at)] = field.spread(known_value(node), grid.extent(node.at))
    return out


def to_xarray(stack: Bundle) -> xr.Dataset:
    import xarray as xr

    check_free(stack)
    stack = stack.without_replicates()
    graph, arrays = build_graph(stack.nodes()) if stack.lazy else None, {}
    for name, field in fields(stack).items():
        data = _at_hand(stack, field) if graph is None else _lazily(stack, graph, name, field)
        arrays[name] = (*stack.members.dims, *field.dims), data, attributes_of_field(stack, field)
    return xr.Dataset(arrays | descriptions(stack), stack.members.coords.coords)


def member_labels(members: Members, index: Index | None = None) -> dict[str, pd.Index]:
    """Give the labels along each dimension for each member: of a box, or of the whole stack."""
    import pandas as pd

    shape, indexes = members.grid.shape, members.coords.indexes
    parts = [slice(None)] * len(shape) if index is None else members.grid.slices(index)
    axes = (np.arange(length)[part] for length, part in zip(shape, parts, strict=True))
    places = zip(members.dims, np.meshgrid(*axes, indexing="ij"), strict=True)
    return {d: indexes[d][k.ravel()] if d in indexes else pd.Index(k.ravel()) for d, k in places}


def to_pandas(stack: Bundle) -> pd.DataFrame:
    """Give the table of a stack that has one order."""
    n, order = stack.layout.n, stack.layout.order
    check_free(stack, [*stack.parts, *dimension_names(order)])
    count, remedy = n_unique(n, order), "use `daskcum export`, which writes it box by box"
    n_members, n_columns = stack.members.grid.size, order + len(stack.members.dims) + 2
    check_memory(16 * n_members * count * n_columns, "a table of all entries", remedy)
    blocks = {part: whole_block(tensors[order]) for part, tensors in stack.parts.items()}
    columns = {part: array.ravel() for part, array in gathered(stack, blocks, count).items()}
    table = entry_table(stack.variables, np.tile(entries(((n, order),)), (n_members, 1)), **columns)
    for at, (dim, labels) in enumerate(member_labels(stack.members).items()):
        table.insert(at, dim, labels.repeat(count))
    return table


def _as_labelled(value: Any) -> xr.DataArray:
    """Give what a user's function gave for one member as a `DataArray`."""
    import pandas as pd
    import xarray as xr

    if isinstance(value, pd.Series | pd.DataFrame):
        unnamed = ("index", "column")[: value.ndim]
        names = [
            name if axis.name is None else axis.name
            for axis, name in zip(value.axes, unnamed, strict=True)
        ]
        value = xr.DataArray(value.to_numpy(), [*zip(names, value.axes, strict=True)])
    array = value if isinstance(value, xr.DataArray) else xr.DataArray(np.asarray(value))
    if array.dtype.kind not in "biufc":
        raise TypeError(
            "map gathers numbers, arrays, Series, frames and DataArrays of numbers, or a dict of "
            "these, "
            f"but the function gave {value!r:.80}"
        )
    return array


def _is_empty(member: Bundle) -> bool:
    return all(
        np.isnan(known_value(node)).all() for t in member.values.values() for node in t.nodes()
    )


def _fields_of(value: Any) -> dict[str | None, Any]:
    """Split a dict, Dataset or ragged named tuple into named parts; else ``{None: value}``."""
    import xarray as xr

    if isinstance(value, dict | xr.Dataset):
        return {str(name): part for name, part in value.items()}
    if not hasattr(value, "_asdict") or len(set(map(np.shape, value))) == 1:
        return {None: value}
    dims = value._dims() if hasattr(value, "_dims") else {}
    return {
        name: xr.DataArray(part, dims=dims[name]) if name in dims else part
        for name, part in value._asdict().items()
    }


class _Gathered:
    """Collects a function's output for all members, shaped and labelled like the first."""

    def __init__(self, stack: Bundle, name: str | None, first: Any) -> None:
        self.members, self.first = stack.members, _as_labelled(first)
        # The unnamed axes of different parts have nothing in common.
        unnamed = name is not None and not hasattr(first, "dims") and not hasattr(first, "axes")
        self.dims = [f"{name}_{dim}" if unnamed else str(dim) for dim in self.first.dims]
        check_free(stack, [*self.dims, *filter(None, [name])])
        shape = (*stack.members.grid.shape, *self.first.shape)
        check_memory(8 * math.prod(shape), "the array", "choose members with sel()")
        self.values = np.full(shape, np.nan, np.result_type(float, self.first.dtype))

    def put(self, position: Index, value: Any) -> None:
        array = _like(self.first, value)
        self.values = self.values.astype(np.result_type(self.values, array), copy=False)
        self.values[position] = array

    def labelled(self) -> xr.DataArray:
        import xarray as xr

        first = self.first
        labels = {dim: first[dim].variable for dim in first.indexes if dim in first.dims}
        coords = self.members.coords.assign_coords(labels).coords
        return xr.DataArray(self.values, coords, (*self.members.dims, *self.dims))


def mapped(stack: Bundle, function: Callable[[Bundle], Any]) -> xr.DataArray | xr.Dataset:
    """Apply a function to each member that has any values. The others give NaN."""
    import xarray as xr

    members = stack.members
    arrays: dict[str | None, _Gathered] = {}
    for position, member in each_member(stack, "daskcum: members"):
        if _is_empty(member):
            continue
        try:
            parts = _fields_of(function(member))
        except Exception as error:
            error.add_note(
                f"at the positions {dict(zip(members.dims, position, strict=True))} of the stack"
            )
            raise
        arrays = arrays or {name: _Gathered(stack, name, part) for name, part in parts.items()}
        if parts.keys() != arrays.keys():
            raise ValueError(
                "the function must give every member the same parts, but gave "
                f"{list(arrays)} for one, and {list(parts)} for another"
            )
        for name, part in parts.items():
            arrays[name].put(position, part)
    if not arrays:
        return xr.DataArray(
            np.full(members.grid.shape, np.nan), members.coords.coords, members.dims
        )
    if None in arrays:
        return arrays[None].labelled()
    return xr.Dataset({name: array.labelled() for name, array in arrays.items()})


def _like(first: xr.DataArray, value: Any) -> NDArray[Any]:
    """Return one member's output as an array. Raise if its shape or labels differ from `first`."""
    if isinstance(value, float) and not first.ndim:
        return np.asarray(value)
    array = _as_labelled(value)
    labels = (index.equals(array.indexes.get(dim)) for dim, index in first.indexes.items())
    if (array.dims, array.shape) != (first.dims, first.shape) or not all(labels):
        one, other = (
            {d: a.indexes[d][:6].tolist() if d in a.indexes else a.sizes[d] for d in a.dims}
            for a in (first, array)
        )
        raise ValueError(
            "the function must give every member the same shape and labels, in the same order, "
            f"but gave {one} for one, and {other} for another"
        )
    return array.to_numpy()

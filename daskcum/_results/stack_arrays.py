"""Read arrays out of a stack, labelled for xarray or for pandas."""

from __future__ import annotations

import math
import uuid
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from daskcum._engine.dask_internals import TaskLayer
from daskcum._engine.graphs import build_graph
from daskcum._layout import Index, dimension_names, entries, n_unique
from daskcum._planning.limits import check_memory
from daskcum._results.conversion import entry_table
from daskcum._sums.stacks.bundle import Mapped, StackBundle
from daskcum._sums.stacks.dataset import Field, check_free, descriptions, fields
from daskcum._sums.stacks.members import Members, blank

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def _picked(wanted: Mapping[str, Any], members: Members) -> Members:
    return {key: members[key][rows] for key, rows in wanted.items()}


def gathered(stack: StackBundle, wanted: Mapping[str, Any]) -> list[NDArray[Any]]:
    """Give some rows, or with ``...`` all, of some arrays of the batches, over the whole stack."""
    grid, known = stack.grid, stack.arrays()
    shapes = {key: known[key] if rows is ... else np.shape(rows) for key, rows in wanted.items()}
    size = 8 * grid.size * sum(map(math.prod, shapes.values()))
    check_memory(size, "the array", "choose members with sel(), or use to_zarr")
    out = {key: np.empty((*grid.shape, *shape), blank(key).dtype) for key, shape in shapes.items()}
    picked = Mapped("pick", grid, size / grid.size, _picked, wanted, stack.only(*wanted))
    for index, members in stack.each_batch(picked):
        for key, shape in shapes.items():
            out[key][grid.slices(index)] = Field(key, (), shape).spread(members, grid.extent(index))
    return list(out.values())


def labelled(stack: StackBundle, key: str, rows: Any, name: str) -> xr.DataArray:
    """Give one row of an array, or one for each variable."""
    import xarray as xr

    dims, coords = stack.dims, stack.coords
    if np.ndim(rows):
        check_free(stack, ["variable"])
        dims, coords = (*dims, "variable"), coords.assign_coords(variable=list(stack.variables))
    return xr.DataArray(gathered(stack, {key: rows})[0], coords.coords, dims, name)


def _lazily(stack: StackBundle, graph: HighLevelGraph, field: Field) -> da.Array:
    name, grid, layer = f"{field.key}-{uuid.uuid4().hex}", stack.grid, {}
    for index in grid.indices():
        key, batch = (name, *index, *[0] * len(field.shape)), TaskRef((stack.batches.name, *index))
        layer[key] = Task(key, field.spread, batch, grid.extent(index))
    layers = {**graph.layers, name: TaskLayer(layer)}
    graph = HighLevelGraph(layers, {**graph.dependencies, name: {stack.batches.name}})
    shape = (*grid.shape, *field.shape)
    chunks = da.core.normalize_chunks((*grid.box, *field.shape), shape)
    return da.Array(graph, name, chunks, meta=blank(field.key, *[0] * len(shape)))


def _at_hand(stack: StackBundle, field: Field) -> NDArray[Any]:
    grid, batches = stack.grid, dict(stack.each_batch(stack.batches))
    out = field.blank(*grid.shape)
    for index in (index for index, members in batches.items() if field.key in members):
        out = out if out.flags.writeable else out.copy()
        out[grid.slices(index)] = field.spread(batches[index], grid.extent(index))
    return out


def to_xarray(stack: StackBundle) -> xr.Dataset:
    import xarray as xr

    check_free(stack)
    graph, arrays = build_graph(stack.nodes()) if stack.lazy else None, {}
    for name, field in fields(stack).items():
        data = _at_hand(stack, field) if graph is None else _lazily(stack, graph, field)
        arrays[name] = (*stack.dims, *field.dims), data
    return xr.Dataset(arrays | descriptions(stack), stack.coords.coords)


def member_labels(stack: StackBundle, index: Index | None = None) -> dict[str, pd.Index]:
    """Give the labels along each dimension for each member: of a batch, or of the whole stack."""
    import pandas as pd

    shape, indexes = stack.grid.shape, stack.coords.indexes
    parts = [slice(None)] * len(shape) if index is None else stack.grid.slices(index)
    axes = (np.arange(length)[part] for length, part in zip(shape, parts, strict=True))
    places = zip(stack.dims, np.meshgrid(*axes, indexing="ij"), strict=True)
    return {d: indexes[d][k.ravel()] if d in indexes else pd.Index(k.ravel()) for d, k in places}


def to_pandas(stack: StackBundle, order: int) -> pd.DataFrame:
    n, columns = len(stack.variables), ["value", "stderr"][: 1 + bool(stack.error_method)]
    check_free(stack, [*columns, *dimension_names(order)])
    count, remedy = n_unique(n, order), "use `daskcum export`, which writes it batch by batch"
    nbytes = 16 * stack.grid.size * count * (order + len(stack.dims) + 2)
    check_memory(nbytes, "a table of all entries", remedy)
    found = gathered(stack, {f"{column}_{order}": ... for column in columns})
    indices = np.tile(entries(((n, order),)), (stack.grid.size, 1))
    table = entry_table(
        stack.variables, indices, **dict(zip(columns, map(np.ravel, found), strict=True))
    )
    for at, (dim, labels) in enumerate(member_labels(stack).items()):
        table.insert(at, dim, labels.repeat(count))
    return table

"""Convert a tensor to the objects of NumPy, Dask, xarray and pandas."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskcum._engine.dask_internals import TaskLayer
from daskcum._engine.graphs import build_graph
from daskcum._engine.recipe import Node, TensorRecipe
from daskcum._extras import da
from daskcum._hashing import unique_name
from daskcum._kernels.positions import gather
from daskcum._layout import Floats, Index, Ints, Layout, dimension_names, entries
from daskcum._planning.limits import MAX_BLOCKS, check_memory, check_whole
from daskcum._results.entries import check_dense, dense, packed
from daskcum._tensors.bundle import Bundle

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_DENSE_CHUNK_VALUES = 2**24


def _with_dense_layer(
    tensor: TensorRecipe, spans: dict[Index, list[range]]
) -> tuple[str, HighLevelGraph]:
    """Add to a tensor's graph a task for each dense region, which lies within one block."""
    name, layout = unique_name("dense"), tensor.layout
    layer = {}
    for place, axes in spans.items():
        index = tuple(sorted(axis.start // layout.block_size for axis in axes))
        block = TaskRef(Node(tensor, index).key)
        layer[(name, *place)] = Task((name, *place), _dense_region, block, layout, index, axes)
    graph = build_graph(tensor.nodes())
    layers = {**graph.layers, name: TaskLayer(layer)}
    return name, HighLevelGraph(layers, {**graph.dependencies, name: {tensor.name}})


def _dense_region(block: Floats, layout: Layout, index: Index, axes: list[range]) -> Floats:
    check_dense([len(axis) for axis in axes])
    return gather(block, layout, index, [np.array(axis) for axis in axes])


def to_delayed(tensor: TensorRecipe) -> dict[Index, Delayed]:
    layout = tensor.layout
    spans = {index: [layout.span(j) for j in index] for index in tensor.indices()}
    name, graph = _with_dense_layer(tensor, spans)
    return {index: Delayed((name, *index), graph, layer=name) for index in spans}


def to_dask(tensor: TensorRecipe) -> da.Array:
    layout = tensor.layout
    check_whole(layout)
    edge = int(_DENSE_CHUNK_VALUES ** (1 / layout.order) + 1e-9)
    blocks = map(layout.span, range(layout.side))
    sides = [span[k : k + edge] for span in blocks for k in range(0, len(span), edge)]
    if len(sides) ** layout.order > MAX_BLOCKS:
        raise ValueError(
            f"the dense tensor would have {len(sides) ** layout.order:.2g} chunks, too many "
            "for a dask array; use to_delayed(), packed(), slices or to_zarr() instead"
        )
    places = itertools.product(range(len(sides)), repeat=layout.order)
    name, graph = _with_dense_layer(tensor, {p: [sides[k] for k in p] for p in places})
    chunks = (tuple(map(len, sides)),) * layout.order
    return da.Array(graph, name, chunks, meta=np.empty((0,) * layout.order))


def to_xarray(bundle: Bundle) -> xr.Dataset:
    import xarray as xr

    bundle.check_whole()
    arrays = {}
    for part, tensors in bundle.parts.items():
        suffix = "" if part == "value" else f"_{part}"
        for order, tensor in tensors.items():
            axes = [range(tensor.layout.n)] * order
            data = to_dask(tensor) if bundle.lazy else dense(tensor, axes)
            arrays[f"{bundle.kind}_{order}{suffix}"] = (dimension_names(order), data)
    labels = np.array(bundle.variables, dtype=object)
    return xr.Dataset(arrays, dict.fromkeys(dimension_names(max(bundle.values)), labels))


def entry_table(variables: Sequence[str], indices: Ints, **columns: Floats) -> pd.DataFrame:
    """Make a frame with a row for each multi-index, and its variables by name."""
    import pandas as pd

    names = pd.Index(list(variables))
    modes = zip(dimension_names(indices.shape[1]), indices.T, strict=True)
    labels = {mode: pd.Categorical.from_codes(codes, names) for mode, codes in modes}
    return pd.DataFrame({**labels, **columns})


def to_pandas(bundle: Bundle) -> pd.DataFrame:
    layout = bundle.layout
    bundle.check_whole()
    remedy = "use `daskcum export`, which writes it block by block"
    check_memory(layout.nbytes * 2 * (layout.order + 2), "a table of all entries", remedy)
    columns = dict(
        zip(bundle.parts, map(packed, bundle.without_replicates().computed().tensors), strict=True)
    )
    return entry_table(bundle.variables, entries(((layout.n, layout.order),)), **columns)

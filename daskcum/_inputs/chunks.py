"""Make lazy matrices, and choose their chunks."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task
from numpy.typing import NDArray

from daskcum._engine.dask_internals import meta_of
from daskcum._kernels.piece import dense_chunk

#: The bytes that a reader aims to put in one chunk.
CHUNK_BYTES = 2**25


def from_calls(
    calls: Sequence[tuple[Any, ...]],
    rows: Sequence[float],
    width: int,
    graph: Mapping[Any, Any] | None = None,
) -> da.Array:
    """Make a matrix with a chunk for each function and its arguments, which may read `graph`."""
    name = f"read-{uuid.uuid4().hex}"
    layer = {(name, k, 0): Task((name, k, 0), *call) for k, call in enumerate(calls)}
    return _array(name, {**(graph or {}), **layer}, (tuple(rows), (width,)), np.dtype(float))


def row_edges(matrix: Any) -> list[int]:
    """Cut an array or a frame that is in memory into equal chunks of rows."""
    count = 2 ** math.ceil(math.log2(max(1, 8 * matrix.size / CHUNK_BYTES)))
    return np.linspace(0, len(matrix), min(count, max(len(matrix), 1)) + 1).astype(int).tolist()  # type: ignore[no-any-return]


def from_memory(matrix: Any) -> da.Array:
    """Chunk an array into views. `dask.array.from_array` would copy it and hash it."""
    name, edges = f"array-{uuid.uuid4().hex}", row_edges(matrix)
    layer = {
        (name, k, 0): DataNode((name, k, 0), matrix[edges[k] : edges[k + 1]])
        for k in range(len(edges) - 1)
    }
    return _array(name, layer, (tuple(np.diff(edges).tolist()), matrix.shape[1:]), matrix.dtype)


def _array(name: str, layer: dict[Any, Any], chunks: Any, dtype: np.dtype[Any]) -> da.Array:
    graph = HighLevelGraph({name: MaterializedLayer(layer)}, {name: set()})
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))


def _take(chunk: Any, columns: list[int]) -> Any:
    return np.take(dense_chunk(chunk), columns, axis=1)


def take_columns(matrix: da.Array, columns: list[int]) -> da.Array:
    if matrix.numblocks[1] > 1:
        return matrix[:, columns]  # type: ignore[no-any-return]
    chunks = (matrix.chunks[0], (len(columns),))
    return matrix.map_blocks(_take, columns, chunks=chunks, meta=meta_of(matrix))  # type: ignore[no-any-return]


def read_chunks(shape: Sequence[int], n_sample_axes: int, native: Sequence[int]) -> tuple[int, ...]:
    """Choose chunks of whole rows, in runs, that are multiples of a file's `native` ones."""
    chunks = list(shape)
    for axis in range(n_sample_axes):
        fitting = CHUNK_BYTES // (8 * max(1, math.prod(chunks[axis + 1 :])))
        chunks[axis] = min(shape[axis], max(1, fitting // native[axis]) * native[axis])
        if fitting:
            break
    return tuple(chunks)


def lazy_array(source: Any, chunks: Sequence[int]) -> da.Array:
    """Read anything that can be sliced. The name is new, as its content may be."""
    meta = np.empty((0,) * len(source.shape), source.dtype)
    name = f"read-{uuid.uuid4().hex}"
    return da.from_array(source, tuple(chunks), name, fancy=False, meta=meta, inline_array=True)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class FileArray:
    """An array in a file that is opened anew, by path, for each read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[..., NDArray[Any]]
    arguments: tuple[Any, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: Any) -> NDArray[Any]:
        return self.read(self, region if isinstance(region, tuple) else (region,), *self.arguments)


def with_known_rows(array: da.Array) -> da.Array:
    """Find the sizes of chunks, if they are unknown, by reading the array once."""
    return array.copy().compute_chunk_sizes() if math.isnan(array.shape[0]) else array

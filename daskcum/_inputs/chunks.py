"""Make lazy matrices, and choose their chunks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from daskcum._engine.dask_internals import meta_of
from daskcum._engine.sharing import Unshared, must_stay
from daskcum._extras import da, is_dask_array
from daskcum._hashing import unique_name
from daskcum._kernels.piece import dense_chunk
from daskcum._planning.boxes import box_within
from daskcum._samples.arrays import ArrayAtHand, Chunked, as_dask

#: The bytes that a reader aims to put in one chunk.
CHUNK_BYTES = 2**25
#: The fewest values that are worth reading in one run.
_SHORTEST_READ = 2**14


def calls_at_hand(calls: Sequence[tuple[Any, ...]], rows: Sequence[Any], width: int) -> ArrayAtHand:
    """Make a lazy matrix with a chunk of rows for each call, a tuple ``(function, *arguments)``."""
    name = unique_name("read")
    tasks = {(name, k, 0): Task((name, k, 0), *call) for k, call in enumerate(calls)}
    return ArrayAtHand(name, tasks, (tuple(rows), (width,)), np.dtype(float))


def from_calls(
    calls: Sequence[tuple[Any, ...]],
    rows: Sequence[float],
    width: int,
    graph: Mapping[Any, Any] | None = None,
) -> da.Array:
    """Make a dask array with a chunk of rows for each call. Calls may refer to keys of `graph`."""
    matrix = calls_at_hand(calls, rows, width)
    return as_dask(replace(matrix, tasks={**(graph or {}), **matrix.tasks}))


def row_edges(matrix: Any) -> list[int]:
    """Cut an array or a frame that is in memory into equal chunks of rows."""
    count = 2 ** math.ceil(math.log2(max(1, 8 * matrix.size / CHUNK_BYTES)))
    count = min(count, max(len(matrix), 1))
    return [len(matrix) * k // count for k in range(count + 1)]


def at_hand(matrix: Any) -> ArrayAtHand:
    """Chunk an array that is in memory."""
    axis = int(math.prod(matrix.shape[1:-1]) > len(matrix))  # many cells are cut before the rows
    edges = row_edges(matrix.swapaxes(0, axis))
    return ArrayAtHand.of(matrix, [stop - start for start, stop in pairwise(edges)], axis)


def from_memory(matrix: Any) -> da.Array:
    return as_dask(at_hand(matrix))


def _take(chunk: Any, columns: list[int]) -> Any:
    return np.take(dense_chunk(chunk), columns, axis=-1)


def take_columns(matrix: da.Array, columns: list[int]) -> da.Array:
    if matrix.numblocks[-1] > 1:
        return matrix[..., columns]  # type: ignore[no-any-return]
    chunks = (*matrix.chunks[:-1], (len(columns),))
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


def cube_chunks(
    shape: Sequence[int], cells: Sequence[int], native: Sequence[int], n_arrays: int = 1
) -> list[int]:
    """Choose chunks that are short along the axes `cells`, in multiples of a file's own chunks."""
    native = box_within(shape, max(_SHORTEST_READ, math.prod(native)), native)
    order = [*cells, *(axis for axis in range(len(shape)) if axis not in cells)]
    most = max(CHUNK_BYTES // 8 // n_arrays, math.prod(native))
    box = box_within([shape[k] for k in order], most, [native[k] for k in order])
    return [box[order.index(axis)] for axis in range(len(shape))]


def _flat(chunk: Any, n_samples: int, n_cells: int) -> Any:
    cells = chunk.shape[n_samples : n_samples + n_cells]
    return chunk.reshape(math.prod(chunk.shape[:n_samples]), *cells, -1)


def flattened(cube: Any, n_samples: int, n_cells: int) -> Any:
    """Reshape to (rows, *cells, variables), by merging the sample axes and the variable axes."""
    last = n_samples + n_cells
    cube = cube[..., None] if cube.ndim == last else cube
    if not is_dask_array(cube):
        return _flat(cube, n_samples, n_cells)
    if not (inner := [*range(1, n_samples), *range(last + 1, cube.ndim)]):
        return cube
    cube = cube.rechunk(dict.fromkeys(inner, -1), method="tasks")
    rows = [size * math.prod(cube.shape[1:n_samples]) for size in cube.chunks[0]]
    columns = [size * math.prod(cube.shape[last + 1 :]) for size in cube.chunks[last]]
    chunks = (tuple(rows), *cube.chunks[n_samples:last], tuple(columns))
    meta = np.empty((0,) * len(chunks), cube.dtype)
    return cube.map_blocks(_flat, n_samples, n_cells, chunks=chunks, drop_axis=inner, meta=meta)


def lazy_array(source: Any, chunks: Sequence[int]) -> da.Array:
    """Wrap anything sliceable as a dask array. Its name is unique, as its content may change."""
    meta = np.empty((0,) * len(source.shape), source.dtype)
    name, source = unique_name("read"), Unshared(source) if must_stay(source) else source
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


def with_known_rows(array: Chunked, rows: Sequence[int] = ()) -> Chunked:
    """Find the sizes of chunks, if they are unknown: from `rows`, or by reading the array once."""
    if not math.isnan(array.shape[0]):
        return array
    array = as_dask(array)
    if len(rows) == array.numblocks[0]:
        chunks = (tuple(rows), *array.chunks[1:])
        return da.Array(array.dask, array.name, chunks, meta=meta_of(array))
    return array.copy().compute_chunk_sizes()  # type: ignore[no-any-return]

"""What every reader gives: named columns that can be read lazily."""

from __future__ import annotations

import inspect
import math
import sys
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task

#: The bytes that a reader aims to put in one chunk.
CHUNK_BYTES = 2**25


@dataclass(frozen=True)
class Reading:
    """The options that say which data is meant, and how it is written."""

    dim: Any = None
    var: Any = None
    columns: Any = None
    weights: Any = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | int | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def refuse(self, what: str, *, but: Sequence[str] = ()) -> None:
        """Refuse options that would have no effect on `what`."""
        for name in ("dim", "var", "sep", "decimal", "encoding", "header"):
            if name not in but and getattr(self, name) is not None:
                raise ValueError(f"{name}={getattr(self, name)!r} does not apply to {what}")


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]
    #: Gives the matrix of the columns at some positions.
    read: Callable[[list[int]], da.Array]
    #: The columns that are not variables unless they are asked for, and what they hold.
    left_out: Mapping[int, str] = field(default_factory=dict)
    where: str = "the data"
    in_memory: bool = False
    remote: bool = True
    paths: tuple[str, ...] = ()
    estimated_rows: float = math.nan
    #: If the rows have labels: matches weights to them, and finds named ones that are not columns.
    align: Callable[[Any], Any] | None = None
    #: For labelled arrays: the dimensions of the samples, and those of the variables.
    dims: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    #: Gives a value for each row the labels of the rows.
    label: Callable[[Any], Any] = lambda values: values


def is_a(data: Any, module: str, *classes: str) -> bool:
    """Test for a class without importing its library."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, c) for c in classes))


def warn(message: str) -> None:
    """Warn, pointing at the user's line."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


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


def from_memory(matrix: Any) -> da.Array:
    """Chunk an array into views. `dask.array.from_array` would copy it and hash it."""
    name, rows = f"array-{uuid.uuid4().hex}", len(matrix)
    count = 2 ** math.ceil(math.log2(max(1, 8 * matrix.size / CHUNK_BYTES)))
    edges = np.linspace(0, rows, min(count, max(rows, 1)) + 1).astype(int).tolist()
    layer = {
        (name, k, 0): DataNode((name, k, 0), matrix[edges[k] : edges[k + 1]])
        for k in range(len(edges) - 1)
    }
    return _array(name, layer, (tuple(np.diff(edges).tolist()), matrix.shape[1:]), matrix.dtype)


def _array(name: str, layer: dict[Any, Any], chunks: Any, dtype: np.dtype[Any]) -> da.Array:
    graph = HighLevelGraph({name: MaterializedLayer(layer)}, {name: set()})
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))

"""Arrays in chunks: Dask's, and our own for data that is at hand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, GraphNode

from daskcum._engine.recipe import Key
from daskcum._extras import da
from daskcum._hashing import unique_name


@dataclass(frozen=True, eq=False)
class ArrayAtHand:
    """A chunked array whose tasks have no dependencies, with the attributes of a dask array.

    `dask.array` takes longer to import, and to optimise, than small data takes to sum.
    """

    name: str
    tasks: Mapping[Key, GraphNode]
    chunks: tuple[tuple[int, ...], ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, array: Any, sizes: Sequence[int], axis: int = 0) -> ArrayAtHand:
        """Cut an array into views along one axis. Dask's `from_array` would copy and hash it."""
        name, tasks = unique_name("array"), {}
        for k, (start, stop) in enumerate(pairwise([0, *accumulate(sizes)])):
            key = (name, *[0] * axis, k, *[0] * (array.ndim - axis - 1))
            tasks[key] = DataNode(key, array[(*[slice(None)] * axis, slice(start, stop))])
        chunks: list[tuple[int, ...]] = [(length,) for length in array.shape]
        chunks[axis] = tuple(sizes)
        return cls(name, tasks, tuple(chunks), array.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @property
    def numblocks(self) -> tuple[int, ...]:
        return tuple(map(len, self.chunks))

    @property
    def dask(self) -> HighLevelGraph:
        return HighLevelGraph({self.name: MaterializedLayer(self.tasks)}, {self.name: set()})

    def __len__(self) -> int:
        return self.shape[0]


Chunked: TypeAlias = "da.Array | ArrayAtHand"


def as_dask(array: Chunked) -> da.Array:
    if not isinstance(array, ArrayAtHand):
        return array
    meta = np.empty((0,) * len(array.chunks), array.dtype)
    return da.Array(array.dask, array.name, array.chunks, meta=meta)

"""Read Dask DataFrames, a partition to a chunk."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
from dask.task_spec import TaskRef

from daskcum._engine.dask_internals import meta_of
from daskcum._inputs.chunks import from_calls
from daskcum._inputs.objects.frames import (
    describe_frame,
    frame_matrix,
)
from daskcum._inputs.table import Partitions, Table


def dask_frame_table(frame: Any) -> Table:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    names, left_out = describe_frame(meta_of(frame), typed_only=True)

    def read(columns: list[int]) -> da.Array:
        parts = frame[[frame.columns[k] for k in columns]].to_delayed()
        graph = dict(parts[0].dask)
        calls = [(frame_matrix, TaskRef(part.key), "the data") for part in parts]
        return from_calls(calls, [math.nan] * len(calls), len(columns), graph)

    return Table(names, read, left_out, dtypes=list(frame.dtypes), row_labels=Partitions(frame))

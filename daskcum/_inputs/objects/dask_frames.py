"""Read Dask DataFrames, a partition to a chunk."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
from dask.task_spec import TaskRef
from dask.utils import get_default_shuffle_method
from numpy.typing import NDArray

from daskcum._engine.dask_internals import have_same_rows, meta_of
from daskcum._extras import is_a
from daskcum._inputs.chunks import from_calls
from daskcum._inputs.na_values import Codes, NaValues
from daskcum._inputs.objects.frames import (
    describe_frame,
    frame_matrix,
    without_words,
)
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Partitions, Table
from daskcum._names import as_name, find_all

_WEIGHTS = "the weights"


def repeatable() -> Any:
    """Shuffle by tasks in place of the disk, which gives the rows in another order each time."""
    on_disk = get_default_shuffle_method() == "disk"
    return dask.config.set({"dataframe.shuffle.method": "tasks"} if on_disk else {})


def partitions(frame: Any) -> list[Any]:
    with repeatable():
        return list(frame.to_delayed())


def with_own_weights(frame: Any, reading: Reading) -> tuple[Any, Reading]:
    """Make weights that come from the frame a column of it, so that they stay with their rows."""
    weights = reading.weights
    if not is_a(weights, "dask.dataframe", "Series") or not have_same_rows(frame, weights):
        return frame, reading
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.columns.nlevels > 1:
        return frame, reading
    columns = reading.columns
    if columns is not None:
        columns = find_all(
            columns, describe_frame(meta_of(frame), True)[0], "column", " in the data"
        )
        columns = [as_name(frame.columns[k]) for k in columns]
    return frame.assign(**{_WEIGHTS: weights}), replace(reading, weights=_WEIGHTS, columns=columns)


def _matrix(part: Any, labels: list[Any], codes: list[Codes]) -> NDArray[Any]:
    # Dask does not check that each partition has its columns in the declared order.
    if list(part.columns) != labels:
        part = part[labels]
    return frame_matrix(without_words(part, codes), "the data")


def dask_frame_table(frame: Any, missing: NaValues) -> Table:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    names, left_out = describe_frame(meta_of(frame), typed_only=True)
    codes = missing.per_column(names, "the data")

    def read(columns: list[int]) -> da.Array:
        labels = [frame.columns[k] for k in columns]
        parts = partitions(frame[list(dict.fromkeys(labels))])
        calls = [
            (_matrix, TaskRef(part.key), labels, [codes[k] for k in columns]) for part in parts
        ]
        return from_calls(calls, [math.nan] * len(calls), len(columns), dict(parts[0].dask))

    return Table(names, read, left_out, dtypes=list(frame.dtypes), row_labels=Partitions(frame))

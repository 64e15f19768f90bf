"""Read Dask DataFrames, a partition to a chunk."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
from dask.delayed import delayed
from dask.task_spec import TaskRef
from dask.utils import get_default_shuffle_method
from numpy.typing import NDArray

from daskcum._engine.dask_internals import have_same_rows, meta_of
from daskcum._extras import is_a
from daskcum._inputs.chunks import from_calls
from daskcum._inputs.na_values import Codes
from daskcum._inputs.objects.frames import (
    describe_frame,
    frame_matrix,
    without_words,
)
from daskcum._inputs.options import Keys, Reading
from daskcum._inputs.table import Partitions, Table
from daskcum._names import find_all

OWN_LABELS = "the labels "


def repeatable(always: bool = False) -> Any:
    """Make Dask shuffle by tasks, as its disk shuffle orders the rows differently each time."""
    on_disk = always or get_default_shuffle_method() == "disk"
    return dask.config.set({"dataframe.shuffle.method": "tasks"} if on_disk else {})


def partitions(frame: Any, by_tasks: bool = False) -> list[Any]:
    with repeatable(by_tasks):
        return list(frame.to_delayed())


def with_own_columns(frame: Any, reading: Reading) -> tuple[Any, Reading]:
    """Make Series derived from the frame (weights, factors, keys) its columns, to stay aligned."""
    own: dict[str, Any] = {}
    whole = frame.to_frame() if frame.ndim == 1 else frame

    def as_column(given: Any, name: str) -> Any:
        is_own = is_a(given, "dask.dataframe", "Series") and have_same_rows(frame, given)
        if not is_own or whole.columns.nlevels > 1 or name in own:
            return given
        own[name] = given
        return name

    weights = as_column(reading.weights, "the weights")
    each = (as_column(f, reading.factors.variable(k)) for k, f in enumerate(reading.factors.each))
    factors = replace(reading.factors, each=tuple(each))
    keys = [
        as_column(key.by, f"{OWN_LABELS}{getattr(key.by, 'name', None) or 'group'}")
        for key in reading.each_key()
    ]
    if not own:
        return frame, reading
    if (columns := reading.columns) is not None:
        names = describe_frame(meta_of(whole), True)[0]
        columns = [names[k] for k in find_all(columns, names, "column", " in the data")]
    by = Keys(tuple(keys)) if isinstance(reading.by, Keys) else next(iter(keys), None)
    return whole.assign(**own), replace(
        reading, columns=columns, weights=weights, factors=factors, by=by
    )


def _matrix(part: Any, labels: list[Any], codes: list[Codes]) -> NDArray[Any]:
    # Dask does not check that each partition has its columns in the declared order.
    if list(part.columns) != labels:
        part = part[labels]
    return frame_matrix(without_words(part, codes), "the data")


def _labels(part: Any, name: Any) -> Any:
    return part.index if name is None else part[name]


def dask_frame_table(frame: Any, reading: Reading) -> Table:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    names, left_out = describe_frame(meta_of(frame), typed_only=True)
    codes, by = reading.missing.per_column(names, "the data"), reading.by_columns(names)

    def parts_of(columns: list[int]) -> list[Any]:
        # The order of the rows can depend on the columns, so labels are read from the same ones.
        wanted = dict.fromkeys(frame.columns[k] for k in (*columns, *by))
        return partitions(frame[list(wanted)], reading.by is not None or reading.uses_times)

    def read(columns: list[int]) -> da.Array:
        parts, arguments = parts_of(columns), [frame.columns[k] for k in columns]
        calls = [
            (_matrix, TaskRef(part.key), arguments, [codes[k] for k in columns]) for part in parts
        ]
        return from_calls(calls, [math.nan] * len(calls), len(columns), dict(parts[0].dask))

    def labels(column: int | None, chosen: list[int]) -> list[Any]:
        name = None if column is None else frame.columns[column]
        wanted = chosen if column is None or column in by else [*chosen, column]
        return [delayed(_labels)(part, name) for part in parts_of(wanted)]

    table = Table(names, read, left_out, dtypes=list(frame.dtypes), labels=labels)
    return replace(table, row_labels=Partitions(frame))

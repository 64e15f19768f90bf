"""Read in many chunks what can only be read from its start, such as a compressed file.

Each task waits for the one before it, and goes on with the reader that this has left open in its
process. In any other process, it opens the file and skips ahead.
"""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import dask.array as da
from dask.delayed import Delayed, delayed
from dask.task_spec import Task, TaskRef

from daskcum._engine.pacing import STREAM
from daskcum._inputs.chunks import from_calls

_MOST_OPEN = 16
#: For each reading of a file, the number of the next part, and what gives it.
_open: dict[str, tuple[int, Iterator[Any]]] = {}

Parts = Callable[[], Iterator[Any]]


def _next_part(parts: Parts, number: int, count: int, before: Any) -> tuple[str, Any]:
    reading = before[0] if before else uuid.uuid4().hex
    place, reader = _open.pop(reading, (count, iter(())))
    if place > number:
        place, reader = 0, parts()
    part = next(islice(reader, number - place, None))
    if number + 1 < count:
        _open[reading] = number + 1, reader
        for forgotten in list(_open)[:-_MOST_OPEN]:  # of jobs that failed, or moved away
            _open.pop(forgotten, None)
    return reading, part


def _chain(parts: Parts, count: int) -> dict[Any, Task]:
    name = f"{STREAM}{uuid.uuid4().hex}"
    keys = [(name, number) for number in range(count)]
    return {
        key: Task(key, _next_part, parts, k, count, TaskRef(keys[k - 1]) if k else None)
        for k, key in enumerate(keys)
    }


def streamed(parts: Parts, rows: Sequence[float], width: int) -> da.Array:
    """Make a matrix with a chunk for each of the parts."""
    graph = _chain(parts, len(rows))
    return from_calls([(operator.itemgetter(1), TaskRef(key)) for key in graph], rows, width, graph)


def streamed_labels(parts: Parts, count: int) -> list[Any]:
    graph = _chain(parts, count)
    return [delayed(operator.itemgetter(1))(Delayed(key, graph)) for key in graph]

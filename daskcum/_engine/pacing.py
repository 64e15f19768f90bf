"""Keep a chain of reading tasks from running ahead of the work on what they have read.

Dask holds back only tasks that have no inputs, so it would read a whole stream into memory.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from dask.task_spec import List, Task, TaskRef

from daskcum._engine.dask_internals import name_of
from daskcum._engine.recipe import Key, Node, tasks_behind
from daskcum._engine.values import after

#: The start of a chain's name. Its keys count from 0, and each task reads the one before.
STREAM = "stream-"


def pace(graph: dict[Key, Any], keys: Sequence[Key], nodes: Iterable[Node], ahead: int) -> None:
    """Make each read of a stream wait for the work on the part read `ahead` steps earlier."""
    if not any(name_of(key).startswith(STREAM) for key in graph):
        return
    inputs = tasks_behind(graph, keys)
    latest: dict[Key, dict[str, int]] = {}  # the last link of each chain that a task needs
    on_pieces = {key for node in nodes for key in node.recipe.work_on_pieces(node.at)}
    work = defaultdict(list)
    for key, own in inputs.items():
        if name_of(key).startswith(STREAM):
            latest[key] = {key[0]: key[1]}
            continue
        links = sorted({link for other in own for link in latest[other].items()})
        latest[key] = dict(links)
        for link in latest[key].items() if key in on_pieces else ():
            work[link].append(key)
    for (name, number), awaited in work.items():
        if (key := (name, number + ahead)) in inputs:
            graph[key] = Task(key, after, List(*map(TaskRef, awaited)), graph[key])

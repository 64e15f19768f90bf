"""Keep reading tasks from running ahead of the work on what they have read.

Dask holds back only tasks that have no inputs. So it would read a whole stream into memory, and
likewise all the data for a pass that cannot begin yet.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from dask.task_spec import List, Task, TaskRef

from daskcum._engine.dask_internals import name_of
from daskcum._engine.recipe import Keep, Key, Node, tasks_behind
from daskcum._engine.values import Apply, after
from daskcum._hashing import unique_name
from daskcum._planning.cost import Machine

#: The start of a chain's name. Its keys count from 0, and each task reads the one before.
STREAM = "stream-"


def _done(*awaited: Any) -> None:
    """Stand for values that are known, so that a task can wait for them without a copy."""


class Gate(Apply):
    """What a further pass over boxes waits for: some nodes, and what the boxes of its wave need.

    Only `pace` adds the latter. As inputs, they would bring all boxes into every wave.
    """

    keep = Keep.NEVER

    def __init__(self, *awaited: Node) -> None:
        super().__init__("gate", _done, *awaited)


def pace(
    graph: dict[Key, Any], keys: Sequence[Key], nodes: Collection[Node], machine: Machine
) -> None:
    _close_gates(graph, nodes, machine.workers)
    _pace_streams(graph, keys, nodes, ahead=machine.threads + 1)


def _wait(graph: dict[Key, Any], key: Key, awaited: Iterable[Key]) -> None:
    graph[key] = Task(key, after, List(*map(TaskRef, awaited)), graph[key])


def _close_gates(graph: dict[Key, Any], nodes: Collection[Node], workers: int) -> None:
    awaited: dict[Key, set[Key]] = defaultdict(set)
    for node in nodes:
        for gate, key in node.recipe.awaited_at_gates(node.at):
            awaited[gate].add(key)
    for gate, boxes in awaited.items():
        # Stand-ins keep all boxes from going to one worker. They are used only for that, as
        # after them Dask takes the pieces out of turn, and partial sums wait for their neighbours.
        needs_stand_ins = workers > 1 and len(boxes) > 1
        _wait(graph, gate, _stand_ins(graph, boxes) if needs_stand_ins else boxes)


def _stand_ins(graph: dict[Key, Any], keys: Iterable[Key]) -> list[Key]:
    name = unique_name("done")
    tasks = [Task((name, number), _done, TaskRef(key)) for number, key in enumerate(keys)]
    graph.update({task.key: task for task in tasks})
    return [task.key for task in tasks]


def _pace_streams(
    graph: dict[Key, Any], keys: Sequence[Key], nodes: Collection[Node], ahead: int
) -> None:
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
            _wait(graph, key, awaited)

"""Run some tasks as one. The values stay the same, and the scheduler has fewer tasks to place."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Alias, GraphNode, Task, TaskRef

from daskcum._engine.recipe import Key, tasks_behind


@dataclass(frozen=True)
class _Fused:
    """Runs several tasks in order, and returns a dict of the values that outside tasks read."""

    tasks: Sequence[GraphNode]
    given_by_key: Sequence[Key | None]  #: for each argument; None if other fused tasks give it
    outputs: Sequence[Key]

    def __call__(self, *given: Any) -> dict[Key, Any]:
        values: dict[Key, Any] = {}
        for key, value in zip(self.given_by_key, given, strict=True):
            values.update(value if key is None else {key: value})
        for task in self.tasks:
            values[task.key] = task(values)
        return {key: values[key] for key in self.outputs}


def _only_output(fused: _Fused, *given: Any) -> Any:
    (value,) = fused(*given).values()
    return value


def fused(
    graph: Mapping[Key, Any], groups: Iterable[Sequence[Key]], wanted: Sequence[Key]
) -> dict[Key, Any]:
    """Fuse each group into one task, with any inputs that only it uses, such as a chunk's read.

    No task of a group may depend on another of the group through a task outside it.
    """
    inputs = tasks_behind(graph, wanted)
    places, readers = {key: place for place, key in enumerate(inputs)}, defaultdict(set)
    for key, own in inputs.items():
        for other in own:
            readers[other].add(key)

    free = {key for key in inputs if isinstance(graph.get(key), Task | Alias)} - set(wanted)
    members: dict[Key, list[Key]] = {}
    for group in groups:
        if own := [key for key in group if key in free]:
            members[f"fused_{own[0][0]}", *own[0][1:]] = own
            free.difference_update(own)
    for own in members.values():
        for key in own:  # this goes on through those that it adds
            unclaimed = free.intersection(inputs[key]).difference(own)
            own += [other for other in unclaimed if readers[other].issubset(own)]
    homes = {key: home for home, own in members.items() for key in own}

    def run(keys: Sequence[Key], outputs: Sequence[Key]) -> list[Any]:
        """Give a callable that runs the tasks of `keys`, followed by its arguments."""
        needed = [other for key in keys for other in inputs[key] if other not in keys]
        sources = {homes.get(key, key): None if key in homes else key for key in needed}
        tasks = [graph[key] for key in sorted(keys, key=places.__getitem__)]
        return [_Fused(tasks, list(sources.values()), outputs), *map(TaskRef, sources)]

    out = {key: graph[key] for key in inputs if key in graph and key not in homes}
    for key in out:
        if not homes.keys().isdisjoint(inputs[key]):
            out[key] = Task(key, _only_output, *run([key], [key]))
    for home, own in members.items():
        outputs = [key for key in own if not readers[key].issubset(own)]
        out[home] = Task(home, *run(own, outputs))
    return out

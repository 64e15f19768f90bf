"""Run some tasks as one. The values stay the same, and the scheduler has fewer tasks to place."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Alias, GraphNode, Task, TaskRef

from daskcum._engine.recipe import Key, depth_first


@dataclass(frozen=True)
class _Fused:
    """Runs some tasks in turn, and gives by key the values that others read."""

    tasks: Sequence[GraphNode]
    inputs: Sequence[tuple[Key, bool]]  #: each with whether it is the result of other fused tasks
    outputs: Sequence[Key]

    def __call__(self, *given: Any) -> dict[Key, Any]:
        values: dict[Key, Any] = {}
        for (key, is_fused), value in zip(self.inputs, given, strict=True):
            values.update(value if is_fused else {key: value})
        for task in self.tasks:
            values[task.key] = task(values)
        return {key: values[key] for key in self.outputs}


def _only_output(fused: _Fused, *given: Any) -> Any:
    (value,) = fused(*given).values()
    return value


def _with_private_inputs(
    groups: Iterable[Sequence[Key]],
    inputs: Mapping[Key, list[Key]],
    readers: Mapping[Key, set[Key]],
    free: set[Key],
) -> list[list[Key]]:
    """Take the keys of each group from those that are `free`, and then those that only it reads."""
    members = []
    for group in groups:
        members.append([key for key in group if key in free])
        free.difference_update(group)
    for own in members:
        for key in own:  # this goes on through those that it adds
            private = [k for k in inputs[key] if k in free and readers[k].issubset(own)]
            free.difference_update(private)
            own += private
    return [own for own in members if len(own) > 1]


def fused(
    graph: Mapping[Key, Any], groups: Iterable[Sequence[Key]], wanted: Sequence[Key]
) -> dict[Key, Any]:
    """Make one task of each group, with the tasks that only it reads, such as that of a chunk.

    No task of a group may wait, through one outside it, for another of the group.
    """
    inputs = depth_first(wanted, lambda key: list(getattr(graph.get(key), "dependencies", ())), ())
    places, readers = {key: place for place, key in enumerate(inputs)}, defaultdict(set)
    for key, own in inputs.items():
        for other in own:
            readers[other].add(key)
    free = {key for key in inputs if isinstance(graph.get(key), Task | Alias)} - set(wanted)
    members = _with_private_inputs(groups, inputs, readers, free)
    homes = {key: (f"fused_{own[0][0]}", *own[0][1:]) for own in members for key in own}

    def run(keys: Sequence[Key], outputs: Sequence[Key]) -> list[Any]:
        """Give what runs some tasks, and its arguments."""
        needed = [other for key in keys for other in inputs[key] if other not in keys]
        sources = {homes.get(key, key): key in homes for key in needed}
        tasks = [graph[key] for key in sorted(keys, key=places.__getitem__)]
        return [_Fused(tasks, list(sources.items()), outputs), *map(TaskRef, sources)]

    out = {key: graph[key] for key in inputs if key in graph and key not in homes}
    for key in out:
        if not homes.keys().isdisjoint(inputs[key]):
            out[key] = Task(key, _only_output, *run([key], [key]))
    for own in members:
        read_by_others = [key for key in own if not readers[key].issubset(own)]
        out[homes[own[0]]] = Task(homes[own[0]], *run(own, read_by_others))
    return out

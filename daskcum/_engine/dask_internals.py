"""All that leans on more of Dask than its public interface. The tests pin each part."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import dask.local
import dask.threaded
from dask.base import clone_key
from dask.callbacks import Callback
from dask.graph_manipulation import chunks
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode, Task, TaskRef

from daskcum._engine.recipe import Key


class TaskLayer(MaterializedLayer):
    """A layer that Dask's `clone` and `bind` can copy; its own sees only into tuple tasks."""

    def clone(self, keys: set[Key], seed: Any, bind_to: Key = None) -> tuple[TaskLayer, bool]:
        tasks, bound = {}, False
        for key, task in self.items():
            if key in keys:
                key = clone_key(key, seed)
                copies = {other: clone_key(other, seed) for other in task.dependencies & keys}
                task = task.substitute(copies, key=key)
                if bind_to is not None and not copies:
                    task, bound = Task(key, chunks.bind, task, TaskRef(bind_to)), True
            tasks[key] = task
        return TaskLayer(tasks), bound


def unfinished_tasks(keys: Sequence[Key], dask_scheduler: Any) -> tuple[int, list[str]]:
    """Count the tasks still to run behind `keys`, and list the workers."""
    stack = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    pending = set()
    while stack:
        task = stack.pop()
        if task not in pending and task.state not in ("memory", "erred", "released"):
            pending.add(task)
            stack += task.dependencies
    return len(pending), list(dask_scheduler.workers)


def inside_worker() -> bool:
    """Tell whether this thread is running a worker's task."""
    from distributed import utils

    return hasattr(vars(utils)["thread_state"], "execution_state")


def local_progress(report: Callable[[float], None]) -> Callback:
    """Report the fraction of a local scheduler's tasks that are done."""

    def count(key: Key, result: Any, graph: Any, state: Any, worker: Any) -> None:
        left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
        report(len(state["finished"]) / (len(state["finished"]) + left))

    return Callback(posttask=count)


def has_shuffle(graph: HighLevelGraph) -> bool:
    """Tell a graph that shuffles data between workers, or through the disk."""
    keys = (key for layer in graph.layers.values() if layer.is_materialized() for key in layer)
    names = (key[0] if isinstance(key, tuple) else key for key in keys)
    return any("shuffle-barrier" in str(name) or str(name).startswith("zpartd-") for name in names)


def have_same_rows(frame: Any, series: Any) -> bool:
    """Tell whether two Dask frames come from the same partitions, row for row."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(frame.expr, series.expr))


def optimized_tasks(graph: HighLevelGraph, keys: list[Key]) -> dict[Key, GraphNode]:
    """Optimise the graph of dask arrays. Only with fusion on is every task a `GraphNode`."""
    with dask.config.set({"optimization.fuse.active": None}):
        return dict(da.optimize(graph, keys))


def meta_of(collection: Any) -> Any:
    """Give the empty array or frame that stands for a collection's chunks."""
    return collection._meta

"""All that leans on more of Dask than its public interface. The tests pin each part."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import dask
import dask.local
import dask.threaded
from dask._task_spec import convert_legacy_graph
from dask.base import clone_key
from dask.callbacks import Callback
from dask.graph_manipulation import chunks
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode, Task, TaskRef

from daskcum._engine.recipe import Key
from daskcum._extras import da, is_a


class TaskLayer(MaterializedLayer):
    """A layer that Dask's `clone` and `bind` can copy. Dask's own handles only tuple tasks."""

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
        return TaskLayer(tasks, self.annotations), bound


class DeferredGraph(HighLevelGraph):
    """A graph built on first use, as Dask asks for a graph just to recognise a collection."""

    def __init__(self, build: Callable[[], HighLevelGraph]) -> None:
        self._build = build

    def __getattr__(self, name: str) -> Any:
        if name not in ("layers", "dependencies", "key_dependencies"):
            raise AttributeError(name)
        vars(self).update(vars(self._build()))
        return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return HighLevelGraph, (self.layers, self.dependencies)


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
    """Check whether a graph shuffles data between workers, or through the disk."""
    keys = (key for layer in graph.layers.values() if layer.is_materialized() for key in layer)
    names = (key[0] if isinstance(key, tuple) else key for key in keys)
    return any("shuffle-barrier" in str(name) or str(name).startswith("zpartd-") for name in names)


def have_same_rows(frame: Any, series: Any) -> bool:
    """Tell whether two Dask frames come from the same partitions, row for row."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(frame.expr, series.expr))


def annotations_of(graph: Mapping[Key, Any]) -> dict[str, Mapping[str, Any]]:
    """Give the `dask.annotate` annotations of a graph's layers, by layer name."""
    layers = graph.layers if isinstance(graph, HighLevelGraph) else {}
    return {name: layer.annotations for name, layer in layers.items() if layer.annotations}


def annotated(graph: dict[Key, Any], annotations: Mapping[str, Mapping[str, Any]]) -> Any:
    """Apply each layer's annotations to the tasks whose names start with its name, copies too."""
    if not annotations:
        return graph

    @cache
    def layer_of(name: str) -> str:
        return next(filter(name.startswith, annotations), "")

    groups: dict[str, dict[Key, Any]] = {}
    for key, task in graph.items():
        groups.setdefault(layer_of(name_of(key)), {})[key] = task
    layers = {
        name: MaterializedLayer(tasks, annotations.get(name)) for name, tasks in groups.items()
    }
    # Tasks of any layer may read those of any other, so none may be culled apart from the rest.
    order = list(layers)
    return HighLevelGraph(layers, {name: set(order[:k]) for k, name in enumerate(order)})


def name_of(key: Key) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def optimized_tasks(graph: HighLevelGraph, keys: list[Key]) -> dict[Key, GraphNode]:
    """Optimise the graph of dask arrays. Only with fusion on is every task a `GraphNode`."""
    if annotations_of(graph):  # fusion would lose the tasks' names
        return dict(convert_legacy_graph(dict(graph.cull(set(keys)))))
    with dask.config.set({"optimization.fuse.active": None}):
        return dict(da.optimize(graph, keys))


def check_array_backend() -> None:
    if dask.config.get("array.query-planning", False):
        raise RuntimeError("daskcum needs Dask's usual arrays; unset array.query-planning")


def _fetch(future: Any) -> Any:
    from distributed import get_client

    if future.client is None:  # it came to a worker within a task
        client: Any = get_client()
        future.bind_client(client)
        client._inform_scheduler_of_futures()  # or it never hears that the data is there
    return future.result()


def fetching_tasks(graph: Mapping[Key, Any]) -> dict[Key, Task]:
    """Give tasks that fetch what a graph has persisted on a cluster, to run it elsewhere."""
    layers = graph.layers.values() if isinstance(graph, HighLevelGraph) else ()
    items = (item for layer in layers if layer.is_materialized() for item in layer.items())
    return {
        k: Task(k, partial(_fetch, value))
        for k, value in items
        if is_a(value, "distributed", "Future")
    }


def _forget_threads() -> None:
    """Drop Dask's pools in a forked child, which has none of their threads."""
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def meta_of(collection: Any) -> Any:
    """Give the empty array or frame that stands for a collection's chunks."""
    return collection._meta

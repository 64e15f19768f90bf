"""Choose where a graph runs, and run it on this machine's threads."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from daskcum._engine.cluster import (
    ClusterRunner,
)
from daskcum._engine.dask_internals import inside_worker, local_progress
from daskcum._engine.progress import Report
from daskcum._engine.recipe import Key
from daskcum._engine.waves import wave_budget
from daskcum._planning.cost import Machine
from daskcum._planning.limits import machine_memory


class LocalRunner:
    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get

    def wait_for_workers(self) -> None:
        pass

    def machine(self) -> Machine:
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        large = wave_budget(threads, None) > 2**29  # else skip the import of distributed
        return Machine(1, threads, wave_budget(threads, machine_memory() if large else None))

    def run(
        self, graph: dict[Key, Any], keys: Sequence[Key], report: Report | None, annotations: Any
    ) -> list[Any]:
        """Compute `keys`, and wrap each value in a `DataNode` that a later graph can use."""
        with local_progress(report) if report else contextlib.nullcontext():
            values = self._get(graph, list(keys))
        return [DataNode(key, value) for key, value in zip(keys, values, strict=True)]

    def fetch(self, results: Sequence[Any]) -> list[Any]:
        return [result.value for result in results]

    def on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        return {}


def choose_runner(remote: bool) -> LocalRunner | ClusterRunner:
    """Follow Dask's choice of scheduler, but keep work that is not `remote` off a cluster."""
    get = None
    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        get = get_scheduler()
    client = getattr(get, "__self__", None)
    if not hasattr(client, "run_on_scheduler"):
        return LocalRunner(get or dask.threaded.get)
    if inside_worker():  # waiting for the cluster from one of its threads can deadlock
        return LocalRunner(dask.local.get_sync)
    return ClusterRunner(client) if remote else LocalRunner(dask.threaded.get)

"""Run one graph: on this machine's threads, or on a cluster that is watched meanwhile."""

from __future__ import annotations

import contextlib
import pkgutil
import sys
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeAlias

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.sizeof import sizeof
from dask.system import CPU_COUNT
from dask.task_spec import DataNode
from dask.utils import parse_bytes, parse_timedelta

from daskcum._config import setting
from daskcum._engine.recipe import Key
from daskcum._planning.cost import Machine
from daskcum._planning.limits import machine_memory
from daskcum._version import __version__

#: Told the fraction of a graph's tasks that are done.
Report: TypeAlias = Callable[[float], None]

#: The share of a worker's memory that a wave may take.
MEMORY_SHARE = 0.2
_SCATTER_BYTES = 2**12
_GRAPH_BYTES = 2**22
_PATIENCE = 10.0
_SETTLING = 1.0


def wave_budget(threads: int, memory: float | None) -> float:
    """Give the bytes of blocks that one process may hold in a wave."""
    budget = threads * parse_bytes(setting("wave-size"))
    return float(min(budget, MEMORY_SHARE * memory) if memory else budget)


class LocalRunner:
    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get

    def wait_for_workers(self) -> None:
        pass

    def machine(self) -> Machine:
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        large = wave_budget(threads, None) > 2**29  # else skip the import of distributed
        return Machine(1, threads, wave_budget(threads, machine_memory() if large else None))

    def run(self, graph: dict[Key, Any], keys: Sequence[Key], report: Report | None) -> list[Any]:
        """Compute `keys`, and give for each what a later graph can hold in its place."""

        def count(key: Key, result: Any, graph: Any, state: Any, worker: Any) -> None:
            left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
            if report:
                report(len(state["finished"]) / (len(state["finished"]) + left))

        with Callback(posttask=count) if report else contextlib.nullcontext():
            values = self._get(graph, list(keys))
        return [DataNode(key, value) for key, value in zip(keys, values, strict=True)]

    def fetch(self, results: Sequence[Any]) -> list[Any]:
        return [result.value for result in results]

    def on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        return {}


class DataLostError(RuntimeError):
    """Data sent from the client went down with a worker."""


def _unfinished(keys: Sequence[Key], dask_scheduler: Any) -> tuple[int, list[str]]:
    """Count the tasks still to run behind `keys`, and list the workers."""
    stack = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    pending = set()
    while stack:
        task = stack.pop()
        if task not in pending and task.state not in ("memory", "erred", "released"):
            pending.add(task)
            stack += task.dependencies
    return len(pending), list(dask_scheduler.workers)


_checked: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


class ClusterRunner:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._scattered: dict[Key, Any] = {}
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._find_workers()

    def _find_workers(self) -> None:
        found = self._client.scheduler_info(n_workers=-1)["workers"]
        self._workers = list(found.values())
        self._check_versions(list(found))

    def wait_for_workers(self) -> None:
        """Wait for a first worker, with a task that makes an adaptive cluster start one.

        A real task would crash a worker that lacks daskcum, before it could be asked.
        """
        if not self._workers:
            self._watch([self._client.submit(int, pure=False)], None)
            self._find_workers()

    def _check_versions(self, workers: Sequence[str]) -> None:
        """Make sure that the scheduler and `workers` run this very daskcum."""
        checked = _checked.setdefault(self._client, set())
        probe = (pkgutil.resolve_name, "daskcum:__version__")
        found = {}
        if "the scheduler" not in checked:
            try:
                found["the scheduler"] = self._client.run_on_scheduler(*probe)
            except (ImportError, AttributeError) as error:
                found["the scheduler"] = error
        if new := [worker for worker in workers if f"worker {worker}" not in checked]:
            answers = self._client.run(*probe, workers=new, on_error="return")
            found.update({f"worker {worker}": answer for worker, answer in answers.items()})
        for who, version in found.items():
            if isinstance(version, OSError):
                continue  # it has just died, which the scheduler deals with
            if version != __version__:
                has = f"has daskcum {version}"
                if isinstance(version, Exception):
                    has = f"cannot import daskcum ({version})"
                raise RuntimeError(
                    f"{who} {has}, but this client has daskcum {__version__}; "
                    "install the same version on the scheduler and on every worker"
                )
            checked.add(who)

    def machine(self) -> Machine:
        workers = self._workers or [{"nthreads": 1, "memory_limit": None}]
        budget = sum(wave_budget(w["nthreads"], w["memory_limit"]) for w in workers)
        threads = max(worker["nthreads"] for worker in workers)
        return Machine(len(workers), threads, budget / len(workers))

    def _scatter(self, graph: dict[Key, Any]) -> None:
        """Send large arrays straight to the workers, once, not through the graph."""
        large = {
            key: task.value
            for key, task in graph.items()
            if isinstance(task, DataNode) and sizeof(task.value) > _SCATTER_BYTES
        }
        new = [key for key in large if key not in self._scattered]
        if sum(sizeof(large[key]) for key in new) > _GRAPH_BYTES and self._workers:
            futures = self._client.scatter([large[key] for key in new], hash=False)
            self._scattered.update(zip(new, futures, strict=True))
        graph.update({key: self._scattered[key] for key in large if key in self._scattered})

    def run(self, graph: dict[Key, Any], keys: Sequence[Key], report: Report | None) -> list[Any]:
        self._scatter(graph)
        try:
            futures: list[Any] = self._client.get(graph, list(keys), sync=False)
            self._futures.update(futures)
            self._watch(futures, report)
        except CancelledError as error:
            raise self._cancelled() from error
        return futures

    def _cancelled(self) -> Exception:
        if self._client.status != "running" or self._client.scheduler_comm.closed():
            return ConnectionError("the connection to the Dask scheduler was lost")
        # A new future shares the state of any old one with its key, so these must go first.
        for future in [*self._futures, *self._scattered.values()]:
            future.release()
        time.sleep(_SETTLING)
        return DataLostError("the cluster cancelled the work, or lost data sent from the client")

    def _watch(self, futures: Sequence[Any], report: Report | None) -> None:
        """Wait for `futures`, but not for a cluster that cannot finish them."""
        from distributed import wait

        keys, total, pause = [future.key for future in futures], 0, 0.25
        staffed, warned = time.monotonic(), False
        while True:
            with contextlib.suppress(TimeoutError):
                wait(futures, timeout=pause)
            for future in futures:
                if future.status in ("error", "cancelled"):
                    future.result()
            if all(future.status == "finished" for future in futures):
                return
            asked = time.monotonic()
            try:
                left, workers = self._client.run_on_scheduler(_unfinished, keys)
            except (OSError, AttributeError) as error:  # a closed client has no scheduler
                raise ConnectionError("the connection to the Dask scheduler was lost") from error
            now = time.monotonic()
            pause = min(5.0, max(0.25, 50 * (now - asked)))
            self._check_versions(workers)
            total = max(total, left)
            if report and total:
                report(1 - left / total)

            timeout = parse_timedelta(setting("worker-timeout"))
            if workers:
                staffed = now
            elif timeout is not None and now - staffed > timeout:
                raise RuntimeError(
                    f"the cluster has had no workers for {timeout:g} s; start some with "
                    "`dask worker`, or wait longer (--worker-timeout, daskcum.worker-timeout)"
                )
            elif timeout is None and now - staffed > _PATIENCE and not warned:
                warnings.warn("the cluster has no workers; waiting for some", stacklevel=2)
                warned = True

    def fetch(self, results: Sequence[Any]) -> list[Any]:
        try:
            return list(self._client.gather(list(results)))
        except CancelledError as error:
            raise self._cancelled() from error

    def on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Call a function on each worker that is up, and give the answers by address."""
        return dict(self._client.run(function, *arguments, on_error="ignore"))


def _inside_worker() -> bool:
    from distributed import utils

    return hasattr(vars(utils)["thread_state"], "execution_state")


def choose_runner(remote: bool) -> LocalRunner | ClusterRunner:
    """Follow Dask's choice of scheduler, but keep work that is not `remote` off a cluster."""
    get = None
    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        get = get_scheduler()
    client = getattr(get, "__self__", None)
    if not hasattr(client, "run_on_scheduler"):
        return LocalRunner(get or dask.threaded.get)
    if _inside_worker():  # waiting for the cluster from one of its threads can deadlock
        return LocalRunner(dask.local.get_sync)
    return ClusterRunner(client) if remote else LocalRunner(dask.threaded.get)

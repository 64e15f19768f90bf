"""Run one graph on a cluster, and watch the cluster meanwhile."""

from __future__ import annotations

import contextlib
import pkgutil
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from dask.sizeof import sizeof
from dask.task_spec import DataNode
from dask.utils import parse_timedelta

from daskcum._config import setting
from daskcum._engine.dask_internals import annotated, unfinished_tasks
from daskcum._engine.progress import Report
from daskcum._engine.recipe import Key
from daskcum._engine.waves import wave_budget
from daskcum._planning.cost import Machine
from daskcum._version import __version__
from daskcum._warnings import ClusterWarning, warn

_SCATTER_BYTES = 2**12
_GRAPH_BYTES = 2**22
_PATIENCE = 10.0
_SETTLING = 1.0


class DataLostError(RuntimeError):
    """Data sent from the client went down with a worker."""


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

    def run(
        self, graph: dict[Key, Any], keys: Sequence[Key], report: Report | None, annotations: Any
    ) -> list[Any]:
        self._scatter(graph)
        try:
            futures: list[Any] = self._client.get(
                annotated(graph, annotations), list(keys), sync=False
            )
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
        """Wait for `futures` and report progress, but raise if the cluster cannot finish them."""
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
                left, workers = self._client.run_on_scheduler(unfinished_tasks, keys)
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
                warn(ClusterWarning, "the cluster has no workers; waiting for some")
                warned = True

    def fetch(self, results: Sequence[Any]) -> list[Any]:
        try:
            return list(self._client.gather(list(results)))
        except CancelledError as error:
            raise self._cancelled() from error

    def on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Call a function on each worker that is up, and give the answers by address."""
        return dict(self._client.run(function, *arguments, on_error="ignore"))

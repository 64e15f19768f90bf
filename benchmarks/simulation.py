"""Many workers, simulated on the real graph of a tall job."""

import collections
import heapq
import itertools
import time
from functools import partial

import dask
import dask.array as da
import dask.order
from dask.task_spec import Task, TaskRef

import daskcum as dc
from benchmarks.tools import table, timed, two_workers

CHUNKS, CHUNK_VALUES, THREADS = 4200, 30_000_000, 4
#: To fetch small inputs from another worker.
LATENCY = 0.005


def job(n):
    rows = CHUNK_VALUES // n
    return dc.cumulants(da.random.default_rng(0).random((CHUNKS * rows, n), chunks=(rows, n)))


class SubmittedError(Exception):
    """Carries a graph out of the scheduler."""


def submitted_graph(n):
    """Give the graph that `compute` hands to a scheduler."""

    def stop(graph, keys):
        raise SubmittedError(graph)

    try:
        with dask.config.set(scheduler=stop):
            job(n).compute()
    except SubmittedError as error:
        return error.args[0]


def kind(key):
    return (key if isinstance(key, str) else key[0]).partition("-")[0]


def task_times(graph):
    """Run the graph. One task stands for all that do the same to like inputs."""
    forms, found, values = {}, {}, {}
    for key in dask.core.toposort(graph):
        task = graph[key]
        # Odd and even pieces differ, so that merging them has work to do.
        is_odd = kind(key) == "fused_partial_moments" and key[-1] % 2
        forms[key] = hash((kind(key), is_odd, *sorted(map(forms.get, task.dependencies))))
        if forms[key] not in found:
            found[forms[key]] = timed(partial(task, values))
        values[key] = found[forms[key]][1]
        if kind(key).startswith("fused"):  # its values are under the keys of its own tasks
            values[key] = dict(zip(task.func.outputs, values[key].values(), strict=True))
    seconds = {key: found[form][0] for key, form in forms.items()}
    merges = [key for key in graph if kind(key).endswith("reduce_moments")]
    return seconds | dict.fromkeys(merges, max(map(seconds.get, merges)))


def scheduler_time(count=3000):
    """Give the time for each task that does nothing, from submitting a graph to its end."""
    graph = {("a", k): Task(("a", k), int) for k in range(count)}
    graph |= {("b", k): Task(("b", k), int, TaskRef(("a", k))) for k in range(count)}
    with two_workers() as client:
        before = time.process_time()  # of the client and the scheduler, which share this process
        client.get(graph, [("b", k) for k in range(count)])
        return (time.process_time() - before) / len(graph)


def simulate(graph, seconds, overhead, workers):
    """Give the time to the end. One scheduler takes `overhead` for each task, in turn.

    A task that reads a chunk runs on the worker that has it, and any other where a
    thread is free. Each worker takes the task that is first in Dask's order.
    """
    rank, needs = dask.order.order(graph), {k: len(task.dependencies) for k, task in graph.items()}
    users = collections.defaultdict(list)
    for key, task in graph.items():
        for other in task.dependencies:
            users[other].append(key)
    anywhere = sorted((rank[key], key) for key in graph if not needs[key])
    own, free, home = [[] for _ in range(workers)], [THREADS] * workers, {}
    idle, events, now, scheduler, tick = set(range(workers)), [], 0.0, 0.0, itertools.count()
    while True:
        for worker in sorted(idle):
            while free[worker] and (queue := own[worker] or anywhere):
                key = heapq.heappop(queue)[1]
                scheduler, home[key] = max(scheduler, now) + overhead, worker
                free[worker] -= 1
                heapq.heappush(
                    events,
                    (scheduler + seconds[key] + LATENCY * (queue is anywhere), next(tick), key),
                )
                if queue is anywhere:
                    break
        if anywhere and any(free[worker] for worker in idle):
            continue
        idle = {worker for worker in idle if free[worker]}
        if not events:
            return now
        now, _, key = heapq.heappop(events)
        free[home[key]] += 1
        idle.add(home[key])
        for user in users[key]:
            needs[user] -= 1
            if not needs[user]:
                large = [k for k in graph[user].dependencies if kind(k) == "random"]
                heapq.heappush(own[home[large[0]]] if large else anywhere, (rank[user], user))


def simulation():
    dc.cumulants(da.random.random((600_000, 60), chunks=(50_000, 60))).compute()  # to warm up
    overhead, rows = scheduler_time(), []
    for n in (60, 30):
        building, graph = timed(partial(submitted_graph, n))
        seconds = task_times(graph)
        rows.append([n, f"{len(graph):,}", f"{sum(seconds.values()) / CHUNKS:.1f} s"])
        for workers in (32, 100, 1000):
            found = building + simulate(graph, seconds, overhead, workers)
            share = sum(seconds.values()) / workers / THREADS / found
            rows[-1].append(f"**{share:.0%}** ({found:,.0f} s)")
    header = ["variables", "tasks", "work on a chunk", "32 workers"]
    header += ["100 workers", "1,000 workers"]
    return f"{table(header, rows)}\n\nEach task costs the scheduler {1e3 * overhead:.1f} ms."


BENCHMARKS = [simulation]

"""Many workers, simulated on the real graph of a tall job."""

import collections
import heapq
import itertools
import time

import dask
import dask.array as da
import dask.order
from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef

import daskcum as dc
from benchmarks.tools import table, timed, two_workers

ROWS, N, THREADS = 1_000_000, 30, 4
#: To fetch small inputs from another worker.
LATENCY = 0.005


def job(chunks):
    return dc.cumulants(da.random.default_rng(0).random((chunks * ROWS, N), chunks=(ROWS, N)))


def kind(key):
    return (key if isinstance(key, str) else key[0]).partition("-")[0]


def task_times(chunks=3):
    """Time each kind of task. Those with an input for each piece are timed for each input."""
    times, started = collections.defaultdict(list), {}

    def after(key, result, graph, *_):
        share = max(1, len(graph[key].dependencies)) if kind(key) == "mean" else 1
        times[kind(key)].append((time.perf_counter() - started[key]) / share)

    with dask.config.set(scheduler="sync"):
        dc.cumulants([[0, 1], [1, 3]])
        with Callback(
            pretask=lambda key, *_: started.update({key: time.perf_counter()}), posttask=after
        ):
            graph = dict((result := job(chunks)).__dask_graph__())
            dask.get(graph, result.__dask_keys__())
    return {name: sorted(each)[len(each) // 2] for name, each in times.items()}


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

    A task that reads a chunk or a piece runs on the worker that has it, and any other where a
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
                large = [k for k in graph[user].dependencies if kind(k) in ("random", "load")]
                heapq.heappush(own[home[large[0]]] if large else anywhere, (rank[user], user))


def simulation():
    times, overhead = task_times(), scheduler_time()
    building, graph = timed(lambda: dict(job(4200).__dask_graph__()))
    seconds = {
        key: times.get(kind(key), 0) * (len(task.dependencies) if kind(key) == "mean" else 1)
        for key, task in graph.items()
    }
    rows, work = [], sum(seconds.values())
    for workers, target in [(32, ""), (100, "90%"), (1000, "")]:
        ideal, found = (
            work / workers / THREADS,
            building + simulate(graph, seconds, overhead, workers),
        )
        rows.append(
            [f"{workers:,}", f"{ideal:.0f} s", f"{found:.0f} s", f"**{ideal / found:.0%}**", target]
        )
    facts = (
        f"The graph has {len(graph):,} tasks and takes {building:.1f} s to build. Each costs the "
        f"scheduler {1e3 * overhead:.2f} ms, and a piece takes {times['partial_moments']:.1f} s."
    )
    return f"{facts}\n\n" + table(
        ["workers", "ideal", "simulated", "share of the ideal", "target"], rows
    )


BENCHMARKS = [simulation]

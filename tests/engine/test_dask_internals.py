"""Each test pins one thing that daskcum needs of Dask's internals. Mend dask_internals.py."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.core import flatten
from dask.task_spec import GraphNode, Task
from distributed import Event

from daskcum._engine import dask_internals
from tests.processes import wait_for

FRAME = pd.DataFrame({"a": np.arange(8.0)})


def test_a_local_scheduler_tells_its_progress():
    fractions = []
    with dask_internals.local_progress(fractions.append):
        dask.get({k: Task(k, abs, -k) for k in range(4)}, list(range(4)))
    assert fractions == [0.25, 0.5, 0.75, 1]


def test_the_optimiser_gives_tasks_that_can_be_copied():
    x = da.from_array(np.ones((4, 2)), 2)[:, ::-1] + 1
    with dask.config.set({"optimization.fuse.active": False}):
        tasks = dask_internals.optimized_tasks(x.dask, list(flatten(x.__dask_keys__())))
    assert all(isinstance(task, GraphNode) for task in tasks.values())


def test_a_layer_is_cloned_with_new_keys():
    first = Task("first", abs, -1)
    layer = dask_internals.TaskLayer({"first": first, "second": Task("second", abs, first.ref())})
    copy, bound = layer.clone({"first", "second"}, seed=1, bind_to="gate")
    assert bound
    assert [task.dependencies for task in copy.values()] == [{"gate"}, {next(iter(copy))}]
    assert not set(copy) & set(layer)


def test_collections_describe_their_chunks():
    assert list(dask_internals.meta_of(dd.from_pandas(FRAME, 2))) == ["a"]
    assert dask_internals.meta_of(da.ones((3, 2), dtype="i2")).dtype == "i2"


def test_a_shuffle_between_workers_is_seen(client):
    frame = dd.from_pandas(FRAME, 2)
    graphs = (each.to_dask_array().dask for each in (frame, frame.shuffle("a")))
    assert list(map(dask_internals.has_shuffle, graphs)) == [False, True]


def test_a_task_knows_that_it_is_in_a_worker(client):
    assert not dask_internals.inside_worker()
    assert client.submit(dask_internals.inside_worker).result()


def test_the_scheduler_counts_what_is_left(client):
    def ask():
        return client.run_on_scheduler(dask_internals.unfinished_tasks, [last.key])

    event = Event()
    last = client.submit(str, client.submit(Event.wait, event))
    wait_for(lambda: ask()[0] == 2)
    event.set()
    last.result()
    assert (ask()[0], len(ask()[1])) == (0, 2)

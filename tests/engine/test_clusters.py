"""`dask scheduler` and `dask worker` processes, sound and unsound."""

import contextlib
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

import daskcum as dc
from tests.oracles import skewed
from tests.processes import COMMAND, command, running, scheduler, wait_for, worker

pytestmark = pytest.mark.slow

X = skewed(300, 20)


@pytest.fixture
def started(tmp_path):
    with scheduler(tmp_path) as both:
        yield both


@pytest.fixture
def job(tmp_path, store, started):
    np.save(tmp_path / "x.npy", X)
    return ["compute", tmp_path / "x.npy", "-o", store, "--scheduler", started[1]]


def assert_refused(done, *words):
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert all(word in done.stderr for word in words), done.stderr


def test_an_existing_scheduler(job, started, store, tmp_path):
    with worker(started[1], cwd="/"):
        done = command(*job[:1], "x.npy", "-o", "out.zarr", *job[4:], cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert dc.open_zarr(store) == dc.cumulants(X)


def test_a_scheduler_that_has_gone(job, started):
    started[0].terminate()
    started[0].wait()
    assert_refused(command(*job), "cannot reach", started[1])


def test_a_scheduler_that_goes_during_the_run(job, started, store):
    words = [*COMMAND, *job, "--block-size", 2]
    with worker(started[1]), running(words, stderr=subprocess.PIPE, text=True) as writer:
        wait_for(lambda: any(store.glob("cumulant_4/c/*")))
        started[0].kill()
        message = writer.communicate(timeout=120)[1]
    assert_refused(subprocess.CompletedProcess(words, writer.returncode, "", message), "--resume")


def test_a_cluster_with_no_workers(job, store):
    assert_refused(command(*job, "--worker-timeout", 1), "no workers", "dask worker")
    assert not store.exists()


@pytest.mark.parametrize(
    ("source", "message"),
    [("__version__ = '0.0.0'", "has daskcum 0.0.0"), ("import absent", "cannot import daskcum")],
)
@pytest.mark.parametrize("late", [False, True])
def test_a_worker_without_this_daskcum(job, started, tmp_path, source, message, late):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "daskcum.py").write_text(source)
    with Client(started[1]) as client, ThreadPoolExecutor() as pool:
        if late:
            done = pool.submit(command, *job)
            wait_for(
                lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            )
        with worker(started[1], cwd="/", PYTHONPATH=tmp_path / "site"):
            if not late:
                client.wait_for_workers(1)
                done = pool.submit(command, *job)
            assert_refused(done.result(), message, "same version")


@pytest.mark.parametrize("late", [False, True])
def test_a_worker_that_does_not_share_the_file_system(job, started, tmp_path, late):
    (tmp_path / "private").mkdir()
    hide = 'mount -t tmpfs none "$0" && exec "$@"'
    apart = ["unshare", "--map-root-user", "--mount", "sh", "-c", hide, tmp_path / "private"]
    if not shutil.which("unshare") or subprocess.run([*apart, "true"]).returncode:
        pytest.skip("this system does not let a process have mounts of its own")
    store = job[3] = tmp_path / "private" / "out.zarr"
    with ThreadPoolExecutor() as pool:
        done = pool.submit(command, *job, "--block-size", 2)
        if late:
            with worker(started[1]) as first:
                wait_for(lambda: any(store.glob("cumulant_*/c")))
                first.kill()
        with worker(started[1], prefix=apart):
            assert_refused(done.result(), "does not see the store", "object storage")
    with pytest.raises(ValueError if late else FileNotFoundError):
        dc.open_zarr(store)


@pytest.mark.parametrize("data", ["lazy", "in memory"])
def test_a_killed_worker_changes_no_bit(started, data):
    x = skewed(120_000, 16)
    source = x if data == "in memory" else da.from_array(x, (4000, 16))
    with dask.config.set(scheduler="threads"):
        undisturbed = dc.cumulants(source, 5, block_size=4).compute()

    def summing(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        return any("partial" in task.prefix.name and task.state == "memory" for task in tasks)

    with contextlib.ExitStack() as stack:
        victim, _ = (stack.enter_context(worker(started[1])) for _ in range(2))
        client = stack.enter_context(Client(started[1]))
        client.wait_for_workers(2)
        pool = stack.enter_context(ThreadPoolExecutor())
        result = pool.submit(lambda: dc.cumulants(source, 5, block_size=4).compute())
        wait_for(lambda: client.run_on_scheduler(summing))
        victim.kill()
        assert not result.done()
        assert result.result() == undisturbed

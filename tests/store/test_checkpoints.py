"""A job that is stopped within a block resumes from its partial sums."""

import re

import dask
import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from daskcum._store import checkpoints
from daskcum._tuning import tuning
from tests.oracles import assert_close, skewed

X = skewed(200, 3)
JOBS = {
    "one pass": lambda x: dc.cumulants(x),
    "errors": lambda x: dc.cumulants(x, 3, errors=True),
    "steps": lambda x: dc.moments(x, 3, block_size=2).transform(np.ones((4, 3))),
    "stack": lambda x: dc.kstats(x, by=np.arange(200) % 3),
    "stack with errors": lambda x: dc.cumulants(x, 2, window=150, step=25, errors=True),
}


class StopError(Exception):
    pass


@pytest.fixture(autouse=True)
def long_jobs(monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(tuning, "joined_bytes", 1)
    monkeypatch.setattr(tuning, "stack_piece_values", 30)
    with dask.config.set({"daskcum.checkpoint-interval": "0s"}):
        yield


def write(job, store, x=X, stop_after=None, **options):
    """Give the number of pieces that were summed."""
    summed = []

    def count(key, result, graph, state, worker):
        for task in getattr(getattr(graph[key], "func", None), "tasks", [graph[key]]):  # if fused
            if re.match("partial_(?!range)", str(task.key[0])) and task.dependencies:
                summed.append(task.key)
        if len(summed) == stop_after:
            raise StopError

    with dask.config.set(scheduler="sync"), dask.callbacks.Callback(posttask=count):
        JOBS[job](da.from_array(x, (10, 3))).to_zarr(store, **options)
    return len(summed)


def stopped(job, store, after=14):
    with pytest.raises(StopError):
        write(job, store, stop_after=after)
    return sorted((store / "daskcum-checkpoints").iterdir())


def files(store):
    return {
        str(p.relative_to(store)): p.read_bytes()
        for p in store.rglob("*")
        if p.is_file() and p != store / "zarr.json"
    }


@pytest.mark.parametrize("job", JOBS)
def test_it_resumes_to_the_same_bits(job, store, tmp_path):
    whole = write(job, tmp_path / "whole.zarr")
    done = whole * (3 if job == "stack with errors" else 7) // 10
    assert len(stopped(job, store, done)) < done
    with pytest.raises(ValueError, match="incomplete"):
        dc.open_zarr(store)
    with pytest.raises(FileExistsError, match="resume=True"):
        write(job, store)
    assert write(job, store, resume=True) <= whole - done * (job != "stack with errors")
    assert files(store) == files(tmp_path / "whole.zarr")
    assert not (store / "daskcum-checkpoints").exists()


@pytest.mark.parametrize("job", ["one pass", "errors", "stack"])
def test_changed_data_is_refused_or_overwritten(job, store, tmp_path):
    stopped(job, store)
    x = X.copy()
    x[5::10] += 1
    with pytest.raises(ValueError, match="begun with different data"):
        write(job, store, x, resume=True)
    write(job, store, x, resume=True, overwrite=True)
    write(job, tmp_path / "whole.zarr", x)
    assert files(store) == files(tmp_path / "whole.zarr")


def test_sums_from_before_another_step_are_not_used(store, monkeypatch):
    def merged(scale):
        return lambda x: dc.merge(
            dc.cumulants(x, 2).transform(scale * np.eye(3)), dc.cumulants(X, 2)
        )

    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setitem(JOBS, "merged", merged(2))
    stopped("merged", store)
    monkeypatch.setitem(JOBS, "merged", merged(3))
    write("merged", store, resume=True, overwrite=True)
    assert_close(dc.open_zarr(store), dc.cumulants(np.vstack([3 * X, X]), 2))


def test_a_stopped_overwrite_leaves_the_old_result_and_resumes(store):
    dc.moments(X).to_zarr(store)
    with pytest.raises(StopError):
        write("one pass", store, stop_after=14, overwrite=True)
    assert dc.open_zarr(store) == dc.moments(X)
    assert write("one pass", store, resume=True) == 6
    assert_close(dc.open_zarr(store), dc.cumulants(X))
    assert not (store / "daskcum-checkpoints").exists()


def test_a_damaged_checkpoint_is_dropped(store):
    saved = stopped("one pass", store)
    saved[0].write_bytes(b"")
    for file in saved[1:]:
        content = bytearray(file.read_bytes())
        content[-3] ^= 1
        file.write_bytes(content)
    assert write("one pass", store, resume=True) == 20
    assert_close(dc.open_zarr(store), dc.cumulants(X))


def test_checkpoints_under_each_others_names_are_dropped(store):
    first, second, *_ = stopped("one pass", store)
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    write("one pass", store, resume=True)
    assert_close(dc.open_zarr(store), dc.cumulants(X))


def test_info_tells_of_checkpoints(cli, store):
    saved = {file: file.read_bytes() for file in stopped("one pass", store)}
    status, out, _ = cli("info", store)
    assert (status, f"checkpoints: {len(saved)}, of an unfinished job" in out) == (0, True)
    assert cli("info", store, "--check")[0] == 1
    dc.moments(X).to_zarr(store, overwrite=True)
    (store / "daskcum-checkpoints").mkdir()
    for file, content in saved.items():
        file.write_bytes(content)
    assert "of an unfinished job" in cli("info", store)[1]


def test_a_small_stack_in_several_waves(store, monkeypatch, anywhere):
    monkeypatch.setattr(tuning, "box_values", 50)
    with dask.config.set({"daskcum.wave-size": "1kB"}):
        JOBS["stack"](da.from_array(X, (10, 3))).to_zarr(store)
    assert_close(dc.open_zarr(store).sel(group=2), dc.kstats(X[2::3]))


def test_workers_save_and_load(client, store):
    stopped("one pass", store)
    dc.cumulants(da.from_array(X, (10, 3))).to_zarr(store, resume=True)
    assert_close(dc.open_zarr(store), dc.cumulants(X))
    assert not (store / "daskcum-checkpoints").exists()


def test_a_short_job_saves_nothing(store, monkeypatch):
    monkeypatch.delattr(checkpoints.partials, "dumps")
    with dask.config.set({"daskcum.checkpoint-interval": "3 minutes"}):
        assert write("one pass", store) == 20
    with (
        dask.config.set({"daskcum.checkpoint-interval": "often"}),
        pytest.raises(ValueError, match="a duration"),
    ):
        write("one pass", store, overwrite=True)

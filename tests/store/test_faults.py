"""Killed writers, full disks and resuming."""

import contextlib
import os
import resource
import signal
import subprocess

import dask
import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from daskcum._tuning import tuning
from tests.oracles import skewed
from tests.processes import COMMAND, command, running, wait_for

X = skewed(300, 16)
EXPECTED = dc.cumulants(X, block_size=2)
#: Small blocks make the writing long enough to be caught halfway.
OPTIONS = ["--block-size", 2]


@pytest.fixture
def job(tmp_path, store):
    np.save(tmp_path / "x.npy", X)
    return ["compute", tmp_path / "x.npy", "-o", store, *OPTIONS]


def chunks(store):
    return list(store.glob("cumulant_4/c/*/*/*/[0-9]"))


@contextlib.contextmanager
def halfway(job, folder):
    """Give a writer that is frozen with some of its blocks in `folder`."""
    with running([*COMMAND, *job], stderr=subprocess.PIPE, text=True) as writer:
        wait_for(lambda: len(chunks(folder)) > 20)
        writer.send_signal(signal.SIGSTOP)
        yield writer


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_writer_leaves_a_store_that_says_so_and_resumes(job, store, cli, tasks_run, how):
    with halfway(job, store) as writer:
        writer.send_signal(how)
        writer.send_signal(signal.SIGCONT)
        message = writer.communicate()[1]
    assert writer.returncode != 0
    assert "Traceback" not in message
    assert how == signal.SIGKILL or "--resume" in message
    with pytest.raises(ValueError, match="resume"):
        dc.open_zarr(store)
    assert " of 494 blocks" in cli("info", store)[1]
    assert "--resume" in cli(*job)[2]

    missing = 330 - len(chunks(store))
    with tasks_run() as keys:
        assert cli(*job, "--resume")[0] == 0
    assert sum(key[0].startswith("central_moment_4") for key in keys) == missing
    assert dc.open_zarr(store) == EXPECTED
    assert not list(store.rglob("*.partial"))


def test_resuming_on_another_number_of_workers(job, store, cli, cluster):
    with halfway(job, store) as writer:
        writer.kill()
    assert cli(*job, "--resume", "--scheduler", cluster.scheduler_address)[0] == 0
    assert dc.open_zarr(store) == EXPECTED


@pytest.mark.slow
def test_a_killed_overwrite_leaves_the_old_result(job, store, cli):
    old = dc.moments(X, 2)
    old.to_zarr(store)
    with halfway([*job, "--overwrite"], store.with_name(".out.zarr.daskcum-new")) as writer:
        writer.kill()
    assert dc.open_zarr(store) == old
    assert "replacement" in cli("info", store)[1]
    assert cli(*job, "--resume")[0] == 0
    assert dc.open_zarr(store) == EXPECTED
    assert sorted(os.listdir(store.parent)) == ["out.zarr", "x.npy"]


def test_an_overwrite_killed_between_its_two_renames(store):
    old, new = dc.moments(X, 2), dc.cumulants(X, 2)
    old.to_zarr(store)
    store.rename(store.with_name(".out.zarr.daskcum-old"))
    assert dc.open_zarr(store) == old
    with pytest.raises(FileExistsError):
        new.to_zarr(store)
    assert os.listdir(store.parent) == ["out.zarr"]


def test_an_overwrite_with_bad_data_leaves_the_old_result(store):
    old = dc.moments(X, 2)
    old.to_zarr(store)
    with pytest.raises(ValueError, match="infinite"):
        dc.cumulants(da.array([1, np.inf])).to_zarr(store, overwrite=True)
    assert dc.open_zarr(store) == old


@pytest.mark.slow
def test_a_second_writer_is_refused(job, store, cli):
    with halfway(job, store) as writer:
        for flags in ({"overwrite": True}, {"resume": True}):
            with pytest.raises(FileExistsError, match="another process"):
                dc.moments(X, 2).to_zarr(store, **flags)
        writer.send_signal(signal.SIGCONT)
        assert writer.wait() == 0
    assert dc.open_zarr(store) == EXPECTED


@pytest.mark.slow
def test_a_disk_that_refuses_a_write(job, store, cli):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    job = job[: -len(OPTIONS)]
    done = command(*job, preexec_fn=limit)
    assert done.returncode == 1
    assert all(word in done.stderr for word in ("cannot write", "too large", "--resume"))
    assert "Traceback" not in done.stderr
    assert cli(*job, "--resume")[0] == 0
    assert dc.open_zarr(store) == dc.cumulants(X)


def small(x=X, **options):
    return dc.cumulants(da.from_array(x[:, :4], (70, 4)), **options)


def test_resume_starts_afresh_and_then_does_nothing(store, tasks_run):
    small().to_zarr(store, resume=True)
    times = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    with tasks_run() as keys:
        small().to_zarr(store, resume=True)
        dc.cumulants(da.from_array(X[:, :4], (11, 3))).to_zarr(store, resume=True)
    assert not [key for key in keys if "moment" in key[0]]
    assert times == {path: path.stat().st_mtime_ns for path in store.rglob("*")}


def swapped():
    x = X.copy()
    x[[0, 1], 0] = x[[1, 0], 0]
    return small(x)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (swapped, "different data"),
        (lambda: small(weights=np.arange(300)), "different data"),
        (lambda: small().standardize(), "different data"),
        (lambda: small(order=3), "orders"),
        (lambda: small(errors=True), "error_method"),
        (lambda: small().to_moments(), "kind"),
    ],
)
def test_resume_refuses_other_data_or_options(store, other, reason):
    small().to_zarr(store)
    chunks(store)[0].unlink()
    with pytest.raises(ValueError, match=f"cannot resume.*{reason}"):
        other().to_zarr(store, resume=True)


def test_waves_write_the_same_store(store, monkeypatch):
    monkeypatch.setattr(tuning, "cached_data_bytes", 0)
    monkeypatch.setattr(tuning, "kept_tensor_bytes", 100)
    with dask.config.set({"daskcum.wave-size": 2000}):
        small(block_size=2).to_zarr(store)
    assert dc.open_zarr(store) == small(block_size=2).compute()

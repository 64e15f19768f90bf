import contextlib

import dask
import dask.array as da
import pytest
from distributed import Client, LocalCluster

import daskcum as dc
from daskcum._cli import main
from daskcum._tuning import tuning


def local_cluster(scheduler_port=0, **options):
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=scheduler_port,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        **options,
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Every test on a cluster is slow. Most of them also run on local threads."""
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {}).values()
        chosen = any(isinstance(each, str) and each == "cluster" for each in parameters)
        if chosen or "cluster" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def cluster():
    with local_cluster() as started:
        yield started


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setattr(tuning, "slight_reading_seconds", 0)  # small data goes to it too
    with Client(cluster) as connected:
        yield connected


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    """Run a test on local threads, and on two worker processes."""
    if request.param == "cluster":
        request.getfixturevalue("client")


@pytest.fixture
def no_computing(monkeypatch):
    monkeypatch.setattr(tuning, "slight_reading_seconds", 0)

    def refuse(*_, **__):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def tasks_run(monkeypatch):
    """Give a context that lists the keys of the tasks that run in it."""
    monkeypatch.setattr(tuning, "slight_reading_seconds", 0)  # small data needs no scheduler

    @contextlib.contextmanager
    def record():
        keys = []
        with dask.callbacks.Callback(pretask=lambda key, *_: keys.append(key)):
            yield keys

    return record


@pytest.fixture
def cli(capsys):
    """Run the command in this process; give its status, output and messages."""

    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture(params=["computed", "lazy", "stored", "cluster"])
def held(request, tmp_path):
    """Give a function that estimates, and holds the result in one of the ways."""
    if request.param == "cluster":
        request.getfixturevalue("client")

    def make(estimator, x, order, **options):
        data = x if request.param == "computed" else da.from_array(x, (17, -1))
        result = estimator(data, order, **options)
        if request.param != "stored":
            return result
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.zarr"
        result.to_zarr(path)
        return dc.open_zarr(path)

    return make

"""Start real processes on loopback, and end only those."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "daskcum"]


def command(*arguments, **options):
    words = [*COMMAND, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=120, **options)


def environment(**more):
    """Put this interpreter's scripts first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, **{name: str(value) for name, value in more.items()}}


def wait_for(condition, seconds=90, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return answer


@contextlib.contextmanager
def running(words, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with subprocess.Popen(list(map(str, words)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def _address(file):
    with contextlib.suppress(OSError, ValueError):
        return json.loads(file.read_text())["address"]


@contextlib.contextmanager
def scheduler(folder):
    """Give a `dask scheduler` process and its address."""
    file = folder / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0"]
    words = ["dask", "scheduler", *loopback, "--no-dashboard", "--scheduler-file", file]
    with running(words, env=environment()) as process:
        yield process, wait_for(lambda: _address(file))


def worker(address, prefix=(), cwd=None, **variables):
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    words = [*prefix, "dask", "worker", address, *loopback, "--nthreads", "1", "--no-nanny"]
    return running(words, env=environment(**variables), cwd=cwd)

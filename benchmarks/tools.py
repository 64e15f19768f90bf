"""Timing, peak memory and tables."""

import contextlib
import math
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[1] / "docs"

# The yardstick is BLAS on the processor's own kernel. Child processes inherit this.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)


def isolated(function, *arguments):
    """Call a function in a new process, whose memory and environment are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory():
    """Give the most bytes that this process has had resident. Needs Linux."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def timed(function):
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def best(*functions, repeats=3):
    """Give the least time of each function. They take turns, after a round to warm up."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return np.min(rounds[1:], axis=0).tolist()


def operations(n, order, t):
    return 2 * t * sum(math.comb(n + k - 1, k) for k in range(2, order + 1))


def samples(t, n, seed=0):
    return np.random.default_rng(seed).standard_exponential((int(t), n))


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextlib.contextmanager
def two_workers(**options):
    from distributed import Client, LocalCluster

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(2, threads_per_worker=1, host="127.0.0.1", **loopback, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def gb(nbytes):
    return f"{nbytes / 1e9:.2f} GB"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


@contextlib.contextmanager
def figure(name, **options):
    import matplotlib.figure

    picture = matplotlib.figure.Figure((5.5, 3.2), layout="constrained")
    axes = picture.subplots()
    yield axes
    axes.set(**options)
    axes.legend()
    picture.savefig(DOCS / "images" / f"{name}.png", dpi=110, metadata={"Software": None})

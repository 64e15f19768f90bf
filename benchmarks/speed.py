"""Efficiency, start-up, a cluster against threads, and unhelpful chunks."""

import subprocess
import sys
from functools import partial

import dask
import dask.array as da
import zarr

import daskcum as dc
from benchmarks.tools import best, matmul_rate, operations, samples, scratch, table, two_workers

#: n, d, t and the target. Those without one lie between the others.
SHAPES = [
    (60, 4, 100_000, 0.65),
    (120, 4, 20_000, 0.70),
    (200, 3, 100_000, 0.50),
    (30, 5, 200_000, 0.50),
    (20, 6, 200_000, 0.55),
    (8, 10, 1_000_000, 0.35),
    (4, 6, 20_000_000, 0.08),
    (87, 4, 41_000, None),
    (113, 3, 170_000, None),
    (41, 5, 60_000, None),
    (13, 7, 430_000, None),
    (7, 8, 3_000_000, None),
]


def efficiency():
    rows = []
    for n, d, t, target in SHAPES:
        before = matmul_rate()
        (seconds,) = best(partial(dc.cumulants, samples(t, n), d))
        rate = max(before, matmul_rate())
        found = f"**{operations(n, d, t) / seconds / rate:.2f}**"
        wanted = f"{target:.2f}" if target else ""
        rows.append([n, d, f"{t:,}", f"{seconds:.2f}", f"{rate / 1e9:.0f}", found, wanted])
    return table(["n", "d", "t", "seconds", "matmul, GFLOP/s", "efficiency", "target"], rows)


def start_up():
    programs = [
        "import dask.array, xarray, zarr",
        "import numpy, daskcum; daskcum.cumulants(numpy.random.rand(150, 13))",
    ]
    runs = (partial(subprocess.run, [sys.executable, "-c", each], check=True) for each in programs)
    imports, whole = best(*runs, repeats=7)
    header = ["importing dask.array, xarray and zarr", "a 150 by 13 table", "ratio", "target"]
    return table(header, [[f"{imports:.2f} s", f"{whole:.2f} s", f"**{whole / imports:.2f}**", 2]])


def cluster():
    with scratch() as folder, two_workers() as client:
        zarr.create_array(folder / "x.zarr", data=samples(1e6, 60), chunks=(50_000, 60))

        def run(scheduler):
            with dask.config.set(scheduler=scheduler):
                return dc.cumulants(folder / "x.zarr").compute()

        threads, workers = best(partial(run, "threads"), partial(run, client), repeats=1)
    row = [f"{threads:.1f} s", f"{workers:.1f} s", f"**{workers / threads:.2f}**", 1.25]
    return table(["two threads", "two workers", "ratio", "target"], [row])


def chunks():
    rows = []
    for t, shape, name in [
        (20_000, (1, 60), "one row each"),
        (200_000, (200_000, 60), "one huge chunk"),
        (200_000, (10_000, 1), "split along variables"),
    ]:
        x = samples(t, 60)
        good, bad = (da.from_array(x, each) for each in [(10_000, 60), shape])
        calls = (lambda x=x: dc.cumulants(x).compute() for x in (good, bad))
        usual, found, read = best(*calls, bad.compute, repeats=2)
        times = [f"{each:.2f} s" for each in (usual, found, read)]
        rows.append([name, f"{t:,}", *times, f"**{(found - read) / usual:.2f}**", 2])
    header = ["chunks", "t", "good chunks", "these", "Dask's reading", "ratio", "target"]
    return table(header, rows)


BENCHMARKS = [efficiency, start_up, cluster, chunks]

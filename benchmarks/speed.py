"""Efficiency, start-up, a cluster against threads, and unhelpful chunks."""

import itertools
import subprocess
import sys
from functools import partial

import dask
import dask.array as da
import numpy as np
import zarr
from zarr.codecs import ZstdCodec

import daskcum as dc
from benchmarks.peak import peak_rate
from benchmarks.tools import best, operations, samples, scratch, table, two_workers

#: n, d, t and the target. Those without one lie between the others.
SHAPES = [
    (60, 4, 100_000, 0.90),
    (120, 4, 20_000, 0.90),
    (20, 6, 200_000, 0.70),
    (8, 10, 1_000_000, 0.55),
    (87, 4, 41_000, None),
    (200, 3, 100_000, None),
    (30, 5, 200_000, None),
    (13, 7, 430_000, None),
    (10, 4, 10_000_000, None),
    (4, 6, 20_000_000, None),
]


def efficiency():
    rows = []
    for n, d, t, target in SHAPES:
        before = peak_rate()
        (seconds,) = best(partial(dc.cumulants, samples(t, n), d))
        rate = max(before, peak_rate())
        found = f"**{operations(n, d, t) / seconds / rate:.2f}**"
        wanted = f"{target:.2f}" if target else ""
        rows.append([n, d, f"{t:,}", f"{seconds:.2f}", f"{rate / 1e9:.0f}", found, wanted])
    return table(["n", "d", "t", "seconds", "peak, GFLOP/s", "share of it", "target"], rows)


def _single():
    x = samples(1e5, 60)
    return partial(dc.cumulants, x, precision="single"), partial(dc.cumulants, x)


def _narrow():
    x = samples(1e7, 3)
    return partial(dc.cumulants, x), x.sum


def _errors():
    x = samples(1e4, 60)
    return partial(dc.cumulants, x, errors=True), partial(dc.cumulants, x)


def _recursion(n, d):
    x = samples(500, n)
    return partial(dc.cumulants, x, d), partial(dc.moments, x, d, central=True)


def _transform():
    x, matrix = samples(2000, 120), np.random.default_rng(0).normal(size=(120, 120))
    return partial(dc.cumulant(x, 4).transform, matrix), partial(dc.cumulant, x, 4)


def _storing(folder, reading):
    tensor, paths = dc.cumulant(samples(500, 123), 4), (folder / f"{k}" for k in itertools.count())
    packed, codec = tensor.packed(), ZstdCodec(level=1, checksum=True)
    ours, plain = tensor.to_zarr, partial(zarr.create_array, data=packed, compressors=codec)
    if not reading:
        return lambda: ours(next(paths)), lambda: plain(next(paths))
    ours(folder / "ours"), plain(folder / "plain")
    return lambda: dc.open_zarr(folder / "ours").compute(), lambda: zarr.open(folder / "plain")[...]


def ratio_jobs(folder):
    """List each job, its baseline, what makes the two calls, and the target."""
    return [
        ('`precision="single"`, n=60, t=100,000', "double", _single, 0.59),
        ("n=3, t=10,000,000", "`x.sum()`", _narrow, 3),
        ("`errors=True`, n=60, t=10,000", "none", _errors, 2.5),
        ("cumulants, n=30, d=6, t=500", "central moments", partial(_recursion, 30, 6), 2),
        ("cumulants, n=8, d=10, t=500", "central moments", partial(_recursion, 8, 10), 10),
        ("`transform` by a square matrix, n=120", "the tensor from 2,000 rows", _transform, 2.5),
        ("writing 80 MB", "Zarr on the packed entries", partial(_storing, folder, False), 3),
        ("reading it", "the same", partial(_storing, folder, True), 3),
    ]


def ratios():
    rows = []
    with scratch() as folder:
        for job, baseline, make, target in ratio_jobs(folder):
            ours, theirs = best(*make(), repeats=5)
            times = [f"{1000 * ours:,.0f} ms", baseline, f"{1000 * theirs:,.0f} ms"]
            rows.append([job, *times, f"**{ours / theirs:.2f}**", target])
    return table(["job", "time", "over", "its time", "ratio", "target"], rows)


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


BENCHMARKS = [efficiency, ratios, start_up, cluster, chunks]

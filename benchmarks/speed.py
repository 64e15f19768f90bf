"""Efficiency, start-up, a cluster against threads, and unhelpful chunks."""

import compileall
import itertools
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from timeit import timeit

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import zarr
from zarr.codecs import ZstdCodec

import daskcum as dc
from benchmarks.peak import peak_rate
from benchmarks.reading import as_table
from benchmarks.tools import best, figure, operations, samples, scratch, table, timed, two_workers

#: n, d and t.
SHAPES = [
    (60, 4, 100_000),
    (120, 4, 20_000),
    (20, 6, 200_000),
    (8, 10, 1_000_000),
    (200, 3, 100_000),
    (30, 5, 200_000),
    (13, 7, 430_000),
    (10, 4, 10_000_000),
    (5, 5, 10_000_000),
    (4, 6, 20_000_000),
]
#: The sweep takes about so many operations at each `n`, unless that needs more than so many values.
SWEEP_OPERATIONS, SWEEP_VALUES = 8e10, 5e7


def efficiency():
    rows = []
    for n, d, t in SHAPES:
        before = peak_rate()
        (seconds,) = best(partial(dc.cumulants, samples(t, n), d), repeats=5)
        rate = max(before, peak_rate())
        share = operations(n, d, t) / seconds / rate
        found = [f"{seconds:.2f}", f"{rate / 1e9:.0f}", f"**{share:.2f}**"]
        rows.append([n, d, f"{t:,}", *found])
    return table(["n", "d", "t", "seconds", "peak, GFLOP/s", "share of it"], rows)


def sweep():
    """Order 4 at every `n`, in two rounds, so that a noisy minute makes no cliff."""
    values, shares = samples(SWEEP_VALUES, 1).ravel(), dict.fromkeys(range(2, 131), 0.0)
    groups, peak = np.array_split([*shares], 16), peak_rate()
    for group in groups * 2:
        rates = {}
        for n in group.tolist():
            t = int(min(SWEEP_OPERATIONS / operations(n, 4, 1), SWEEP_VALUES / n))
            seconds, _ = timed(partial(dc.cumulants, values[: t * n].reshape(t, n)))
            rates[n] = operations(n, 4, t) / seconds
        before, peak = peak, peak_rate()  # which drifts too
        shares |= {n: max(shares[n], rate / max(before, peak)) for n, rate in rates.items()}
    with figure("sweep", xlabel="variables", ylabel="share of the peak", ylim=(0, 1.1)) as axes:
        axes.plot(list(shares), list(shares.values()), ".-", label="cumulants to order 4")
    rows = []
    for low, high in itertools.pairwise([2, 5, 10, 20, 36, 56, 83, 131]):
        own = {n: shares[n] for n in range(low, high)}
        worst = min(own, key=own.get)
        found = [f"{own[worst]:.2f}, at {worst}", f"**{np.median([*own.values()]):.2f}**"]
        rows.append([f"{low} to {high - 1}", *found, f"{max(own.values()):.2f}"])
    return table(["n", "least share", "median", "most"], rows)


def _single():
    x = samples(1e5, 60)
    return partial(dc.cumulants, x, precision="single"), partial(dc.cumulants, x)


def _narrow():
    x = samples(1e7, 3)
    return partial(dc.cumulants, x), x.sum


def _parquet(folder):
    x, path = samples(1e7, 10), folder / "x.parquet"
    pq.write_table(as_table(x), path)
    return lambda: dc.cumulants(path).compute(), lambda: (len(pq.read_table(path)), dc.cumulants(x))


def _small():
    x, (i, j) = samples(1000, 6), np.triu_indices(6)
    pair = np.zeros((6, 6), dtype=int)
    pair[i, j] = pair[j, i] = np.arange(len(i))

    def five_lines():
        z = np.ascontiguousarray(x.T) - x.mean(axis=0)[:, None]
        pairs = z[i] * z[j]
        c2, c3, m4 = (a @ b.T / len(x) for a, b in [(z, z), (pairs, z), (pairs, pairs)])
        s = np.multiply.outer(c2, c2)
        return c2, c3[pair], m4[pair][..., pair] - s - s.swapaxes(1, 2) - s.swapaxes(1, 3)

    np.testing.assert_allclose(five_lines()[2], dc.cumulants(x)[4].to_numpy(), atol=1e-12)
    return [partial(timeit, each, number=1000) for each in (partial(dc.cumulants, x), five_lines)]


def _rolling():
    frame = pd.DataFrame(samples(1e5, 12))
    rolling = frame.rolling(250)

    def ours():
        return dc.cumulants(frame, window=250, lazy=True).describe()

    np.testing.assert_allclose(ours()["std"], rolling.std(ddof=0)[249:])
    return ours, lambda: (rolling.mean(), rolling.var(), rolling.skew(), rolling.kurt())


def _errors():
    x = samples(1e4, 60)
    return partial(dc.cumulants, x, errors=True), partial(dc.cumulants, x)


def _recursion(n, d):
    x = samples(500, n)
    return partial(dc.cumulants, x, d), partial(dc.moments, x, d, central=True)


def _transform():
    x, matrix = samples(2000, 130), np.random.default_rng(0).normal(size=(130, 130))
    return partial(dc.cumulant(x, 4).transform, matrix), partial(dc.cumulant, x, 4)


def _storing(folder, reading):
    tensor, paths = dc.cumulant(samples(500, 123), 4), (folder / f"{k}" for k in itertools.count())
    packed, codec = tensor.packed(), ZstdCodec(level=1, checksum=True)
    ours, plain = tensor.to_zarr, partial(zarr.create_array, data=packed, compressors=codec)
    if not reading:
        return lambda: ours(next(paths)), lambda: plain(next(paths))
    ours(folder / "ours"), plain(folder / "plain")
    return lambda: dc.open_zarr(folder / "ours").compute(), lambda: zarr.open(folder / "plain")[...]


PANDAS = "pandas' rolling mean, variance, skewness and kurtosis"
READ_AND_SUM = "`read_table`, and the same data in memory"


def ratio_jobs(folder):
    """List each job, its baseline, and what makes the two calls."""
    return [
        ('`precision="single"`, n=60, t=100,000', "double", _single),
        ("n=3, t=10,000,000", "`x.sum()`", _narrow),
        ("1,000 small calls, n=6, t=1,000", "five lines of NumPy", _small),
        ("`describe` of every window of 250, n=12, t=100,000", PANDAS, _rolling),
        ("Parquet, n=10, t=10,000,000", READ_AND_SUM, partial(_parquet, folder)),
        ("`errors=True`, n=60, t=10,000", "none", _errors),
        ("cumulants, n=30, d=6, t=500", "central moments", partial(_recursion, 30, 6)),
        ("cumulants, n=8, d=10, t=500", "central moments", partial(_recursion, 8, 10)),
        ("`transform` by a square matrix, n=130", "the tensor from 2,000 rows", _transform),
        ("writing 80 MB", "Zarr on the packed entries", partial(_storing, folder, False)),
        ("reading it", "the same", partial(_storing, folder, True)),
    ]


def ratios():
    rows = []
    with scratch() as folder:
        for job, baseline, make in ratio_jobs(folder):
            ours, theirs = best(*make(), repeats=5)
            times = [f"{1000 * ours:,.0f} ms", baseline, f"{1000 * theirs:,.0f} ms"]
            rows.append([job, *times, f"**{ours / theirs:.2f}**"])
    return table(["job", "time", "over", "its time", "ratio"], rows)


FIRST_ANSWER = """
import time, numpy, daskcum
start = time.perf_counter()
daskcum.cumulants(numpy.random.rand(150, 13))
print(time.perf_counter() - start)
"""


def start_up():
    def run(program, **variables):
        words, environment = [sys.executable, "-c", program], {**os.environ, **variables}
        return subprocess.run(words, env=environment, check=True, capture_output=True).stdout

    with scratch() as folder:
        # Each library has its bytecode, as after an install.
        shutil.copytree(Path(dc.__file__).parent, folder / "daskcum")
        compileall.compile_dir(folder / "daskcum", quiet=1)
        ours = partial(run, FIRST_ANSWER, PYTHONPATH=str(folder), PYTHONSAFEPATH="1")
        theirs = partial(run, "import pandas, scipy.stats")
        imports, whole = best(theirs, ours, repeats=9)
        first = min(float(ours(NUMBA_CACHE_DIR=str(folder / f"{k}"))) for k in range(3))
    answer = [f"{whole:.2f} s", f"{imports:.2f} s", f"**{whole / imports:.2f}**"]
    header = ["a new process to its first answer", "importing pandas and `scipy.stats`", "ratio"]
    return table([*header, "the first call ever"], [[*answer, f"**{first:.1f} s**"]])


def cluster():
    with scratch() as folder, two_workers() as client:
        zarr.create_array(folder / "x.zarr", data=samples(1e6, 60), chunks=(50_000, 60))

        def run(scheduler):
            with dask.config.set(scheduler=scheduler):
                return dc.cumulants(folder / "x.zarr").compute()

        threads, workers = best(partial(run, "threads"), partial(run, client), repeats=1)
    row = [f"{threads:.1f} s", f"{workers:.1f} s", f"**{workers / threads:.2f}**"]
    return table(["two threads", "two workers", "ratio"], [row])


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
        rows.append([name, f"{t:,}", *times, f"**{(found - read) / usual:.2f}**"])
    header = ["chunks", "t", "good chunks", "these", "Dask's reading", "ratio"]
    return table(header, rows)


BENCHMARKS = [efficiency, sweep, ratios, start_up, cluster, chunks]

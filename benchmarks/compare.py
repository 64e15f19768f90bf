"""Time today's code beside an earlier commit: ``python -m benchmarks.compare COMMIT [WORD...]``.

Each version has a process of its own, and they take turns at each job, so that the machine's
drift falls on both alike. The times are the best, and the ratio is the median over the turns.
With words, only the jobs whose names hold one of them are run.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import daskcum as dc
from benchmarks.tools import operations, samples, table, timed
from tests.release.record import unpack

ROOT = Path(__file__).parents[1]
#: Each job takes turns for about this many seconds, and at least so many times.
SECONDS, ROUNDS = 12, 10
#: Widths on either side of where tiles, panels and blocks change.
SWEEP = (2, 4, 7, 15, 20, 21, 25, 33, 47, 56, 66, 82, 83, 100, 130)


def call(t, n, *arguments, estimator=dc.cumulants, missing=0.0, **options):
    x = samples(t, n)
    if missing:
        x[np.random.default_rng(1).random(x.shape) < missing] = np.nan
    return partial(estimator, x, *arguments, **options)


def swept(n):
    return call(min(3e10 / operations(n, 4, 1), 3e7 / n), n)


def cube(n_cells, t):
    return xr.Dataset({v: (("time", "cell"), samples(t, n_cells, k)) for k, v in enumerate("uvw")})


def cells(n_cells, t, **options):
    return partial(dc.cumulants, cube(n_cells, t), dim="time", keep="cell", **options)


def groups(n_groups, t, **options):
    labels = np.random.default_rng(1).integers(0, n_groups, int(t))
    return partial(dc.kstats, pd.DataFrame(samples(t, 3)).assign(g=labels), by="g", **options)


def then(make, step):
    return partial(step, make())


def from_file(name):
    frame = pd.DataFrame(samples(2e6 if name.endswith("csv") else 1e7, 10)).add_prefix("x")
    if name.endswith("zarr"):
        da.from_array(frame.to_numpy(), (500_000, 10)).to_zarr(name)
    else:
        getattr(frame, f"to_{Path(name).suffix[1:]}")(name, index=False)
    return lambda: dc.cumulants(name).to_zarr("out.zarr", overwrite=True)


def stored(make):
    make().to_zarr("in.zarr", overwrite=True)
    return lambda: dc.open_zarr("in.zarr").compute()


def write(result):
    result.to_zarr("out.zarr", overwrite=True)


def objective():
    fun, jac, _ = dc.analysis.portfolio_objective(call(2500, 800, lazy=True)(), {2: 1, 3: -1, 4: 1})
    w = np.full(800, 1 / 800)
    return lambda: (fun(w), jac(w))


def first_answer():
    code = "import daskcum; daskcum.cumulants([[1, 2], [3, 5], [4, 4]])"
    return partial(subprocess.run, [sys.executable, "-c", code], check=True)


JOBS = {
    "n=60, t=100,000": lambda: call(1e5, 60),
    "n=120, t=5,000": lambda: call(5000, 120),
    "n=20, d=6, t=100,000": lambda: call(1e5, 20, 6),
    "n=8, d=10, t=500,000": lambda: call(5e5, 8, 10),
    "n=200, d=3, t=30,000": lambda: call(3e4, 200, 3),
    "n=5, d=5, t=10,000,000": lambda: call(1e7, 5, 5),
    **{f"sweep, n={n}": partial(swept, n) for n in SWEEP},
    "n=10, t=10,000,000": lambda: call(1e7, 10),
    "n=3, t=10,000,000": lambda: call(1e7, 3),
    "a small call": lambda: call(1000, 6),
    "a small call on a frame": lambda: partial(dc.cumulants, pd.DataFrame(samples(1000, 6))),
    "a small call with errors": lambda: call(1000, 6, errors=True),
    "the first answer of a process": first_answer,
    "single precision, n=60": lambda: call(1e5, 60, precision="single"),
    "errors, n=60, t=10,000": lambda: call(1e4, 60, errors=True),
    "errors with counts, n=30": lambda: call(1e5, 30, errors=True, weights=np.arange(10**5) % 3),
    "errors of raw moments, n=30": lambda: call(1e5, 30, errors=True, estimator=dc.moments),
    "recursion, n=30, d=6, t=500": lambda: call(500, 30, 6),
    "recursion, n=8, d=10, t=500": lambda: call(500, 8, 10),
    "pairwise, n=30, t=1,000": lambda: call(1e3, 30, missing=0.2, nan_policy="pairwise"),
    "pairwise, n=30, t=10,000": lambda: call(1e4, 30, missing=0.2, nan_policy="pairwise"),
    "transform, n=100": lambda: then(call(500, 100), lambda r: r.transform(samples(100, 100))),
    "whiten, n=40": lambda: then(call(500, 40), lambda r: r.whiten()),
    "merge, n=60": lambda: then(call(500, 60), lambda r: dc.merge(r, r)),
    "norm, n=60": lambda: then(call(500, 60), lambda r: r[4].norm()),
    "contract, n=60": lambda: then(call(500, 60), lambda r: r[4].contract(np.ones(60))),
    "gram, n=60": lambda: then(call(500, 60), lambda r: r[4].gram()),
    "writing, n=120": lambda: then(call(500, 120), write),
    "reading a store, n=120": lambda: stored(call(500, 120)),
    "from Zarr": lambda: from_file("x.zarr"),
    "from Parquet": lambda: from_file("x.parquet"),
    "from CSV": lambda: from_file("x.csv"),
    "lazy diagonal": lambda: then(call(2000, 10_000, lazy=True), lambda r: r[4].diagonal()),
    "lazy objective": objective,
    "shrink, n=100": lambda: call(1000, 100, estimator=dc.analysis.shrink),
    "jade, n=20": lambda: then(call(1e4, 20), dc.analysis.jade),
    "select_variables": lambda: then(call(1e4, 30), lambda r: dc.analysis.select_variables(r, 10)),
    "stack of 50,000 cells": lambda: cells(50_000, 365),
    "stack of 10,000 groups": lambda: groups(10_000, 1e7),
    "stack of every window of 250": lambda: call(2500, 20, window=250),
    "stack of 10 windows, n=100": lambda: call(2e4, 100, window=2000, step=2000),
    "stack of long windows": lambda: call(1e6, 10, window=10**5, step=1000),
    "stack of decaying windows": lambda: call(2500, 10, halflife=60),
    "stack of cells with errors": lambda: cells(5000, 1000, errors=True),
    "stack of cells, standardised": lambda: then(cells(50_000, 30), lambda s: s.standardize()),
    "stack of cells, pooled": lambda: then(cells(50_000, 30), lambda s: s.pool()),
    "stack of cells, written": lambda: then(cells(50_000, 30), write),
    "stack of cells, read": lambda: stored(cells(50_000, 30)),
    "a small stack": lambda: groups(10, 1000),
    "rolling kurtosis": lambda: then(call(1e5, 12, window=250, lazy=True), lambda s: s.describe()),
    "rolling": lambda: call(2500, 10, estimator=lambda x: list(dc.rolling(x, window=250, step=5))),
}
#: Lazy stacks, whose tasks are counted.
GRAPHS = {
    "stack of cells": lambda: cells(50_000, 365),
    "stack of cells with errors": lambda: cells(5000, 1000, errors=True),
    "stack of groups": lambda: groups(10_000, 1e7),
    "stack of groups with errors": lambda: groups(10_000, 1e7, errors=True),
    "stack of windows": lambda: call(2500, 20, window=250),
    "stack of large windows": lambda: call(1e5, 100, window=2000, step=2000),
}


def serve():
    """Answer each line, which names a job or a graph, with its seconds or its tasks."""
    current = function = None
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        warnings.simplefilter("ignore")
        for line in sys.stdin:
            what, name = line.strip().split(":", 1)
            if what == "tasks":
                print(len(GRAPHS[name]()(lazy=True).__dask_graph__()), flush=True)
                continue
            if name != current:
                current, function = name, JOBS[name]()
                function()
            print(timed(function)[0], flush=True)


@contextlib.contextmanager
def version(folder):
    """Give a function that asks a process which has the package in `folder`."""
    variables = {**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
    words = [sys.executable, "-c", "from benchmarks.compare import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, cwd=folder, env=variables, **pipes) as process:

        def ask(question):
            print(question, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield ask


def compare(commit, *words):
    def chosen(names):
        return [name for name in names if not words or any(word in name for word in words)]

    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, folder)
        with version(folder) as earlier, version(ROOT) as today:
            print(table(["job", commit, "today", "ratio"], []))
            for name in chosen(JOBS):
                rounds = []
                while len(rounds) < ROUNDS or (np.sum(rounds) < SECONDS and len(rounds) < 500):
                    turn = -1 if len(rounds) % 2 else 1
                    rounds.append([ask(f"time:{name}") for ask in (earlier, today)[::turn]][::turn])
                before, now = 1e3 * np.min(rounds, axis=0)
                ratio = np.median([new / old for old, new in rounds])
                print(f"| {name} | {before:,.2f} ms | {now:,.2f} ms | {ratio:.2f} |", flush=True)
            for name in chosen(GRAPHS):
                before, now = (int(ask(f"tasks:{name}")) for ask in (earlier, today))
                print(
                    f"| tasks of a {name} | {before:,} | {now:,} | {now / before:.2f} |", flush=True
                )


if __name__ == "__main__":
    compare(*sys.argv[1:])

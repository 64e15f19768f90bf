"""Kill writers, and resume them."""

import collections
import contextlib
import itertools
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from functools import partial

import dask
import numpy as np
from distributed import Client

import daskcum as dc
from benchmarks.peak import peak_rate
from benchmarks.tools import operations, samples, scratch, table, timed, two_workers


def writer(folder, **variables):
    job = ["compute", "x.npy", "-o", "out.zarr", "--resume"]
    command = [sys.executable, "-m", "daskcum", *job]
    return subprocess.Popen(
        command, cwd=folder, env=os.environ | variables, stdout=subprocess.DEVNULL
    )


#: The shape of the data, and the options.
JOBS = {
    "one block, read once": ((6_000_000, 6), {"order": 3}),
    "many blocks": ((30_000, 32), {"block_size": 8}),
    "errors": ((200_000, 16), {"errors": True}),
    "groups": ((3_000_000, 4), {"by": "0"}),
    "windows": ((2_000, 14), {"window": 100}),
}


def write(source, store, options, address):
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set({"daskcum.checkpoint-interval": "50ms"}))
        if address:
            stack.enter_context(Client(address))
        dc.cumulants(source, **options).to_zarr(store, resume=True)


def chunks_of(store):
    return {
        path.relative_to(store): path.read_bytes()
        for path in store.glob("*/**/*")
        if path.is_file()
    }


def state(store, expected):
    try:
        dc.open_zarr(store)
    except FileNotFoundError:
        return "no store"
    except ValueError:
        return "checkpoints" if list(store.glob("daskcum-checkpoints/*")) else "incomplete"
    return "complete" if chunks_of(store) == expected else "misread"


def kill_often(source, options, address, times):
    context, rng = multiprocessing.get_context("forkserver"), np.random.default_rng(0)
    context.set_forkserver_preload(["benchmarks.warm"])

    def run(store, seconds=None):
        process = context.Process(target=write, args=(source, store, options, address))
        process.start()
        process.join(seconds)
        process.kill()
        process.join()
        return process.exitcode

    stores = (source.with_name(f"{bool(address)}-{k}.zarr") for k in itertools.count())
    seconds, store = min((timed(partial(run, s))[0], s) for s in itertools.islice(stores, 2))
    expected, states = chunks_of(store), collections.Counter()
    while states.total() < 2 * times:
        if run(store := next(stores), rng.uniform(0, seconds)):
            states[state(store, expected)] += 1
            states[
                "same" if not run(store) and state(store, expected) == "complete" else "other"
            ] += 1
        shutil.rmtree(store, ignore_errors=True)
    return states


def kills():
    totals = {"threads": collections.Counter(), "a cluster": collections.Counter()}
    with two_workers() as client:
        for name, (shape, options) in JOBS.items():
            with scratch() as folder:
                x = samples(*shape)
                x[:, 0] = (x[:, 0] * 100).round()
                np.save(folder / "x.npy", x)
                totals["threads"] += kill_often(folder / "x.npy", options, None, 28)
                totals["a cluster"] += kill_often(
                    folder / "x.npy", options, client.scheduler.address, 12
                )
            print(name, totals, flush=True)
    left = ["no store", "checkpoints", "incomplete", "complete", "misread"]
    rows = [
        [where, sum(found[k] for k in left), *(found[k] for k in left), f"**{found['same']}**"]
        for where, found in totals.items()
    ]
    return table(["on", "kills", *left, "resumed, bit for bit"], rows)


def checkpoints():
    def run(interval, limit=None):
        process = writer(folder, DASK_DASKCUM__CHECKPOINT_INTERVAL=interval)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return timed(lambda: process.wait(limit))[0]
        process.kill()
        return process.wait()

    with scratch() as folder:
        rows = int(28 * peak_rate() * 0.85 / operations(60, 4, 1))
        np.save(folder / "x.npy", samples(max(rows, 570_000), 60))
        store, times = folder / "out.zarr", {"1h": [], "2s": []}
        for interval in ("1h", "2s", "2s", "1h"):
            shutil.rmtree(store, ignore_errors=True)
            times[interval].append(run(interval))
        plain, whole, expected = min(times["1h"]), min(times["2s"]), chunks_of(store)
        shutil.rmtree(store)
        run("2s", 0.7 * whole)
        rest = run("2s")
        assert chunks_of(store) == expected
    row = [
        f"{plain:.1f} s",
        f"{whole:.1f} s",
        f"**{whole / plain:.2f}**",
        f"{rest:.1f} s",
        f"**{rest / whole:.2f}**",
    ]
    return table(
        ["no checkpoints", "every 2 s", "ratio", "resumed from 70%", "ratio"],
        [row],
    )


def resuming():
    with scratch() as folder:
        np.save(folder / "x.npy", samples(30_000, 140))
        store = folder / "out.zarr"
        whole, status = timed(lambda: writer(folder).wait())
        expected = dc.open_zarr(store).compute()
        total = len(list(store.glob("cumulant_4/c/*/*/*/*")))
        shutil.rmtree(store)
        process = writer(folder)
        while len(list(store.glob("cumulant_4/c/*/*/*/*"))) < total / 2:
            time.sleep(0.1)
        process.kill()
        process.wait()
        rest, resumed = timed(lambda: writer(folder).wait())
        assert (status, resumed, dc.open_zarr(store)) == (0, 0, expected)
    row = [f"{whole:.1f} s", f"{rest:.1f} s", f"**{1 - rest / whole:.0%}**"]
    return table(["a whole run", "resuming from half of the chunks", "saved"], [row])


BENCHMARKS = [kills, checkpoints, resuming]

"""Kill writers, and resume them."""

import collections
import shutil
import subprocess
import sys
import time

import numpy as np

import daskcum as dc
from benchmarks.tools import samples, scratch, table, timed


def writer(folder, *options):
    job = ["compute", "x.npy", "-o", "out.zarr", "--resume", *options]
    command = [sys.executable, "-m", "daskcum", *job]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)


def finish(folder, *options):
    assert writer(folder, *options).wait() == 0
    return dc.open_zarr(folder / "out.zarr").compute()


def state(store):
    try:
        dc.open_zarr(store)
    except FileNotFoundError:
        return "no store"
    except ValueError:
        return "incomplete"
    return "complete"


def kills():
    rng, states, right = np.random.default_rng(0), collections.Counter(), 0
    with scratch() as folder:
        np.save(folder / "x.npy", samples(100_000, 48))
        options, store = ["--block-size", "8"], folder / "out.zarr"
        seconds, expected = timed(lambda: finish(folder, *options))
        while states.total() < 20:
            shutil.rmtree(store)
            process = writer(folder, *options)
            time.sleep(rng.uniform(0.25, 1) * seconds)  # the start is only imports
            process.kill()
            if process.wait():
                states[state(store)] += 1
                right += finish(folder, *options) == expected
    left = ", ".join(f"{count} {name}" for name, count in states.most_common())
    return table(["kills", "what they left", "resumed, bit for bit"], [[20, left, f"**{right}**"]])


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


BENCHMARKS = [kills, resuming]

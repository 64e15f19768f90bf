"""Memory on data and tensors that are large, and the size of the graph."""

import pickle

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.csv

import daskcum as dc
from benchmarks.tools import gb, isolated, peak_memory, samples, scratch, table, timed, two_workers


def random(t, n, rows):
    return da.random.default_rng(0).random((int(t), n), chunks=(rows, n))


def write(source, options):
    """Store the cumulants of a file or of random data; give the planned and the measured cost."""
    data = random(*source) if isinstance(source, tuple) else source
    planned = dc.plan(data, **options)
    with scratch() as folder:
        seconds, _ = timed(lambda: dc.cumulants(data, **options).to_zarr(folder / "out.zarr"))
    return planned, seconds, peak_memory()


def write_on_small_workers(source, options):
    with two_workers(memory_limit="1GB") as client:
        before = client.run(lambda dask_worker: dask_worker.id)
        planned, seconds, _ = write(source, options)
        assert client.run(lambda dask_worker: dask_worker.id) == before, "a worker was killed"
        return planned, seconds, max(client.run(peak_memory).values())


def write_csv(path):
    parts = (pa.table(list(samples(1e5, 10, k).T), list("abcdefghij")) for k in range(105))
    first = next(parts)
    with pyarrow.csv.CSVWriter(path, first.schema) as file:
        file.write(first)
        for part in parts:
            file.write(part)
    return path


def memory():
    rows = []
    with scratch() as folder:
        csv = write_csv(folder / "x.csv")
        for name, run, source, options in [
            ("t=1e7, n=10 (0.8 GB)", write, (1e7, 10, 500_000), {}),
            ("t=1e8, n=10 (8 GB)", write, (1e8, 10, 500_000), {}),
            (f"a CSV file of {gb(csv.stat().st_size)}, n=10", write, csv, {}),
            ("t=2000, n=300 (a tensor of 2.8 GB)", write, (2000, 300, 2000), {}),
            (
                "the same, on each of two workers",
                write_on_small_workers,
                (2000, 300, 2000),
                {},
            ),
            ("t=3e5, n=60, with errors", write, (3e5, 60, 50_000), {"errors": True}),
            ("t=4e4, n=1000, d=3 (1.3 GB), in waves", write, (4e4, 1000, 4000), {"order": 3}),
        ]:
            planned, seconds, peak = isolated(run, source, options)
            memory = [f"**{gb(peak)}**", gb(planned.peak_memory)]
            rows.append(
                [name, *memory, f"{seconds:.1f}", f"{planned.seconds:.1f}", planned.n_passes]
            )
            print(rows[-1], flush=True)
    return table(["job", "peak", "planned", "seconds", "planned", "passes"], rows)


def graph():
    rows = []
    for chunks in (100, 1000, 10_000):
        x = da.ones((chunks * 500_000, 10), chunks=(500_000, 10), dtype=np.float64)
        seconds, tasks = timed(lambda x=x: dict(dc.cumulants(x).__dask_graph__()))
        size = len(pickle.dumps(tasks))
        rows.append([f"{chunks:,}", f"{len(tasks):,}", f"{seconds:.2f}", f"{size / 1e6:.1f} MB"])
    return table(["chunks", "tasks", "seconds to build", "pickled"], rows)


BENCHMARKS = [memory, graph]

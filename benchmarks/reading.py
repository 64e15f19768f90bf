"""Tall jobs from files: their time against one reading, and their memory."""

import gzip
import zipfile

import dask.array as da
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import daskcum as dc
from benchmarks.tools import best, gb, isolated, peak_memory, samples, scratch, table


def as_table(x):
    return pa.table(list(np.ascontiguousarray(x.T)), list("abcdefghij"))


def reading():
    x, rows = samples(1e7, 10), []
    with scratch() as folder:
        paths = [folder / f"x.{suffix}" for suffix in ("zarr", "parquet", "csv")]
        da.from_array(x, (400_000, 10), name=False).to_zarr(paths[0])
        pq.write_table(as_table(x), paths[1])
        pyarrow.csv.write_csv(as_table(x), paths[2])
        del x
        peers = [
            ("Zarr", "`da.from_zarr(...).sum()`", lambda p: da.from_zarr(p).sum().compute()),
            ("Parquet", "`pyarrow.parquet.read_table`", lambda p: len(pq.read_table(p))),
            ("CSV", "`pyarrow.csv.read_csv`", lambda p: len(pyarrow.csv.read_csv(p))),
        ]
        for path, (name, peer, read) in zip(paths, peers, strict=True):
            ours, theirs = best(
                lambda path=path: dc.cumulants(path).to_zarr(folder / "out.zarr", overwrite=True),
                lambda path=path, read=read: read(path),
                repeats=2,
            )
            times = [f"{ours:.2f} s", f"{dc.plan(path).seconds:.1f} s", peer, f"{theirs:.2f} s"]
            rows.append([name, *times, f"**{ours / theirs:.2f}**"])
    return table(["from", "to a store", "planned", "one reading", "its time", "ratio"], rows)


def write_large(path, millions):
    x = samples(1e6, 10).round(4)
    if path.suffix == ".parquet":
        whole = pa.concat_tables([as_table(samples(1e6, 10))] * millions)
        pq.write_table(whole, path, row_group_size=len(whole), use_dictionary=False)
        return
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            array = file.create_dataset("x", (millions * len(x), 10), float)
            for k in range(millions):
                array[k * len(x) : (k + 1) * len(x)] = x
        return
    text = pa.BufferOutputStream()
    pyarrow.csv.write_csv(as_table(x), text, pyarrow.csv.WriteOptions(include_header=False))
    if path.suffix == ".gz":
        path.write_bytes(gzip.compress(text.getvalue(), 1) * millions)
        return
    content = text.getvalue()
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive,
        archive.open("x.csv", "w", force_zip64=True) as file,
    ):
        for _ in range(millions):
            file.write(content)


def peak_of(path, millions):
    dc.cumulants(path).to_zarr(path.with_name("out.zarr"), overwrite=True)
    assert dc.open_zarr(path.with_name("out.zarr")).n_samples == millions * 10**6
    return peak_memory()


def streams():
    rows = []
    files = {
        "x.csv.gz": "gzipped CSV",
        "x.zip": "CSV in a zip",
        "x.parquet": "Parquet of one row group",
        "x.h5": "HDF5 with no chunks",
    }
    for name, what in files.items():
        with scratch() as folder:
            rows.append([what])
            for millions in (5, 20):
                isolated(write_large, folder / name, millions)
                rows[-1].append(f"**{gb(isolated(peak_of, folder / name, millions))}**")
    return table(["10 variables in", "5 million rows", "20 million"], rows)


BENCHMARKS = [reading, streams]

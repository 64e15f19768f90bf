"""A tensor for each cell, group or window."""

import itertools
import math

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import daskcum as dc
from benchmarks.tools import (
    best,
    gb,
    isolated,
    operations,
    peak_memory,
    samples,
    scratch,
    table,
)

FOURTH = list(itertools.combinations_with_replacement(range(3), 4))


def cells_by_hand(arrays):
    x = [each - each.mean(axis=0) for each in arrays]
    t, unique = len(x[0]), itertools.combinations_with_replacement
    pairs = {(i, j): x[i] * x[j] for i, j in unique(range(3), 2)}
    c2 = {index: product.mean(axis=0) for index, product in pairs.items()}
    c3 = [np.einsum("tc,tc->c", pairs[i, j], x[k]) / t for i, j, k in unique(range(3), 3)]
    c4 = [
        np.einsum("tc,tc->c", pairs[i, j], pairs[k, m]) / t
        - (c2[i, j] * c2[k, m] + c2[i, k] * c2[j, m] + c2[i, m] * c2[j, k])
        for i, j, k, m in FOURTH
    ]
    return c3, np.array(c4)


def cells():
    import cmomy

    arrays = [samples(365, 50_000, seed) for seed in range(3)]
    data = xr.Dataset({name: (("time", "cell"), a) for name, a in zip("uvw", arrays, strict=True)})
    ours = lambda: dc.cumulants(data, dim="time", keep="cell")  # noqa: E731
    np.testing.assert_allclose(ours().to_xarray().cumulant_4.T, cells_by_hand(arrays)[1], atol=1e-9)
    return ours, {
        "NumPy that shares its pair products": lambda: cells_by_hand(arrays),
        "the same, 128 cells at a time": (
            lambda: [
                cells_by_hand([a[:, k : k + 128] for a in arrays]) for k in range(0, 50_000, 128)
            ]
        ),
        "cmomy: only the diagonal": (
            lambda: [cmomy.reduce_vals(a, mom=4, axis=0, parallel=True) for a in arrays]
        ),
    }


def groups():
    import cmomy.grouped
    import flox

    x, labels = samples(1e7, 3), np.random.default_rng(1).integers(0, 10_000, 10**7)
    frame = pd.DataFrame(x, columns=list("uvw")).assign(group=labels)
    columns, every = np.ascontiguousarray(x.T), pd.RangeIndex(10_000)
    found = dc.kstats(frame, by="group").standardize().diagonal(4)
    np.testing.assert_allclose(found, frame.groupby("group").kurt(), 1e-8)
    return lambda: dc.kstats(frame, by="group"), {
        "pandas: only the diagonal": (
            lambda: frame.groupby("group").agg(["mean", "var", "skew", "kurt"])
        ),
        "cmomy: only the diagonal": (
            lambda: cmomy.grouped.reduce_vals_grouped(
                columns, by=labels, mom=4, axis=1, parallel=True
            )
        ),
        "flox: only mean and variance": (
            lambda: [
                flox.groupby_reduce(columns, labels, func=f, expected_groups=every)
                for f in ("mean", "var")
            ]
        ),
    }


def windows_by_hand(x, window):
    n = len(x)
    p, fourth = np.empty((n * (n + 1) // 2, window)), np.empty((n * (n + 1) // 2,) * 2)
    rows = np.split(p, np.cumsum(range(n, 1, -1)))
    for start in range(x.shape[1] - window + 1):
        c = x[:, start : start + window]
        c = c - c.mean(axis=1, keepdims=True)
        for i, out in enumerate(rows):
            np.multiply(c[i], c[i:], out=out)
        sums = p.sum(axis=1), p @ c.T, np.matmul(p, p.T, out=fourth)
    return [each / window for each in sums]


def daily():
    import cmomy.rolling

    x = samples(2500, 20)
    columns = np.ascontiguousarray(x.T)
    last = dc.moments(x, central=True, window=250).entry(0, 1, 19, 19)[-1]
    np.testing.assert_allclose(last, windows_by_hand(columns, 250)[2][1, -1])
    return lambda: dc.cumulants(x, window=250), {
        "a NumPy loop of `P.T @ P`": lambda: windows_by_hand(columns, 250),
        "cmomy: only the diagonal": (
            lambda: cmomy.rolling.rolling_vals(columns, mom=4, axis=1, window=250)
        ),
    }


def stacks():
    rows = []
    for job, make in [
        ("50,000 cells, n=3, t=365", cells),
        ("10,000 groups, n=3, t=10,000,000", groups),
        ("every window of 250, n=20, t=2,500", daily),
    ]:
        ours, peers = make()
        mine, *theirs = best(ours, *peers.values(), repeats=5)
        for k, (name, seconds) in enumerate(zip(peers, theirs, strict=True)):
            first = ["", ""] if k else [job, f"{mine:.2f} s"]
            rows.append([*first, name, f"{seconds:.3g} s", f"**{mine / seconds:.2f}**"])
    return table(["job", "daskcum", "peer", "its time", "ratio"], rows)


def cube_to_store(cube, store):
    stack = dc.cumulants(cube, dim="time", keep=("lat", "lon"))
    stack.to_zarr(store)
    return peak_memory()


def large_stacks():
    x = samples(100_000, 100)
    one, fifty = best(
        lambda: dc.cumulants(x[:2000]), lambda: dc.cumulants(x, window=2000, step=2000), repeats=1
    )
    rate = operations(100, 4, 2000) / 1e9
    row = [f"{50 * rate / fifty:.0f} GFLOP/s", f"{rate / one:.0f} GFLOP/s"]
    return table(["50 windows of 2,000 rows, n=100", "a single result of 2,000 rows"], [row])


def cubes():
    rows, shape = [], (3650, 240, 384)
    for chunks in [(3650, 16, 16), (365, 60, 64), (10, 240, 384)]:
        with scratch() as folder:
            random = da.random.default_rng(0)
            arrays = {
                v: (("time", "lat", "lon"), random.random(shape, chunks=chunks)) for v in "uvw"
            }
            plain = {v: {"compressors": None} for v in arrays}
            xr.Dataset(arrays).to_zarr(folder / "cube.zarr", encoding=plain, consolidated=False)
            peak = isolated(cube_to_store, folder / "cube.zarr", folder / "out.zarr")
        rows.append([gb(24 * math.prod(shape)), str(chunks), f"**{gb(peak)}**"])
    return table(["cube", "chunks of time, lat and lon", "peak memory"], rows)


BENCHMARKS = [stacks, large_stacks, cubes]

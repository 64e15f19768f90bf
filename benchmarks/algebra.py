"""The algebra of tensors, and what the analysis finds in planted data."""

from functools import partial

import numpy as np

import daskcum as dc
from benchmarks.tools import best, gb, isolated, peak_memory, samples, scratch, table, timed


def algebra():
    tensor = dc.cumulant(samples(2000, 60), 4)
    dense, vector = tensor.to_numpy(), np.linspace(0, 1, 60)
    flat, wide = dense.reshape(-1), dense.reshape(60, -1)
    pairs = {
        "norm": (tensor.norm, lambda: np.sqrt(flat @ flat)),
        "contract": (
            lambda: tensor.contract(vector),
            lambda: (vector @ wide).reshape(60, 60, 60) @ vector @ vector @ vector,
        ),
        "gram": (tensor.gram, lambda: wide @ wide.T),
    }
    rows = []
    for name, (ours, theirs) in pairs.items():
        np.testing.assert_allclose(ours(), theirs(), rtol=1e-8, atol=1e-10)
        mine, numpy = (best(call, repeats=30)[0] for call in (ours, theirs))
        times = [f"{1e3 * each:.1f} ms" for each in (mine, numpy)]
        rows.append([f"`{name}`", *times, f"**{mine / numpy:.2f}**"])
    return table(["n=60, d=4", "daskcum", "NumPy, dense", "ratio"], rows)


def write_large(store):
    import dask.array as da

    dc.cumulant(da.from_array(samples(500, 300)), 4).to_zarr(store)


def on_store(store, method, arguments):
    tensor = dc.open_zarr(store)[4]

    def run():
        found = getattr(tensor, method)(*arguments)
        return found.compute() if method == "transform" else found

    return timed(run)[0], peak_memory()


def stored_algebra():
    calls = {"norm": (), "contract": (np.ones(300),), "gram": (), "top": (10,)}
    calls["transform"] = (samples(10, 300),)
    rows = []
    with scratch() as folder:
        isolated(write_large, folder / "large.zarr")
        for method, arguments in calls.items():
            seconds, peak = isolated(on_store, folder / "large.zarr", method, arguments)
            rows.append([f"`{method}`", f"{seconds:.0f} s", f"**{gb(peak)}**"])
    return table(["n=300, d=4, stored", "time", "peak"], rows)


def selection():
    rng = np.random.default_rng(0)
    x, planted = rng.normal(size=(100_000, 100)), rng.choice(100, 10, replace=False)
    x[:, planted] = rng.exponential(size=(100_000, 10))
    dc.analysis.select_variables(dc.cumulants(x[:100, :5]))
    computing, result = timed(lambda: dc.cumulants(x))
    rows = []
    for score in ("hosvd", "norm", "mev"):
        seconds, found = timed(partial(dc.analysis.select_variables, result, 10, score=score))
        kept = len(set(map(int, found.kept)) & set(planted))
        ratio = f"**{seconds / computing:.2f}**"
        rows.append([f"`{score}`", f"{seconds:.2f} s", ratio, f"{kept} of 10"])
    header = ["score", "time", f"over the tensor's {computing:.1f} s", "planted kept"]
    return table(header, rows)


def outliers():
    t, n, planted, runs = 5000, 20, 50, 20
    rows = []
    for distance in (4, 6, 8):
        flags = {dc.analysis.rx_outliers: [], dc.analysis.cumulant_outliers: []}
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(t, n))
            x[:planted, 0] += distance * rng.choice([-1, 1], planted)
            for method, found in flags.items():
                found.append(method(x @ np.random.default_rng(seed).normal(size=(n, n))))
        rows.append([distance])
        for found in map(np.array, flags.values()):
            rows[-1] += [f"{found[:, :planted].mean():.1%}", f"{found[:, planted:].mean():.2%}"]
    header = ["shift", "RX: found", "false alarms", "fourth cumulant: found", "false alarms"]
    return table(header, rows)


def whole_spectrum():
    from tensorly.datasets import load_indian_pines

    pixels = np.asarray(load_indian_pines().tensor)[:100, :100].reshape(10_000, 200)

    def select(x):
        return dc.analysis.select_variables(dc.cumulants(x, 3).standardize(), 10)

    def detect(x):
        return dc.analysis.cumulant_outliers(x, contamination=0.01)

    rows = []
    for name, job in (
        ("`select_variables` at order 3, from the pixels", select),
        ("`cumulant_outliers`", detect),
    ):
        job(pixels[:500, :30])
        rows.append([name, f"{min(timed(lambda job=job: job(pixels))[0] for _ in range(3)):.1f} s"])
    return table(["200 bands of 10,000 pixels", "time"], rows)


BENCHMARKS = [algebra, stored_algebra, selection, outliers, whole_spectrum]

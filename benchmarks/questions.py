"""Questions about tensors that are too large to make."""

import dask.array as da
import numpy as np
from scipy import stats

import daskcum as dc
from benchmarks.tools import best, samples, scratch, table


def objective():
    x, w, factors = samples(2500, 800), np.full(800, 1 / 800), {2: 1.0, 3: -1.0, 4: 1.0}
    fun, jac, _ = dc.analysis.portfolio_objective(dc.cumulants(x, lazy=True), factors)
    centred = x - x.mean(axis=0)

    def by_hand():
        y = centred @ w
        squares = y * y
        variance = squares.mean()
        value = variance + (squares @ squares - squares @ y) / len(y) - 3 * variance**2
        y = centred @ w
        squares = y * y
        slopes = y * (2 - 12 * squares.mean() - 3 * y + 4 * squares)
        return value, slopes @ centred / len(y)

    return lambda: np.append(fun(w), jac(w)), lambda: np.append(*by_hand())


def diagonal():
    x = samples(2000, 10_000)
    scale = x.var(axis=0) ** 2
    return lambda: dc.cumulants(x, lazy=True)[4].diagonal() / scale, lambda: stats.kurtosis(x)


def questions():
    def row(job, baseline, pair, repeats):
        ours, theirs = best(*pair, repeats=repeats)
        times = [f"{1e3 * each:,.{2 * (each < 0.01)}f} ms" for each in (ours, theirs)]
        return [job, times[0], baseline, times[1], f"**{ours / theirs:.2f}**"]

    rows = []
    for job, baseline, pair, repeats in [
        ("`fun` and `jac`, orders 2 to 4, n=800, t=2,500", "NumPy", objective(), 300),
        ("`diagonal()`, n=10,000, t=2,000", "`scipy.stats.kurtosis`", diagonal(), 7),
    ]:
        np.testing.assert_allclose(pair[0](), pair[1](), rtol=1e-9)
        rows.append(row(job, baseline, pair, repeats))

    with scratch() as folder:
        path, w = folder / "samples.zarr", np.linspace(0, 1, 2000)
        rng = da.random.default_rng(0)
        rng.standard_exponential((100_000, 2000), chunks=(2000, 2000)).to_zarr(path)
        pair = (lambda: dc.cumulant(path, 6).contract(w), da.from_zarr(path).sum().compute)
        expected = dc.cumulant((da.from_zarr(path) @ w).compute(), 6).packed()
        np.testing.assert_allclose(pair[0](), expected, rtol=1e-9)
        job = "`contract` from Zarr, d=6, n=2,000, t=100,000"
        rows.append(row(job, "`da.from_zarr(...).sum()`", pair, 3))
    return table(["job", "daskcum", "baseline", "its time", "ratio"], rows)


BENCHMARKS = [questions]

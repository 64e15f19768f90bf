"""The cost and the calibration of standard errors, and the cost of windows."""

import collections
import itertools
import warnings

import numpy as np

import daskcum as dc
from benchmarks.tools import best, gb, isolated, peak_memory, samples, table, timed

N, RUNS = 4, 1000


def weighted_coverage():
    t, rng, rows = 2500, np.random.default_rng(0), []
    warnings.simplefilter("ignore", dc.DependenceWarning)
    for name, weights in {
        "a half-life of 60 rows": 0.5 ** (np.arange(t)[::-1] / 60),
        "the cosine of latitude": np.cos(np.linspace(-1.5, 1.5, t)),
        "lognormal": rng.lognormal(size=t),
    }.items():
        draws = (rng.normal(size=(t, N)) for _ in range(RUNS))
        results = [dc.cumulants(x, weights=weights, errors=True) for x in draws]
        row = [name]
        for order in (1, 2, 3, 4):
            truth = dc.SymmetricTensor.from_dense(np.eye(N)) if order == 2 else 0
            ends = np.array(
                [[(end - truth).packed() for end in r[order].interval()] for r in results]
            )
            row.append(f"{np.mean((ends[:, 0] <= 0) & (ends[:, 1] >= 0)):.1%}")
        rows.append(row)
    return table(["relative weights", "order 1", "order 2", "order 3", "order 4"], rows)


def errors():
    x = samples(1e6, 60)
    dc.cumulants(x[:1000], errors=True)
    plain, both = (timed(lambda e=e: dc.cumulants(x, errors=e))[0] for e in (False, True))
    row = [f"{plain:.1f} s", f"{both:.1f} s", f"**{both / plain:.2f}**"]
    return table(["values", "values and errors", "ratio"], [row])


def all_windows(x, window, step):
    collections.deque(dc.rolling(x, window=window, step=step), maxlen=0)


def peak_of_windows(t):
    import dask.array as da

    x = da.random.default_rng(0).random((t, 30), chunks=(10_000, 30))
    all_windows(x, 100_000, 10_000)
    return peak_memory()


def windows():
    x = samples(1e6, 30)
    once, every = best(lambda: dc.cumulants(x), lambda: all_windows(x, 100_000, 10_000))
    row = [f"{once:.2f} s", f"{every:.2f} s", f"**{every / once:.2f}**"]
    row += [gb(isolated(peak_of_windows, t)) for t in (10**6, 5 * 10**6)]
    header = ["one call", "91 windows", "ratio", "peak, 91 windows", "peak, 491"]
    return table(header, [row])


def single_precision():
    rng, rows = np.random.default_rng(0), []
    kinds = {
        "exponential": lambda shape: rng.exponential(size=shape),
        "Student-t, 3 d.f.": lambda shape: rng.standard_t(3, shape),
        "two values": lambda shape: 0.1 * (rng.random(shape) < 0.3),
    }
    for (name, make), (n, order) in itertools.product(kinds.items(), [(20, 4), (6, 10)]):
        rows.append([name, n, order])
        for t in (100, 10_000, 1_000_000):
            x = make((t, n))
            single, double = (
                dc.moment(x, order, central=True, precision=each).packed()
                for each in ("single", "double")
            )
            sizes = dc.moment(np.abs(x - x.mean(axis=0)), order).packed()
            rows[-1].append(f"{np.max(np.abs(single - double) / sizes):.1e}")
    return table(["data", "n", "d", "t=100", "t=10,000", "t=1,000,000"], rows)


BENCHMARKS = [single_precision, errors, weighted_coverage, windows]

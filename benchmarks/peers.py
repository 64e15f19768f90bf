"""Other ways to the fourth central moment, each in its best form that we know."""

import contextlib
import importlib.util
import itertools
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import daskcum as dc
from benchmarks.tools import best, samples, scratch, table

CORES = len(os.sched_getaffinity(0))


@numba.njit(parallel=True)
def scalar_loop(columns, indices):
    """The paper's Algorithm 1, for any order: a pass over the samples for each entry."""
    out = np.empty(len(indices))
    for at in numba.prange(len(indices)):
        index, total = indices[at], 0.0
        for sample in range(columns.shape[1]):
            product = 1.0
            for mode in range(len(index)):
                product *= columns[np.uint64(index[mode]), sample]
            total += product
        out[at] = total / columns.shape[1]
    return out


@numba.njit(parallel=True, fastmath=True)
def unrolled_loop(columns, indices):
    """The same, written out for order 4 alone, and free to add in any order."""
    out = np.empty(len(indices))
    for at in numba.prange(len(indices)):
        i, j, k, m = indices[at]
        a, b, c, d = columns[i], columns[j], columns[k], columns[m]
        total = 0.0
        for sample in range(len(a)):
            total += a[sample] * b[sample] * c[sample] * d[sample]
        out[at] = total / len(a)
    return out


def block_entries(n, size):
    """List every entry of each sorted block, as the paper computes them."""
    blocks = np.array(list(itertools.combinations_with_replacement(range(n // size), 4)))
    return (size * blocks[:, None] + np.indices((size,) * 4).reshape(4, -1).T).reshape(-1, 4)


def centred_columns(x):
    return np.ascontiguousarray((x - x.mean(axis=0)).T)


def staircase(x, steps=12, slab=512):
    """Multiply pairs `i <= j` only by the `k <= m` that can follow, in a few ranges of `j`."""
    columns, n = centred_columns(x), x.shape[1]
    by_first, by_last = np.cumsum([0, *range(n, 0, -1)]), np.cumsum(range(n + 1))
    edges = list(itertools.pairwise(np.linspace(0, n, steps + 1).astype(int)))

    def share(part):
        left, right = np.empty((2, by_last[-1], slab))
        totals = [0.0] * steps
        for first in range(0, part.shape[1], slab):
            values = part[:, first : first + slab]
            rows, later = left[:, : values.shape[1]], right[:, : values.shape[1]]
            for j in range(n):
                np.multiply(values[: j + 1], values[j], out=rows[by_last[j] : by_last[j + 1]])
                np.multiply(values[j], values[j:], out=later[by_first[j] : by_first[j + 1]])
            for step, (low, high) in enumerate(edges):
                totals[step] += rows[by_last[low] : by_last[high]] @ later[by_first[low] :].T
        return totals

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        shares = list(pool.map(share, np.array_split(columns, CORES, axis=1)))
    return [sum(each) / len(x) for each in zip(*shares, strict=True)]


#: Prints the least time of the call alone, and the first entries.
_R = """
x <- matrix(readBin(commandArgs(TRUE)[1], "double", 1e8), ncol = 60, byrow = TRUE)
run <- function() system.time(m <<- PerformanceAnalytics::M4.MM(x, as.mat = FALSE))[["elapsed"]]
cat(min(run(), run(), run()), format(m[1:9], digits = 15))
"""


def in_r(x):
    """Give the time and the first entries of `M4.MM`, or None if it is not installed."""
    with scratch() as folder, contextlib.suppress(OSError, subprocess.CalledProcessError):
        x.tofile(folder / "x")
        (folder / "time.R").write_text(_R)
        found = subprocess.check_output(["Rscript", folder / "time.R", folder / "x"], text=True)
        return np.array(found.split(), dtype=float)


def einsum(x):
    path = ["einsum_path", (0, 1), (0, 1), (0, 1)]  # two sets of pairs, then one product
    return np.einsum("it,jt,kt,lt->ijkl", *[centred_columns(x)] * 4, optimize=path) / len(x)


def peers():
    n, t = 60, 100_000
    x = samples(t, n)
    tenth = x[: t // 10]
    whole, part = (dc.moment(each, 4, central=True).to_numpy() for each in (x, tenth))
    (last, first), (k, m) = np.tril_indices(n // 12), np.triu_indices(n)
    entries = block_entries(n, 2).reshape(-1, 16, 4)[::20].reshape(-1, 4)
    loops = (partial(loop, centred_columns(x), entries) for loop in (unrolled_loop, scalar_loop))
    # The name, the call, the right answer, and the factor to the whole job.
    ways = [
        ("NumPy on the staircase", lambda: staircase(x)[0], whole[first, last][:, k, m], 1),
        ("the paper's loop, unrolled, with fastmath", next(loops), whole[tuple(entries.T)], 20),
        ("the paper's loop, for any order", next(loops), whole[tuple(entries.T)], 20),
        ("`np.einsum`", lambda: einsum(tenth), part, 10),
    ]
    if importlib.util.find_spec("riskfolio"):
        import riskfolio

        frame = pd.DataFrame(tenth)
        name = f"Riskfolio-Lib {riskfolio.__version__}"
        ways.append((name, lambda: riskfolio.cokurt_matrix(frame), part.reshape(n * n, -1), 10))

    for _, call, expected, *_ in ways:
        np.testing.assert_allclose(call(), expected, atol=1e-9)
    *times, ours = best(*(way[1] for way in ways), lambda: dc.cumulants(x), repeats=4)
    found = [(way[0], way[3], seconds) for way, seconds in zip(ways, times, strict=True)]
    if (of_r := in_r(x[: t // 50])) is not None:
        expected = dc.moment(x[: t // 50], 4, central=True).packed()[:9]
        np.testing.assert_allclose(of_r[1:], expected, atol=1e-9)
        found.append(("R's PerformanceAnalytics, `M4.MM`", 50, of_r[0]))
    rows = [["daskcum, cumulants of orders 1 to 4", f"{ours:.2f}", "", ""]]
    for name, factor, seconds in found:
        note = f"from 1/{factor} of the work" if factor > 1 else ""
        rows.append([name, f"{factor * seconds:.1f}", note, f"**{factor * seconds / ours:.1f}**"])
    return table(["way", "seconds", "extrapolated", "times daskcum's"], rows)


BENCHMARKS = [peers]

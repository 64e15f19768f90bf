"""Other ways to the fourth central moment, each in its best form that we know."""

import importlib.util
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import daskcum as dc
from benchmarks.tools import best, samples, table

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


@numba.njit(parallel=True)
def unrolled_loop(columns, indices):
    """The same, written out for order 4 alone."""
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


def pair_products(x, slab=4096):
    """Take P.T @ P, a slab at a time. NumPy sees that it is symmetric, and does half."""
    columns, n = centred_columns(x), x.shape[1]
    starts = np.cumsum([0, *range(n, 0, -1)])

    def share(part):
        total, pairs = np.zeros((starts[-1],) * 2), np.empty((starts[-1], slab))
        for first in range(0, part.shape[1], slab):
            values = part[:, first : first + slab]
            used = pairs[:, : values.shape[1]]
            for i in range(n):
                np.multiply(values[i], values[i:], out=used[starts[i] : starts[i + 1]])
            total += used @ used.T
        return total

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        return sum(pool.map(share, np.array_split(columns, CORES, axis=1))) / len(x)


def einsum(x):
    path = ["einsum_path", (0, 1), (0, 1), (0, 1)]  # two sets of pairs, then one product
    return np.einsum("it,jt,kt,lt->ijkl", *[centred_columns(x)] * 4, optimize=path) / len(x)


def peers():
    n, t = 60, 100_000
    x = samples(t, n)
    tenth = x[: t // 10]
    whole, part = (dc.moment(each, 4, central=True).to_numpy() for each in (x, tenth))
    i, j = np.triu_indices(n)
    entries = block_entries(n, 2).reshape(-1, 16, 4)[::20].reshape(-1, 4)
    # The name, the call, the right answer, and the factor to the whole job.
    ways = [
        ("NumPy, `P.T @ P`", lambda: pair_products(x), whole[i, j][:, i, j], 1, 2.5),
        ("`np.einsum`", lambda: einsum(tenth), part, 10, ""),
    ]
    for name, loop, target in [
        ("the paper's loop", scalar_loop, 40),
        ("the same, unrolled for order 4", unrolled_loop, 40),
    ]:
        call = partial(loop, centred_columns(x), entries)
        ways.append((name, call, whole[tuple(entries.T)], 20, target))
    if importlib.util.find_spec("riskfolio"):
        import riskfolio

        frame = pd.DataFrame(tenth)
        name = f"Riskfolio-Lib {riskfolio.__version__}"
        ways.append((name, lambda: riskfolio.cokurt_matrix(frame), part.reshape(n * n, -1), 10, ""))

    for _, call, expected, *_ in ways:
        np.testing.assert_allclose(call(), expected, atol=1e-9)
    *times, ours = best(*(way[1] for way in ways), lambda: dc.cumulants(x), repeats=4)
    rows = [["daskcum, cumulants of orders 1 to 4", f"{ours:.2f}", "", "", ""]]
    for (name, _, _, factor, target), seconds in zip(ways, times, strict=True):
        note = f"from 1/{factor} of the work" if factor > 1 else ""
        total = factor * seconds
        rows.append([name, f"{total:.1f}", note, f"**{total / ours:.1f}**", target])
    return table(["way", "seconds", "extrapolated", "times daskcum's", "target"], rows)


BENCHMARKS = [peers]

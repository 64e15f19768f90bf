"""The experiments of the paper, and the large check of Cumulants.jl."""

from functools import partial

import dask
import dask.array as da
import numpy as np

import daskcum as dc
from benchmarks.peers import CORES, block_entries, centred_columns, scalar_loop
from benchmarks.tools import best, figure, gb, peak_memory, samples, table, timed
from daskcum import combinatorics, reference


def student_cumulant(order, freedom):
    """Give the cumulant of an even order, up to 6, of one variable of Student's t."""
    m1, m2, m3 = np.cumprod(freedom / (freedom - 2.0 * np.arange(1, 4)))
    return {2: m1, 4: 3 * (m2 - m1**2), 6: 15 * (m3 - 3 * m2 * m1 + 2 * m1**3)}[order]


def block_size():
    x, sizes = samples(10_000, 60), [1, 2, 3, 5, 10, 20, 30, 60]
    columns, loop, ours = centred_columns(x), {}, {}
    for size in sizes:
        entries = block_entries(60, size)
        some = entries[:40_000]
        loop[size] = best(partial(scalar_loop, columns, some))[0] * len(entries) / len(some)
        if size > 2:
            (ours[size],) = best(partial(dc.cumulants, x, block_size=size), repeats=1)
    with figure("block-size", xlabel="block size", ylabel="seconds", yscale="log") as axes:
        axes.plot(sizes, list(loop.values()), "o-", label="the paper's loop")
        axes.plot(list(ours), list(ours.values()), "o-", label="daskcum")
    rows = [
        [name, *(f"{times[size]:.2f}" if size in times else "" for size in sizes)]
        for name, times in [("the paper's loop, s", loop), ("daskcum, s", ours)]
    ]
    return table(["block size", *sizes], rows)


def naive():
    rows = []
    for n in (8, 16):
        x = samples(10_000, n)
        dc.cumulants(x)
        ways = [reference.naive_moment, reference.naive_cumulant, reference.general_cumulant]
        slow = [timed(partial(way, x, 4))[0] for way in ways]
        for name, moment, cumulant in [
            ("blocks of 2, in NumPy", reference.moment, reference.cumulants),
            ("daskcum", dc.moment, dc.cumulant),
        ]:
            first, second = best(partial(moment, x, 4), partial(cumulant, x, 4), repeats=1)
            ratios = np.divide(slow, [first, second, second])
            rows.append([name, n, *(f"{ratio:.0f}" for ratio in ratios)])
    columns = centred_columns(samples(1000, 60))
    calls = (partial(scalar_loop, columns, block_entries(60, size)) for size in (60, 2))
    dense, blocks = best(*calls, repeats=1)
    rows.append(["blocks of 2, compiled", 60, f"{dense / blocks:.0f}", "", ""])
    rows.append(["as the paper reports", "", 24, 72, "about 100"])
    return table(["method", "n", "naive moment", "naive cumulant", "general formula"], rows)


def workers():
    x, counts = samples(100_000, 60), range(1, 2 * CORES + 1)

    def run(count):
        with dask.config.set(num_workers=count):
            dc.cumulants(x)

    times = np.array(best(*(partial(run, count) for count in counts), repeats=2))
    with figure("workers", xlabel="worker threads", ylabel="speed-up", xticks=counts) as axes:
        axes.plot(counts, times[0] / times, "o-", label="daskcum")
        axes.plot(counts, np.minimum(counts, CORES), ":", label=f"the limit of {CORES} cores")
    return table(["threads", *counts], [["speed-up", *(f"{s:.2f}" for s in times[0] / times)]])


def multiplications():
    orders = range(4, 16)
    counts = {
        "N(d)": list(map(combinatorics.multiplications, orders)),
        "its bound": list(map(combinatorics.multiplications_bound, orders)),
    }
    with figure(
        "multiplications", xlabel="order d", ylabel="multiplications", yscale="log"
    ) as axes:
        for name, values in counts.items():
            axes.plot(orders, np.array(values, dtype=float), "o-", label=name)
    rows = [[name, *(f"{float(v):,.0f}" for v in values[:7])] for name, values in counts.items()]
    return table(["d", *orders[:7]], rows)


def student_chunk(freedom, rows, block_id=None):
    rng = np.random.default_rng(block_id[0])
    return rng.normal(size=(rows, 4)) * np.sqrt(freedom / rng.chisquare(freedom, (rows, 1)))


def student():
    chunks = ((500_000,) * 300, (4,))
    x = da.map_blocks(student_chunk, 14, 500_000, chunks=chunks, meta=np.empty((0, 0)))
    seconds, result = timed(dc.cumulants(x, 6, errors=True).compute)
    rows = []
    # With the identity as its scale, an entry is a share of the pairings of its indices.
    for index, share in [
        ((0, 0), 1),
        ((0, 0, 0, 0), 1),
        ((0, 0, 1, 1), 1 / 3),
        ((0, 0, 0, 0, 0, 0), 1),
        ((0, 0, 0, 0, 1, 1), 3 / 15),
        ((0, 0, 1, 1, 2, 2), 1 / 15),
        ((0, 0, 0, 1, 2, 3), 0),
    ]:
        d = len(index)
        values = [share * student_cumulant(d, 14), result[d][index], result.stderr[d][index]]
        rows.append([f"`{list(index)}`", *(f"{value:.4f}" for value in values)])
    found = table(["entry", "theory", "daskcum", "standard error"], rows)
    return f"{found}\n\nThis took {seconds:.0f} s, with a peak of {gb(peak_memory())}."


BENCHMARKS = [block_size, naive, workers, multiplications, student]

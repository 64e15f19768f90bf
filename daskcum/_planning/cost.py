"""The cost of a job, from its shapes alone. Sizes are in bytes, and times in seconds."""

from __future__ import annotations

import math
import timeit
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from daskcum._layout import Block, Layout, n_unique
from daskcum._planning import sizes
from daskcum._planning.boxes import (
    Boxing,
    StackJob,
    live_boxes,
    member_values,
    merge_time,
    row_time,
)
from daskcum._tuning import tuning

#: A Python process with the libraries and the compiled kernels loaded.
PROCESS_BYTES = 400 * 2**20
#: A task in the scheduler, with its share of the graph's other structures.
TASK_BYTES = 6000
#: To read and decode one value: of a binary file or a Dask collection, and of text.
BINARY_TIME, TEXT_TIME = 1.1e-8, 6e-8
#: A scheduler's time for each task of a cluster.
SCHEDULER_TIME = 5e-4


class Job(NamedTuple):
    layout: Layout
    chunk_rows: Sequence[float]
    held: bool  #: whether the data is read once, and held
    in_memory: bool  #: whether the data is in the caller's memory
    computed: bool  #: whether the result will be, or else is written
    replicates: int  #: copies of each block, for the jackknife
    sums: int  #: tensors summed over the samples, for each order
    stored: int  #: tensors in the result, for each order
    read_time: float = 0.0  #: of one value
    single: bool = False  #: whether the products are float32
    pairwise: bool = False
    detrended: bool = False  #: so a pass finds the slopes, and each replicate has its own rows


class Machine(NamedTuple):
    workers: int
    threads: int  #: of each worker
    wave_bytes: float  #: of each worker
    slowness: float = 1.0  #: of a core, against the nominal times


class Cost(NamedTuple):
    n_blocks: int
    n_pieces: int
    n_tasks: int
    n_passes: int
    operations: float
    result_bytes: int
    peak_memory: float
    times: dict[str, float]  #: what each resource would need if it alone set the pace


def job_cost(job: Job, machine: Machine) -> Cost:
    layout, rows = job.layout, sum(job.chunk_rows)
    layouts = [layout.with_order(d) for d in range(1, layout.order + 1)]
    summed = layouts if job.replicates > 1 or job.sums > 1 else layouts[1:]
    summed = list(map(sizes.with_masks, layouts)) if job.pairwise else summed
    cuts = sizes.cut_samples(job.chunk_rows, summed[-1] if job.pairwise else layout)
    threads = machine.workers * machine.threads

    copies = sizes.live_partials(len(cuts), threads) + 2 * (job.replicates - 1)
    steps = 1 + (3 * job.replicates if job.replicates > 1 else 4 * (job.sums - 1))
    held = 2 * summed if job.pairwise else layouts
    working = sum(each.nbytes for each in held) * (job.sums * copies + steps)
    budget = machine.workers * machine.wave_bytes
    n_waves = math.ceil(working / budget)

    n_blocks = sum(each.n_blocks for each in layouts)
    n_sums = job.sums * sum(each.n_blocks for each in summed)
    reductions = math.ceil((len(cuts) - 1) / (sizes.FAN_IN - 1))
    small = job.replicates == job.sums == 1 and sizes.is_swept(layout) and not job.pairwise
    swept = small and not (job.in_memory or job.held or job.detrended)
    n_sums = 1 if swept or (small and layout.side == 1) else n_sums
    reads = 1 if job.held or swept else 1 + n_waves + job.detrended
    n_tasks = n_sums * (len(cuts) + reductions + 1) + n_blocks * (1 + job.stored)
    n_tasks += reads * (len(job.chunk_rows) + len(cuts)) + len(cuts) + reductions

    data = 8 * rows * layout.n
    piece = max(sum(job.chunk_rows[k] for k in cut.chunks) for cut in cuts) * 8 * layout.n
    result = job.stored * sum(each.nbytes for each in layouts)
    block = 8 * layout.largest_block() * job.replicates
    lower = [each.nbytes * job.replicates for each in layouts[:-1]]
    kept = 2 * sum(size for size in lower if size <= tuning.kept_tensor_bytes)
    # A thread has a chunk as read, as converted and as waiting, and a block being written.
    flowing = machine.threads * (4 * piece + 4 * block + 48 * 2**20)
    resident = data * (2 if job.held else job.in_memory) / machine.workers
    peak = PROCESS_BYTES + resident + flowing + kept + min(working, budget) / machine.workers
    peak += (result if job.computed else 0) + TASK_BYTES * n_tasks / n_waves

    products = job.sums * rows * sum(each.nbytes // 8 for each in summed)
    products *= job.replicates if job.detrended else 1
    arithmetic = products * sizes.MULTIPLY_ADD_TIME / (1 + job.single)
    arithmetic += data * sizes.VALUE_TIME * (1 + reads) / 3
    arithmetic += (
        result / 8 * sizes.VALUE_TIME * (2 * len(cuts) + 4 * job.replicates * layout.order)
    )
    if not job.computed:
        arithmetic += job.stored * sum(sizes.write_time(sizes.chunk_layout(e)) for e in layouts)
    times = _times(arithmetic, data / 8 * reads * job.read_time, n_tasks, machine)
    return Cost(n_blocks, len(cuts), n_tasks, reads, 2 * products, result, peak, times)


def stack_cost(job: StackJob, boxing: Boxing, single: Job, machine: Machine) -> Cost:
    """Give the cost of a stack. `single` is the job for all its rows as one result."""
    grid, threads, n = boxing.grid, machine.workers * machine.threads, job.n_read
    axes, layout = len(job.groups), job.layout
    rows, cells, stretches = boxing.edges[-1], math.prod(grid.shape[axes:]), len(boxing.edges) - 1
    n_pieces = stretches * math.prod(grid.sides[axes:])
    # Groups may be scattered over all the rows.
    reach = job.rows * (1 + (math.prod(grid.box[:axes]) - 1) / job.overlap)
    met = stretches if job.scattered else min(stretches, math.ceil(stretches * reach / rows) + 1)

    box = 8 * member_values(layout) * math.prod(grid.box)
    copies = live_boxes(met, threads)
    working = grid.n_blocks * box * copies * max(job.replicates, 1 + boxing.panes)
    budget = machine.workers * machine.wave_bytes
    n_waves = min(grid.n_blocks, math.ceil(working / budget))
    passes = 1 + job.second_pass + job.refits
    reads = 1 + passes * (1 if job.overlap > 1 or not job.scattered else n_waves)
    n_chunks = math.prod(map(len, job.chunks))
    n_tasks = grid.n_blocks * passes * (2 * met + 2) + reads * (n_chunks + n_pieces) + n_pieces

    data = 8 * rows * cells * n
    chunk = 8 * n * math.prod(map(max, job.chunks))
    piece = 8 * n * math.prod(grid.box[axes:]) * rows / stretches
    result = single.stored * grid.size * 8 * (n_unique(n + 1, layout.order) - 1)
    flowing = machine.threads * (4 * piece + 4 * chunk * (not job.in_memory) + 8 * box)
    resident = data * (job.in_memory or 2 * single.held) / machine.workers + 16 * rows
    peak = PROCESS_BYTES + resident + flowing + min(working, budget) / machine.workers
    peak += (2 * result if single.computed else 0) + TASK_BYTES * n_tasks / n_waves

    summed = cells * (
        math.prod(grid.sides[:axes]) * reach if boxing.panes else job.length * job.rows
    )
    merges = grid.size * job.replicates * (6 if boxing.panes else met)
    arithmetic = (2 * passes - 1) * summed * row_time(layout) + merges * merge_time(layout)
    arithmetic += (data * reads / 2 + result * (not single.computed)) * sizes.VALUE_TIME
    operations = 2 * (2 * passes - 1) * summed * Block.up_to(layout).size
    reads = 1 if single.held else reads - (result <= tuning.swept_bytes)
    times = _times(arithmetic, data / 8 * reads * single.read_time, n_tasks, machine)
    return Cost(grid.n_blocks, n_pieces, n_tasks, reads, operations, result, peak, times)


def _times(arithmetic: float, reading: float, n_tasks: int, machine: Machine) -> dict[str, float]:
    cores = machine.workers * machine.threads / machine.slowness
    scheduling = n_tasks * (SCHEDULER_TIME if machine.workers > 1 else sizes.TASK_TIME)
    return {"arithmetic": arithmetic / cores, "reading": reading / cores, "scheduling": scheduling}


@cache
def slowness() -> float:
    """Time a small matrix product on one core, as a ratio to the nominal time."""
    left, right, out = np.ones((3, 60, 60))
    seconds = min(timeit.repeat(lambda: np.matmul(left, right, out), number=10, repeat=20)) / 10
    nominal = 60**3 * sizes.MULTIPLY_ADD_TIME / 0.6  # so small a product is below the full rate
    return float(np.clip(seconds / nominal, 0.5, 5))

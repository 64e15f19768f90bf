"""The cost of a job, from its shapes alone. Sizes are in bytes, and times in seconds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from daskcum._layout import Layout
from daskcum._planning import sizes

#: A Python process with the libraries and the compiled kernels loaded.
PROCESS_BYTES = 400 * 2**20
#: A task in the scheduler, with its share of the graph's other structures.
TASK_BYTES = 6000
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


class Machine(NamedTuple):
    workers: int
    threads: int  #: of each worker
    wave_bytes: float  #: of each worker


class Cost(NamedTuple):
    n_blocks: int
    n_pieces: int
    n_tasks: int
    n_waves: int
    operations: float
    result_bytes: int
    peak_memory: float
    times: dict[str, float]  #: what each resource would need if it alone set the pace


def job_cost(job: Job, machine: Machine) -> Cost:
    layout, rows = job.layout, sum(job.chunk_rows)
    layouts = [layout.with_order(d) for d in range(1, layout.order + 1)]
    summed = layouts if job.replicates > 1 or job.sums > 1 else layouts[1:]
    cuts = sizes.cut_samples(job.chunk_rows, layout)
    threads = machine.workers * machine.threads

    copies = sizes.live_partials(len(cuts), threads) + 2 * (job.replicates - 1)
    steps = 1 + (3 * job.replicates if job.replicates > 1 else 4 * (job.sums - 1))
    working = sum(each.nbytes for each in layouts) * (job.sums * copies + steps)
    budget = machine.workers * machine.wave_bytes
    n_waves = math.ceil(working / budget)

    n_blocks = sum(each.n_blocks for each in layouts)
    n_sums = job.sums * sum(each.n_blocks for each in summed)
    reductions = math.ceil((len(cuts) - 1) / (sizes.FAN_IN - 1))
    reads = 1 if job.held else 1 + n_waves
    n_tasks = n_sums * (len(cuts) + reductions + 1) + n_blocks * (1 + job.stored)
    n_tasks += reads * (len(job.chunk_rows) + len(cuts)) + len(cuts)

    data = 8 * rows * layout.n
    piece = max(sum(job.chunk_rows[k] for k in cut.chunks) for cut in cuts) * 8 * layout.n
    result = job.stored * sum(each.nbytes for each in layouts)
    block = 8 * layout.largest_block() * job.replicates
    lower = [each.nbytes * job.replicates for each in layouts[:-1]]
    kept = 2 * sum(size for size in lower if size <= sizes.KEPT_BYTES)
    # A thread has a chunk as read, as converted and as waiting, and a block being written.
    flowing = machine.threads * (4 * piece + 4 * block + 48 * 2**20)
    resident = data * (2 if job.held else job.in_memory) / machine.workers
    peak = PROCESS_BYTES + resident + flowing + kept + min(working, budget) / machine.workers
    peak += (result if job.computed else 0) + TASK_BYTES * n_tasks / n_waves

    products = job.sums * rows * sum(each.nbytes // 8 for each in summed)
    arithmetic = products * sizes.MULTIPLY_ADD_TIME + data * sizes.VALUE_TIME * reads / 2
    arithmetic += (
        result / 8 * sizes.VALUE_TIME * (2 * len(cuts) + 4 * job.replicates * layout.order)
    )
    if not job.computed:
        arithmetic += job.stored * sum(sizes.write_time(sizes.chunk_layout(e)) for e in layouts)
    times = {
        "arithmetic": arithmetic / threads,
        "scheduling": n_tasks * (SCHEDULER_TIME if machine.workers > 1 else sizes.TASK_TIME),
    }
    return Cost(n_blocks, len(cuts), n_tasks, n_waves, 2 * products, result, peak, times)

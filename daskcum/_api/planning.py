"""The cost of a job, told before any work."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Unpack

from dask.utils import format_time, parse_bytes

from daskcum._api.options import StackOptions, prepare_any, spelled_out
from daskcum._engine.runners import choose_runner
from daskcum._engine.waves import wave_budget
from daskcum._layout import Layout, n_unique
from daskcum._names import listing
from daskcum._planning.boxes import choose_boxes
from daskcum._planning.cost import (
    BINARY_TIME,
    TEXT_TIME,
    Job,
    Machine,
    job_cost,
    slowness,
    stack_cost,
)
from daskcum._planning.limits import (
    QUESTIONS,
    beyond_limits,
    size_text,
    transposed_hint,
    whole_number,
)
from daskcum._results.html import card
from daskcum._results.text import aligned
from daskcum._samples.source import stack_job
from daskcum._sums.estimate import Request
from daskcum._tensors.bundle import KINDS, most_bytes_of_batches

#: Assumed of each chunk whose size is known only once it is read.
_UNKNOWN_ROWS = 100_000


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan:
    """What a job will cost, as `plan` estimates it.

    Attributes
    ----------
    kind : str
    order, n_variables, n_samples, block_size : int
        `n_samples` is an estimate for text files and for chunks of unknown size.
    n_blocks, n_tasks : int
        Over all orders. The blocks of a stack are its boxes of members.
    n_passes : int
        How often the data is read.
    operations : float
        Floating-point operations of the moment sums.
    result_bytes : int
    peak_memory : int
        A bound, in bytes, on the memory of the process or of each worker.
    seconds : float
        A rough time, with that of decoding the data but not of waiting for slow storage.

    Examples
    --------
    >>> dc.plan(np.ones((1000, 60)), order=4).result_bytes
    5083000
    """

    kind: str
    order: int
    n_variables: int
    n_samples: int
    block_size: int
    n_blocks: int
    n_tasks: int
    n_passes: int
    operations: float
    result_bytes: int
    peak_memory: int
    seconds: float
    _notes: dict[str, str] = field(default_factory=dict)

    def _facts(self) -> dict[str, str]:
        facts = {
            "result": f"{self.kind}, orders 1 to {self.order}",
            "data": f"{self.n_samples:,} samples by {self.n_variables:,} variables",
            "blocks": f"{self.n_blocks:,}, of block size {self.block_size}",
            "tasks": f"{self.n_tasks:,}",
            "passes over the data": f"{self.n_passes:,}",
            "operations": f"{self.operations:.2g}",
            "result size": size_text(self.result_bytes),
            "peak memory": size_text(self.peak_memory),
            "estimated time": format_time(self.seconds),
        }
        return {name: text + self._notes.get(name, "") for name, text in facts.items()}

    def __repr__(self) -> str:
        return f"<daskcum.Plan>\n{aligned(self._facts(), '  ')}"

    def _repr_html_(self) -> str:
        layout = Layout(self.n_variables, self.order, self.block_size)
        return card("Plan", "estimate", self._facts(), layout)


def _machine(workers: int | None, threads: int | None, memory: float | str | None) -> Machine:
    if workers is None and threads is None and memory is None:
        return choose_runner(remote=True).machine()._replace(slowness=slowness())
    count = whole_number(1 if threads is None else threads, "threads")
    limit = None if memory is None else whole_number(parse_bytes(memory), "memory")
    size = whole_number(1 if workers is None else workers, "workers")
    return Machine(size, count, wave_budget(count, limit))


def _batch_bytes(request: Request, n_members: int) -> int:
    """Give the size of the replicates, if the result will keep them."""
    n_entries = n_unique(request.layout.n + 1, request.layout.order) - 1
    nbytes = 8 * n_entries * n_members * (request.n_batches + 1)
    fits = request.keep_batches is None and nbytes <= most_bytes_of_batches()
    return nbytes if request.error_method and (request.keep_batches or fits) else 0


@spelled_out(StackOptions)
def plan(
    data: Any,
    order: int = 4,
    *,
    kind: str = "cumulant",
    workers: int | None = None,
    threads: int | None = None,
    memory: float | str | None = None,
    **options: Unpack[StackOptions],
) -> Plan:
    """Estimate the cost of computing orders 1 to `order`. No moment is computed.

    Lazy data is taken to be written with ``to_zarr``. The other parameters are those
    of `cumulants`.

    Parameters
    ----------
    kind : {"cumulant", "moment", "central_moment", "kstat"}
    workers, threads, memory : optional
        A cluster to plan for: its workers, and the threads and memory (bytes, or text
        such as "8 GB") of each. By default, the current Client or else this machine.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.zeros((10**8, 10), chunks=(500_000, 10))
    >>> dc.plan(x, order=4, threads=2)
    <daskcum.Plan>
      result:               cumulant, orders 1 to 4
      data:                 100,000,000 samples by 10 variables
      blocks:               4, of block size 10
      ...
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    samples, request, stacking = prepare_any(data, kind, order, {**options, "lazy": True})
    layout, method, machine = (
        request.layout,
        request.error_method,
        _machine(workers, threads, memory),
    )
    rows = [_UNKNOWN_ROWS if math.isnan(count) else count for count in samples.chunk_rows]
    n_members = math.prod([*stacking.groups, *samples.data.shape[1:-1]]) if stacking else 1
    batch_bytes = _batch_bytes(request, n_members)
    job = Job(
        layout=layout,
        chunk_rows=rows,
        held=samples.cached,
        in_memory=samples.in_memory,
        computed=samples.in_memory and not options.get("lazy"),
        replicates=request.n_batches + 1 if method == "jackknife" else 1,
        sums=2 + bool(batch_bytes) if method in ("formula", "bound") else 1,
        stored=1 + bool(method) + (request.nan_policy == "pairwise"),
        read_time=0 if samples.in_memory else TEXT_TIME if samples.from_text else BINARY_TIME,
        single=request.single,
        pairwise=request.nan_policy == "pairwise",
        detrended=bool(samples.n_powers),
    )
    notes: dict[str, str] = {}
    cost = job_cost(job, machine)
    if request.single:
        notes["operations"] = ", in single precision"
    if stacking:
        layout = layout.with_block_size(layout.n)
        members = stack_job(samples, stacking, layout, request.n_batches, job.pairwise)
        boxing = choose_boxes(members)
        cost = stack_cost(members, boxing, job, machine)
        notes["result"] = (
            f", for each of {boxing.grid.size:,} members along {listing(stacking.dims)}"
        )
        notes["blocks"] = f" (boxes of up to {math.prod(boxing.grid.box):,} members)"
    limit = max(cost.times, key=cost.times.__getitem__)
    where = f"{machine.threads} thread{'s' * (machine.threads > 1)}"
    notes["estimated time"] = f" on {where}, most of it {limit}"
    if machine.workers > 1:
        notes["estimated time"] = f" on {machine.workers:,} workers of {where}, most of it {limit}"
        notes["peak memory"] = " for each worker"
    if math.isnan(samples.n_rows):
        notes["data"] = f" (a guess of {_UNKNOWN_ROWS:,} rows for each chunk of unknown size)"
    elif math.isnan(samples.data.shape[0]):
        notes["data"] = " (estimated from the size of the files)"
    if batch_bytes:
        notes["result size"] = f", and {size_text(batch_bytes)} for the batches behind its errors"
    if beyond_limits(layout):
        notes["result size"] = f", too large to make whole. {QUESTIONS}"
    if hint := transposed_hint(layout.n, sum(rows)):
        notes["data"] = f"{notes.get('data', '')}.{hint}"
    return Plan(
        kind=kind,
        order=layout.order,
        n_variables=layout.n - samples.n_powers,
        n_samples=round(sum(rows)),
        block_size=layout.block_size,
        n_blocks=cost.n_blocks,
        n_tasks=cost.n_tasks,
        n_passes=cost.n_passes,
        operations=float(cost.operations),
        result_bytes=cost.result_bytes,
        peak_memory=round(cost.peak_memory + batch_bytes * job.computed),
        seconds=sum(cost.times.values()),
        _notes=notes,
    )

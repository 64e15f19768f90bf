"""Give the windows of `rolling` one at a time, from a stack for each stretch of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daskcum._engine.progress import Progress
from daskcum._planning.batches import member_values
from daskcum._samples.grouping import Grouping
from daskcum._samples.samples import Samples
from daskcum._steps.estimate import Request
from daskcum._sums.stacks.estimate import Stacking, estimate_stack
from daskcum._sums.stacks.regrouping import member
from daskcum._tensors.bundle import TensorBundle
from daskcum._tuning import tuning

_STACK_BYTES = 2**25


def _members(
    samples: Samples, request: Request, starts: range, window: int
) -> Iterator[TensorBundle]:
    rows = slice(starts[0], starts[-1] + window)
    weights = None if samples.weights is None else samples.weights[rows]
    part = replace(samples, data=samples.data[rows], weights=weights, locate_missing=())
    firsts = np.array(starts) - starts[0]
    stacking = Stacking(Grouping(firsts, firsts + window), ("window",), None)
    stack = estimate_stack(part, request, stacking, allow_empty=True).computed(None)
    stack = replace(stack, block_size=request.layout.block_size)
    for index in stack.grid.indices():
        for place in range(*stack.grid.extent(index)):
            yield member(stack, stack.batches, index, place).computed(None)


def windows(
    samples: Samples, request: Request, window: int, step: int
) -> Iterator[tuple[int, TensorBundle]]:
    n, starts = request.layout.n, range(0, samples.data.shape[0] - window + 1, step)
    fitting = _STACK_BYTES // (8 * member_values(n, request.layout.order))
    # Not so many that the first one is long in coming, unless they share their rows.
    count = max(
        1,
        min(
            tuning.rolling_windows,
            fitting,
            max(tuning.cached_data_bytes // (8 * n), 4 * window) // step,
        ),
    )
    progress = Progress("daskcum: windows")
    try:
        for done in range(0, len(starts), count):
            stretch = starts[done : done + count]
            yield from zip(stretch, _members(samples, request, stretch, window), strict=True)
            progress.show((done + len(stretch)) / len(starts))
    finally:
        progress.close()

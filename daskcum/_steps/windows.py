"""Give the windows of `rolling` one at a time, from a stack for each stretch of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daskcum._engine.progress import Progress
from daskcum._planning.boxes import member_values
from daskcum._samples.arrays import as_dask
from daskcum._samples.grouping import Grouping, Stacking
from daskcum._samples.samples import Samples
from daskcum._steps.residuals import estimate_detrended
from daskcum._steps.select import each_member
from daskcum._sums.estimate import Request
from daskcum._tensors.bundle import Bundle
from daskcum._tuning import tuning

_STACK_BYTES = 2**25


def _rows(samples: Samples, start: int, stop: int) -> Samples:
    weights = None if samples.weights is None else as_dask(samples.weights)[start:stop]
    return replace(samples, data=as_dask(samples.data)[start:stop], weights=weights, locators=())


def _stack(samples: Samples, request: Request, starts: range, window: int) -> Bundle:
    firsts, size = np.array(starts) - starts[0], request.layout.block_size
    grouping = Grouping(firsts, firsts + window)
    stacking = Stacking(grouping, ("window",), None, (len(starts),), size)
    return estimate_detrended(
        _rows(samples, starts[0], starts[-1] + window), request, stacking, allow_empty=True
    )


def lazy_windows(
    samples: Samples, request: Request, window: int, step: int
) -> Iterator[tuple[int, Bundle]]:
    """Give each window as a lazy result of its own rows."""
    for first in range(0, samples.data.shape[0] - window + 1, step):
        yield (
            first,
            estimate_detrended(_rows(samples, first, first + window), request, allow_empty=True),
        )


def windows(
    samples: Samples, request: Request, window: int, step: int
) -> Iterator[tuple[int, Bundle]]:
    n, starts = request.layout.n, range(0, samples.data.shape[0] - window + 1, step)
    fitting = _STACK_BYTES // (8 * member_values(request.layout))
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
            stack = _stack(samples, request, stretch, window).computed(None)
            yield from ((stretch[k], each) for (k,), each in each_member(stack, None))
            progress.show((done + len(stretch)) / len(starts))
    finally:
        progress.close()

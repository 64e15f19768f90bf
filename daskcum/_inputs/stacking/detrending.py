"""Put the powers of the rows' time beside the variables, for a trend to be fitted on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from daskcum._extras import da
from daskcum._hashing import digest
from daskcum._inputs.lagging import Groups
from daskcum._inputs.options import Reading
from daskcum._inputs.stacking.sequence import clock_of
from daskcum._inputs.variables import Choice
from daskcum._inputs.weights import check_fixed_order
from daskcum._kernels.piece import real_array
from daskcum._layout import Floats, Ints
from daskcum._samples.arrays import ArrayAtHand, Chunked, as_dask
from daskcum._samples.samples import Samples
from daskcum._samples.trend import powers_of_time


def _positions_within(groups: NDArray[Any]) -> Ints:
    order = np.argsort(groups, kind="stable")
    positions = np.empty(len(groups), dtype=np.int64)
    positions[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return positions


def _beside(chunk: Any, times: Floats | range, length: float, degree: int) -> NDArray[Any]:
    """Append the powers of times from 0 to `length` as columns; for degree 0, one of zeros."""
    values = real_array(chunk)
    if len(values) != len(times):
        raise ValueError(f"a chunk has {len(values):,} rows, not the declared {len(times):,}")
    own: Any = np.arange(times.start, times.stop, 1.0) if isinstance(times, range) else times
    n = values.shape[-1]
    out = np.empty((n + max(1, degree), *values.shape[1:-1], len(values)), values.dtype)
    out[:n] = values.swapaxes(0, -1)
    # Time itself stays exact, so that any stretch of it keeps its digits.
    out[n] = own * 2.0 ** -math.frexp(length)[1] if degree else 0.0
    if degree > 1:
        higher = powers_of_time(2 * own / length - 1, degree)[:, 1:]
        out[n + 1 :] = np.expand_dims(higher.T, tuple(range(1, values.ndim - 1)))
    return out.swapaxes(0, -1)


def _with_columns(data: Chunked, times: Floats | range, degree: int) -> Chunked:
    if not isinstance(data, ArrayAtHand) or data.numblocks[-1] > 1:
        data = as_dask(data).rechunk({-1: -1}, method="tasks")
    length = times[-1] if isinstance(times, range) else np.fmax.reduce(times, initial=0)
    name = f"time-{digest(data.name, degree, len(times) if isinstance(times, range) else times)}"
    tasks: dict[Any, Any] = {}
    for k, (start, stop) in enumerate(pairwise([0, *accumulate(data.chunks[0])])):
        for cell in product(*map(range, data.numblocks[1:])):
            old, key = (data.name, k, *cell), (name, k, *cell)
            chunk = data.tasks[old] if isinstance(data, ArrayAtHand) else TaskRef(old)
            tasks[key] = Task(key, _beside, chunk, times[start:stop], float(length or 1), degree)
    chunks = (*data.chunks[:-1], (data.shape[-1] + max(1, degree),))
    if isinstance(data, ArrayAtHand):
        return ArrayAtHand(name, tasks, chunks, np.dtype(float))
    sources: Any = [data]
    graph = HighLevelGraph.from_collections(name, tasks, sources)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * data.ndim))


def with_time(
    samples: Samples, choices: Sequence[Choice], reading: Reading, groups: Groups = None
) -> Samples:
    """Append the powers of time that `detrend` regresses on. Chunk lengths must be known."""
    degree, times = reading.trend_degree, range(len(samples.data))
    assert degree is not None
    own: Floats | range = times
    if degree:
        check_fixed_order(samples)
        if (clock := clock_of(choices, reading, "detrend=")) is not None:
            elapsed, steps = clock.elapsed, np.diff(clock.elapsed)
            own = times if (steps == steps[:1]).all() and steps[:1].all() else elapsed
        elif groups is not None:
            own = _positions_within(groups).astype(float)
    names = ["the rows' time", *(f"its power {power}" for power in range(2, degree + 1))]
    return replace(
        samples,
        data=_with_columns(samples.data, own, degree),
        variables=(*samples.variables, *names),
        n_powers=len(names),
    )

"""Cumulants over moving windows. No sample is ever subtracted."""

from __future__ import annotations

import bisect
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from daskcum._engine.progress import Progress
from daskcum._engine.session import results
from daskcum._planning.sizes import (
    HELD_BYTES,
    MULTIPLY_ADD_TIME,
    TASK_TIME,
    VALUE_TIME,
    Cut,
    cut_samples,
)
from daskcum._statistics.bundle import TensorBundle
from daskcum._statistics.conversion import convert
from daskcum._statistics.estimate import Request, estimate
from daskcum._statistics.merging import merge_bundles
from daskcum._statistics.samples import Samples

_BATCH_SPANS = 64
_BATCH_BYTES = 2**26
#: The most memory for the panes of one window.
_PANE_BYTES = 2**29


def _batches(spans: Iterable[range], samples: Samples, request: Request) -> Iterator[list[range]]:
    """Group runs of rows, so that the data and the results of a group fit memory."""
    most_rows = HELD_BYTES // (16 * request.layout.n)
    most = max(1, min(_BATCH_SPANS, _BATCH_BYTES // request.layout.nbytes))
    batch: list[range] = []
    for span in spans:
        if batch and (len(batch) == most or span.stop - batch[0].start > most_rows):
            yield batch
            batch = []
        batch.append(span)
    yield from [batch] if batch else []


def _estimates(
    spans: Iterable[range], samples: Samples, request: Request
) -> Iterator[TensorBundle]:
    """Compute the result for each run of rows. A batch of them is one graph."""
    stops = list(itertools.accumulate(samples.data.chunks[0]))
    for batch in _batches(spans, samples, request):
        first, last = batch[0].start, batch[-1].stop
        inner = stops[bisect.bisect_right(stops, first) : bisect.bisect_left(stops, last)]
        edges = sorted({*inner, *(edge for span in batch for edge in (span.start, span.stop))})
        sizes = tuple(high - low for low, high in itertools.pairwise(edges))
        data, weights = (
            None if each is None else each[first:last].rechunk({0: sizes}, method="tasks")
            for each in (samples.data, samples.weights)
        )
        part = replace(samples, data=data, weights=weights, locate_missing=())  # type: ignore[arg-type]
        bundles = []
        for span in batch:
            low, high = edges.index(span.start), edges.index(span.stop)
            cuts = [
                Cut(range(low + cut.chunks.start, low + cut.chunks.stop), cut.part, cut.parts)
                for cut in cut_samples(sizes[low:high], request.layout, len(batch))
            ]
            bundles.append(estimate(part, request, cuts, allow_empty=True))
        found = dict(results([node for bundle in bundles for node in bundle.nodes()], None))
        yield from (bundle.filled(found) for bundle in bundles)


def _merged(*parts: TensorBundle | None) -> TensorBundle:
    present = [part for part in parts if part is not None]
    return present[0] if len(present) == 1 else merge_bundles(present).computed(None)


class _Queue:
    """The panes of a window, as two stacks: a pane is merged twice, whatever the window."""

    def __init__(self) -> None:
        #: For each older pane, its start and its merge with the older panes after it.
        self._older: deque[tuple[int, TensorBundle]] = deque()
        self._newer: list[tuple[int, TensorBundle]] = []
        self._newer_total: TensorBundle | None = None

    def push(self, start: int, pane: TensorBundle) -> None:
        self._newer.append((start, pane))
        self._newer_total = _merged(self._newer_total, pane)

    def total_from(self, start: int) -> TensorBundle:
        while self._older and self._older[0][0] < start:
            self._older.popleft()
        if not self._older and self._newer[0][0] < start:
            total = None
            while self._newer and self._newer[-1][0] >= start:
                first, pane = self._newer.pop()
                total = _merged(pane, total)
                self._older.appendleft((first, total))
            self._newer, self._newer_total = [], None
        return _merged(self._older[0][1] if self._older else None, self._newer_total)


def _by_panes(
    samples: Samples, request: Request, starts: range, window: int
) -> Iterator[TensorBundle]:
    step, last = starts.step, starts[-1] + window
    offsets = sorted({0, window % step})
    edges = (
        k + offset for k in range(0, last + 1, step) for offset in offsets if k + offset <= last
    )
    spans, copy = itertools.tee(itertools.starmap(range, itertools.pairwise(edges)))
    panes = _estimates(copy, samples, replace(request, kind="central_moment"))
    queue = _Queue()
    for span, pane in zip(spans, panes, strict=True):
        queue.push(span.start, pane)
        if span.stop - window in starts:
            yield convert(queue.total_from(span.stop - window), request.kind).computed(None)


def windows(
    samples: Samples, request: Request, window: int, step: int
) -> Iterator[tuple[int, TensorBundle]]:
    layout = request.layout
    starts = range(0, samples.data.shape[0] - window + 1, step)
    panes_per_step = 2 if window % step else 1
    entries = layout.nbytes // 8
    saved = (window - step) * (entries * MULTIPLY_ADD_TIME + 2 * layout.n * VALUE_TIME)
    merges = 3 * panes_per_step * layout.order * (layout.order * entries * VALUE_TIME + TASK_TIME)
    fits = panes_per_step * window / step * layout.nbytes <= _PANE_BYTES
    if starts and saved > merges and fits and not request.error_method:
        bundles = _by_panes(samples, request, starts, window)
    else:
        bundles = _estimates((range(k, k + window) for k in starts), samples, request)
    progress = Progress("daskcum: windows")
    try:
        for done, (start, bundle) in enumerate(zip(starts, bundles, strict=True), 1):
            progress.show(done / len(starts))
            yield start, bundle
    finally:
        progress.close()

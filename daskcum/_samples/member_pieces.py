"""Load the samples of a stack in pieces: some rows of a box of cells, cell after cell."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef
from numpy.typing import NDArray

from daskcum._engine.recipe import Keep, Key
from daskcum._kernels.members import Runs
from daskcum._kernels.piece import Omit, Piece, dense_chunk, real_array, usable
from daskcum._layout import Ints
from daskcum._planning.batches import Batching, Grid
from daskcum._samples.grouping import Grouping, Stretch
from daskcum._samples.passes import Pieces
from daskcum._samples.samples import Samples

Slices = tuple[slice, ...]


class Region(NamedTuple):
    rows: range
    cells: Slices
    chunks: range  #: of the rows


class Placing(NamedTuple):
    keys: Ints  #: of one cell's rows, sorted
    times: Ints  #: of the same
    n_cells: int
    #: The places, among the rows of all cells, of those that are left; None if all are.
    kept: Ints | None
    omitted: Ints


def _overlaps(edges: Sequence[int], wanted: slice) -> list[tuple[int, slice, slice]]:
    """Give each chunk along an axis that meets a slice, with their common part in both."""
    found = []
    for k in range(
        bisect.bisect_right(edges, wanted.start) - 1, bisect.bisect_left(edges, wanted.stop)
    ):
        low, high = max(edges[k], wanted.start), min(edges[k + 1], wanted.stop)
        found.append(
            (
                k,
                slice(low - edges[k], high - edges[k]),
                slice(low - wanted.start, high - wanted.start),
            )
        )
    return found


def _assembled(shape: Sequence[int], axes: Sequence[int], parts: Sequence[Any]) -> NDArray[Any]:
    """Copy parts of chunks into one array of `shape`, and give it with `axes` in C's order."""
    out = np.empty([shape[axis] for axis in axes])
    for chunk, (there, here) in parts:
        part = dense_chunk(chunk)[there]
        if type(part) is not np.ndarray or part.dtype not in ("float32", "float64"):
            part = real_array(part)
        out = out.astype(np.result_type(out, part), copy=False)
        target = out.transpose(np.argsort(axes))[here]
        if part.shape != target.shape:
            raise ValueError("a chunk is smaller than it is declared to be")
        target[...] = part
    return out


def _load(shape: Sequence[int], stretch: Stretch, omit: Omit, data: Any, weights: Any) -> Piece:
    n_rows, *cells, n = shape
    axes = [*range(1, len(cells) + 1), 0]
    # Each variable lies in one run, as the kernel reads it.
    columns: Any = _assembled(shape, [len(axes), *axes], data).reshape(n, -1, n_rows)
    counts: Any = None
    if weights:
        counts = _assembled(shape, axes[-weights[0][0].ndim :], weights).astype(np.float64)
        counts = np.broadcast_to(counts.reshape(-1, n_rows), columns.shape[1:])
    (keys, places), times = stretch.keys(), stretch.times
    if places is not None:
        arrays = (columns, counts, times)
        columns, counts, times = (a if a is None else a.take(places, -1) for a in arrays)
    flat = None if counts is None else counts.ravel()
    piece, kept, omitted = usable(columns.reshape(n, -1).T, flat, omit)
    placing = Placing(
        keys,
        keys if times is None else times,
        columns.shape[1],
        None if kept is None else np.flatnonzero(kept),
        np.flatnonzero(omitted),
    )
    return piece._replace(values=np.asfortranarray(piece.values), placing=placing)


class StackPieces(Pieces):
    def __init__(
        self, samples: Samples, grouping: Grouping, batching: Batching, omit: bool
    ) -> None:
        self.grouping = grouping
        self.cells = Grid(batching.grid.shape[1:], batching.grid.box[1:])
        self.stretches = list(itertools.starmap(range, itertools.pairwise(batching.edges)))
        arrays = [samples.data] if samples.weights is None else [samples.data, samples.weights]
        self._edges = {a.name: [[0, *itertools.accumulate(c)] for c in a.chunks] for a in arrays}
        rows = self._edges[samples.data.name][0]
        regions = [
            Region(
                each,
                self.cells.slices(index),
                range(
                    bisect.bisect_right(rows, each.start) - 1, bisect.bisect_left(rows, each.stop)
                ),
            )
            for index in self.cells.indices()
            for each in self.stretches
        ]
        super().__init__(samples, regions, omit)
        self._stretch = {each: grouping.stretch(each) for each in self.stretches}
        if samples.in_memory:  # a piece is a copy
            self.keep = Keep.NEVER

    def _parts(self, array: da.Array, wanted: Slices, rename: Callable[[Key], Key]) -> List:
        along = map(_overlaps, self._edges[array.name], wanted)
        parts = (zip(*each, strict=True) for each in itertools.product(*along))
        return List(
            *(
                List(TaskRef(rename((array.name, *index))), (there, here))
                for index, there, here in parts
            )
        )

    def load(self, key: Key, cut: Any, rename: Callable[[Key], Key] = lambda key: key) -> Task:
        data, weights = self.samples.data, self.samples.weights
        wanted = (slice(cut.rows.start, cut.rows.stop), *cut.cells, slice(0, data.shape[-1]))
        shape = tuple(part.stop - part.start for part in wanted)
        counts = None if weights is None else self._parts(weights, wanted, rename)
        parts = self._parts(data, wanted, rename)
        return Task(key, _load, shape, self._stretch[cut.rows], self.omit, parts, counts)


def runs_in(piece: Piece, starts: Ints, stops: Ints) -> tuple[Runs, Ints]:
    """Find the rows of the members with these keys, in each cell, and count those omitted."""
    keys, _, n_cells, kept, omitted = piece.placing
    firsts = len(keys) * np.arange(n_cells)
    edges = [(np.searchsorted(keys, each)[:, None] + firsts).ravel() for each in (starts, stops)]
    n_omitted = np.searchsorted(omitted, edges[1]) - np.searchsorted(omitted, edges[0])
    if kept is not None:
        edges = [np.searchsorted(kept, each) for each in edges]
    return Runs(piece.values.T, piece.weights, *edges), n_omitted


def times_of(piece: Piece, rows: Ints) -> Ints:
    keys, times, _, kept, _ = piece.placing
    return np.asarray(times[(rows if kept is None else kept[rows]) % len(keys)])


def spread(runs: Runs) -> tuple[Runs, Ints, Ints]:
    """Give each member its own copy of its rows. Also give each copy's row, and its member."""
    lengths = runs.stops - runs.starts
    stops, owners = np.cumsum(lengths), np.repeat(np.arange(len(lengths)), lengths)
    rows = np.arange(len(owners)) + (runs.stops - stops)[owners]
    weights = np.ones(len(rows)) if runs.weights is None else runs.weights[rows]
    return Runs(runs.columns.take(rows, -1), weights, stops - lengths, stops), rows, owners

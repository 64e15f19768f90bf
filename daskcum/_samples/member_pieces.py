"""Load the samples of a stack in pieces: some rows of a box of cells, cell after cell."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, Task, TaskRef
from numpy.typing import NDArray

from daskcum._engine.recipe import Keep, Key
from daskcum._kernels.piece import Omit, Piece, dense_chunk, real_array, usable
from daskcum._kernels.projection import project
from daskcum._kernels.runs import Runs
from daskcum._kernels.wide import rounded_off
from daskcum._layout import Floats, Ints
from daskcum._planning.boxes import Boxing, Grid
from daskcum._samples.arrays import Chunked
from daskcum._samples.first_pass import KnownTotals, raw_centre
from daskcum._samples.grouping import Grouping, Stretch
from daskcum._samples.linear_map import LinearMap, noise_of
from daskcum._samples.passes import Pieces
from daskcum._samples.samples import Samples
from daskcum._samples.trend import Trend

#: The time of a member that has no rows.
NEVER = np.iinfo(np.int64).min
#: A weight that has halved so often is zero in float64. Ordinary data needs far fewer to fade.
UNDERFLOW_HALVINGS, USUAL_HALVINGS = 1100, 128
#: A row that changes a moment by less than its magnitude, halved so often, is lost in rounding.
_ROUNDING_HALVINGS = 58
_SLAB_ROWS, _SLAB_VALUES = 512, 2**15
Slices = tuple[slice, ...]


class Region(NamedTuple):
    rows: range
    cells: Slices
    chunks: range  #: of the rows


class Placing(NamedTuple):
    keys: Ints  #: of one cell's rows, sorted
    times: Ints  #: of the same
    numbers: Ints  #: of the same, in the data
    n_cells: int
    #: The places, among the rows of all cells, of those that are left; None if all are.
    kept: Ints | None
    omitted: Ints


def _overlaps(edges: Sequence[int], wanted: slice) -> list[tuple[int, slice, slice]]:
    """List the chunks that meet a slice: index, overlap within the chunk, and within the slice."""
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
    """Copy parts of chunks into one array of `shape`, transposed to `axes` and C-contiguous."""
    out = np.empty([shape[axis] for axis in axes])
    for chunk, (there, here) in parts:
        part = dense_chunk(chunk)[there]
        if type(part) is not np.ndarray or part.dtype not in ("float32", "float64"):
            part = real_array(part)
        out = out.astype(np.result_type(out, part), copy=False)
        target = out.transpose(np.argsort(axes))[here]
        if part.shape != target.shape:
            raise ValueError("a chunk is smaller than it is declared to be")
        # Rows are turned into columns far quicker in slabs that fit the cache.
        slab = _SLAB_VALUES // math.prod(part.shape[1:])
        rows = max(_SLAB_ROWS, slab if part.strides[0] > part.itemsize else len(part))
        for start in range(0, len(part), rows):
            target[start : start + rows] = part[start : start + rows]
    return out


def _load(shape: Sequence[int], stretch: Stretch, omit: Omit, data: Any, weights: Any) -> Piece:
    n_rows, *cells, n = shape
    axes = [*range(1, len(cells) + 1), 0]
    # Each variable lies in one run, as the kernel reads it.
    columns: Any = _assembled(shape, [len(axes), *axes], data).reshape(n, -1, n_rows)
    counts: Any = None
    if weights:
        counts = rounded_off(_assembled(shape, axes[-weights[0][0].ndim :], weights))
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
        keys if places is None else stretch.rows.start + places,
        columns.shape[1],
        None if kept is None else np.flatnonzero(kept),
        np.flatnonzero(omitted),
    )
    return piece._replace(values=np.asfortranarray(piece.values), placing=placing)


class StackPieces(Pieces):
    def __init__(
        self, samples: Samples, grouping: Grouping, cells: Grid, stretches: list[range], omit: Omit
    ) -> None:
        self.grouping, self.cells, self.stretches = grouping, cells, stretches
        arrays = samples.arrays
        self._edges = {a.name: [[0, *itertools.accumulate(c)] for c in a.chunks] for a in arrays}
        edges = self._edges[samples.data.name][0]
        chunks = {
            rows: range(
                bisect.bisect_right(edges, rows.start) - 1, bisect.bisect_left(edges, rows.stop)
            )
            for rows in self.stretches
        }
        regions = [
            Region(rows, self.cells.slices(index), chunks[rows])
            for index in self.cells.indices()
            for rows in self.stretches
        ]
        super().__init__(samples, regions, omit)
        self._stretch = {rows: grouping.stretch(rows) for rows in self.stretches}
        if samples.in_memory:  # a piece is a copy
            self.keep = Keep.NEVER

    @staticmethod
    def cut_of(samples: Samples, boxing: Boxing) -> tuple[Grid, list[range]]:
        """Give the boxes of cells and the stretches of rows, whose product are the pieces."""
        grid = boxing.grid
        first = len(grid.shape) - (len(samples.data.shape) - 2)
        stretches = list(itertools.starmap(range, itertools.pairwise(boxing.edges)))
        return Grid(grid.shape[first:], grid.box[first:]), stretches

    def _parts(self, array: Chunked, wanted: Slices, rename: Callable[[Key], Key]) -> List:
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


def empty_piece(n_variables: int, n_cells: int) -> Piece:
    """Return a piece with no rows, for a box whose members are all empty."""
    none = np.empty(0, dtype=np.int64)
    return Piece(
        np.empty((0, n_variables)), None, placing=Placing(none, none, none, n_cells, None, none)
    )


class MemberRuns(NamedTuple):
    """The rows of some members in one piece."""

    runs: Runs  #: about zero
    n_omitted: Ints
    #: The time at which each member's weights hold, if they decay.
    times: Ints | None = None
    #: The most that rounding changes a value of each variable by, if these are sums of others.
    noise: Floats | None = None


@dataclass(frozen=True)
class MemberRows:
    """Finds the rows of some members: those with keys from `starts` to `stops`, in each cell."""

    starts: Ints
    stops: Ints
    halflife: float | None = None
    linear_map: LinearMap | None = None
    raw: bool = False  #: whether the sums are for raw moments
    trend: Trend | None = None  #: that is removed from the rows
    lanes: Ints | slice = field(default_factory=lambda: slice(None))  #: those that are wanted

    def bounds(self, piece: Piece) -> tuple[Ints, Ints, Ints]:
        """Give where each member's rows start and stop in a piece, and how many are omitted."""
        keys, _, _, n_cells, kept, omitted = piece.placing
        cells = len(keys) * np.arange(n_cells)
        starts, stops = (
            (np.searchsorted(keys, each)[:, None] + cells).ravel()[self.lanes]
            for each in (self.starts, self.stops)
        )
        n_omitted = np.searchsorted(omitted, stops) - np.searchsorted(omitted, starts)
        if kept is not None:
            starts, stops = np.searchsorted(kept, starts), np.searchsorted(kept, stops)
        return starts, stops, n_omitted

    def in_piece(self, piece: Piece, times: Ints | None = None, halvings: Any = None) -> MemberRuns:
        """Return the members' rows in a piece, with any decay, linear map and detrending applied.

        Weights are decayed to `times`; by default, to each member's last row in the piece.
        Rows that are more than `halvings` half-lives old by then are skipped.
        """
        starts, stops, n_omitted = self.bounds(piece)
        zero = np.zeros((2, len(starts), piece.values.shape[1]))
        runs, noise = Runs(piece.values, piece.weights, starts, stops, zero), None

        if self.halflife:
            times = _last_times(piece, runs) if times is None else times
            if halvings is not None:
                runs = _no_older(piece, runs, times, np.full(len(times), halvings * self.halflife))
        runs = runs._replace(locate=partial(_numbers_of, piece, runs.starts))
        if self.halflife and times is not None:
            runs = _aged(piece, runs, times, self.halflife)
        if self.linear_map is not None:
            runs, noise = _mapped(runs, self.linear_map, self.raw)
        if self.trend is not None:
            runs = self.trend.take(self.lanes).removed_from(runs)
        return MemberRuns(runs, n_omitted, times, noise)


def _places_in_cell(piece: Piece, rows: Ints) -> Ints:
    keys, kept = piece.placing.keys, piece.placing.kept
    return np.asarray((rows if kept is None else kept[rows]) % max(1, len(keys)))


def _times_of(piece: Piece, rows: Ints) -> Ints:
    return np.asarray(piece.placing.times[_places_in_cell(piece, rows)])


def _numbers_of(piece: Piece, starts: Ints, offsets: Ints) -> Ints:
    if not len(piece.values):
        return np.zeros_like(offsets)
    rows = np.minimum(starts + offsets, len(piece.values) - 1)
    return np.asarray(piece.placing.numbers[_places_in_cell(piece, rows)])


def _last_times(piece: Piece, runs: Runs) -> Ints:
    times, used = np.full(runs.members, NEVER), runs.stops > runs.starts
    times[used] = _times_of(piece, runs.stops[used] - 1)
    return times


def _no_older(piece: Piece, runs: Runs, times: Ints, ages: Floats) -> Runs:
    """Drop from each run the rows older than its limit in `ages`, by bisection."""
    low, high = runs.starts.copy(), runs.stops.copy()
    while len(open_ := np.flatnonzero(low < high)):
        middle = (low[open_] + high[open_]) // 2
        too_old = times[open_] - _times_of(piece, middle) > ages[open_]
        low[open_[too_old]], high[open_[~too_old]] = middle[too_old] + 1, middle[~too_old]
    return runs._replace(starts=low, rows_before=low - runs.starts)


def _aged(piece: Piece, runs: Runs, times: Ints, halflife: float) -> Runs:
    """Copy each member's rows, with their weights decayed to its entry of `times`."""
    copies, rows, members = runs.apart()
    decay = np.exp2((_times_of(piece, rows) - times[members]) / halflife)
    return copies._replace(weights=decay if copies.weights is None else copies.weights * decay)


@np.errstate(all="ignore")
def _mapped(runs: Runs, linear_map: LinearMap, raw: bool) -> tuple[Runs, Floats | None]:
    """Apply a linear map to each member's centred rows, and bound the rounding error."""
    stage, n = linear_map.whole, runs.values.shape[1]
    if not len(stage.rows):
        return runs.about_zero(runs.values.T[stage.chosen].T), None
    runs, _, members = runs.apart()
    used, mean = runs.stops > runs.starts, runs.means()[1]
    low, high = np.zeros((2, len(used), n), runs.values.dtype)
    if used.any():
        low[used] = np.minimum.reduceat(runs.values, runs.starts[used])
        high[used] = np.maximum.reduceat(runs.values, runs.starts[used])
    point = raw_centre(mean, low, high) if raw else mean
    centred = rounded_off(runs.values - point[0][members]) - point[1][members]

    # A missing value spoils only the sums that it is in, and only in its own member.
    missing = np.isnan(centred)
    sums = project(np.ascontiguousarray(np.where(missing, 0.0, centred)), stage.rows)
    if missing.any():
        sums[missing @ (stage.rows != 0).T] = np.nan
    mapped = runs.about_zero(np.asfortranarray(stage.arrange(centred, sums)))
    return mapped._replace(origin=linear_map.point(point)), noise_of(linear_map, low, high, raw)


@dataclass(frozen=True, kw_only=True)
class MemberTotals(KnownTotals):
    """The first-pass totals of the members of one box, for the second pass."""

    rows: MemberRows
    times: Ints | None  #: at which any decaying weights hold
    #: Of each member's variables, if they are known, and the highest power that is summed.
    variances: Floats | None
    power: int

    @np.errstate(all="ignore")
    def _halvings_to_fade(self, piece: Piece) -> Floats:
        """Return, by member, the half-lives after which any row of a piece is negligible."""
        if self.variances is None or not len(piece.values):
            return np.full(len(self.n_samples), UNDERFLOW_HALVINGS)
        values = rounded_off(piece.values)
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        middle, radius = (low + high) / 2, (high - low) / 2
        if self.rows.linear_map is not None:
            stage = self.rows.linear_map.whole
            middle = stage.arrange(middle, stage.rows @ np.nan_to_num(middle))
            radius = stage.arrange(radius, np.abs(stage.rows) @ np.nan_to_num(radius))
        farthest = np.abs(self.mean[0] - middle) + radius
        deviations = np.fmax.reduce(farthest / np.sqrt(np.maximum(self.variances, 0)), 1, initial=1)
        heaviest = 1.0 if piece.weights is None else piece.weights.max()
        halvings = self.power * np.log2(deviations) + np.log2(heaviest / self.total_weight)
        faded = _ROUNDING_HALVINGS + math.log2(2 * len(values)) + halvings
        return np.asarray(np.fmin(faded, UNDERFLOW_HALVINGS))

    def runs(self, piece: Piece, number: int) -> Runs:
        halvings = self._halvings_to_fade(piece) if self.rows.halflife else None
        runs = self.rows.in_piece(piece, self.times, halvings).runs
        return runs._replace(
            centre=self.centre,
            unit=self.weight_unit,
            rows_before=self.rows_before[number] + runs.rows_before,
            weight_before=self.weight_before[number],
        )

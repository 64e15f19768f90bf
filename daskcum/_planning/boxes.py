"""Cut the members of a stack into boxes, and its samples into pieces.

As for a single result, no choice here depends on the machine.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from daskcum._layout import Block, Diagonal, Index, Layout
from daskcum._planning.sizes import MULTIPLY_ADD_TIME, VALUE_TIME, live_partials
from daskcum._tuning import tuning

_TASK_TIME = 0.2


@dataclass(frozen=True)
class Grid:
    """The members of a stack, in boxes. Within each, they are in C's order."""

    shape: tuple[int, ...]
    box: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(-(-length // edge) for length, edge in zip(self.shape, self.box, strict=True))

    @property
    def n_blocks(self) -> int:
        return math.prod(self.sides)

    def indices(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.sides))

    def slices(self, index: Index) -> tuple[slice, ...]:
        places = zip(index, self.box, self.shape, strict=True)
        return tuple(slice(k * edge, min((k + 1) * edge, length)) for k, edge, length in places)

    def place_of(self, member: int) -> tuple[int, int]:
        """Give the number of a member's box, and its lane in that. Members count in C's order."""
        box, lane, boxes, lanes = 0, 0, 1, 1
        for length, edge in zip(reversed(self.shape), reversed(self.box), strict=True):
            member, position = divmod(member, length)
            along, within = divmod(position, edge)
            box, lane = box + boxes * along, lane + lanes * within
            boxes, lanes = boxes * -(-length // edge), lanes * min(edge, length - along * edge)
        return box, lane

    def extent(self, index: Index) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices(index))


def box_within(shape: Sequence[int], most: int, native: Sequence[int] = ()) -> tuple[int, ...]:
    """Give a box of at most `most` points: a part of a `native` chunk, or several whole ones."""
    box = [1] * len(shape)
    for bounds in filter(None, (native, shape)):
        for axis in reversed(range(len(shape))):
            times = max(1, most // math.prod(box))
            parts = -(-bounds[axis] // (box[axis] * times))
            box[axis] = min(bounds[axis], box[axis] * -(-bounds[axis] // (box[axis] * parts)))
    return tuple(box)


def member_values(layout: Layout) -> int:
    """Count the values stored for one member: all its orders, its mean and its counts."""
    return Block.up_to(layout).size + layout.n + 4


def live_boxes(n_pieces: int, threads: int) -> int:
    """Bound the copies of one box that exist at once. A merge has several of its own."""
    return live_partials(n_pieces, threads) + 1 + 4 * min(threads, n_pieces - 1)


def row_time(layout: Layout) -> float:
    product = VALUE_TIME / 2 if isinstance(layout, Diagonal) else MULTIPLY_ADD_TIME
    return Block.up_to(layout).size * product + 2 * layout.n * VALUE_TIME


def is_univariate(layout: Layout) -> bool:
    """Check whether a layout has no cross terms: it is a diagonal, or has one variable."""
    return isinstance(layout, Diagonal) or layout.n == 1


def window_time(layout: Layout) -> float:
    """Estimate the time to merge one window from panes."""
    return (0.5 if is_univariate(layout) else 1.2) * merge_time(layout)


def merge_time(layout: Layout) -> float:
    return member_values(layout) * layout.order**2 * VALUE_TIME


class StackJob(NamedTuple):
    layout: Layout  #: of what is summed for each member
    n_read: int  #: the variables of the samples
    chunks: Sequence[Sequence[int]]  #: of the samples, then of each axis of cells
    in_memory: bool
    groups: tuple[int, ...]  #: the shape of any groups and windows
    rows: float  #: the mean number in a member
    overlap: float  #: the mean number of members that have a row
    replicates: int  #: of each member, for errors
    second_pass: bool
    copies_rows: bool  #: whether each member needs its own copy of its rows
    scattered: bool  #: whether a member's rows may lie anywhere
    #: The last rows of a member that a second pass usually needs, if the weights decay.
    unfaded_rows: float = math.inf
    refits: int = 0  #: the further readings, for any members whose trends need them

    @property
    def length(self) -> int:
        return math.prod(self.groups)

    @property
    def n_members(self) -> int:
        return self.length * math.prod(map(sum, self.chunks[1:]))

    @property
    def seconds(self) -> float:
        """Estimate the time to sum all members, from their rows or from panes if that is faster."""
        direct = self.rows * row_time(self.layout)
        from_panes = direct / max(1, self.overlap) + window_time(self.layout)
        return self.n_members * (min(direct, from_panes) + merge_time(self.layout))


class Boxing(NamedTuple):
    grid: Grid  #: with any groups and windows first
    edges: list[int]  #: between the pieces, in rows
    panes: bool  #: whether windows are merged from the stretches between their ends


def _row_edges(chunk_rows: Sequence[int], most: int) -> list[int]:
    """Join chunks, and split them, into pieces of up to about `most` rows."""
    edges, stop = [0], 0
    for rows in chunk_rows:
        if stop > edges[-1] and stop + rows - edges[-1] > most:
            edges.append(stop)
        parts = round(rows / most)
        edges += [stop + rows * k // parts for k in range(1, parts)]
        stop += rows
    return [*edges, stop] if stop > edges[-1] or not stop else edges


def piece_edges(
    chunks: Sequence[Sequence[int]], n: int, in_memory: bool, least_rows: int = 1
) -> list[int]:
    """Cut the rows of `n` variables into pieces. `chunks` are of the rows, then of any cells."""
    chunk_rows, *cell_chunks = chunks
    most_rows = tuning.stack_piece_values // n
    if cell_chunks and not in_memory:  # a chunk is held until all its cells are done
        joined = 2 * tuning.stack_piece_values // (n * math.prod(map(max, cell_chunks)))
        most_rows = min(most_rows, max(joined, *chunk_rows))
    return _row_edges(chunk_rows, max(least_rows, most_rows))


def choose_boxes(job: StackJob) -> Boxing:
    n, cell_chunks = max(job.n_read, job.layout.n), job.chunks[1:]
    shape, native = [sum(each) for each in cell_chunks], [max(each) for each in cell_chunks]
    members = max(
        1,
        min(2, job.replicates) * tuning.box_values // job.replicates // member_values(job.layout),
    )

    edges = piece_edges(job.chunks, n, job.in_memory)
    piece_rows = max(1, *(stop - start for start, stop in itertools.pairwise(edges)))

    sharing = min(job.length, math.ceil(2 * job.overlap - 1))
    most_cells = min(members // max(1, sharing), tuning.stack_piece_values // 2 // (n * piece_rows))
    box = box_within(shape, most_cells, native)
    cells = math.prod(box)
    count = max(1, min(job.length, members // cells))

    direct, overlap = job.rows * row_time(job.layout), max(1, job.overlap)
    merged = direct * (1 / overlap + 1 / count) + window_time(job.layout)
    fades = job.unfaded_rows < job.rows
    quicker = merged + tuning.panes_seconds / (count * cells) < direct
    panes = overlap > 1 and (fades if job.second_pass else quicker)
    if job.second_pass or not panes:
        own_rows = min(job.rows, job.unfaded_rows)
        rows = cells * max(
            1,
            min(own_rows, piece_rows) if overlap > 1 else job.rows * piece_rows / max(1, edges[-1]),
        )
        count = min(count, int(_TASK_TIME / (rows * row_time(job.layout))))
        if overlap > 1 and job.copies_rows:
            count = min(count, int(tuning.stack_piece_values / (rows * (n + 8))))
    first = box_within(job.groups, count)
    return Boxing(Grid((*job.groups, *shape), (*first, *box)), edges, panes)

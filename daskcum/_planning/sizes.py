"""Choose the sizes of blocks, of store chunks and of pieces of samples.

No choice here depends on the machine, so a result is the same, bit for bit,
with any number of workers.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from daskcum._layout import Layout, n_unique
from daskcum._tuning import tuning

#: Partial sums that one task of the reduction adds.
FAN_IN = 4


_MIN_ROWS = 2048
_PARALLEL_TASKS = 32
_MANY_TASKS, _MANY_PIECES = 100_000, 4096
#: Behind so many chunks, a last share is cut into up to so many parts, of at least these seconds.
_MANY_CHUNKS, _LAST_SHARE, _LAST_PARTS, _LAST_SECONDS = 512, 0.2, 4, 2.5

# Nominal times in seconds on one core. Only their ratios steer the choices.
MULTIPLY_ADD_TIME = 4.5e-11
TASK_TIME = 2e-4
VALUE_TIME = 1.2e-9  # to scan, centre or add one value
_CHUNK_TIME = 1e-3
_CHUNK_VALUE_TIME = 2e-8


def write_time(chunks: Layout) -> float:
    """Estimate the time to write a tensor whose blocks are store chunks."""
    values: int = chunks.block_size**chunks.order
    return chunks.n_blocks * (_CHUNK_TIME + values * _CHUNK_VALUE_TIME)


@lru_cache(maxsize=1024)
def chunk_layout(layout: Layout) -> Layout:
    """Choose store chunks that each lie within one block."""
    largest = min(layout.block_size, int(tuning.tensor_chunk_values ** (1 / layout.order) + 1e-9))
    edges = [e for e in range(1, largest + 1) if layout.side == 1 or layout.block_size % e == 0]
    return min(map(layout.with_block_size, edges), key=write_time)


def _write_times(layout: Layout) -> tuple[float, float]:
    """Estimate the time to write these blocks, and the time if any chunk size were allowed."""
    whole = layout.with_block_size(layout.n)
    return write_time(chunk_layout(layout)), write_time(chunk_layout(whole))


def is_swept(layout: Layout) -> bool:
    return 8 * n_unique(layout.n + 1, layout.order) <= tuning.swept_bytes


def block_entries(replicates: int) -> int:
    return tuning.block_entries if replicates == 1 else 2 * tuning.block_entries // replicates


def default_layout(n: int, order: int, replicates: int = 1) -> Layout:
    """Choose even blocks, as large as memory allows, that divide into good chunks."""
    limit = block_entries(replicates)
    if n_unique(n, order) <= limit:
        return Layout(n, order, n)
    sizes = range(1, n + 1)
    largest = bisect.bisect_right(sizes, limit, key=lambda b: Layout(n, order, b).largest_block())
    even = math.ceil(n / math.ceil(n / largest))
    for size in sorted(range(1, largest + 1), key=lambda b: abs(b - even)):
        actual, best = _write_times(Layout(n, order, size))
        if actual <= 1.5 * best:
            return Layout(n, order, size)
    return Layout(n, order, even)


def with_masks(layout: Layout) -> Layout:
    """Give the blocks that are summed for a pairwise result: of each variable and its mask."""
    return type(layout)(2 * layout.n, layout.order, 2 * layout.block_size)


def pairwise_layout(n: int, order: int, replicates: int = 1) -> Layout:
    return Layout(n, order, max(1, default_layout(2 * n, order, replicates).block_size // 2))


def storable_layout(layout: Layout) -> Layout:
    """Keep a user's block size, unless it would make far too many store chunks."""
    actual, best = _write_times(layout)
    return layout if actual < 3 * best + 10 else default_layout(layout.n, layout.order)


class Cut(NamedTuple):
    """A piece of samples: some whole chunks of the input, or an equal part of one."""

    chunks: range
    part: int = 0
    parts: int = 1


def _piece_rows(chunk_rows: Sequence[float], layout: Layout) -> tuple[float, float]:
    """Give the fewest and the most rows that a piece should have.

    Summing one block over `r` rows takes ``piece_time + r * row_time``. The most is
    ``n_samples / n_pieces``, within a limit of memory. The fewest makes the rows take
    20 times as long as the piece's overhead.
    """
    n_samples, block, row_bytes = sum(chunk_rows), layout.largest_block(), 8 * layout.n
    row_time = block * MULTIPLY_ADD_TIME + layout.n * VALUE_TIME
    piece_time = TASK_TIME + 2 * block * VALUE_TIME
    block_time = n_samples * row_time

    # Enough tasks to share out, each well above the overhead and below about a second.
    to_share = min(block_time / (10 * TASK_TIME), _PARALLEL_TASKS / layout.n_blocks)
    # One scheduler deals them all out, so beyond this many, more cores would gain nothing.
    to_share = min(to_share, math.sqrt(block_time / (3 * TASK_TIME)))
    wanted = min(max(to_share, block_time), n_samples / _MIN_ROWS)
    n_pieces = 2 ** int(math.log2(max(1, wanted)))
    most = min(n_samples / n_pieces, max(1, tuning.piece_bytes / row_bytes))
    # In a very large job, the scheduler has more to fear from more tasks than from long ones.
    enough = _MANY_PIECES if is_swept(layout) else _MANY_TASKS / layout.n_blocks
    most = max(most, min(n_samples / enough, 8 * tuning.piece_bytes / row_bytes))

    if len(chunk_rows) * layout.n_blocks * piece_time < 0.02:
        return 0, most  # all the overhead is too little to save
    return min(most, 20 * piece_time / row_time, tuning.joined_bytes / row_bytes), most


def cut_samples(chunk_rows: Sequence[float], layout: Layout) -> list[Cut]:
    """Make a piece of each chunk, but split huge chunks and join tiny ones.

    A chunk is split into ``round(rows / most)`` equal parts. Chunks are joined until they
    have three quarters of the fewest rows. In a very large job the last chunks are cut finer, or
    thousands of threads would wait for the few that have one chunk more.
    """
    n_samples = sum(chunk_rows)
    if math.isnan(n_samples) or not n_samples:
        return [Cut(range(k, k + 1)) for k in range(len(chunk_rows))]
    fewest, most = _piece_rows(chunk_rows, layout)
    cuts, first, gathered = [], 0, 0.0
    for chunk, rows in enumerate(chunk_rows):
        parts = round(rows / most)
        if chunk >= (1 - _LAST_SHARE) * len(chunk_rows) >= _MANY_CHUNKS and is_swept(layout):
            seconds = rows * n_unique(layout.n + 1, layout.order) * MULTIPLY_ADD_TIME
            parts = max(parts, min(_LAST_PARTS, int(seconds / _LAST_SECONDS)))
        if parts > 1:
            if first < chunk:
                cuts.append(Cut(range(first, chunk)))
            cuts += [Cut(range(chunk, chunk + 1), part, parts) for part in range(parts)]
        elif gathered + rows >= 0.75 * fewest or chunk == len(chunk_rows) - 1:
            cuts.append(Cut(range(first, chunk + 1)))
        else:
            gathered += rows
            continue
        first, gathered = chunk + 1, 0
    return cuts


def live_partials(n_pieces: int, threads: int) -> int:
    """Bound the partial sums of one block that exist at once."""
    if n_pieces == 1:
        return 1
    depth = math.ceil(math.log(n_pieces, FAN_IN))
    return min(n_pieces, (FAN_IN - 1) * depth + 2 * threads) + 1

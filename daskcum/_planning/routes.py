"""Times by which a lazy result chooses between its blocks and its data, in seconds on one core."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence

from daskcum._layout import Diagonal, Index, Layout, n_unique
from daskcum._planning.sizes import MULTIPLY_ADD_TIME, TASK_TIME, VALUE_TIME, block_entries
from daskcum._tuning import tuning

#: To read and scan one value.
READ_TIME = 5 * VALUE_TIME

_SAMPLED_BLOCKS = 64
_WIDEST_BLOCK = 2048


def is_worth_leaving(better: float, other: float) -> bool:
    """Check whether the `other` route saves enough time to give up the `better` one.

    Both are in seconds. The better route keeps more digits, or matches the whole tensor bit for
    bit.
    """
    return better > 1.5 * other + tuning.route_saving_seconds


def block_time(layout: Layout, index: Index, rows: float, pieces: int) -> float:
    """Estimate the time to sum one block, and the lower orders within it."""
    if isinstance(layout, Diagonal):
        return layout.order * (pieces * TASK_TIME + rows * layout.size(index) * VALUE_TIME)
    factors = layout.factors(index)
    parts = math.prod(times + 1 for _, times in factors)
    products = math.prod(n_unique(width + 1, times) for width, times in factors)
    values = parts * sum(width for width, _ in factors) / min(2, len(factors))
    return parts * pieces * TASK_TIME + rows * (products * MULTIPLY_ADD_TIME + values * VALUE_TIME)


def region_time(layout: Layout, owners: Sequence[Sequence[int]], rows: float, pieces: int) -> float:
    """Estimate the time to sum a region, which spans the blocks ``owners[k]`` along mode `k`."""
    places = list(itertools.islice(itertools.product(*owners), _SAMPLED_BLOCKS))
    indices = {tuple(sorted(place)) for place in places}
    sampled = sum(block_time(layout, index, rows, pieces) for index in indices)
    return sampled * math.prod(map(len, owners)) / len(places)


def whole_time(layout: Layout, rows: float, pieces: int) -> float:
    values = layout.n_blocks * min(layout.n, layout.order * layout.block_size) * layout.order
    sums = rows * (layout.nbytes / 8 * MULTIPLY_ADD_TIME + values * VALUE_TIME)
    return sums + layout.n_blocks * layout.order * pieces * TASK_TIME


def transform_time(old: Layout, n: int) -> float:
    """Estimate the time to transform a tensor's blocks to `n` new variables."""
    stages = (n_unique(n, k) * n_unique(old.n, old.order - k) for k in range(1, old.order + 1))
    each = old.n * MULTIPLY_ADD_TIME + 4 * VALUE_TIME
    return sum(stages) * each + old.order**2 * old.n_blocks * TASK_TIME


def region_block_size(lengths: Sequence[int], replicates: int = 1) -> int:
    """Choose blocks, as large as memory allows, for a region with axes of these lengths."""

    def entries(size: int) -> int:
        return math.prod(min(length, size) for length in lengths)

    sizes = range(1, _WIDEST_BLOCK + 1)
    return bisect.bisect_right(sizes, block_entries(replicates), key=entries)

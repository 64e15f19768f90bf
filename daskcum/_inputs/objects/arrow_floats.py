"""Make a matrix of Arrow's floats, without pandas."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskcum._layout import Floats

#: Rows that are filled together, a column at a time, while they stay in the cache.
_CACHED_VALUES = 2**15


def float_matrix(table: Any) -> Floats:
    """Give a table or a batch of floats in C's order, with NaN for null."""
    out, start = np.empty((table.num_rows, table.num_columns)), 0
    step = max(256, _CACHED_VALUES // table.num_columns)
    for batch in table.to_batches() if hasattr(table, "to_batches") else [table]:
        columns = [column.to_numpy(zero_copy_only=False) for column in batch.columns]
        for first in range(0, len(batch), step):
            rows = out[start + first : start + min(first + step, len(batch))]
            np.stack([column[first : first + step] for column in columns], axis=1, out=rows)
        start += len(batch)
    return out

"""Make a matrix of Arrow's floats, without pandas."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskcum._layout import Floats


def float_matrix(table: Any) -> Floats:
    """Copy an Arrow table or batch of floats to a column-major matrix, with NaN for null."""
    out, start = np.empty((table.num_rows, table.num_columns), order="F"), 0
    for batch in table.to_batches() if hasattr(table, "to_batches") else [table]:
        for k, column in enumerate(batch.columns):
            out[start : start + len(batch), k] = column.to_numpy(zero_copy_only=False)
        start += len(batch)
    return out

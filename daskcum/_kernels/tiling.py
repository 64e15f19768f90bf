"""What the drivers of the moment kernel know of a block, whichever tiles cover it."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskcum._kernels.monomials import ONES, SLAB, STRIDE
from daskcum._kernels.staircase import Staircase
from daskcum._kernels.vectors import aligned_zeros
from daskcum._layout import Floats, Ints

#: What the compiled loops go by.
Tables: TypeAlias = tuple[Ints, ...]


class Choice(NamedTuple):
    """One way to cover a block with tiles."""

    cost: float  #: the time for one sample, in multiply-adds
    kind: str  #: "dots" or "panels"
    split: int  #: the modes that go to the rows


class Tiling(NamedTuple):
    kind: str  #: "dots", "panels" or "pairs"
    staircase: Staircase
    tables: Tables
    depth: int  #: the most samples in a slab
    n_work: int  #: the numbers that it works in, from the table of monomials on
    n_sums: int  #: with their padding

    @classmethod
    def of(cls, kind: str, steps: Staircase, tables: Tables, *sizes: int) -> Tiling:
        tables = tuple(np.ascontiguousarray(table, dtype=np.int64) for table in tables)
        for table in tables:
            table.flags.writeable = False
        return cls(kind, steps, tables, *sizes)

    def room(self, dtype: Any = np.float64) -> tuple[Floats, Floats]:
        """Allocate the work buffer, with its row of ones, and the buffer for the tile sums."""
        room = aligned_zeros(self.n_work + self.n_sums)
        work = room[: self.n_work].view(dtype)
        work[ONES * STRIDE : ONES * STRIDE + SLAB] = 1.0
        return work, room[self.n_work :]

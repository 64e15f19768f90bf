"""The samples as the statistics see them, whatever they were read from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from daskcum._engine.dask_internals import has_shuffle, optimized_tasks
from daskcum._engine.recipe import Key
from daskcum._samples.arrays import ArrayAtHand, Chunked, as_dask
from daskcum._samples.totals import Locator
from daskcum._tuning import tuning


@dataclass(frozen=True)
class Samples:
    """Any input, as a lazy samples-by-variables matrix. A stack's cells have axes in between."""

    data: Chunked
    variables: tuple[str, ...]
    weights: Chunked | None = None  #: chunked as the rows of `data` are
    in_memory: bool = False
    remote: bool = True  #: whether it may be sent to a cluster
    paths: tuple[str, ...] = ()
    estimated_rows: float = math.nan  #: for chunks of unknown size
    locators: Sequence[Locator | None] = ()  #: for each chunk of rows
    from_text: bool = False
    look_for_codes: bool = True  #: whether to warn of values such as -9999
    first_row: int = 0  #: the input's rows before these, which lags have dropped
    n_powers: int = 0  #: the last variables, which are the powers of time that a trend is fitted on

    @property
    def n_rows(self) -> float:
        rows: float = self.data.shape[0]
        return self.estimated_rows if math.isnan(rows) else rows

    @property
    def chunk_rows(self) -> Sequence[float]:
        rows: Sequence[float] = self.data.chunks[0]
        return [self.n_rows / len(rows)] * len(rows) if math.isnan(sum(rows)) else rows

    @property
    def nbytes(self) -> float:
        return 8 * self.n_rows * math.prod(self.data.shape[1:])

    @cached_property
    def cached(self) -> bool:
        """Whether the data is better read once, and held for both passes."""
        whole = math.prod(self.data.numblocks[:-1]) == 1 and self.data.dtype == "float64"
        # A shuffle cannot run twice in one graph, or gives another order if it does.
        shuffled = not self.in_memory and has_shuffle(self.graph)
        return bool(self.nbytes <= tuning.cached_data_bytes or whole or shuffled)

    @property
    def arrays(self) -> list[Chunked]:
        return [self.data] if self.weights is None else [self.data, self.weights]

    @cached_property
    def tasks_at_hand(self) -> dict[Key, Any] | None:
        """The tasks of all the chunks if every array is an `ArrayAtHand`, else None."""
        own = [array for array in self.arrays if isinstance(array, ArrayAtHand)]
        if len(own) < len(self.arrays):
            return None
        return {key: task for array in own for key, task in array.tasks.items()}

    @cached_property
    def graph(self) -> HighLevelGraph:
        return HighLevelGraph.merge(*(array.dask for array in self.arrays))

    @cached_property
    def optimized_graph(self) -> dict[Key, Any]:
        if self.tasks_at_hand:
            return self.tasks_at_hand
        keys = [key for array in self.arrays for key in flatten(as_dask(array).__dask_keys__())]
        return optimized_tasks(self.graph, keys)

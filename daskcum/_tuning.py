"""The sizes by which work is cut up. They change no value beyond rounding.

None depends on the machine, so a result has the same bits with any number of workers. Tests lower
them, to take small data along the ways of large data.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(slots=True)
class Tuning:
    #: Data up to this size is read once and kept; larger data is read for each pass.
    cached_data_bytes: int = 2**28
    #: The size that a piece of samples is kept within.
    piece_bytes: int = 2**26
    #: Tiny chunks are joined into pieces of up to this size.
    joined_bytes: int = 2**24
    #: The most entries in a default block: 16 MiB.
    block_entries: int = 2**21
    #: A tensor up to this size is kept between waves; a larger one is made again.
    kept_tensor_bytes: int = 2**26
    #: Tensors up to this size, over all their orders, are summed whole during the first pass.
    swept_bytes: int = 40 * 2**20
    #: The most numbers in a box of several members of a stack.
    box_values: int = 2**20
    #: The most numbers in a piece of a stack's samples.
    stack_piece_values: int = 2**22
    #: What the merges of one box's panes take, whatever their size.
    panes_seconds: float = 0.0006
    #: The most windows that `rolling` computes at once.
    rolling_windows: int = 4096
    #: So little work on data in memory is done at once, with no scheduler.
    slight_reading_seconds: float = 0.005
    #: The saving for which a lazy result leaves the route that keeps more digits.
    route_saving_seconds: float = 0.02
    #: The jackknife computes a lazy result whose replicates take up to this size.
    jackknife_bytes: int = 2**29
    #: The most entries of one order that a jackknife of the shrinkage intensity sums over.
    intensity_entries: int = 300_000
    #: The most numbers in a chunk of a stored tensor, and in one of a stored stack.
    tensor_chunk_values: int = 2**19
    stack_chunk_values: int = 2**22

    def values(self) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in self.__slots__)


tuning = Tuning()

"""Confidence intervals for a result's entries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from daskcum._algebra.entrywise import Entrywise
from daskcum._layout import Floats
from daskcum._results.entries import select
from daskcum._steps.route import computed_unless_lazy
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.intervals import Spread, check_level
from daskcum._tensors.replicates import estimates_in, replicates_of

T = TypeVar("T")


class Interval(NamedTuple, Generic[T]):
    """The two ends of an interval."""

    low: T
    high: T


def _ends(
    level: float, n_at_once: int, pairwise: bool, table: Floats, values: Floats, replicates: Floats
) -> Floats:
    return Spread.of(table, replicates, pairwise).interval(values, level, n_at_once)


def _one_end(side: int, ends: Floats) -> Floats:
    return np.array(ends[side], order="F")


def interval(bundle: Bundle, level: float, simultaneous: bool) -> tuple[Bundle, Bundle]:
    if simultaneous not in (True, False):
        raise TypeError(f"simultaneous must be True or False, not {simultaneous!r}")
    n_entries = sum(tensor.layout.nbytes // 8 for tensor in bundle.values.values())
    return _interval(bundle, level, bundle.members.grid.size * n_entries if simultaneous else 1)


def interval_of_slice(tensor: Bundle, fixed: Sequence[int], level: float) -> list[Floats]:
    """Return simultaneous confidence limits, low and high, for ``tensor[*fixed, :, :]``."""
    n = len(tensor.variables)
    return [select(end, tuple(fixed)) for end in _interval(tensor, level, n * (n + 1) // 2, True)]


def _interval(
    bundle: Bundle, level: float, n_at_once: int, lazy: bool = False
) -> tuple[Bundle, Bundle]:
    level, table = check_level(level), replicates_of(bundle, "give intervals").batches
    known = (level, n_at_once, bundle.pairwise, table)
    ends = {
        order: Entrywise("interval", _ends, *known, bundle.values[order], tensor, replicates=2)
        for order, tensor in estimates_in(bundle).items()
    }

    def end(side: int, name: str) -> Bundle:
        tensors = {order: Entrywise(name, _one_end, side, both) for order, both in ends.items()}
        bare = replace(bundle, errors=tensors, source=None).only_part("stderr")
        bare = bare.derive(name, name, level, n_at_once)
        return bare if lazy else computed_unless_lazy(bundle, bare)

    return end(0, "low"), end(1, "high")

"""Cut the rows into the segments of a spectrum, which cross no gap, epoch or edge of a group."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskcum._inputs.lagging import Groups
from daskcum._inputs.options import Reading
from daskcum._inputs.stacking.labels import grid_array
from daskcum._inputs.stacking.sequence import GAP, NAMES_OF_TIME, Clock, clock_of
from daskcum._inputs.table import SampleAxes
from daskcum._inputs.variables import Choice
from daskcum._layout import Floats
from daskcum._names import as_name
from daskcum._samples.segments import GroupOrder, Segments
from daskcum._warnings import GapWarning, RepeatedDataWarning, warn

#: The share by which the sampling rate may vary in silence.
_RATE_TOLERANCE = 0.02


def with_time_last(dim: Any) -> Any:
    """Put the time dimension last, so that the rows of each epoch are contiguous."""
    if not isinstance(dim, list | tuple):
        return dim
    return sorted(dim, key=lambda name: as_name(name).lower() in NAMES_OF_TIME)


def _clock_of_epochs(grids: Sequence[SampleAxes], where: str) -> tuple[Clock, bool]:
    """Give a clock that restarts in each epoch, and whether it has real times, not positions."""
    each, clock = [], None
    for grid in grids:
        *epochs, length = (grid.holder.sizes[name] for name in grid.dims)
        if grid.dims[-1] in grid.holder.indexes:
            clock = Clock.of(grid_array(grid, grid.dims[-1], where).to_index())
        each.append(np.tile(clock.elapsed if clock else np.arange(length), math.prod(epochs)))
    return (clock or Clock(np.empty(0), None))._replace(elapsed=np.concatenate(each)), bool(clock)


def _steps_within_groups(clock: Clock, order: GroupOrder, may_take_turns: bool) -> Floats:
    """Give the time from each rank to the next, or NaN where the group's rows break off.

    In a long table the groups `may_take_turns`, so the rows of others between are no break.
    """
    steps = np.diff(order.arranged(clock.elapsed)).astype(float, copy=False)
    between_runs = order.edges[1:-1] - 1
    steps[between_runs[np.diff(order.groups) > 0] if may_take_turns else between_runs] = np.nan
    if repeated := np.count_nonzero(steps == 0):
        warn(
            RepeatedDataWarning,
            f"{repeated:,} rows have the time of the row before, and no segment crosses them. "
            "Tell several series apart with by=, or pass the rows without their times",
        )
    return steps


def _usual_steps(steps: Floats) -> NDArray[np.bool_]:
    """Give a mask of the time steps that are near the median one. Any other is a break."""
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        raise ValueError(
            "the times of the rows mostly descend, which would reverse each phase; sort them"
        )
    if not (steps > 0).any():
        return np.zeros(len(steps), dtype=bool)
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    return np.asarray((steps <= GAP * usual) & (steps >= usual / 2))


def _rate(steps: Floats, clock: Clock, length: int) -> float:
    """Give the rows in a unit of time, and warn if that differs between stretches of `length`."""
    unit, step = clock.ticks_per_second or 1.0, steps.mean()
    in_stretches = steps[: len(steps) // length * length].reshape(-1, length).mean(axis=1)
    if (np.abs(in_stretches / step - 1) > _RATE_TOLERANCE + 1 / length).any():
        warn(
            GapWarning,
            f"the sampling rate varies from {unit / in_stretches.max():.4g} to "
            f"{unit / in_stretches.min():.4g}, but a spectrum takes it as fixed, so its "
            "frequencies are off; resample the rows",
        )
    return float(f"{unit / step:.9g}")  # so that round frequencies can be chosen by their labels


def _no_segment(length: int, longest: int, causes: Sequence[str]) -> ValueError:
    between = f" between {' or '.join(causes)}" * bool(causes)
    hint = ". To take the rows as evenly spaced, pass them without their times" * ("gaps" in causes)
    return ValueError(
        f"no segment of nperseg={length} rows fits: there are at most {longest:,}{between}{hint}"
    )


def find_segments(
    choices: Sequence[Choice],
    reading: Reading,
    n_rows: int,
    codes: Groups,
    n_groups: int,
    length: int,
    step: int,
) -> Segments:
    grids = [c.table.row_labels for c in choices if isinstance(c.table.row_labels, SampleAxes)]
    in_epochs = bool(grids) and len(grids[0].dims) > 1
    if in_epochs:
        clock, is_timed = _clock_of_epochs(grids, choices[0].table.where)
    else:
        found = clock_of(choices, reading, "a spectrum")
        clock, is_timed = found or Clock(np.empty(0), None), found is not None

    order = GroupOrder.of(codes, n_rows)
    if not len(order.groups):
        raise ValueError("there are no groups: no row has a label for every key of by=")
    edges, rate = order.edges, None
    if in_epochs or is_timed:
        steps = _steps_within_groups(clock, order, may_take_turns=not in_epochs)
        follows = _usual_steps(steps)
        edges = np.concatenate([[0], np.flatnonzero(~follows) + 1, [len(follows) + 1]])
        if is_timed and follows.any():
            rate = _rate(steps[follows], clock, length)

    counts = (np.diff(edges) - length) // step + 1
    if (counts < 1).all():
        causes = {
            "the edges of epochs": in_epochs,
            "changes of group": codes is not None,
            "gaps": is_timed and not in_epochs and len(edges) > n_groups + 1,
        }
        raise _no_segment(length, np.diff(edges).max(), [c for c, is_so in causes.items() if is_so])
    n_used = ((counts - 1) * step + length)[counts > 0].sum()
    if is_timed and codes is None and not in_epochs and len(edges) > 2 and 2 * n_used < n_rows:
        warn(
            GapWarning,
            f"the segments hold only {n_used:,} of the {n_rows:,} rows, as the times have "
            f"{len(edges) - 2:,} gaps or uneven steps. If the rows are evenly spaced, pass them "
            "without their times, and give fs",
        )
    ranks, counts = edges[:-1][counts > 0], counts[counts > 0]
    groups, in_seconds = order.groups_at(ranks), clock.ticks_per_second is not None
    return Segments(length, step, n_groups, groups, ranks, counts, order, rate, in_seconds)

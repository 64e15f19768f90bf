"""Put the groups or the windows together with the cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskcum._inputs.lagging import lagged
from daskcum._inputs.objects.dask_frames import OWN_LABELS
from daskcum._inputs.options import Reading
from daskcum._inputs.stacking.detrending import with_time
from daskcum._inputs.stacking.groups import groups
from daskcum._inputs.stacking.labels import Labels, check_same_units, grid_array, of_index, plain
from daskcum._inputs.stacking.sequence import warn_of_gaps
from daskcum._inputs.stacking.windows import Windows
from daskcum._inputs.table import SampleAxes
from daskcum._inputs.variables import Choice
from daskcum._inputs.weights import check_fixed_order, with_rows_counted
from daskcum._names import as_name
from daskcum._planning.limits import check_members
from daskcum._samples.grouping import Grouping, Stacking
from daskcum._samples.samples import Samples


def _cells(choice: Choice) -> tuple[tuple[str, ...], xr.Dataset]:
    """Give the kept dimensions, and the coordinates that lie along them."""
    grid, coords = choice.table.row_labels, {}
    if not isinstance(grid, SampleAxes) or not grid.keep:
        return (), xr.Dataset()
    for name, each in grid.holder.coords.items():
        if each.ndim and set(each.dims) <= set(grid.keep):
            array = grid_array(grid, name, choice.table.where)
            values = plain(array.to_index()) if array.ndim == 1 else array.data
            coords[as_name(name)] = (tuple(map(as_name, each.dims)), values, array.attrs)
    return tuple(map(as_name, grid.keep)), xr.Dataset(coords=coords)


def check_cells(choices: Sequence[Choice]) -> None:
    """Refuse files whose rows cannot be pooled cell by cell."""

    def sizes(choice: Choice) -> list[int]:
        grid: Any = choice.table.row_labels
        return [grid.holder.sizes[name] for name in grid.keep]

    dims, coords = _cells(choices[0])
    for choice in choices[1:]:
        own_dims, own = _cells(choice)
        if own_dims != dims or not own.equals(coords) or sizes(choice) != sizes(choices[0]):
            raise ValueError(
                f"{choices[0].table.where} and {choice.table.where} have different cells along "
                "keep= (--keep); merge their results, or join them with xarray.open_mfdataset"
            )
        for name in coords.coords:
            check_same_units([coords[name], own[name]], [choices[0], choice])


def _joint_codes(keys: Sequence[Labels], n_rows: int) -> NDArray[Any]:
    """Give each row one code for its combination of the keys' labels, or -1 if it lacks any."""
    for labels in keys:
        if len(labels.codes) != n_rows:
            hint = ". If these are meant as keys, none is a column, or one comes twice" * (
                len(labels.codes) < 9
            )
            raise ValueError(f"by= has {len(labels.codes):,} labels for {n_rows:,} rows{hint}")
        if not len(labels.values):
            raise ValueError("there are no groups: no row has a label for by=")
    if len(keys) == 1:
        return keys[0].codes
    n_groups = math.prod(len(labels.values) for labels in keys)
    check_members(n_groups)
    joint = np.zeros(n_rows, np.min_scalar_type(-n_groups - 1))
    for labels in keys:
        joint *= len(labels.values)
        joint += labels.codes
    for labels in keys:
        joint[labels.codes < 0] = -1
    return joint


def _names(keys: Sequence[Labels]) -> list[str]:
    unnamed = ["group"] if len(keys) == 1 else [f"group_{k}" for k in range(len(keys))]
    return [
        default if key.values.name is None else as_name(key.values.name).removeprefix(OWN_LABELS)
        for key, default in zip(keys, unnamed, strict=True)
    ]


def stacked(
    samples: Samples, choices: Sequence[Choice], reading: Reading, windows: Windows | None
) -> tuple[Samples, Stacking]:
    """Find a stack's members from its groups, windows and cells, and add any trend and lags.

    This reads any labels, and counts the rows of each chunk.
    """
    if windows or reading.by is not None:
        check_fixed_order(samples)
    keys = [groups(choices, key) for key in reading.each_key()]
    index = of_index(choices, reading) if windows else None
    first_read = next(iter([*keys, index]))
    counted = isinstance(first_read, Labels) and isinstance(reading.weights, str | None)
    samples = with_rows_counted(samples, first_read.chunk_rows if counted else ())  # type: ignore[union-attr]
    n_rows = len(samples.data)
    if not n_rows:
        raise ValueError(f"there are no samples: {choices[0].table.where} is empty")

    index = index.per_row() if isinstance(index, Labels) else index
    codes = kept_codes = _joint_codes(keys, n_rows) if keys else None
    if reading.trend_degree is not None:
        samples = with_time(samples, choices, reading, codes)
    if reading.delays:
        warn_of_gaps(choices, reading, codes)
        samples, kept_codes = lagged(samples, reading, codes)
    names, labels = _names(keys), [key.values for key in keys]
    n_groups = math.prod(map(len, labels))
    if windows:
        if codes is None:
            grouping, ends = windows.over(index, n_rows, samples.first_row)
        else:
            grouping, ends = windows.within(index, codes, n_groups, reading.delays)
        names, labels = [*names, "window"], [*labels, ends]
    elif keys:
        grouping = Grouping(np.arange(n_groups), np.arange(n_groups) + 1, kept_codes)
    else:
        grouping = Grouping(np.array([0]), np.array([len(samples.data)]))

    dims, coords = _cells(choices[0])
    for k, name in enumerate(names):
        if name in (*names[:k], *dims, *coords.coords):
            raise ValueError(f"the stack would have two dimensions {name!r}; rename one of them")
    if names:
        leading = {
            name: pd.Index(each, name=name) for name, each in zip(names, labels, strict=True)
        }
        coords = xr.Dataset(coords=leading).assign_coords(coords.coords)
    return samples, Stacking(grouping, (*names, *dims), coords, tuple(map(len, labels)))

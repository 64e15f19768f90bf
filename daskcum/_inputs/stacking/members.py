"""Put the groups or the windows together with the cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskcum._inputs.lagging import lagged
from daskcum._inputs.objects.dask_frames import OWN_LABELS
from daskcum._inputs.options import Reading
from daskcum._inputs.stacking.groups import groups
from daskcum._inputs.stacking.labels import Labels, grid_array, of_index, plain
from daskcum._inputs.stacking.windows import Windows
from daskcum._inputs.table import SampleAxes
from daskcum._inputs.variables import Choice
from daskcum._inputs.weights import check_fixed_order, with_rows_counted
from daskcum._names import as_name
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


def stacked(
    samples: Samples, choices: Sequence[Choice], reading: Reading, windows: Windows | None
) -> tuple[Samples, Stacking]:
    """Read any labels, and count the rows of each chunk."""
    dims, coords = _cells(choices[0])
    labels: Any = None
    if windows or reading.by is not None:
        check_fixed_order(samples)
        labels = of_index(choices, reading) if windows else groups(choices, reading)
    read_together = isinstance(labels, Labels) and isinstance(reading.weights, str | None)
    samples = with_rows_counted(samples, labels.chunk_rows if read_together else ())
    n_rows = len(samples.data)
    if not n_rows:
        raise ValueError(f"there are no samples: {choices[0].table.where} is empty")
    if reading.delays and reading.by is None:
        samples = lagged(samples, reading.delays)[0]
    if windows:
        index = labels.per_row() if isinstance(labels, Labels) else labels
        grouping, values = windows.over(index, n_rows, samples.first_row)
        name = "window"
    elif labels is not None:
        if len(labels.codes) != n_rows:
            several = ". To group by several columns, join them into one" * (len(labels.codes) < 9)
            raise ValueError(f"by= has {len(labels.codes):,} labels for {n_rows:,} rows{several}")
        if not len(values := labels.values):
            raise ValueError("there are no groups: no row has a label for by=")
        codes = labels.codes
        if reading.delays:
            samples, codes = lagged(samples, reading.delays, codes)
        grouping = Grouping(np.arange(len(values)), np.arange(len(values)) + 1, codes)
        name = "group" if values.name is None else as_name(values.name).removeprefix(OWN_LABELS)
    else:
        grouping = Grouping(np.array([0]), np.array([len(samples.data)]))
        return samples, Stacking(grouping, dims, coords, ())
    if name in (*dims, *coords.coords):
        raise ValueError(f"the stack would have two dimensions {name!r}; rename one of them")
    first = xr.Dataset(coords={name: pd.Index(values, name=name)})
    return samples, Stacking(
        grouping, (name, *dims), first.assign_coords(coords.coords), (len(values),)
    )

"""The first step: choose the reader for the user's data, and open it as tables."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskcum._extras import is_a, is_dask_array
from daskcum._inputs.objects.arrays import array_table, as_numpy, attributes_of, decoded
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table


def open_tables(data: Any, reading: Reading) -> list[Table]:
    paths = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        from daskcum._inputs.formats.files import file_tables

        return file_tables(paths, reading)
    if is_a(data, "xarray", "DataArray", "Dataset"):
        from daskcum._inputs.objects.labelled import labelled_table

        return [labelled_table(data, reading)]
    if is_a(data, "zarr", "Array", "Group"):
        from daskcum._inputs.formats.zarr_stores import zarr_table

        return [zarr_table(data, reading)]
    if isinstance(data, Mapping) and hasattr(data, "_bundle"):
        raise TypeError("this takes samples, not a result; pass the data that the result came from")
    records = getattr(getattr(data, "dtype", None), "names", None)
    if records and hasattr(data, "to_pandas"):  # such as astropy's tables, which have masks
        data = data.to_pandas()
    if records or isinstance(data, Mapping) or _is_frame(data):
        reading.refuse(f"data of type {type(data).__name__}")
        return [_frame_table(data, reading)]
    reading.refuse(f"data of type {type(data).__name__}", but=["dim"])
    if is_dask_array(data):
        return [array_table(data, reading)]
    if reading.masks not in (None, True) and is_a(data, "netCDF4", "Variable") and data.mask:
        raise ValueError(
            "masks= does not apply to a variable that netCDF4 masks itself; pass the file's path"
        )
    array = as_numpy(data)
    dimensions = getattr(data, "dimensions", None)
    if isinstance(dimensions, tuple) and len(dimensions) == array.ndim > 1:  # a NetCDF variable
        from daskcum._inputs.objects.labelled import roles

        found = (
            list(map(dimensions.index, each)) for each in roles(dimensions, reading, "the data")
        )
        reading = replace(reading, dim=next(found), keep=next(found) or None)
    if array.dtype.kind in "OU" and reading.missing.words and reading.dim is reading.keep is None:
        return [_frame_table(array, reading)]
    return [array_table(array, reading, attributes=attributes_of(data))]


def _is_frame(data: Any) -> bool:
    frames = (is_a(data, module, "DataFrame", "Series") for module in ("pandas", "dask.dataframe"))
    return hasattr(data, "__arrow_c_stream__") or any(frames)


def _frame_table(data: Any, reading: Reading) -> Table:
    import pandas as pd

    from daskcum._inputs.objects import arrow, dask_frames, frames

    if is_a(data, "dask.dataframe", "DataFrame", "Series"):
        return dask_frames.dask_frame_table(data, reading)
    if _is_frame(data) and not isinstance(data, pd.DataFrame | pd.Series):
        return arrow.arrow_table(data, reading.missing)
    if isinstance(data, Mapping):
        data = {name: _column(column) for name, column in data.items()}
    return frames.frame_table(pd.DataFrame(data), reading.missing)


def _column(values: Any) -> Any:
    """Keep the mask and the packing of another library's array, which pandas would drop."""
    typed = type(values).__module__.startswith("pandas") or _is_frame(values)
    foreign = hasattr(values, "__array__") and not typed and not hasattr(values, "iloc")
    return decoded(values) if foreign and np.ndim(values) == 1 else values

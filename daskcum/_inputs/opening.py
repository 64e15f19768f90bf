"""The first step: choose the reader for the user's data, and open it as tables."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import dask.array as da

from daskcum._extras import is_a
from daskcum._inputs.formats.files import file_tables
from daskcum._inputs.objects.arrays import as_numpy, matrix_table
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table


def open_tables(data: Any, reading: Reading) -> list[Table]:
    paths = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return file_tables(paths, reading)
    if is_a(data, "xarray", "DataArray", "Dataset"):
        from daskcum._inputs.objects.labelled import labelled_table

        return [labelled_table(data, reading)]
    if is_a(data, "zarr", "Array", "Group"):
        from daskcum._inputs.formats.zarr_stores import zarr_table

        return [zarr_table(data, reading)]
    reading.refuse(f"data of type {type(data).__name__}")
    if isinstance(data, da.Array):
        return [matrix_table(data)]
    records = getattr(getattr(data, "dtype", None), "names", None)
    if records or isinstance(data, Mapping) or _is_frame(data):
        return [_frame_table(data)]
    return [matrix_table(as_numpy(data))]


def _is_frame(data: Any) -> bool:
    return hasattr(data, "__arrow_c_stream__") or is_a(
        data, "dask.dataframe", "DataFrame", "Series"
    )


def _frame_table(data: Any) -> Table:
    import pandas as pd

    from daskcum._inputs.objects import arrow, dask_frames, frames

    if is_a(data, "dask.dataframe", "DataFrame", "Series"):
        return dask_frames.dask_frame_table(data)
    if isinstance(data, pd.DataFrame | pd.Series) or not _is_frame(data):
        return frames.frame_table(pd.DataFrame(data))
    return arrow.arrow_table(data)

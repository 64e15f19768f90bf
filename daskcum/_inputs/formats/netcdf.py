"""Read NetCDF files, with their fill values, scales and offsets."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskcum._extras import require
from daskcum._inputs.chunks import FileArray
from daskcum._inputs.formats.streams import opened
from daskcum._inputs.objects.labelled import labelled_table
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._urls import Url

# What the NetCDF library puts where nothing was written, if no _FillValue is declared.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
}
RAW_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


@contextlib.contextmanager
def _netcdf(url: Url) -> Iterator[xr.Dataset]:
    with opened(url) as file:
        classic = file.read(3) == b"CDF"
        file.seek(0)
        if not classic:
            require("h5netcdf", "netcdf", "Reading NetCDF-4 files")
        # SciPy maps a path into memory, but would read all of an open file.
        source: Any = url.url if classic and url.local else file
        engine = "scipy" if classic else "h5netcdf"
        try:
            raw = xr.open_dataset(source, engine=engine, decode_cf=False, cache=False)
        except (ValueError, TypeError, IndexError) as error:
            raise OSError(
                f"it is damaged, or a kind of NetCDF that is not read ({error})"
            ) from error
        with raw:
            for array in raw.data_vars.values():
                fill = _DEFAULT_FILLS.get(array.dtype.str[1:])
                if fill and not array.attrs.keys() & {"_FillValue", "missing_value"}:
                    array.attrs["_FillValue"] = array.dtype.type(fill)
            yield xr.decode_cf(raw, **RAW_TIMES)


def _read_netcdf(array: FileArray, region: Any, url: Url, name: Hashable) -> NDArray[Any]:
    with _netcdf(url) as dataset:
        if dataset[name].shape != array.shape:
            raise ValueError(f"{url} has changed since it was opened; repeat the call")
        return np.array(dataset.variables[name][region].to_numpy())


def netcdf_table(url: Url, reading: Reading) -> Table:
    def source(array: xr.DataArray) -> FileArray:
        return FileArray(array.shape, array.dtype, _read_netcdf, (url, array.name))

    with _netcdf(url) as dataset:
        return labelled_table(dataset, reading, str(url), source)

"""Read NetCDF and HDF5 files, and the groups in them."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import replace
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
from daskcum._names import as_name, find, listing
from daskcum._urls import Url

# What the NetCDF library puts where nothing was written, if no _FillValue is declared.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}


def as_stored(raw: xr.Dataset, where: str) -> xr.Dataset:
    """Decode the coordinates and the text, but leave the arrays of numbers to `conventions`."""
    for array in raw.variables.values():
        array.encoding["source"] = where
    packed: Any = {name: name in raw.dims for name in raw.variables}
    return xr.decode_cf(raw, mask_and_scale=packed, decode_times=False, decode_timedelta=False)


@contextlib.contextmanager
def _dataset(url: Url, group: str | None) -> Iterator[xr.Dataset]:
    """Open a group of an HDF5 file, or with None a classic NetCDF file."""
    with opened(url) as file:
        options: dict[str, Any] = {"engine": "h5netcdf", "group": group, "phony_dims": "sort"}
        source: Any = file
        if group is None:  # SciPy maps a path into memory, but would read all of an open file
            options, source = {"engine": "scipy"}, url.url if url.local else file
        try:
            raw = xr.open_dataset(source, decode_cf=False, cache=False, **options)
        except (ValueError, TypeError, IndexError) as error:
            raise OSError(
                f"it is damaged, or a kind of NetCDF that is not read ({error})"
            ) from error
        with raw:
            yield as_stored(raw, str(url))


def _read(
    array: FileArray, region: Any, url: Url, group: str | None, name: Hashable
) -> NDArray[Any]:
    with _dataset(url, group) as dataset:
        if dataset[name].shape != array.shape:
            raise ValueError(f"{url} has changed since it was opened; repeat the call")
        return np.array(dataset.variables[name][region].to_numpy())


def _arrays(file: Any) -> tuple[list[str], list[str], bool]:
    """List the paths of the arrays and of the groups, and tell whether it is NetCDF."""
    h5py = require("h5py", "netcdf", "Reading NetCDF-4 and HDF5 files")
    arrays, groups, marks = [], [], set()

    def visit(path: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            groups.append(path)
        elif isinstance(item, h5py.Dataset) and item.ndim and item.dtype.kind in "biufc":
            marks.update(item.attrs)
            if not item.is_scale:
                arrays.append(path)

    with h5py.File(file) as root:
        root.visititems(visit)
        marks.update(root.attrs)
    return arrays, groups, bool(marks & {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"})


def _choose_group(arrays: list[str], groups: list[str], var: Any, where: str) -> tuple[str, Any]:
    """Give the group to open, and the name of any one array in it."""
    path = None if var is None else as_name(var).strip("/")
    if path in groups:
        return path, None
    holders = list(dict.fromkeys(each.rpartition("/")[0] for each in arrays))
    if path is None:
        if len(holders) > 1 and "" not in holders:
            raise ValueError(
                f"{where} holds the arrays {listing(arrays)}; choose one, or a group, "
                f"as in var={arrays[0]!r}"
            )
        return ("" if "" in holders or not holders else holders[0]), None
    if groups:  # else xarray tells what there is
        path = arrays[find(path, arrays, "array", f" in {where}")]
    group, _, name = path.rpartition("/")
    return group, name


def _with_inherited_labels(dataset: xr.Dataset, url: Url, group: str) -> xr.Dataset:
    """Add the coordinates that the groups above give to this one's dimensions."""
    while group:
        group = group.rpartition("/")[0]
        with _dataset(url, group) as above:
            wanted = (set(above.indexes) & set(dataset.dims)) - set(dataset.indexes)
            fit = [name for name in wanted if above.sizes[name] == dataset.sizes[name]]
            dataset = dataset.assign_coords({name: above[name].variable for name in fit})
    return dataset


def netcdf_table(url: Url, reading: Reading, classic: bool) -> Table:
    group, is_netcdf, notes = None, True, []
    if not classic:
        require("h5netcdf", "netcdf", "Reading NetCDF-4 and HDF5 files")
        with opened(url) as file:
            arrays, groups, is_netcdf = _arrays(file)
        group, name = _choose_group(arrays, groups, reading.var, str(url))
        others = [each for each in arrays if each.rpartition("/")[0] != group]
        if reading.var is None and others:
            notes = [
                f"left out the groups of {url}, with {listing(others, 5)}; var= (--var) chooses"
            ]
        reading = replace(reading, var=name)

    def source(array: xr.DataArray) -> FileArray:
        return FileArray(array.shape, array.dtype, _read, (url, group, array.name))

    with _dataset(url, group) as dataset:
        for array in dataset.data_vars.values():
            fill = _DEFAULT_FILLS.get(array.dtype.str[1:])
            if fill and is_netcdf and "_FillValue" not in array.attrs:
                array.attrs["_FillValue"] = array.dtype.type(fill)
        dataset = _with_inherited_labels(dataset, url, group or "")
        table = labelled_table(dataset, reading, str(url), source)
    return replace(table, notes=(*table.notes, *notes))

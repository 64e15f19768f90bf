"""Read NetCDF files and Zarr stores, with their fill values, scales and offsets."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from daskcum._extras import require
from daskcum._inputs.formats.streams import opened
from daskcum._inputs.objects.arrays import (
    FileArray,
    check_shape,
    lazy_array,
    matrix_table,
    read_chunks,
)
from daskcum._inputs.objects.labelled import labelled_table
from daskcum._inputs.table import Reading, Table
from daskcum._names import find, listing
from daskcum._urls import Url

# What the NetCDF library puts where nothing was written, if no _FillValue is declared.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
}
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
_RAW_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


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
            yield xr.decode_cf(raw, **_RAW_TIMES)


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


def _has_dimensions(array: Any) -> bool:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return bool(names and all(names)) or not array.ndim


def _through_xarray(store: Any, path: str, reading: Reading, where: str) -> Table:
    dataset = xr.open_zarr(store, group=path or None, chunks=None, consolidated=False, **_RAW_TIMES)
    return labelled_table(dataset, reading, where)


def zarr_table(node: Any, reading: Reading, where: str = "the data") -> Table:
    table = _zarr_table(node, reading, where)
    root = getattr(node.store, "root", None)
    shared = not isinstance(node.store, zarr.storage.MemoryStore)
    return replace(table, paths=(str(root / node.path),) if root else (), remote=shared)


def _zarr_table(node: Any, reading: Reading, where: str) -> Table:
    if isinstance(node, zarr.Group):
        if "daskcum" in node.attrs:
            raise ValueError(f"{where} is a result of daskcum, not samples; use open_zarr")
        arrays = dict(sorted(node.arrays()))
        if arrays and all(map(_has_dimensions, arrays.values())) and "/" not in str(reading.var):
            return _through_xarray(node.store, node.path, reading, where)
        members = sorted(node.members(max_depth=None))
        arrays = {name: member for name, member in members if isinstance(member, zarr.Array)}
        if reading.var is None and len(arrays) != 1:
            raise ValueError(
                f"{where} holds {len(arrays)} arrays ({listing(arrays)}); "
                "choose one with var= (--var)"
            )
        at = 0 if reading.var is None else find(reading.var, list(arrays), "array", f" in {where}")
        node, reading = list(arrays.values())[at], replace(reading, var=None)

    parent, _, name = node.path.rpartition("/")
    if name and _has_dimensions(node):
        with contextlib.suppress(KeyError):  # one of its neighbours has no dimensions
            return _through_xarray(node.store, parent, replace(reading, var=name), where)
    if packing := _PACKING & set(node.attrs):
        raise ValueError(
            f"{where} has the attributes {sorted(packing)}, which xarray must decode, but "
            "xarray cannot open its group; decode it, and pass the array"
        )
    if reading.dim is not None and _has_dimensions(node):
        dims = getattr(node.metadata, "dimension_names", None) or node.attrs["_ARRAY_DIMENSIONS"]
        return labelled_table(
            xr.DataArray(lazy_array(node, node.chunks), dims=dims), reading, where
        )
    reading.refuse(f"a Zarr array ({where})")
    check_shape(node.shape, where)
    return matrix_table(lazy_array(node, read_chunks(node.shape, 1, node.chunks)), where=where)


def zarr_path_table(url: Url, reading: Reading) -> Table:
    filesystem, path = url.filesystem()
    parent, _, name = path.rstrip("/").rpartition("/")
    with url.guarded("read"):
        # An array within a group is opened through the group, which has its coordinates.
        inside = any(filesystem.exists(f"{parent}/{key}") for key in ("zarr.json", ".zgroup"))
        root = url.url.rstrip("/").removesuffix(f"/{name}") if inside else url.url
        options = None if url.local else dict(url.options or {})
        node = zarr.open(root, path=name if inside else None, mode="r", storage_options=options)
        return zarr_table(node, reading, str(url))

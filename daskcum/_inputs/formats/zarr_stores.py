"""Read Zarr arrays and groups, with their fill values, scales and offsets."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr
import zarr

from daskcum._inputs.chunks import lazy_array
from daskcum._inputs.formats.netcdf import (
    as_stored,
)
from daskcum._inputs.objects.arrays import array_table, read_lazily
from daskcum._inputs.objects.labelled import labelled_table
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._names import find, listing
from daskcum._urls import Url, is_shared, place_of_store


def _has_dimensions(array: Any) -> bool:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return bool(names and all(names)) or not array.ndim


def _through_xarray(store: Any, path: str, reading: Reading, where: str) -> Table:
    read = partial(xr.open_zarr, store, group=path or None, chunks=None, decode_cf=False)
    raw = read(consolidated=False)  # consolidated metadata may be stale
    if not raw.variables:  # as from a web server that lists no folders
        raw = read(consolidated=True)
    raw = raw[sorted(map(str, raw.data_vars))]  # a store lists them in no fixed order
    return labelled_table(as_stored(raw, where), reading, where)


def zarr_table(node: Any, reading: Reading, where: str = "the data") -> Table:
    table = _zarr_table(node, reading, where)
    place = place_of_store(node.store)
    return replace(table, paths=(f"{place}/{node.path}".rstrip("/"),), remote=is_shared(place))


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
    if isinstance(node.attrs.get("_FillValue"), str):
        raise ValueError(
            f"{where} has a _FillValue that xarray must decode, but xarray cannot open its "
            "group; decode it, and pass the array"
        )
    if (reading.dim, reading.keep) != (None, None) and _has_dimensions(node):
        dims = getattr(node.metadata, "dimension_names", None) or node.attrs["_ARRAY_DIMENSIONS"]
        array = xr.DataArray(lazy_array(node, node.chunks), dims=dims, attrs=dict(node.attrs))
        array.encoding["source"] = where
        return labelled_table(array, reading, where)
    reading.refuse(f"a Zarr array ({where})", but=["dim"])
    return array_table(read_lazily(node, reading, node.chunks, where), reading, where, node.attrs)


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

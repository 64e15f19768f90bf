"""Tell each file's format by its content, and open it."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from daskcum._inputs.formats.npy import npy_table
from daskcum._inputs.formats.paths import find_files
from daskcum._inputs.formats.streams import opened
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._names import listing
from daskcum._urls import Url, redact
from daskcum._warnings import warn

#: The key of a folder named key=value.
_PARTITION = re.compile(r"/([^/=?]+)=[^/]*(?=/)")


def _file_table(url: Url, is_zarr: bool, reading: Reading) -> Table:
    # Each reader is imported when it is needed, as its library is slow to load.
    if is_zarr:
        from daskcum._inputs.formats.zarr_stores import zarr_path_table

        return zarr_path_table(url, reading)
    with opened(url) as file:
        start = file.read(8)
        workbook = False
        if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
            workbook = "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    if start.startswith(b"\x93NUMPY"):
        reading.refuse(f"a .npy file ({url})")
        return npy_table(url)
    if start.startswith(b"PAR1\x15") or url.url.endswith((".parquet", ".pq")):
        from daskcum._inputs.formats.parquet import parquet_table

        return parquet_table(url, reading)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        from daskcum._inputs.formats.netcdf import netcdf_table

        return netcdf_table(url, reading)
    if workbook:
        from daskcum._inputs.formats.sheets import sheet_table

        return sheet_table(url, reading)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{url} is an old or encrypted Excel file; save it as xlsx or CSV")
    from daskcum._inputs.formats.text import text_table

    return text_table(url, reading)


def _warn_of_partitions(given: Url, tables: Sequence[Table]) -> None:
    """Point out the columns of a partitioned data set that only folder names hold."""
    fixed = _PARTITION.findall(re.split(r"[*?]", f"{given}/")[0])
    keys = dict.fromkeys(
        key
        for table in tables
        for key in _PARTITION.findall(redact(table.paths[-1]))
        if key not in fixed and key not in table.names
    )
    if keys:
        warn(
            f"left out of {given}, as only folder names hold them: the columns "
            f"{listing(list(keys))}. To use them, read Parquet with dask.dataframe first"
        )


def file_tables(paths: Sequence[Any], reading: Reading) -> list[Table]:
    tables: list[Table] = []
    seen = set()
    for given in (Url.of(path, reading.storage_options) for path in paths):
        before = len(tables)
        for url, is_zarr in find_files(given):
            if url.url in seen:
                warn(f"{url} is given more than once, so its rows count more than once")
            seen.add(url.url)
            table = _file_table(url, is_zarr, reading)
            shared = not url.url.startswith("memory:")
            tables.append(
                replace(table, in_memory=False, remote=shared, paths=(given.url, url.url))
            )
        if reading.columns is None:
            _warn_of_partitions(given, tables[before:])
    return tables

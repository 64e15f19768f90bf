"""Tell each file's format by its content, and open it."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from daskcum._inputs.formats import archives
from daskcum._inputs.formats.foreign import refuse_envi, refuse_foreign, warn_of_suffix
from daskcum._inputs.formats.npy import npy_table
from daskcum._inputs.formats.partitions import with_folder_columns
from daskcum._inputs.formats.paths import find_files
from daskcum._inputs.formats.streams import opened
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._urls import Url, is_shared
from daskcum._warnings import RepeatedDataWarning, warn

_HDF5 = b"\x89HDF"


def _file_table(url: Url, is_zarr: bool, reading: Reading) -> Table:
    # Each reader is imported when it is needed, as its library is slow to load.
    if is_zarr:
        from daskcum._inputs.formats.zarr_stores import zarr_path_table

        return zarr_path_table(url, reading)
    with opened(url) as file:
        start, members = file.read(1032), []
        if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
            members = zipfile.ZipFile(file).namelist()
    refuse_foreign(url, start)
    if start.startswith(b"\x93NUMPY"):
        return npy_table(url, reading)
    if members and all(name.endswith(".npy") for name in members):
        return archives.npz_table(url, reading)
    if start.startswith(b"MATLAB 7.3"):
        return archives.mat73_table(url, reading)
    if start.startswith(b"MATLAB 5.0") or (url.url.lower().endswith(".mat") and 0 in start[:4]):
        return archives.mat_table(url, reading)
    if start.startswith(b"PAR1\x15") or url.url.endswith((".parquet", ".pq")):
        from daskcum._inputs.formats.parquet import parquet_table

        return parquet_table(url, reading)
    classic = start.startswith((b"CDF\x01", b"CDF\x02"))
    if classic or any(start.startswith(_HDF5, at) for at in (0, 512, 1024)):
        from daskcum._inputs.formats.netcdf import netcdf_table

        return netcdf_table(url, reading, classic)
    if "xl/workbook.xml" in members:
        from daskcum._inputs.formats.sheets import sheet_table

        return sheet_table(url, reading)
    if re.search(rb"[\0-\x08]", start):
        refuse_envi(url)
    from daskcum._inputs.formats.text import text_table

    table = text_table(url, reading)
    warn_of_suffix(url)
    return table


def file_tables(paths: Sequence[Any], reading: Reading) -> list[Table]:
    tables: list[Table] = []
    seen = set()
    for given in (Url.of(path, reading.storage_options) for path in paths):
        for url, is_zarr in find_files(given):
            if (place := url.place() if url.local else url.url) in seen:
                warn(
                    RepeatedDataWarning,
                    f"{url} is given more than once, so its rows count more than once",
                )
            seen.add(place)
            table = with_folder_columns(_file_table(url, is_zarr, reading), given, url)
            paths = (given.place(), url.place())
            tables.append(replace(table, in_memory=False, remote=is_shared(paths[1]), paths=paths))
    return tables

"""Find the files behind paths, globs and URLs, and tell their formats by their content."""

from __future__ import annotations

import glob
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from daskcum._inputs.formats.streams import opened
from daskcum._inputs.objects.arrays import npy_table
from daskcum._inputs.table import Reading, Table, warn
from daskcum._names import listing
from daskcum._urls import Url, redact

_ZARR_KEYS = ("zarr.json", ".zarray", ".zgroup")
#: The key of a folder named key=value.
_PARTITION = re.compile(r"/([^/=?]+)=[^/]*(?=/)")


def _natural(path: str) -> list[Any]:
    """Sort part.2 before part.10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", path))]


def _is_zarr(url: Url) -> bool:
    filesystem, path = url.filesystem()
    if url.url.startswith("http") and "?" in url.url:
        return False
    return any(filesystem.exists(f"{path.rstrip('/')}/{key}") for key in _ZARR_KEYS)


def _expand(url: Url) -> list[tuple[Url, bool]]:
    """List each file, and whether it is a Zarr store."""
    filesystem, path = url.filesystem()
    filesystem.invalidate_cache()

    def sibling(found: str) -> Url:
        if url.local or "://" in found:
            return Url(found, url.options)
        # Keep the user's own prefix, which may hold a host and credentials.
        prefix, known, _ = url.url.rpartition(path.lstrip("/"))
        whole = prefix + found.lstrip("/") if known else filesystem.unstrip_protocol(found)
        return Url(whole, url.options)

    with url.guarded("read"):
        if _is_zarr(url):
            return [(url, True)]
        if filesystem.isfile(path):
            return [(url, False)]
        if filesystem.isdir(path):
            hidden = re.compile(r"/[._]")  # _SUCCESS, .crc and the like
            found = [
                f for f in filesystem.find(path) if not hidden.search(f, len(path.rstrip("/")))
            ]
            if not found:
                raise FileNotFoundError("the folder holds no files")
            return [(sibling(each), False) for each in sorted(found, key=_natural)]
        found = filesystem.glob(path) if glob.has_magic(path) else []
        if not found:
            raise FileNotFoundError("no file matches" if glob.has_magic(path) else "no such file")
    return [file for each in sorted(found, key=_natural) for file in _expand(sibling(each))]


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
        from daskcum._inputs.formats.zarr_stores import netcdf_table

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
        for url, is_zarr in _expand(given):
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

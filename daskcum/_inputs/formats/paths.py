"""Find the files behind paths, globs and URLs."""

from __future__ import annotations

import glob
import math
import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from fsspec.utils import glob_translate

from daskcum._names import listing
from daskcum._urls import Url
from daskcum._warnings import LeftOutWarning, RepeatedDataWarning, warn

_ZARR_KEYS = ("zarr.json", ".zarray", ".zgroup")
#: What Spark, Dask and file browsers leave beside the data.
_OF_WRITERS = re.compile(
    r"\.|_(SUCCESS|temporary|(common_|spark_)?metadata|started|committed|delta_log)"
)
_COPY = re.compile(r"~$|\.[a-z]+\.(part|tmp|bak|crdownload)$")
#: For each: what marks it, from the folder of its files, and what to pass in its place.
_TABLE_FORMATS = {
    "a Delta Lake": ("_delta_log", "deltalake.DeltaTable(path).to_pyarrow_table()"),
    "an Iceberg": ("../metadata/*.metadata.json", "pyiceberg's table.scan().to_arrow()"),
    "a Hudi": (".hoodie", "the batches of hudi's read_snapshot(), as a pyarrow.Table"),
}


def _natural(path: str) -> list[Any]:
    """Sort part.2 before part.10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", path))]


def _is_zarr(url: Url) -> bool:
    filesystem, path = url.filesystem()
    if url.url.startswith("http") and "?" in url.url:
        return False
    return any(filesystem.exists(f"{path.rstrip('/')}/{key}") for key in _ZARR_KEYS)


def _local_entries(folder: str, depth: float, above: frozenset[str] = frozenset()) -> Iterator[str]:
    """List files and Zarr stores, also behind links to folders, which fsspec does not follow."""
    above |= {os.path.realpath(folder)}
    for name in os.listdir(folder):
        path = f"{folder.rstrip('/')}/{name}"
        if not os.path.isdir(path):
            yield path
        elif os.path.realpath(path) not in above:
            yield path
            if depth > 1 and not _is_zarr(Url(path)):
                yield from _local_entries(path, depth - 1, above)


def _fixed_part(pattern: str) -> str:
    """Give the folder above the first wildcard of a glob pattern."""
    return re.split(r"[*?[]", pattern)[0].rpartition("/")[0]


def _matches(url: Url) -> list[str]:
    filesystem, pattern = url.filesystem()
    if not url.local:
        return list(filesystem.glob(pattern))
    folder = _fixed_part(pattern)
    if not os.path.isdir(f"{folder}/"):
        return []
    depth = math.inf if "**" in pattern else pattern[len(folder) :].count("/")
    return list(
        filter(re.compile(glob_translate(pattern)).match, _local_entries(f"{folder}/", depth))
    )


def _hidden_name(path: str, folder: str, asked: Sequence[str] = ()) -> str | None:
    """Give the first hidden name (``.x``, ``_x``) below `folder` that is not `asked` for."""
    for name in path[len(folder) :].split("/"):
        hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
        if hidden and not any(fnmatchcase(name, each) for each in asked):
            return name
    return None


def _without_hidden(url: Url, found: Sequence[str]) -> list[str]:
    pattern = url.filesystem()[1]
    folder = _fixed_part(pattern)
    asked = [name for name in pattern[len(folder) :].split("/") if name.startswith((".", "_"))]
    hidden = {path: _hidden_name(path, folder, asked) for path in found}
    if odd := sorted({name for name in hidden.values() if name and not _OF_WRITERS.match(name)}):
        warn(
            LeftOutWarning,
            f"left out of {url}: {listing(odd, 5)}, as names that start with '_' mark what is no "
            "data; a pattern that starts with '_' takes them",
        )
    return [path for path, name in hidden.items() if not name]


def _refuse_table_formats(url: Url, files: Sequence[str]) -> None:
    """Refuse Delta Lake, Iceberg and Hudi tables, whose folders may keep files of deleted rows."""
    filesystem = url.filesystem()[0]
    folders = {path.rpartition("/")[0] for path in files if path.endswith(".parquet")}
    folders |= {Url(folder).place() for folder in folders if url.local}  # behind any links
    for root in sorted({re.sub(r"(/[^/]+=[^/]*)+$", "", folder) for folder in folders}):
        for name, (mark, reader) in _TABLE_FORMATS.items():
            log = posixpath.normpath(f"{root}/{mark}")
            if filesystem.glob(log) if "*" in mark else filesystem.exists(log):
                raise ValueError(
                    f"{url} holds the files of {name} table, among which those of removed rows "
                    f"remain; in Python, pass {reader}"
                )


def _in_folder(url: Url) -> list[str]:
    filesystem, path = url.filesystem()
    if url.local:
        found = [
            each
            for each in _local_entries(path, math.inf)
            if not os.path.isdir(each) or _is_zarr(Url(each))
        ]
    else:  # object stores may mark a folder by an empty object
        found = [each for each in filesystem.find(path) if not each.endswith("/")]
    if not (found := [each for each in found if not _hidden_name(each, path.rstrip("/"))]):
        raise FileNotFoundError("the folder holds no files")
    _refuse_table_formats(url, found)
    if copies := sorted(filter(_COPY.search, found)):
        warn(
            RepeatedDataWarning,
            f"{url} holds {listing(map(posixpath.basename, copies), 5)}, whose rows are pooled, "
            "though such names mark backups or unfinished files; a pattern such as '*.csv' chooses",
        )
    return sorted(found, key=_natural)


def find_files(url: Url) -> list[tuple[Url, bool]]:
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
        # Object stores may mark a folder by an empty object of its name.
        if filesystem.isfile(path) and (
            url.local or not filesystem.isdir(path) or url.url.startswith("http")
        ):
            return [(url, False)]
        if filesystem.isdir(path):
            return [(sibling(each), url.local and os.path.isdir(each)) for each in _in_folder(url)]
        found = _without_hidden(url, _matches(url)) if glob.has_magic(path) else []
        if not found:
            raise FileNotFoundError("no file matches" if glob.has_magic(path) else "no such file")
        _refuse_table_formats(url, found)
    # A pattern such as dir/** matches a folder and its files alike.
    files = (file for each in sorted(found, key=_natural) for file in find_files(sibling(each)))
    return list({file.url: (file, is_zarr) for file, is_zarr in files}.values())

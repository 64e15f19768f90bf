"""Find the files behind paths, globs and URLs."""

from __future__ import annotations

import glob
import re
from typing import Any

from daskcum._urls import Url

_ZARR_KEYS = ("zarr.json", ".zarray", ".zgroup")


def _natural(path: str) -> list[Any]:
    """Sort part.2 before part.10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", path))]


def _is_zarr(url: Url) -> bool:
    filesystem, path = url.filesystem()
    if url.url.startswith("http") and "?" in url.url:
        return False
    return any(filesystem.exists(f"{path.rstrip('/')}/{key}") for key in _ZARR_KEYS)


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
            hidden = re.compile(r"/[._]|/$")  # _SUCCESS, .crc and the like, and marks of folders
            found = [
                f for f in filesystem.find(path) if not hidden.search(f, len(path.rstrip("/")))
            ]
            if not found:
                raise FileNotFoundError("the folder holds no files")
            return [(sibling(each), False) for each in sorted(found, key=_natural)]
        found = filesystem.glob(path) if glob.has_magic(path) else []
        if not found:
            raise FileNotFoundError("no file matches" if glob.has_magic(path) else "no such file")
    return [file for each in sorted(found, key=_natural) for file in find_files(sibling(each))]

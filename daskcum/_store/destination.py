"""Decide where blocks may be written, so that no existing file is lost."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import zarr
from filelock import FileLock, Timeout

from daskcum._store.header import Header, read_header
from daskcum._store.location import Location

# What file browsers leave in a folder that they have shown.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", ".ipynb_checkpoints"}


def check_apart(output: str, inputs: Iterable[str]) -> None:
    """Refuse an output path that is an input, holds one, or lies within one."""

    def normal(path: str) -> str:
        return path.rstrip("/") + "/" if "://" in path else os.path.join(os.path.realpath(path), "")

    for source in inputs:
        if normal(source).startswith(normal(output)) or normal(output).startswith(normal(source)):
            raise ValueError(
                f"the output {Location.of(output)} is the input {Location.of(source)}, "
                "holds it or lies within it; choose another output path"
            )


@contextlib.contextmanager
def locked(location: Location) -> Iterator[None]:
    """Be the only writer of a folder. The system frees the lock of a killed writer."""
    if location.folder is None:
        yield
        return
    path = location.beside("lock").url.url
    lock = FileLock(path, blocking=False)
    try:
        with location.url.guarded("write"), contextlib.suppress(Timeout):
            location.folder.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        if not lock.is_locked:
            raise FileExistsError(
                f"another process is writing {location}; wait for it, or choose another path"
            )
        _finish_swap(location)
        yield
    finally:
        if lock.is_locked:
            # Removed while held. A writer that had it open sees that, and starts anew.
            with contextlib.suppress(OSError):
                os.unlink(path)
            lock.release()


def existing_header(location: Location, overwrite: bool, resume: bool) -> Header | None:
    """Find what is at `location`, and refuse unless the flags allow for it."""
    children = location.children()
    if not children:
        return None
    header = read_header(location)
    if header is None:
        raise FileExistsError(
            f"{location} exists and is not a daskcum store, so it is never overwritten; "
            "choose another path"
        )
    if not overwrite and not resume:
        finish = "" if header.complete else "resume=True (--resume) to finish it, "
        raise FileExistsError(
            f"{location} already exists; pass {finish}overwrite=True (--overwrite) "
            "to replace it, or choose another path"
        )
    if overwrite and (foreign := children - _own_children(header) - _LITTER):
        raise FileExistsError(
            f"{location} holds {sorted(foreign)}, which daskcum did not write and will not "
            "delete; move that away, or choose another path"
        )
    return header


def _own_children(header: Header) -> set[str]:
    return {"zarr.json", *header.children()}


def write_header(location: Location, header: Header) -> None:
    with location.store("write") as store:
        group = zarr.open_group(
            store, mode="a", zarr_format=3, attributes={"daskcum": header.attributes()}
        )
        if group.attrs.get("daskcum") != header.attributes():
            group.attrs["daskcum"] = header.attributes()


def clear(location: Location, header: Header) -> None:
    """Empty a store in place. It is first marked as neither whole nor fit to resume."""
    write_header(location, replace(header, complete=False, fingerprint=None))
    for name in location.children() & _own_children(header) - {"zarr.json"}:
        location.delete(name, tree=True)
    location.delete("zarr.json")


def remove(location: Location) -> None:
    """Delete one of a folder's hidden neighbours. Its header goes first."""
    folder = Path(location.url.url)
    if folder.exists():
        (folder / "zarr.json").unlink(missing_ok=True)
        shutil.rmtree(folder)


def swap_in(location: Location) -> None:
    """Put the finished neighbour in the place of the old store."""
    with location.url.guarded("replace"):
        os.rename(location.url.url, location.beside("old").url.url)
        os.rename(location.beside("new").url.url, location.url.url)
        remove(location.beside("old"))


def _finish_swap(location: Location) -> None:
    """Tidy up after a writer that was killed within `swap_in`."""
    old = location.beside("old")
    if not os.path.exists(location.url.url) and old.metadata():
        os.rename(old.url.url, location.url.url)
    remove(old)

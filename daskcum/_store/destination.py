"""Decide where blocks may be written, so that no existing file is lost."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import zarr
from filelock import BaseFileLock, FileLock, Timeout

from daskcum._engine.recipe import Recipe
from daskcum._store.checkpoints import saved_files
from daskcum._store.header import Header, read_header, read_id
from daskcum._store.location import Location
from daskcum._warnings import LockWarning, warn

# What file browsers leave in a folder that they have shown.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", ".ipynb_checkpoints"}
# The last is Linux's own ENOTSUPP, which some cluster file systems let out.
_NO_LOCKS = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524}
# Where there are none, filelock would use a file in their place, which outlives a killed writer.
_SYSTEM_LOCKS_ONLY: dict[str, Any] = (
    {"fallback_to_soft": False}
    if "fallback_to_soft" in signature(BaseFileLock.__init__).parameters
    else {}
)
#: Between tries to rename a folder, which Windows refuses while a program has a file of it open.
_PAUSES = (0.05, 0.2, 0.5, 1.0)


def check_apart(output: Location, inputs: Iterable[Recipe]) -> None:
    """Refuse an output that is an input, holds one, or lies within one."""
    own = f"{output.place.rstrip('/')}/"
    for recipe in inputs:
        places = (f"{place.rstrip('/')}/" for place in recipe.paths)
        same = next((p for p in places if p.startswith(own) or own.startswith(p)), None)
        stored = getattr(recipe, "location", None)
        if same or (stored and _is_same_store(output, stored)):
            raise ValueError(
                f"the output {output} is the input {stored or str(same).rstrip('/')}, "
                "holds it or lies within it; choose another output path"
            )


def _is_same_store(output: Location, source: Location) -> bool:
    """Tell whether two locations are one store, and not copies, by writing a probe file."""
    if (output.folder and source.folder) or read_id(output) != read_id(source):
        return False
    if not output.holds_any_key:
        return True  # it cannot be told, so it is not risked
    key = f"probe.{uuid.uuid4().hex}.partial"
    output.write(key, b"")
    try:
        return source.exists(key)
    finally:
        output.delete(key)


def _acquire(lock: Any, location: Location) -> bool:
    """Try to take a lock. Warn and give False if the file system does not support locks."""
    try:
        with contextlib.suppress(Timeout):
            lock.acquire()
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
            raise
        warn(
            LockWarning,
            f"the file system of {location} has no locks, so see that nothing else writes it",
        )
        Path(lock.lock_file).touch()  # workers show by it that they see the folder
        return False
    return True


@contextlib.contextmanager
def locked(location: Location) -> Iterator[None]:
    """Hold a folder's exclusive write lock, which the system releases if the writer is killed."""
    if location.folder is None:
        yield
        return
    path = location.beside("lock").url.url
    lock = FileLock(path, blocking=False, **_SYSTEM_LOCKS_ONLY)
    with location.url.guarded("write"):
        location.folder.parent.mkdir(parents=True, exist_ok=True)
        held = _acquire(lock, location)
    if held and not lock.is_locked:
        raise FileExistsError(
            f"another process is writing {location}; wait for it, or choose another path"
        )
    try:
        _finish_swap(location)
        yield
    finally:
        # Removed while held. A writer that had it open sees that, and starts anew.
        with contextlib.suppress(OSError):
            os.unlink(path)
        if held:
            lock.release()


def existing_header(location: Location, overwrite: bool, resume: bool) -> Header | None:
    """Give the header of any store at `location`. Raise unless it may be replaced or resumed."""
    children = location.children()
    if not children and not saved_files(location):
        return None
    header = read_header(location)
    if children and header is None:
        raise FileExistsError(
            f"{location} exists and is not a daskcum store, so it is never overwritten; "
            "choose another path"
        )
    if not overwrite and not resume:
        finish = "" if header and header.complete else "resume=True (--resume) to finish it, "
        raise FileExistsError(
            f"{location} already exists; pass {finish}overwrite=True (--overwrite) "
            "to replace it, or choose another path"
        )
    if header and overwrite and (foreign := children - _own_children(header) - _LITTER):
        raise FileExistsError(
            f"{location} holds {sorted(foreign)}, which daskcum did not write and will not "
            "delete; move that away, or choose another path"
        )
    return header


def check_may_change(location: Location) -> None:
    """Raise if the store is read-only, as replacing it by a rename would bypass that."""
    for folder, _, files in os.walk(location.folder) if location.folder else ():
        for path in (
            folder,
            *(os.path.join(folder, name) for name in files if name == "zarr.json"),
        ):
            if not os.access(path, os.W_OK):
                raise PermissionError(
                    f"cannot change {location}: {path} is read-only; make it writable, or choose "
                    "another path"
                )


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
    """Empty a store in place, after marking it as incomplete and not resumable."""
    write_header(location, replace(header, complete=False, fingerprint=None))
    for name in location.children() & _own_children(header) - {"zarr.json"}:
        location.delete(name, tree=True)
    location.delete("zarr.json")


def remove(location: Location) -> None:
    """Delete a hidden "new" or "old" folder beside a store, starting with its header."""
    folder = Path(location.url.url)
    if not folder.exists():
        return
    for inner, _, files in os.walk(folder):
        for path in (inner, *(os.path.join(inner, name) for name in files)):
            if not os.access(path, os.W_OK) and not os.path.islink(path):
                with contextlib.suppress(OSError):  # it may be another user's
                    os.chmod(path, stat.S_IRWXU)
    (folder / "zarr.json").unlink(missing_ok=True)
    shutil.rmtree(folder)


def _rename(source: Location, target: Location) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.rename(source.url.url, target.url.url)
        time.sleep(pause)
    return os.rename(source.url.url, target.url.url)


def swap_in(location: Location) -> None:
    """Replace the old store with the finished "new" folder, and roll back if that fails."""
    old = location.beside("old")
    with location.url.guarded("replace"):
        _rename(location, old)
        try:
            _rename(location.beside("new"), location)
        except OSError:
            _rename(old, location)
            raise
    with contextlib.suppress(OSError):  # the next writer tries again
        remove(old)


def _finish_swap(location: Location) -> None:
    """Tidy up after a writer that was killed within `swap_in`."""
    old = location.beside("old")
    if not os.path.exists(location.url.url) and old.metadata():
        _rename(old, location)
    remove(old)

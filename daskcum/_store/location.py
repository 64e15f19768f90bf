"""Where a store lives: a folder, a URL or a Zarr store object."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from daskcum._engine.sharing import must_stay
from daskcum._urls import Url, is_shared, place_of_store

#: The lock of a folder that can have no neighbours.
LOCK = ".daskcum-lock"
#: The folder of a job's partial sums, within its store.
CHECKPOINTS = "daskcum-checkpoints"


@dataclass(frozen=True, repr=False)
class Location:
    url: Url
    given: Store | None = None

    @classmethod
    def of(cls, store: Any, options: Mapping[str, Any] | None = None) -> Location:
        if isinstance(store, LocalStore):
            store = store.root
        if isinstance(store, str | os.PathLike):
            url = Url.of(store, options)
            return cls(Url(os.path.realpath(url.url)) if url.local else url)
        if isinstance(store, Store):
            if store.read_only:  # opening a ZipStore for writing would empty its file
                sync(store._ensure_open())
            return cls(Url(f"zarr://{type(store).__name__}"), store)
        raise TypeError(
            f"store must be a path, a URL or a Zarr store, not {type(store).__name__}"
            + "; wrap it in zarr.storage.ObjectStore" * type(store).__module__.startswith("obstore")
        )

    def __repr__(self) -> str:
        return repr(self.url) if self.given is None or not is_shared(self.place) else self.place

    @property
    def folder(self) -> Path | None:
        return Path(self.url.url) if self.url.local else None

    @property
    def place(self) -> str:
        return self.url.place() if self.given is None else place_of_store(self.given)

    @property
    def shared(self) -> bool:
        """Whether other processes could reach it."""
        return is_shared(self.place) and not must_stay(self.given)

    @property
    def has_neighbours(self) -> bool:
        """Whether it is a local folder whose parent can hold the hidden sibling folders."""
        folder = self.folder
        return bool(folder and (not folder.is_dir() or os.access(folder.parent, os.W_OK)))

    def check_writable(self) -> None:
        store = self.given
        if store is not None and (store.read_only or not store.supports_deletes):
            raise ValueError(
                f"this {type(store).__name__} is read-only or cannot replace what it holds, as a "
                "result needs; write to a folder, and copy or zip that"
            )

    def beside(self, role: str) -> Location:
        """Give the hidden sibling path for a `role`: "new", "old" or "lock"."""
        folder = Path(self.url.url)
        if role == "lock" and not self.has_neighbours:
            return Location(Url(str(folder / LOCK)))
        return Location(Url(str(folder.with_name(f".{folder.name}.daskcum-{role}"))))

    @contextlib.contextmanager
    def store(self, action: str) -> Iterator[Store]:
        """Open the store to "read" or to "write"."""
        read_only = action == "read"
        with self.url.guarded(action):
            if self.given is not None:
                if isinstance(self.given, FsspecStore):  # another tool may have been at work
                    self.given.fs.invalidate_cache()
                yield self.given
            elif self.url.local:
                yield LocalStore(self.url.url, read_only=read_only)
            else:
                options = {"use_listings_cache": False, **(self.url.options or {})}
                yield FsspecStore.from_url(self.url.url, options, read_only=read_only)

    def array(self, store: Store, name: str, store_id: str | None = None) -> Any:
        """Open an array. With the store's id, a local one is opened once for all its blocks."""
        try:
            if store_id and self.url.local:
                stamp = os.stat(f"{self.url.url}/{name}/zarr.json").st_mtime_ns
                return _local_array(self.url.url, name, store.read_only, store_id, stamp)
            return zarr.Array.open(zarr.storage.StorePath(store, name))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{self} is damaged: {name}/zarr.json cannot be read ({error}); repeat the job "
                "with resume=True (--resume) to mend it"
            ) from None

    def metadata(self) -> dict[str, Any] | None:
        """Read the root's ``zarr.json``, if there is one that makes sense."""
        text = b""
        with self.url.guarded("read"), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if self.folder:  # every task asks, and Zarr's event loop is slow
                text = (self.folder / "zarr.json").read_bytes()
            else:
                text = self.read("zarr.json") or b""
        try:
            metadata = json.loads(text)
        except ValueError:
            return None
        return metadata if isinstance(metadata, dict) else None

    def keys(self, prefix: str) -> set[str]:
        with self.store("read") as store:
            return _listed(store.list_prefix, prefix)

    @property
    def holds_any_key(self) -> bool:
        """Whether the store accepts files that are not Zarr's. Icechunk does not."""
        return self.given is None or self.given.supports_consolidated_metadata

    def children(self) -> set[str]:
        """List the top level, but for files that a killed writer left half-written."""
        if self.folder and not self.folder.is_dir():
            return {self.folder.name} if self.folder.exists() else set()
        with self.store("read") as store:
            names = _listed(store.list_dir, "")
        return {
            name
            for name in names
            if name and name not in (LOCK, CHECKPOINTS) and not is_unfinished(name)
        }

    def exists(self, key: str) -> bool:
        with self.store("read") as store:
            return sync(store.exists(key))

    def read(self, key: str) -> bytes | None:
        with self.store("read") as store:
            found = sync(store.get(key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def write(self, key: str, content: bytes) -> None:
        with self.store("write") as store:
            sync(store.set(key, default_buffer_prototype().buffer.from_bytes(content)))

    def delete(self, key: str, *, tree: bool = False) -> None:
        with self.store("write") as store:
            sync(store.delete_dir(key) if tree else store.delete(key))

    def consolidate(self, names: Iterable[str]) -> None:
        """List the arrays' metadata in the root's, without which xarray warns every reader.

        Zarr's own function warns too, and no warning can be filtered safely among threads.
        """
        if self.holds_any_key:
            arrays = {
                name: json.loads(self.read(f"{name}/zarr.json") or b"") for name in sorted(names)
            }
            listed = {"kind": "inline", "must_understand": False, "metadata": arrays}
            root = {**(self.metadata() or {}), "consolidated_metadata": listed}
            self.write("zarr.json", json.dumps(root, indent=2).encode())


def _listed(method: Callable[[str], AsyncIterator[str]], prefix: str) -> set[str]:
    async def collect() -> set[str]:  # some stores need Zarr's event loop even to start
        return {key async for key in method(prefix)}

    return sync(collect())


@lru_cache(maxsize=64)
def _local_array(folder: str, name: str, read_only: bool, *version: Any) -> Any:
    return zarr.Array.open(zarr.storage.StorePath(LocalStore(folder, read_only=read_only), name))


def is_unfinished(key: str) -> bool:
    """Tell whether a key is one of the temporary files that Zarr writes and then renames."""
    return key.endswith(".partial") and len(key.rsplit(".", 2)[-2]) == 32

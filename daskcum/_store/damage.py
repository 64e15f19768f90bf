"""Find the chunks of a store that cannot be read."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from daskcum._engine.recipe import Call, Keep, Node, Recipe
from daskcum._engine.session import Session
from daskcum._layout import Index
from daskcum._store.chunks import chunk_of
from daskcum._store.header import Header
from daskcum._store.location import Location, is_unfinished

_CHUNKS_IN_A_TASK = 64


def _unreadable(location: Location, name: str, keys: Sequence[str]) -> list[str]:
    found = []
    with location.store("read") as store:
        try:
            array = location.array(store, name)
        except (ValueError, KeyError, TypeError, FileNotFoundError):
            return [f"{name}/zarr.json"]
        for key in keys:
            try:
                array.blocks[chunk_of(name, key)] if array.ndim else array[...]
            except (RuntimeError, ValueError, IndexError):  # the checksum, or the size
                found.append(key)
    return found


class _Check(Recipe):
    keep = Keep.NEVER

    def __init__(self, location: Location, runs: list[tuple[str, list[str]]]) -> None:
        super().__init__("check")
        self.location, self.runs, self.remote = location, runs, location.shared

    def call(self, index: Index) -> Call:
        return _unreadable, self.location, *self.runs[index[0]]

    def footprint(self, index: Index, threads: int) -> int:
        return 2**16


def damaged_keys(location: Location, header: Header, session: Session) -> list[str]:
    """Read every chunk that is there, and list those that fail, and any broken metadata."""
    chunks: dict[str, list[str]] = defaultdict(list)
    names = header.array_names()
    for key in sorted(location.keys("")):
        name = header.array_of(key)
        if name in names and not is_unfinished(key):
            chunks[name] += [key] * bool(re.fullmatch(r"/c(/\d+)*", key.removeprefix(name)))
    runs = [
        (name, keys[k : k + _CHUNKS_IN_A_TASK])
        for name, keys in chunks.items()
        for k in range(0, len(keys) or 1, _CHUNKS_IN_A_TASK)
    ]
    check = _Check(location, runs)
    found = session.results([Node(check, (k,)) for k in range(len(runs))], "daskcum: checking")
    return sorted({key for _, keys in found for key in keys})

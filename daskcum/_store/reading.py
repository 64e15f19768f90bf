"""Open a store lazily, and find out how much of it is there."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from daskcum._engine.recipe import Call, Node, TensorRecipe
from daskcum._engine.values import Constant
from daskcum._layout import Index, Layout
from daskcum._store import batches
from daskcum._store.checkpoints import saved_files
from daskcum._store.chunks import chunk_keys, is_sharded, keys_present, read_block, stored_chunks
from daskcum._store.header import BOXES, Header, check_root, read_header
from daskcum._store.location import Location
from daskcum._store.stacks import lacking_arrays, missing_boxes, open_stack
from daskcum._tensors.bundle import Bundle
from daskcum._tensors.dataset import BATCH_GROUP
from daskcum._tensors.origin import Origin
from daskcum._tensors.rounding import check_now


class Stored(TensorRecipe):
    def __init__(self, location: Location, store_id: str, array: str, layout: Layout) -> None:
        super().__init__("read", layout)
        self.location, self.store_id, self.array = location, store_id, array
        self.remote = location.shared
        self.paths = (location.place,)
        self._chunks = stored_chunks(location, array)

    def call(self, index: Index) -> Call:
        return read_block, self.location, self.store_id, self.array, self.layout, index

    def finest(self) -> TensorRecipe:
        finest = copy.copy(self)
        TensorRecipe.__init__(finest, "read", self._chunks)
        return finest


def _as_found(location: Location, header: Header) -> Header:
    """Drop the batches from a header if their group is gone. A store is valid without them."""
    if header.batches and header.complete and not location.exists(f"{BATCH_GROUP}/zarr.json"):
        return replace(header, batches=None)
    return header


def find_store(location: Location) -> tuple[Location, Header]:
    """Read the header of a store, whole or not."""
    if location.folder and not location.folder.exists():
        # An overwrite that was killed between its two renames left the old store aside.
        old = location.beside("old")
        if header := read_header(old):
            return old, _as_found(old, header)
    if header := read_header(location):
        return location, _as_found(location, header)
    if location.children():
        check_root(location)
        raise ValueError(f"{location} is not a daskcum store")
    if saved_files(location):
        raise ValueError(
            f"{location} is incomplete: it has only checkpoints. "
            "To finish it, repeat the job with resume=True (--resume)"
        )
    raise FileNotFoundError(f"there is no store at {location}")


def open_store(store: Any, storage_options: dict[str, Any] | None) -> Bundle:
    location, header = find_store(Location.of(store, storage_options))
    if not header.complete:
        raise ValueError(
            f"{location} is incomplete: its writer was stopped or is still at work. "
            "To finish it, repeat the job with resume=True (--resume)"
        )
    if header.stack:
        return open_stack(location, header)
    bundle = describe_store(location, header, partial(Stored, location, header.id))
    check_now(bundle, "open")
    return bundle


def describe_store(
    location: Location, header: Header, make: Callable[[str, Layout], TensorRecipe] = TensorRecipe
) -> Bundle:
    """Give the bundle that a header describes, with a tensor from `make` for each array."""
    arrays = header.arrays()

    def tensors(column: str) -> dict[int, TensorRecipe]:
        names = {d: header.array_name(d, column) for d in header.orders if column in header.columns}
        return {order: make(name, arrays[name]) for order, name in names.items()}

    return Bundle(
        kind=header.kind,
        variables=header.variables,
        values=tensors("value"),
        errors=tensors("stderr"),
        counts=tensors("count"),
        replicates=batches.stored_replicates(location, header),
        pairwise=header.pairwise,
        error_method=header.error_method,
        summary=Node(Constant("summary", header.summary)),
        # The first release gave some different results one fingerprint.
        origin=Origin(header.id, header.id if header.of_first_release else ""),
        has_mean=header.summary.mean is not None,
        losses={d: Node(Constant("loss", loss)) for d, loss in header.losses.items()},
    )


def missing_blocks(location: Location, header: Header) -> dict[str, list[Index]]:
    """List, for each array, the blocks that lack a chunk."""
    if header.stack:
        return {BOXES: missing_boxes(location, header)}
    missing = batches.missing_blocks(location, header)
    for name, layout in header.arrays().items():
        present = keys_present(location, name)
        missing[name] = list(layout.indices())
        if f"{name}/zarr.json" in present:
            chunks, full = stored_chunks(location, name), header.is_full(layout.order)
            missing[name] = [
                index
                for index in missing[name]
                if not present.issuperset(chunk_keys(name, layout, index, chunks, full))
            ]
    return missing


def lacking(location: Location, header: Header, missing: Mapping[str, list[Index]]) -> set[str]:
    """Name the arrays, of entries or of labels, that lack a chunk or their metadata."""
    keys = location.keys("")
    filled = {header.array_of(key) for key in keys if not key.endswith("zarr.json")}
    bare = {
        name
        for name in header.array_names()
        if name not in filled or f"{name}/zarr.json" not in keys
    }
    bare = {name for name in bare if not is_sharded(location, name)}
    if header.stack and missing[BOXES]:
        return bare | lacking_arrays(location, header, missing[BOXES])
    return bare | {name for name, blocks in missing.items() if blocks}


def blocks_written(location: Location, header: Header) -> tuple[int, int]:
    """Count the blocks that are in a store, and all that belong there."""
    total = sum(layout.n_blocks for layout in header.parts().values())
    return total - sum(map(len, missing_blocks(location, header).values())), total

"""Move the replicates of a single result to and from the subgroup ``batches``: a chunk a block."""

from __future__ import annotations

import json

import numpy as np

from daskcum._engine.recipe import Call, Keep, Node, Recipe, TensorRecipe
from daskcum._layout import Floats, Index, Layout, rank
from daskcum._store import chunks
from daskcum._store.header import Header
from daskcum._store.location import Location
from daskcum._tensors.batches import Batches
from daskcum._tensors.bundle import Replicates
from daskcum._tensors.dataset import BATCH_GROUP, BATCH_TABLE, replicates_name


def create_group(location: Location) -> None:
    attributes = {"fields": Batches._fields}
    metadata = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    location.write(f"{BATCH_GROUP}/zarr.json", json.dumps(metadata, indent=2).encode())


def create_arrays(location: Location, header: Header) -> None:
    assert header.batches is not None
    create_group(location)
    count, blank = header.batches.number + 1, np.array(np.nan)
    shape = (count, len(Batches._fields))
    names = ("replicate", "field")
    chunks.create_array(
        location, BATCH_TABLE, blank, shape=shape, chunks=shape, dimension_names=names
    )
    for name, layout in header.replicate_arrays().items():
        chunks.create_array(
            location,
            name,
            blank,
            shape=(layout.n_blocks, count, layout.largest_block()),
            chunks=(1, count, layout.largest_block()),
            dimension_names=(f"block_{layout.order}", "replicate", f"entry_{layout.order}"),
        )


def _place(layout: Layout | None, index: Index) -> tuple[Index, tuple[slice, ...]]:
    """Give the chunk and the region of a block; with no layout, those of the table."""
    if layout is None:
        return (0, 0), (slice(None), slice(None))
    number = int(rank(((layout.side, layout.order),), np.array(index)))
    return (number, 0, 0), (slice(number, number + 1), slice(None), slice(layout.size(index)))


def missing_blocks(location: Location, header: Header) -> dict[str, list[Index]]:
    """List, for each array of the subgroup, the blocks that lack their chunk."""
    missing = {}
    layouts = {**header.replicate_arrays(), BATCH_TABLE: None} if header.batches else {}
    for name, layout in layouts.items():
        present = chunks.keys_present(location, name)
        missing[name] = [
            index
            for index in (layout.indices() if layout else [()])
            if not present
            >= {f"{name}/zarr.json", chunks.chunk_key(name, _place(layout, index)[0])}
        ]
    return missing


def _write(
    location: Location, store_id: str, name: str, layout: Layout | None, index: Index, block: Floats
) -> None:
    values = np.ascontiguousarray(block[None] if layout else block)
    with chunks.writing(location, store_id) as store:
        chunks.write_region(location.array(store, name, store_id), _place(layout, index)[1], values)


class _Write(Recipe):
    keep = Keep.NEVER

    def __init__(
        self, location: Location, store_id: str, name: str, content: Node | TensorRecipe
    ) -> None:
        super().__init__("write_batches")
        self.content, self._where = content, (location, store_id, name)

    def call(self, index: Index) -> Call:
        if isinstance(self.content, Node):
            return _write, *self._where, None, index, self.content
        return _write, *self._where, self.content.layout, index, Node(self.content, index)


def writes(location: Location, header: Header, replicates: Replicates) -> dict[str, Recipe]:
    """Give the recipe that writes each array."""
    contents: dict[str, Node | TensorRecipe] = {BATCH_TABLE: replicates.batches}
    contents |= {replicates_name(d): tensor for d, tensor in replicates.tensors.items()}
    return {name: _Write(location, header.id, name, each) for name, each in contents.items()}


def _read(
    location: Location, store_id: str, name: str, layout: Layout | None, index: Index
) -> Floats:
    with chunks.reading(location, store_id) as store:
        array = location.array(store, name, store_id)
        block = chunks.read_chunk(location, array, *_place(layout, index))
    return np.asfortranarray(block[0] if layout else block)


class _StoredTable(Recipe):
    def __init__(self, location: Location, header: Header) -> None:
        super().__init__("read")
        self.location, self.store_id = location, header.id
        self.remote, self.paths = location.shared, (location.place,)

    def call(self, index: Index) -> Call:
        return _read, self.location, self.store_id, BATCH_TABLE, None, index


class _StoredReplicates(TensorRecipe):
    def __init__(self, location: Location, header: Header, layout: Layout, count: int) -> None:
        super().__init__("read", layout, count)
        self.location, self.store_id = location, header.id
        self.remote, self.paths = location.shared, (location.place,)

    def call(self, index: Index) -> Call:
        name = replicates_name(self.layout.order)
        return _read, self.location, self.store_id, name, self.layout, index


def stored_replicates(location: Location, header: Header) -> Replicates | None:
    if header.batches is None:
        return None
    tensors = {
        layout.order: _StoredReplicates(location, header, layout, header.batches.number + 1)
        for layout in header.replicate_arrays().values()
    }
    return Replicates(tensors, Node(_StoredTable(location, header)), header.batches.wanted)

"""Move one block between its packed form and the dense chunks of a Zarr array."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from daskcum._kernels.positions import (
    gather,
    move_chunk,
)
from daskcum._layout import Floats, Index, Layout, bounds, dimension_names, rank_table, runs
from daskcum._planning.sizes import chunk_layout
from daskcum._store.encoding import (
    CODEC,
    Chunks,
    DamagedChunkError,
    check_unsharded,
    chunks_in_shard,
    holder_of,
)
from daskcum._store.header import Header, read_id
from daskcum._store.location import Location


def write_labels(
    store: Any, name: str, dims: Sequence[str], values: NDArray[Any], attributes: Any = None
) -> None:
    """Write a small array whole. Text has variable length."""
    text = values.dtype.kind in "OUST"
    array = zarr.create_array(
        store,
        name=name,
        shape=values.shape,
        chunks=values.shape if values.size < 2**22 else "auto",
        dtype=str if text else values.dtype,
        dimension_names=dims,
        attributes=attributes,
        overwrite=True,
        config={"write_empty_chunks": True},
    )
    array[...] = values.astype(object) if text else values


def create_array(location: Location, name: str, blank: NDArray[Any], **options: Any) -> None:
    """Create an array for the tasks to fill, unless it is there."""
    if not location.exists(f"{name}/zarr.json"):
        with location.store("write") as store:
            kind = {"dtype": blank.dtype, "fill_value": blank.item(), "compressors": CODEC}
            zarr.create_array(store, name=name, **kind, **options)


def create_arrays(location: Location, header: Header) -> None:
    """Create the coordinates, and whichever arrays of entries are not yet there."""
    with location.store("write") as store:
        for name in header.dimensions():
            write_labels(store, name, [name], np.array(header.variables, dtype=object))
    for name, layout in header.arrays().items():
        create_array(
            location,
            name,
            np.array(np.nan),
            shape=(layout.n,) * layout.order,
            chunks=(chunk_layout(layout).block_size,) * layout.order,
            dimension_names=dimension_names(layout.order),
        )


def stored_chunks(location: Location, name: str) -> Layout:
    """Read how an array is chunked."""
    with location.store("read") as store:
        if not location.exists(f"{name}/zarr.json"):
            raise ValueError(f"{location} is damaged: the array {name} is missing")
        array = location.array(store, name)
    return Layout(array.shape[0], array.ndim, array.chunks[0])


def permutations(index: Index) -> Iterator[Index]:
    """Iterate over the distinct orderings of a sorted multi-index."""
    if not index:
        yield ()
    for first in dict.fromkeys(index):
        at = index.index(first)
        yield from ((first, *rest) for rest in permutations(index[:at] + index[at + 1 :]))


def _chunks_in(layout: Layout, index: Index, chunks: Layout) -> list[Index]:
    spans = ((layout.span(block), times) for block, times in runs(index))
    edge = chunks.block_size
    choices = (
        itertools.combinations_with_replacement(range(s[0] // edge, s[-1] // edge + 1), times)
        for s, times in spans
    )
    return [sum(choice, ()) for choice in itertools.product(*choices)]


def _ranges(layout: Layout, index: Index, edge: int, chunks: list[Index]) -> Iterator[Any]:
    """Give where each chunk of a block begins and ends, in the block's local variables."""
    low, high = bounds(layout.factors(index))
    starts = np.array(chunks) * edge + (low - np.array(index) * layout.block_size)
    return zip(starts, np.minimum(starts + edge, high), strict=True)


def chunk_key(name: str, chunk: Index) -> str:
    return "/".join([name, "c", *map(str, chunk)])


def chunk_of(name: str, key: str) -> Index:
    return tuple(map(int, key.removeprefix(f"{name}/c").split("/")[1:]))


def is_sharded(location: Location, name: str) -> bool:
    with location.store("read") as store:
        return location.exists(f"{name}/zarr.json") and bool(location.array(store, name).shards)


def keys_present(location: Location, name: str) -> set[str]:
    """List the keys of an array, with each shard's key expanded to those of its chunks."""
    keys = location.keys(f"{name}/")
    if f"{name}/zarr.json" not in keys:
        return keys
    with location.store("read") as store:
        counts = chunks_in_shard(location.array(store, name))
    if max(counts, default=1) == 1:
        return keys
    present = {f"{name}/zarr.json"}
    for key in (key for key in keys if re.fullmatch(r"c(/\d+)+", key[len(name) + 1 :])):
        shard = zip(chunk_of(name, key), counts, strict=True)
        chunks = itertools.product(*(range(k * count, (k + 1) * count) for k, count in shard))
        present.update(chunk_key(name, chunk) for chunk in chunks)
    return present


def chunk_keys(
    name: str, layout: Layout, index: Index, chunks: Layout, full: bool
) -> Iterator[str]:
    """Iterate over the keys that hold one block."""
    for chunk in _chunks_in(layout, index, chunks):
        yield from (chunk_key(name, each) for each in (permutations(chunk) if full else [chunk]))


def _dense_chunks(
    layout: Layout, index: Index, block: Floats, edge: int, full: bool
) -> Iterator[tuple[Index, Floats]]:
    chunks, table = layout.with_block_size(edge), rank_table(layout.factors(index))
    inside, block = _chunks_in(layout, index, chunks), np.ascontiguousarray(block)
    for chunk, (low, high) in zip(inside, _ranges(layout, index, edge, inside), strict=True):
        dense = np.full((edge,) * layout.order, np.nan)
        if not full:
            move_chunk(block, table, low, high, dense, out=True)
            yield chunk, dense
            continue
        values = gather(block, layout, index, [np.array(chunks.span(j)) for j in chunk])
        dense[tuple(map(slice, values.shape))] = values
        for each in permutations(chunk):
            yield each, dense.transpose(np.argsort(np.argsort(each)))


def write_block(
    location: Location,
    store_id: str,
    name: str,
    full: bool,
    layout: Layout,
    index: Index,
    block: Floats,
) -> None:
    with writing(location, store_id) as store:
        chunks = Chunks(location.array(store, name, store_id))
        chunks.write(_dense_chunks(layout, index, block, chunks.shape[0], full))


def unreachable(location: Location, who: str) -> str:
    return (
        f"{who} does not see the store at {location}. If the workers do not share this file "
        "system, write to a folder that is shared with them or to object storage (s3://...); "
        "otherwise the store was moved or replaced meanwhile"
    )


@contextlib.contextmanager
def writing(location: Location, store_id: str) -> Iterator[Any]:
    """Open the store for writing in a task. Raise if the worker sees another store, or none."""
    if read_id(location) != store_id:
        raise OSError(unreachable(location, "a worker"))
    with location.store("write") as store:
        yield store


def write_region(array: Any, region: tuple[slice, ...], values: NDArray[Any]) -> None:
    """Write whole chunks, even those of NaN alone, so that a missing one always means damage."""
    check_unsharded(array)
    array.with_config({"write_empty_chunks": True})[region] = values


@contextlib.contextmanager
def reading(location: Location, store_id: str) -> Iterator[Any]:
    """Open the store, and check afterwards that it is still the same one."""
    try:
        with location.store("read") as store:
            yield store
    finally:
        if read_id(location) != store_id:
            raise ValueError(
                f"{location} was replaced or removed after it was opened, or a worker cannot "
                "see it; open it again, from a place that the workers share"
            )


def read_block(
    location: Location, store_id: str, name: str, layout: Layout, index: Index
) -> Floats:
    block, table = np.empty(layout.size(index)), rank_table(layout.factors(index))
    with reading(location, store_id) as store:
        chunks = Chunks(location.array(store, name, store_id))
        inside = _chunks_in(layout, index, layout.with_block_size(chunks.shape[0]))
        ranges = _ranges(layout, index, chunks.shape[0], inside)
        try:
            for dense, (low, high) in zip(chunks.read(inside), ranges, strict=True):
                move_chunk(block, table, low, high, dense, out=False)
        except DamagedChunkError as error:
            chunk, fault = error.args
            raise _unreadable(location, chunk_key(name, chunk), fault) from None
    return block


def _unreadable(location: Location, key: str, fault: Exception | None) -> ValueError:
    what = (
        f"of {location} is truncated or damaged ({fault})"
        if fault
        else f"is missing from {location}"
    )
    return ValueError(
        f"chunk {key} {what}; repeat the job with resume=True (--resume) to compute it again"
    )


def read_chunk(location: Location, array: Any, chunk: Index, region: tuple[slice, ...]) -> Floats:
    key = chunk_key(array.path, holder_of(array, chunk))
    try:
        dense: Floats = np.asarray(array[region])
    except (RuntimeError, ValueError) as error:
        raise _unreadable(location, key, error) from None
    # A tool that has sharded the array has left out what holds only the fill value.
    blank = not array.shards and np.array_equal(dense.flat[0], array.fill_value, equal_nan=True)
    if blank and not location.exists(key):
        raise _unreadable(location, key, None)
    return dense

"""Move one block between its packed form and the dense chunks of a Zarr array."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import ZstdCodec

from daskcum._kernels.positions import box_of, dense_positions, gather, positions, split_box
from daskcum._layout import Floats, Index, Layout, dimension_names
from daskcum._planning.sizes import chunk_layout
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
            codec = ZstdCodec(level=1, checksum=True)
            kind = {"dtype": blank.dtype, "fill_value": blank.item(), "compressors": codec}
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


def _chunks_in(layout: Layout, index: Index, chunks: Layout) -> Iterator[tuple[Index, Any]]:
    return split_box(box_of(layout, index), np.arange(layout.n) // chunks.block_size)


def chunk_key(name: str, chunk: Index) -> str:
    return "/".join([name, "c", *map(str, chunk)])


def chunk_keys(
    name: str, layout: Layout, index: Index, chunks: Layout, full: bool
) -> Iterator[str]:
    """Iterate over the keys that hold one block."""
    for chunk, _ in _chunks_in(layout, index, chunks):
        yield from (chunk_key(name, each) for each in (permutations(chunk) if full else [chunk]))


def _region(chunks: Layout, chunk: Index) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in map(chunks.span, chunk))


def write_block(
    location: Location,
    store_id: str,
    name: str,
    full: bool,
    layout: Layout,
    index: Index,
    block: Floats,
) -> None:
    if read_id(location) != store_id:
        raise OSError(unreachable(location, "a worker"))
    with location.store("write") as store:
        # A chunk of NaN is written too, so that a missing chunk always means damage.
        array = location.array(store, name, store_id).with_config({"write_empty_chunks": True})
        chunks = layout.with_block_size(array.chunks[0])
        for chunk, box in _chunks_in(layout, index, chunks):
            axes = [np.array(chunks.span(j)) for j in chunk]
            if full:
                dense = gather(block, layout, index, axes)
            else:
                dense = np.full([len(axis) for axis in axes], np.nan)
                unique = block[positions(box, layout, index)]
                dense.reshape(-1)[dense_positions(chunks.factors(chunk))] = unique
            for each in permutations(chunk) if full else [chunk]:
                array[_region(chunks, each)] = dense.transpose(np.argsort(np.argsort(each)))


def unreachable(location: Location, who: str) -> str:
    return (
        f"{who} does not see the store at {location}. If the workers do not share this file "
        "system, write to a folder that is shared with them or to object storage (s3://...); "
        "otherwise the store was moved or replaced meanwhile"
    )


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
    block = np.empty(layout.size(index))
    with reading(location, store_id) as store:
        array = location.array(store, name, store_id)
        chunks = layout.with_block_size(array.chunks[0])
        for chunk, box in _chunks_in(layout, index, chunks):
            dense = read_chunk(location, array, chunk_key(name, chunk), _region(chunks, chunk))
            unique = dense.reshape(-1)[dense_positions(chunks.factors(chunk))]
            block[positions(box, layout, index)] = unique
    return block


def read_chunk(location: Location, array: Any, key: str, region: tuple[slice, ...]) -> Floats:
    remedy = "repeat the job with resume=True (--resume) to compute it again"
    try:
        dense: Floats = np.asarray(array[region])
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"chunk {key} of {location} is truncated or damaged ({error}); {remedy}"
        ) from None
    if np.array_equal(dense.flat[0], array.fill_value, equal_nan=True) and not location.exists(key):
        raise ValueError(f"chunk {key} is missing from {location}; {remedy}")
    return dense

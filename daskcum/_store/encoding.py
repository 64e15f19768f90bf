"""Read and write whole chunks of an array, many at a time.

Zarr's indexing takes a millisecond for each chunk, and holds the GIL. So chunks in daskcum's own
encoding go straight to the store. Only an array that another tool has encoded anew is indexed.
"""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numcodecs.zstd import Zstd
from zarr.abc.store import RangeByteRequest
from zarr.codecs import BytesCodec, ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from daskcum._layout import Floats, Index

T = TypeVar("T")

CODEC = ZstdCodec(level=1, checksum=True)
_ZSTD = Zstd(level=CODEC.level, checksum=CODEC.checksum)
#: The most chunks that travel at once, and the most values in them.
_CHUNKS, _VALUES = 32, 2**19


class DamagedChunkError(Exception):
    """Raised with the chunk's index and the underlying error, which is None if it is missing."""


def _together(calls: Iterable[Awaitable[T]]) -> list[T]:
    async def gathered() -> list[Any]:  # none may be left running after a failure
        return await asyncio.gather(*calls, return_exceptions=True)

    found = sync(gathered())
    for each in found:
        if isinstance(each, BaseException):
            raise each
    return found


def chunks_in_shard(array: Any) -> Index:
    """Count the chunks in a shard along each axis. Only other tools shard the arrays."""
    shard = array.shards or array.chunks
    return tuple(length // chunk for length, chunk in zip(shard, array.chunks, strict=True))


def holder_of(array: Any, chunk: Index) -> Index:
    """Give the index of the file that holds a chunk."""
    return tuple(k // count for k, count in zip(chunk, chunks_in_shard(array), strict=True))


def check_unsharded(array: Any) -> None:
    if array.shards:
        raise ValueError(
            f"the array {array.path} has been sharded, so tasks cannot write its chunks side by "
            "side; pass overwrite=True (--overwrite) alone, to compute the store again"
        )


class Chunks:
    """The chunks of a cube-shaped array. Those at its edges are padded, as they are stored."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, array.chunks
        own = (BytesCodec(endian="little"), CODEC)
        self._direct = array.metadata.codecs == own and array.dtype == np.float64

    def _batches(self, items: Iterable[T]) -> Iterator[list[T]]:
        remaining, count = iter(items), min(_CHUNKS, 1 + _VALUES // int(np.prod(self.shape)))
        return iter(lambda: list(itertools.islice(remaining, count)), [])

    def _place(self, chunk: Index) -> Any:
        return self.array.store_path / self.array.metadata.encode_chunk_key(chunk)

    def _fetch(self, chunk: Index) -> Awaitable[Any]:
        """Fetch a chunk's bytes, or None if it is missing. If Zarr decodes it, one byte does."""
        if self._direct:
            return self._place(chunk).get()  # type: ignore[no-any-return]
        return self._place(holder_of(self.array, chunk)).get(byte_range=RangeByteRequest(0, 1))  # type: ignore[no-any-return]

    def _region(self, chunk: Index) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Give a chunk's part of the array, and where that lies in the chunk."""
        edge, n = self.shape[0], self.array.shape[0]
        whole = tuple(slice(k * edge, (k + 1) * edge) for k in chunk)
        return whole, tuple(slice(n - k * edge) for k in chunk)

    def write(self, chunks: Iterable[tuple[Index, Floats]]) -> None:
        """Write every chunk, even one of only NaN, so that a missing one always means damage."""
        if not self._direct:
            check_unsharded(self.array)
            for chunk, dense in chunks:
                region, part = self._region(chunk)
                self.array.with_config({"write_empty_chunks": True})[region] = dense[part]
            return
        buffer = default_buffer_prototype().buffer
        encoded = (
            (
                self._place(chunk),
                buffer.from_bytes(_ZSTD.encode(np.ascontiguousarray(dense, "<f8"))),
            )
            for chunk, dense in chunks
        )
        for batch in self._batches(encoded):
            _together(place.set(content) for place, content in batch)

    def read(self, chunks: Sequence[Index]) -> Iterator[Floats]:
        for batch in self._batches(chunks):
            contents = _together(map(self._fetch, batch))
            for chunk, content in zip(batch, contents, strict=True):
                if content is None:
                    raise DamagedChunkError(chunk, None)
                try:
                    yield self._decoded(chunk, content)
                except (RuntimeError, ValueError) as error:
                    raise DamagedChunkError(chunk, error) from None

    def _decoded(self, chunk: Index, content: Any) -> Floats:
        if self._direct:
            values = np.frombuffer(_ZSTD.decode(content.as_numpy_array()), "<f8")
            return values.astype(np.float64, copy=False).reshape(self.shape)
        (region, part), dense = self._region(chunk), np.empty(self.shape)
        dense[part] = self.array[region]
        return dense

"""Open a file for reading, through any compression."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from daskcum._urls import Url

_DOWNLOAD_BYTES = 2**24


@contextlib.contextmanager
def opened(url: Url) -> Iterator[IO[bytes]]:
    filesystem, path = url.filesystem()
    with url.guarded("read"):
        # Not every web server can send a part of a file, or tell its size.
        whole = url.url.startswith("http") and (filesystem.size(path) or 0) <= _DOWNLOAD_BYTES
        try:
            with io.BytesIO(filesystem.cat_file(path)) if whole else filesystem.open(path) as file:
                yield file
        except ValueError as error:
            if "range requests" not in str(error):
                raise
            raise OSError("the server cannot send parts of the file; download it first") from None


def size_of(url: Url) -> int:
    filesystem, path = url.filesystem()
    with url.guarded("read"):
        filesystem.invalidate_cache(path)
        return int(filesystem.size(path) or len(filesystem.cat_file(path)))


def check_unchanged(url: Url, size: int) -> None:
    if size_of(url) != size:
        raise ValueError(f"{url} has changed since it was opened; repeat the call")


def _unzip(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and "MACOSX" not in name]
    if len(names) != 1:
        raise OSError(f"the archive holds {len(names)} files, not one; unpack it")
    return archive.open(names[0])


def _unzstd(file: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _unzip,
    b"\x28\xb5\x2f\xfd": _unzstd,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


@contextlib.contextmanager
def decompressed(url: Url) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield the decompressed stream and the raw file, which are the same if it is uncompressed."""
    with opened(url) as file:
        start = file.read(8)
        file.seek(0)
        unpack = next((f for mark, f in _DECOMPRESSORS.items() if start.startswith(mark)), None)
        try:
            yield unpack(file) if unpack else file, file
        except (lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise OSError(f"the compressed data is damaged ({error})") from error


@contextlib.contextmanager
def text_from(url: Url, encoding: str, first_line: int) -> Iterator[tuple[IO[str], IO[bytes]]]:
    """Give the text from a line on, with every line end as a newline; and the file itself."""
    with decompressed(url) as (stream, file):
        text = io.TextIOWrapper(stream, "utf-8-sig" if encoding == "utf-8" else encoding, "replace")
        for _line in range(first_line):
            if not text.readline():
                break
        yield text, file

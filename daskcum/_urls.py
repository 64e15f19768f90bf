"""Paths and URLs, and keeping their credentials out of every message."""

from __future__ import annotations

import contextlib
import json
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from daskcum._extras import missing

_USER = re.compile(r"(?<=://)[^/\s]+(?=@)")
_QUERY = re.compile(r"(?<=\?)[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile("key|secret|token|pass|credential|auth|signature|connection", re.I)


def _secrets(options: Mapping[str, Any], inside: bool = False) -> Iterator[str]:
    for name, value in options.items():
        secret = inside or bool(_SECRET_NAME.search(str(name)))
        if isinstance(value, Mapping):
            yield from _secrets(value, secret)
        elif secret and isinstance(value, str) and value:
            yield value


def redact(text: str) -> str:
    """Hide the user, password and query of each URL in `text`."""
    return re.sub(r"\w://\S+", lambda url: _QUERY.sub("***", _USER.sub("***", url[0])), text)


def _with_slashes(path: str) -> str:
    """Spell a local path as fsspec and Zarr do, which Windows understands too."""
    return path.replace(os.sep, "/")


def _local_place(path: Any) -> str:
    return _with_slashes(os.path.normcase(os.path.realpath(str(path))))


def place_in(filesystem: Any, path: str) -> str:
    """Spell a path of an fsspec file system, or of its class, as `Url.place` does."""
    while hasattr(filesystem, "sync_fs"):
        filesystem = filesystem.sync_fs
    protocol = (
        filesystem.protocol if isinstance(filesystem.protocol, str) else filesystem.protocol[0]
    )
    path = filesystem._strip_protocol(path)
    if protocol == "file":
        return _local_place(path)
    return f"{protocol}://{posixpath.normpath(path.rpartition('://')[2]).strip('/')}"


def place_of_store(store: Any) -> str:
    """Spell where a Zarr store object keeps its data, as `Url.place` does."""
    while hasattr(store, "_store"):  # a wrapper
        store = store._store
    if hasattr(store, "fs"):
        return place_in(store.fs, store.path)
    if isinstance(path := getattr(store, "root", getattr(store, "path", None)), os.PathLike):
        return _local_place(path)
    inner: Any = getattr(store, "store", None)  # of obstore
    if type(inner).__name__ == "LocalStore":
        return _local_place(inner.prefix or "/")
    if type(inner).__name__ in ("S3Store", "GCSStore"):
        protocol = "s3" if type(inner).__name__ == "S3Store" else "gs"
        return f"{protocol}://{inner.config['bucket']}/{inner.prefix or ''}".rstrip("/")
    return f"object://{id(getattr(store, '_store_dict', inner or store))}"


def is_shared(place: str) -> bool:
    """Tell a place that other processes can reach."""
    return not place.startswith(("memory:", "object:"))


@dataclass(frozen=True, repr=False)
class Url:
    """A local path or an fsspec URL. Its text, which Dask may log, has no credentials."""

    url: str
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.local:
            object.__setattr__(self, "url", _with_slashes(self.url))

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Url:
        """Make a local path absolute, as workers may have another working folder."""
        url = os.fspath(path)
        if scheme := re.match(r"file://(localhost(?=/))?|local://", url):
            literal = url[scheme.end() :]
            if os.path.splitdrive(literal[1:])[0]:  # as in file:///C:/data
                literal = literal[1:]
            url = literal if os.path.exists(literal) else unquote(literal)
        if not url:
            raise ValueError("the path is empty")
        return cls(url, options) if "://" in url else cls(os.path.abspath(os.path.expanduser(url)))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def __repr__(self) -> str:
        return self.url if self.local else redact(self.url)

    def filesystem(self) -> tuple[Any, str]:
        """Give an fsspec file system, and the path within it."""
        import fsspec

        if self.local:
            return fsspec.filesystem("file"), self.url
        with self.guarded("open"):
            filesystem, path = fsspec.core.url_to_fs(self.url, **(self.options or {}))
        return filesystem, path

    def place(self) -> str:
        """Give one spelling for all those of a path, with no credentials."""
        if self.local:
            return _local_place(self.url)
        import fsspec

        url = redact(self.url.rpartition("::")[2])  # without any cache in front
        with self.guarded("open"):
            return place_in(fsspec.get_filesystem_class(url.partition("://")[0]), url)

    def scrub(self, text: str) -> str:
        found = [*_secrets(self.options or {})]
        if not self.local:
            found += [user.partition(":")[2] for user in _USER.findall(self.url)]
            found += _QUERY.findall(self.url)
        for secret in filter(None, found):
            text = text.replace(secret, "***")
        return redact(text)

    @contextlib.contextmanager
    def guarded(self, action: str) -> Iterator[None]:
        """Name this path in the errors of a file system, and strip them of credentials."""
        try:
            yield
        except Exception as error:
            extra = re.match("s3|http", self.url)
            if isinstance(error, ImportError) and extra and "the extra" not in str(error):
                raise missing(extra[0], f"Opening {self}") from None
            if isinstance(error, json.JSONDecodeError):
                raise ValueError(
                    f"cannot {action} {self}: its metadata is damaged ({error})"
                ) from None
            plain = isinstance(error, ValueError | TypeError | ImportError)
            if (plain or self.local) and not isinstance(error, OSError | EOFError):
                if self.scrub(str(error)) == str(error):
                    raise
                raise ValueError(self.scrub(str(error))) from None
            reason = self.scrub(getattr(error, "strerror", None) or str(error) or repr(error))
            kinds = (FileNotFoundError, FileExistsError, PermissionError, OSError)
            kind = next((kind for kind in kinds if isinstance(error, kind)), OSError)
            known = reason.startswith("cannot ")
            failure = kind(reason if known else f"cannot {action} {self}: {reason}")
            raise failure from error if self.local else None

"""Compile a loop once, for one signature, at its first call."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba import types
from numba.extending import intrinsic

P = ParamSpec("P")
R = TypeVar("R")

INT = types.int64
FLOAT = types.float64
BITS = types.uint64


def reads(dtype: Any, ndim: int = 1) -> Any:
    """Type a C-ordered argument so that writable and read-only arrays share code."""
    return types.Array(dtype, ndim, "C", readonly=True)


def writes(dtype: Any, ndim: int = 1) -> Any:
    return types.Array(dtype, ndim, "C")


def compiled(*signature: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a function that releases the GIL, and cache the code on disk."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        lock = threading.Lock()
        ready: list[Callable[P, R]] = []

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if not ready:
                with lock:
                    ready.append(ready[0] if ready else _compile(function, signature))
            return ready[0](*args, **kwargs)

        return call

    return decorate


@cache
def _source_checksum() -> int:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return zlib.crc32(b"".join(source.read_bytes() for source in sources))


def _compile(function: Callable[P, R], signature: tuple[Any, ...]) -> Callable[P, R]:
    # Numba watches only the function's own file, not the helpers and constants
    # that it takes from others. It names cache files after the function.
    function.__qualname__ += f"_{_source_checksum():08x}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast("Callable[P, R]", numba.njit([signature], cache=True, **options)(function))
    except (RuntimeError, OSError):  # no folder to cache in, or no room in it
        return cast("Callable[P, R]", numba.njit([signature], **options)(function))


def emitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that writes LLVM IR for compiled functions to call."""
    return cast("Callable[..., Any]", intrinsic(function))


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper of compiled functions."""
    return cast("Callable[P, R]", numba.njit(inline="always")(function))

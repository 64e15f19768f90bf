"""Compile a loop once, for one signature, at its first call."""

from __future__ import annotations

import contextlib
import logging
import math
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import llvmlite.binding
import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime.nrt import rtsys
from numba.extending import intrinsic

P = ParamSpec("P")
R = TypeVar("R")

INT = types.int64
FLOAT = types.float64
SINGLE = types.float32
BITS = types.uint64
SMALL = types.uint32


def reads(dtype: Any, ndim: int = 1) -> Any:
    """Type a C-ordered argument so that writable and read-only arrays share code."""
    return types.Array(dtype, ndim, "C", readonly=True)


def strided(dtype: Any, ndim: int = 1) -> Any:
    """Type an argument that is read in whatever order it lies in memory."""
    return types.Array(dtype, ndim, "A", readonly=True)


def writes(dtype: Any, ndim: int = 1) -> Any:
    return types.Array(dtype, ndim, "C")


def compiled(
    *signature: Any, any_order: bool = False
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a function that releases the GIL, and cache the code on disk.

    With `any_order`, the compiler may reorder sums to vectorise them, and use fused multiply-adds.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        lock = threading.Lock()
        ready: list[Callable[P, R]] = []

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if not ready:
                with lock:
                    if not ready:
                        ready.append(_compile(function, signature, any_order))
            return ready[0](*args, **kwargs)

        return call

    return decorate


@cache
def cpu_features() -> str:
    """Give the features that code is compiled for, as LLVM writes them."""
    features: str | None = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    try:
        return llvmlite.binding.get_host_cpu_features().flatten() if features is None else features
    except RuntimeError:  # LLVM cannot ask every processor
        return ""


@cache
def cpu_name() -> str:
    """Give the processor that code is compiled for, as LLVM names it."""
    return str(numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name())  # type: ignore[attr-defined]


@cache
def _checksum() -> int:
    """Hash what compiled code depends on: the kernels' source, the CPU and Numba's version.

    The shape of a tile follows from the CPU's features.
    """
    sources = [source.read_bytes() for source in sorted(Path(__file__).parent.glob("*.py"))]
    return zlib.crc32(
        b"".join([*sources, f"{cpu_name()} {cpu_features()} {numba.__version__}".encode()])
    )


class _Notice:
    """Logs one warning to explain the wait, once compiling has taken `patience` seconds in all."""

    patience: float = 2.0  #: the seconds that are left

    def _say(self) -> None:
        self.patience = math.inf
        logging.getLogger("daskcum").warning(
            "daskcum is compiling its loops for this processor. Each takes a second or two when it "
            "is first needed, and is kept for later runs if a cache folder is writable."
        )

    @contextlib.contextmanager
    def if_slow(self) -> Iterator[None]:
        with global_compiler_lock:  # Numba compiles one function at a time
            start, timer = time.monotonic(), threading.Timer(self.patience, self._say)
            if self.patience < math.inf:
                timer.start()
            try:
                yield
            finally:
                timer.cancel()
                self.patience -= time.monotonic() - start


_notice = _Notice()


def _compile(
    function: Callable[P, R], signature: tuple[Any, ...], any_order: bool
) -> Callable[P, R]:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("daskcum's kernels run only when compiled; unset NUMBA_DISABLE_JIT")
    # Numba names cache files after the function, and watches only the function's own file. Two
    # kinds of processor would share one index, and in a race it names the other one's code.
    function = specialized(function, f"{zlib.crc32(str(signature).encode(), _checksum()):08x}", {})
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["fastmath"] = {"reassoc", "contract"} if any_order else False
    with contextlib.suppress(Exception):  # Numba's own way comes next
        if cached := _from_cache(numba.njit(cache=True, **options)(function), signature):
            return cast("Callable[P, R]", cached)
    with _notice.if_slow():
        for _ in range(2):
            try:
                dispatcher = numba.njit([signature], cache=True, **options)(function)
                return cast("Callable[P, R]", dispatcher)
            except Exception:  # a damaged cache, no folder for one, or no room in it
                with contextlib.suppress(RuntimeError, OSError):
                    numba.njit(cache=True)(function).recompile()  # this empties the index
        return cast("Callable[P, R]", numba.njit([signature], **options)(function))


def _from_cache(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """Load cached code, if there is any. This leans on Numba's internals, and a test pins them.

    Numba itself would first load all that it needs to compile, which takes ten times as long.
    """
    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        code = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        if code is None:
            return None
        dispatcher.add_overload(code)
        dispatcher.disable_compile()
    return dispatcher


def specialized(function: Callable[P, R], label: str, names: Mapping[str, Any]) -> Callable[P, R]:
    """Copy a function with some globals replaced, as Numba would not cache a closure."""
    copy = FunctionType(function.__code__, {**function.__globals__, **names})
    copy.__qualname__ = f"{function.__qualname__}_{label}"
    return cast("Callable[P, R]", copy)


def emitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that writes LLVM IR for compiled functions to call."""
    return cast("Callable[..., Any]", intrinsic(function))


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper of compiled functions."""
    return cast("Callable[P, R]", numba.njit(inline="always")(function))

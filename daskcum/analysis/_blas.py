"""Keep BLAS to one thread during a loop of small calls.

Its threads wait for each other in every call, so on a busy machine the loop all but stops.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
#: The limit is the whole process's, so the first caller sets it, and the last one lifts it.
_callers: list[Any] = []


@cache
def _libraries() -> Any:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _callers.append(_callers[0] if _callers else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _callers.pop()
            if not _callers:
                limit.restore_original_limits()

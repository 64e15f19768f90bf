"""Warnings that point at the user's own line."""

from __future__ import annotations

import contextlib
import inspect
import sys
import warnings
from pathlib import Path


def warn(message: str) -> None:
    """Warn, pointing at the user's line. A worker of a cluster sends it to the client."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # this is no worker
            distributed.get_worker()
            distributed.warn(message)
            return
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)

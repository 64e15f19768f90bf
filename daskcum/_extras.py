"""Import what only some users need, and name the extra that installs it."""

from __future__ import annotations

import importlib
from typing import Any


def missing(extra: str, purpose: str) -> ImportError:
    return ImportError(f"{purpose} needs the extra {extra!r}: pip install 'daskcum[{extra}]'")


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(extra, purpose) from error

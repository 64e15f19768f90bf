"""Import what only some users need, and name the extra that installs it."""

from __future__ import annotations

import importlib
import sys
from typing import Any


def missing(extra: str, purpose: str) -> ImportError:
    return ImportError(f"{purpose} needs the extra {extra!r}: pip install 'daskcum[{extra}]'")


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(extra, purpose) from error


def is_a(data: Any, module: str, *classes: str) -> bool:
    """Test for a class without importing its library."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, c) for c in classes))

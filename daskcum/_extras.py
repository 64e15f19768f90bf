"""Import a library only when it is needed, and name any extra that installs it."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any


class _OnDemand:
    """Stands for a module that is slow to import, until it is used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # what inspects a module's names is no use of it
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import dask.array as da
else:
    da = _OnDemand("dask.array")

__all__ = ["da", "is_a", "is_dask_array", "missing", "require"]


def missing(extra: str, purpose: str) -> ImportError:
    return ImportError(f"{purpose} needs the extra {extra!r}: pip install 'daskcum[{extra}]'")


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(extra, purpose) from error


def is_a(data: Any, module: str, *classes: str) -> bool:
    """Test for a class without importing its library, which another thread may be amid."""
    if (library := sys.modules.get(module)) is None:
        return False
    return isinstance(data, tuple(getattr(library, name, ()) for name in classes))


def is_dask_array(data: Any) -> bool:
    return is_a(data, "dask.array.core", "Array")

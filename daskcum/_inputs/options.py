"""The options for reading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Reading:
    """The options that say which data is meant, and how it is written."""

    dim: Any = None
    var: Any = None
    columns: Any = None
    weights: Any = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | int | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def refuse(self, what: str, *, but: Sequence[str] = ()) -> None:
        """Refuse options that would have no effect on `what`."""
        for name in ("dim", "var", "sep", "decimal", "encoding", "header"):
            if name not in but and getattr(self, name) is not None:
                raise ValueError(f"{name}={getattr(self, name)!r} does not apply to {what}")

"""The options for reading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from daskcum._inputs.na_values import NaValues

#: The options that say where in a text file or a sheet its table is, and how it is written.
LAYOUT_OPTIONS = ("decimal", "header", "skiprows", "nrows", "comment", "names", "table")


@dataclass(frozen=True)
class Reading:
    """The options that say which data is meant, and how it is written."""

    dim: Any = None
    var: Any = None
    columns: Any = None
    weights: Any = None
    na_values: Any = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | int | None = None
    skiprows: Any = None
    nrows: int | None = None
    comment: str | None = None
    names: Any = None
    table: int | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    #: Whether a column with no value stays a variable, as missing values are to propagate.
    keep_empty: bool = False

    @cached_property
    def missing(self) -> NaValues:
        return NaValues.of(self.na_values)

    def refuse(self, what: str, *, but: Sequence[str] = ()) -> None:
        """Refuse options that would have no effect on `what`."""
        for name in ("dim", "var", "sep", "encoding", *LAYOUT_OPTIONS):
            if name not in but and getattr(self, name) is not None:
                raise ValueError(f"{name}={getattr(self, name)!r} does not apply to {what}")

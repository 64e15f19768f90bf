"""The options for reading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from daskcum._extras import is_a
from daskcum._inputs.na_values import NaValues
from daskcum._names import as_name
from daskcum._planning.limits import MAX_VARIABLES, whole_number

#: The options that say where in a text file or a sheet its table is, and how it is written.
LAYOUT_OPTIONS = ("decimal", "header", "skiprows", "nrows", "comment", "names", "table")
_HIGHEST_DEGREE = 10
#: How messages name each option that gives a value for each row.
PER_ROW = {
    "weights": "the weights",
    "factor": "the factor's values",
    "benchmark": "the benchmark's values",
    "by": "by=",
}


@dataclass(frozen=True)
class Keys:
    """Several ways to group the rows, each of which gives a stack a dimension."""

    each: tuple[Any, ...]


@dataclass(frozen=True)
class Factors:
    """Further series, which follow the variables as the last columns of the samples."""

    each: tuple[Any, ...] = ()  #: the name of a column, or a value for each row
    option: str = "factor"  #: that gave them

    @classmethod
    def of(cls, given: Any, option: str = "factor") -> Factors:
        if given is None:
            return cls((), option)
        if isinstance(given, tuple) and any(isinstance(level, str) for level in given):
            each = [as_name(given)]  # a column of a MultiIndex
        elif isinstance(given, list) and all(
            isinstance(g, str) or (hasattr(g, "shape") and g.shape) for g in given
        ):
            each = given
        elif hasattr(given, "iloc") and given.ndim == 2:
            each = [given.iloc[:, k] for k in range(len(given.columns))]
        elif np.ndim(given) == 2:
            given = given if hasattr(given, "shape") else np.array(given)
            each = [given[:, k] for k in range(given.shape[1])]
        else:
            each = [given]
        if not each:
            raise ValueError(f"{option}= has no columns")
        return cls(tuple(each), option)

    @property
    def names(self) -> list[str]:
        return [each for each in self.each if isinstance(each, str)]

    def variable(self, number: int) -> str:
        """Name the factor at position `number`, for messages."""
        given = self.each[number]
        name = given if isinstance(given, str) else getattr(given, "name", None)
        several = f" {number + 1}" + f" ({name})" * isinstance(name, str)
        return f"the {self.option}" + several * (len(self.each) > 1)


@dataclass(frozen=True)
class Reading:
    """The options that say which data is meant, and how it is written."""

    dim: Any = None
    var: Any = None
    columns: Any = None
    weights: Any = None
    factors: Factors = Factors()
    na_values: Any = None
    masks: Any = None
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
    #: Whether a row whose weight is missing is dropped.
    may_lack_weight: bool = True
    #: Whether each column is read as two variables: its real part, and its imaginary one.
    in_parts: bool = False
    lags: Any = None
    detrend: Any = None
    keep: Any = None
    by: Any = None
    windowed: bool = False
    segmented: bool = False  #: whether the rows are cut into segments, for spectra

    @cached_property
    def missing(self) -> NaValues:
        return NaValues.of(self.na_values)

    @cached_property
    def delays(self) -> Sequence[int]:
        """Each lag that `lags` means; none if it is not given."""
        if self.lags is None:
            return ()
        if isinstance(self.lags, str) or not np.iterable(self.lags):
            return tuple(range(whole_number(self.lags, "lags", 0, MAX_VARIABLES) + 1))
        lags = tuple(whole_number(lag, "each of the lags", 0) for lag in self.lags)
        if not lags or len(set(lags)) < len(lags):
            raise ValueError(f"lags must have at least one lag, and none twice, not {lags}")
        return lags

    @cached_property
    def trend_degree(self) -> int | None:
        """The degree of the polynomial that `detrend` removes; None if it is not given."""
        if self.detrend is None or self.detrend is False:
            return None
        if self.detrend is True or isinstance(self.detrend, str):
            raise TypeError(
                f"detrend must be the degree of a polynomial, such as 1 for a straight line, "
                f"not {self.detrend!r}"
            )
        return whole_number(self.detrend, "detrend", 0, _HIGHEST_DEGREE)

    @property
    def uses_times(self) -> bool:
        """Whether the rows' own labels, such as their dates, are wanted."""
        return self.windowed or self.segmented or bool(self.trend_degree)

    @property
    def by_name(self) -> str | None:
        """The name that `by` is or has as its key, such as "regime" or "time.season"."""
        by = self.by.key if is_a(self.by, "pandas", "Grouper") else self.by
        levels = isinstance(by, tuple) and len(by) < 8 and all(isinstance(b, str) for b in by)
        return as_name(by) if levels or isinstance(by, str | Integral) else None

    def each_key(self) -> list[Reading]:
        """Give a copy of these options for each key of `by`, with that key alone."""
        if isinstance(self.by, Keys):
            return [replace(self, by=key) for key in self.by.each]
        return [] if self.by is None else [self]

    @property
    def by_names(self) -> list[str]:
        return [key.by_name for key in self.each_key() if key.by_name is not None]

    def by_columns(self, names: Sequence[str]) -> list[int]:
        """Find the columns that the keys of `by` name, also through a part as in "date.month"."""
        wanted = (name if name in names else name.rpartition(".")[0] for name in self.by_names)
        return [names.index(name) for name in wanted if name in names]

    def refuse(self, what: str, *, but: Sequence[str] = ()) -> None:
        """Refuse options that would have no effect on `what`."""
        but = [*but, "keep", "masks"] if "dim" in but and "sep" not in but else but
        for name in ("dim", "keep", "masks", "var", "sep", "encoding", *LAYOUT_OPTIONS):
            if name not in but and getattr(self, name) is not None:
                raise ValueError(f"{name}={getattr(self, name)!r} does not apply to {what}")

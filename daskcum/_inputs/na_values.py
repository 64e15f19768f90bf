"""The numbers and words that the user says are missing values."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from daskcum._names import find_all


class Codes(NamedTuple):
    numbers: tuple[Any, ...] = ()
    words: frozenset[str] = frozenset()  #: in lower case

    @classmethod
    def of(cls, values: Any) -> Codes:
        many = isinstance(values, Iterable) and not isinstance(values, str | bytes)
        numbers: list[Any] = []
        words = set()
        for value in np.ravel(values) if hasattr(values, "ndim") else values if many else [values]:
            if isinstance(value, str):
                words.add(value.strip().lower())
                with contextlib.suppress(ValueError):
                    numbers.append(int(value) if value.lstrip("-").isdigit() else float(value))
            elif isinstance(value, Real):
                numbers.append(value)
            else:
                raise TypeError(f"na_values takes numbers and words, not {value!r:.80}")
        return cls(tuple(numbers), frozenset(words))

    def union(self, other: Codes) -> Codes:
        return Codes(self.numbers + other.numbers, self.words | other.words)


class NaValues(NamedTuple):
    everywhere: Codes
    by_column: Mapping[Any, Codes]

    @classmethod
    def of(cls, given: Any) -> NaValues:
        """Take a value, a list, or a dict by column, in which None stands for every column."""
        if not isinstance(given, Mapping):
            return cls(Codes() if given is None else Codes.of(given), {})
        by_column = {column: Codes.of(values) for column, values in given.items()}
        return cls(by_column.pop(None, Codes()), by_column)

    @property
    def words(self) -> frozenset[str]:
        """The words of any column."""
        return self.everywhere.words.union(*(codes.words for codes in self.by_column.values()))

    def per_column(self, names: Sequence[str], where: str) -> list[Codes]:
        found = [self.everywhere] * len(names)
        for column, codes in self.by_column.items():
            (at,) = find_all([column], names, "column", f" in {where} for na_values")
            found[at] = found[at].union(codes)
        return found

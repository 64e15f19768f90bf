"""Turn the cells of a text file or a sheet into the numbers of its samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskcum._inputs.guessing.cells import Holds, Numerals, is_word, to_numbers
from daskcum._inputs.guessing.footer import (
    FOOTER_ROWS,
    Say,
    footer_length,
    gaps_note,
    without_total,
)
from daskcum._inputs.na_values import Codes
from daskcum._layout import Floats
from daskcum._warnings import LeftOutWarning, warn


def filled(column: Any) -> Any:
    return pc.not_equal(pc.ascii_trim_whitespace(column), "")


def as_labels(cells: Any) -> Any:
    """Give cells as they are written, as a pandas Series of categories."""
    column = cells if isinstance(cells, pa.ChunkedArray) else pa.array(cells, pa.string())
    return pc.utf8_trim_whitespace(column).dictionary_encode().to_pandas()


def quietly(note: str) -> None:
    """Say nothing of rows that are read for a second time."""


def aloud(note: str) -> None:
    warn(LeftOutWarning, note)


class Part(NamedTuple):
    """Which of a table's rows are at hand."""

    first: bool = True
    last: bool = True
    most: int | None = None  #: the rows that are still wanted


class Columns(NamedTuple):
    where: str
    names: tuple[str, ...]
    holds: tuple[Holds, ...]
    numerals: Numerals
    codes: Sequence[Codes]

    def samples(self, cells: list[Any], part: Part, say: Say) -> list[Any]:
        """Leave out of Arrow columns of strings the empty rows, and the labelled summaries."""
        used = filled(cells[0])
        for column in cells[1:]:
            if not pc.all(used).as_py():
                used = pc.or_(used, filled(column))
        if not pc.all(used).as_py():  # rows of nothing but separators
            cells = [pc.filter(column, used) for column in cells]
            if not part.last or pc.any(pc.invert(used[: len(cells[0])][: part.most])).as_py():
                say(gaps_note(self.where))
        count = len(cells[0])
        if part.most is not None and count >= part.most:
            count = part.most
        elif part.last and count:
            labels = (c[-FOOTER_ROWS:].to_pylist() for c in cells if is_word(c[-1].as_py()))
            count -= footer_length(labels, self.where, say)
        return [column[:count] for column in cells]

    def numbers(self, cells: list[Any], chosen: Sequence[int], part: Part, say: Say) -> Floats:
        out = np.empty((len(cells[0]), len(chosen)))
        for at, k in enumerate(chosen):
            where = f"column {self.names[k]!r} of {self.where}"
            out[:, at] = to_numbers(
                cells[k], self.numerals, self.holds[k], where, self.codes[k].words
            )
        if not (part.first and part.last) or len(out) in (0, part.most):
            return out
        others = [cells[k] for k in sorted(set(range(len(self.names))).difference(chosen))[:4]]
        bare = any(not c[-1].as_py().strip() and pc.all(filled(c[:-1])).as_py() for c in others)
        return without_total(out, bare, self.where, say)

"""Turn the cells of a text file or a sheet into the numbers of its samples."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskcum._inputs.guessing.cells import CellError, Holds, Numerals, is_word, to_numbers
from daskcum._inputs.guessing.footer import (
    FOOTER_ROWS,
    Say,
    footer_length,
    gaps_note,
    without_total,
)
from daskcum._inputs.guessing.rows import BOM, Row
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
    """Discard a warning, for rows that are read a second time."""


def aloud(note: str) -> None:
    warn(LeftOutWarning, note)


def _equal_to(row: list[str], cells: list[Any]) -> Any:
    same: Any = len(row) <= len(cells)
    for column, cell in zip(cells, chain(row, repeat("")), strict=False):
        same = pc.and_(same, pc.equal(pc.utf8_trim(column, f" \t{BOM}"), cell))
        if not pc.any(same).as_py():
            break
    return same


def _holds(column: int, cell: str, row: Row) -> bool:
    return row.cell(column) == cell


def with_line(error: CellError, rows: Iterable[Row]) -> ValueError:
    """Add to an error the number of the first line that matches it."""
    line = next((row.line for row in rows if not row.comment and error.fits(row)), None)
    return ValueError(error.on_line(line))


class Part(NamedTuple):
    """Whether these rows include the table's first and last, and how many are still wanted."""

    first: bool = True
    last: bool = True
    most: int | None = None  #: the rows that are still wanted


class Columns(NamedTuple):
    where: str
    names: tuple[str, ...]
    holds: tuple[Holds, ...]
    numerals: Numerals
    codes: Sequence[Codes]
    heading: Sequence[list[str]] = ()  #: the rows above the table, which may come again

    def without_heading(self, cells: list[Any], say: Say) -> list[Any]:
        """Drop repeats of the header and, if it does repeat, of the heading rows around it."""
        if not self.heading or not pc.any(_equal_to(self.heading[0], cells)).as_py():
            return cells
        say(
            f"skipped the repeats of the header of {self.where}, and read it as one table; "
            "table=0 reads only the rows up to the first"
        )
        repeats = reduce(pc.or_, (_equal_to(row, cells) for row in self.heading))
        return [pc.filter(column, pc.invert(repeats)) for column in cells]

    def samples(self, cells: list[Any], part: Part, say: Say) -> list[Any]:
        """Drop repeated headers, empty rows and a labelled footer from Arrow columns of strings."""
        cells = self.without_heading(cells, say)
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
            try:
                column = to_numbers(
                    cells[k], self.numerals, self.holds[k], where, self.codes[k].words
                )
            except CellError as error:
                error.fits = partial(_holds, k, error.cell)
                raise
            out = out.astype(np.result_type(out, column), copy=False)  # it may be wide
            out[:, at] = column
        if not (part.first and part.last) or len(out) in (0, part.most):
            return out
        others = [cells[k] for k in sorted(set(range(len(self.names))).difference(chosen))[:4]]
        bare = any(not c[-1].as_py().strip() and pc.all(filled(c[:-1])).as_py() for c in others)
        return out[: len(without_total(out.real, bare, self.where, say))]

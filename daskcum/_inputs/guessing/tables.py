"""Tell where a table ends: at the title or the header of another, or at closing notes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from daskcum._inputs.guessing.cells import is_missing, is_number
from daskcum._inputs.guessing.rows import Row, without_words

_PREAMBLE_ROWS, _HEADING_ROWS = 30, 5
_DIGIT_FIRST = re.compile(r"[-+(.$]*\d")
_SENTENCE = re.compile(r"(?i)(sources?|notes?|copyright|©)\b|.*: |(\S+\s+){4}")


def _words(cells: Iterable[str]) -> set[str]:
    return {cell for cell in cells if not is_missing(cell) and not is_number(cell)}


@dataclass
class Shape:
    """What the rows of a table are like."""

    numeric: set[int]  #: the columns that have held a number
    width: int
    digit_first: bool  #: whether the rows start with a number or a date
    header: list[str]
    #: The lines of text above it, if it goes on where they come again.
    heading: Sequence[list[str]] = ()
    n_rows: int = 1

    @classmethod
    def of(cls, row: Row, text: Sequence[Row], joined: bool) -> Shape:
        above = text[-1] if text else None
        headed = above is not None and 0 <= len(row.cells) - len(above.cells) <= (
            len(above.cells) > 1
        )
        numeric = {k for k, cell in enumerate(row.cells) if is_number(cell)}
        header = above.cells if above and headed else []
        heading = [
            each.cells for each in text[-_HEADING_ROWS:] if joined and header and _words(each.cells)
        ]
        return cls(numeric, row.width, bool(_DIGIT_FIRST.match(row.cells[0])), header, heading)

    def add(self, row: Row) -> None:
        self.n_rows += 1
        if self.n_rows == 2:  # the first may have been a header with numbers in it
            self.width, self.digit_first = row.width, bool(_DIGIT_FIRST.match(row.cells[0]))
        if self.n_rows < 50:
            self.numeric.update(k for k, cell in enumerate(row.cells) if is_number(cell))

    def is_text(self, row: Row) -> bool:
        """Tell whether a row is a title, header or note, and not a sample with some stray words."""
        first, same_width = row.cells[0], abs(row.width - self.width) <= (not row.cells[0])
        if _DIGIT_FIRST.match(first) and (is_number(first) or same_width) and self.digit_first:
            return False
        if row.cells == self.header:
            return True
        if is_number(first) and sum(map(is_number, row.cells)) >= len(_words(row.cells)):
            return False
        if self.width == 1 or len(row.cells) == 1:
            if not _words([first]) or (self.width == 1 and " " not in first and row.width == 1):
                return False
            return self.digit_first or not same_width or bool(_SENTENCE.match(first))
        cells = [row.cell(k) for k in self.numeric]
        words = len(_words(cells))
        if words <= sum(map(is_number, cells)) and (
            words or same_width or any(map(is_number, cells))
        ):
            return False
        unlike = self.digit_first and not any(map(is_number, row.cells))
        return words > 1 or not same_width or unlike

    def goes_on(self, text: list[Row], row: Row) -> bool:
        """Tell whether `text` only repeats the heading, and `row` continues the same table."""
        repeats = all(each.cells in self.heading for each in text)
        return repeats and not _words(row.cell(k) for k in self.numeric)

    def is_left_for(self, text: list[Row], row: Row) -> bool:
        """Tell whether some lines of text open another table, whose first numbers are in `row`."""
        last = text[-1]
        if self.width == 1 and row.width == 1:
            return len(text) > 1 or last.cells == self.header
        named = len(last.cells) > 1 and -1 <= row.width - last.width <= 1
        # A header may hold numbers too, such as those of deciles.
        numbered = not row.cells[0] or bool(_words(row.cell(k) for k in self.numeric))
        unlike = abs(row.width - self.width) > 1 or (
            is_number(row.cells[0]) and not self.digit_first
        )
        return named or numbered or unlike


class End(NamedTuple):
    line: int  #: the first after the table
    more: bool  #: whether another table follows, and not only notes
    shape: Shape  #: of the table that ends


def find_ends(
    rows: Iterable[Row], missing: frozenset[str], shape: Shape | None = None, joined: bool = False
) -> Iterator[End]:
    """Give the end of each table. The last has none if it runs to the last row.

    `missing` holds the user's words for a missing value. With `joined`, a table goes on below a
    repeat of its own heading.
    """
    text: list[Row] = []
    rows = (without_words(row, missing) for row in rows)
    for row in (row for row in rows if not row.comment and not all(map(is_missing, row.cells))):
        if shape is None:
            numbers = sum(map(is_number, row.cells))
            under = bool(text) and text[-1].width == row.width and row.width > 1
            if numbers and (numbers >= len(_words(row.cells)) or under):
                shape, text = Shape.of(row, text, joined), []
            else:
                text.append(row)
        elif (
            row.cells in shape.heading
            or shape.is_text(row)
            or (text and not any(map(is_number, row.cells)))
        ):
            text.append(row)
        else:
            if text and not shape.goes_on(text, row) and shape.is_left_for(text, row):
                yield End(text[0].line, True, shape)
                shape = Shape.of(row, text, joined)
            else:
                shape.add(row)
            text = []
    if shape and text:
        yield End(text[0].line, False, shape)


def is_preamble(shape: Shape, following: Shape) -> bool:
    """Tell whether a block is only metadata above a table, such as "Latitude,45.2"."""
    if shape.digit_first:
        return shape.n_rows == 1 and not shape.header
    if shape.n_rows > max(following.n_rows, _PREAMBLE_ROWS):
        return False
    pairs, narrower = len(shape.numeric) == 1, shape.width < following.width
    if not shape.header:
        return pairs or narrower or shape.n_rows == 1
    return pairs or shape.n_rows <= 2 if following.digit_first else pairs and narrower


def after_end(end: End, where: str, line: str) -> str:
    if end.more:
        return f"{where} holds several tables: read the first, up to {line}; table=1 reads the next"
    return f"skipped the notes at the end of {where}, from {line} on"

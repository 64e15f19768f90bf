"""The rows of a text file or a sheet, as cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

#: The start of a comment line. "#N/A" and "#1" are data.
COMMENT = r"\s*#(\s|#|$)"


class Row(NamedTuple):
    line: int  #: where it starts, from 0
    cells: list[str]  #: stripped, and without the empty ones at the end
    comment: bool
    width: int  #: with the empty cells at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


Rows: TypeAlias = Sequence[Row]


def make_row(line: int, cells: Sequence[str], comment: bool = False) -> Row:
    stripped = [cell.strip() for cell in cells]
    while stripped and not stripped[-1]:
        stripped.pop()
    return Row(line, stripped, comment, len(cells))

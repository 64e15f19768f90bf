"""The rows of a text file or a sheet, as cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

#: It comes again where files have been joined.
BOM = "\ufeff"


def _counts_things(lines: Sequence[str]) -> bool:
    """Tell whether a line such as "# of trades,price" is a header, judging by the next line."""
    filled = [line.strip() for line in lines if line.strip()]
    for at, (line, below) in enumerate(pairwise(filled)):
        if line.startswith("# of ") and not below.startswith("#"):
            alike = any(0 < line.count(sep) == below.count(sep) for sep in ",;|\t")
            return alike or (at == 0 and not re.search(r"\s", below))
    return False


class Comments(NamedTuple):
    """How a file marks its comments."""

    #: The pattern of a comment line's start. "#N/A" and "#1" are data.
    line: str = r"[ \t]*#+(?=\s|$)|[ \t]*##+"
    #: The user's own mark, which also ends a line of data.
    mark: str = ""

    @classmethod
    def of(cls, mark: str | None, lines: Sequence[str]) -> Comments:
        if mark is not None:
            return cls(rf"[ \t]*(?:{re.escape(mark)})+" if mark else "(?!)", mark)
        # One line such as "% change,price" is a header.
        marked = [line for line in lines if re.match(r"\s*%(\s|%|$)", line)]
        pattern = cls().line
        if len(marked) > 1 or (marked and not re.search("[,;|\t]", marked[0])):
            pattern += r"|[ \t]*%+(?=\s|$)|[ \t]*%%+"
        return cls(f"(?![ \\t]*# of )(?:{pattern})" if _counts_things(lines) else pattern)

    def start(self, line: str) -> str:
        """Give the mark with which a comment line starts."""
        found = re.match(self.line, line)
        return found[0] if found else ""

    def removed(self, data: bytes) -> bytes:
        """Remove the comments, but keep the line ends, so that line numbers do not change."""
        if self.mark:
            inline = rb'("[^"]*")|' + re.escape(self.mark.encode()) + rb"[^\r\n]*"
            return re.sub(inline, rb"\1", data) if self.mark.encode() in data else data
        if not any(mark in self.line and mark.encode() in data for mark in "#%"):
            return data
        return re.sub(rf"(?<![^\r\n])(?:{self.line})[^\r\n]*".encode(), b"", data)


class Row(NamedTuple):
    line: int  #: where it starts, from 0
    cells: list[str]  #: stripped, and without the empty ones at the end
    comment: str  #: the mark, if it is one; the cells are those after it
    width: int  #: with the empty cells at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


Rows: TypeAlias = Sequence[Row]


def make_row(line: int, cells: Sequence[str], comment: str = "") -> Row:
    stripped = [cell.strip().removeprefix(BOM) for cell in cells]
    while stripped and not stripped[-1]:
        stripped.pop()
    return Row(line, stripped, comment, len(cells))


def without_words(row: Row, words: frozenset[str]) -> Row:
    """Replace the user's words for a missing value with "NA", which the heuristics recognise."""
    return (
        row._replace(cells=["NA" if c.lower() in words else c for c in row.cells]) if words else row
    )

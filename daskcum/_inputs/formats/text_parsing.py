"""Parse the rows of a text file whose structure is known. This runs in the tasks."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from fsspec.utils import read_block

from daskcum._inputs.formats.streams import check_unchanged, opened, text_from
from daskcum._inputs.formats.text_cells import Splitter
from daskcum._inputs.formats.text_rows import Columns, Part, aloud, as_labels, quietly, with_line
from daskcum._inputs.guessing import dialect
from daskcum._inputs.guessing.cells import CellError, is_number
from daskcum._inputs.guessing.extent import Skipped
from daskcum._inputs.guessing.footer import Say
from daskcum._inputs.guessing.rows import Comments, Row
from daskcum._inputs.guessing.tables import End, Shape, after_end, find_ends
from daskcum._layout import Floats
from daskcum._planning.limits import check_memory, size_text
from daskcum._urls import Url

RANGE_BYTES = 2**24
SAMPLE_BYTES = 2**17
LINE_BYTES = 2**26
_SPLIT_IT = "a part of it is compressed far more than its start, so unpack it"


def next_line(file: IO[str], url: Url) -> str:
    if len(line := file.readline(LINE_BYTES)) == LINE_BYTES:
        raise ValueError(
            f"a line of {url} is longer than the limit of {size_text(LINE_BYTES)}; rows must end "
            "with line breaks"
        )
    return line


class Stretch(NamedTuple):
    line: int  #: the number of the first
    text: str  #: whole rows
    ahead: str  #: some text after them
    offset: int  #: how far the file itself has been read


class Parsed(NamedTuple):
    values: Floats
    cells: list[Any]  #: of every column, in the same rows and perhaps a further one
    ended: bool = False  #: whether the table ends among these lines

    def take(self, labels: int | None) -> Any:
        if labels is None:
            return self.values
        return as_labels(self.cells[labels][: len(self.values)] if self.cells else [])


@dataclass(frozen=True)
class TextFile:
    url: Url
    size: int
    encoding: str
    sep: str
    comments: Comments
    columns: Columns
    first_line: int
    stop_line: int | None
    skipped: Skipped
    nrows: int | None
    #: What the rows are like, if the table's end is still to be found.
    shape: Shape | None
    table: int | None

    @property
    def _splitter(self) -> Splitter:
        return Splitter(self.url, self.sep, self.columns)

    def read_range(
        self, chosen: Sequence[int], labels: int | None, start: int, length: int, end: bytes
    ) -> Any:
        """Read the lines that begin within a range of bytes: their numbers, or their `labels`."""
        check_unchanged(self.url, self.size)
        with opened(self.url) as file:
            data = read_block(file, start, length, end)
            last = file.tell() >= self.size
        if not data.isascii():
            data = data.decode(self.encoding, "replace").encode()
        if start == 0 and self.first_line:
            data = re.split(dialect.LINE_END.encode(), data, maxsplit=self.first_line)[-1]
        if (
            labels is None
            and not last
            and (values := self._splitter.plain_numbers(self.comments.removed(data), chosen))
            is not None
        ):
            return values
        parsed = self._parse(
            data, chosen, Part(start == 0, last), aloud if labels is None else quietly
        )
        if parsed.ended and not last:
            raise ValueError(
                f"{self.url} holds several tables; pass table=0 for the first, table=1 for the "
                "next, and so on"
            )
        return parsed.take(labels)

    def read_in_turn(
        self, chosen: Sequence[int], labels: int | None, span: int, count: int
    ) -> Iterator[Any]:
        """Read from the start, in `count` parts of about `span` bytes of the file each."""
        check_unchanged(self.url, self.size)
        stretches = self._stretches_of(chosen, aloud if labels is None else quietly)
        parts: list[Any] = []

        def joined() -> Any:
            found, parts[:] = parts[:], []
            empty = np.empty((0, len(chosen)))
            return found if labels is not None else np.concatenate([empty, *found])

        done = 0
        for stretch, parsed in stretches:
            parts.append(parsed.take(labels))
            if labels is None:
                check_memory(2 * sum(part.nbytes for part in parts), f"{self.url}", _SPLIT_IT)
            reached = min(stretch.offset // span, count - 1)
            del stretch, parsed
            yield from (joined() for _ in range(done, reached))
            done = max(done, reached)
        yield from (joined() for _ in range(done, count))

    def locate(self, column: int, infinite: bool) -> str:
        """Say where a column's first missing or infinite value is. This reads the file again."""
        if column >= len(self.columns.names):  # it is in the name of a folder
            return ""
        codes = self.columns.codes[column].numbers
        for stretch, (values, _, _) in self._stretches_of([column], quietly):
            coded = np.isin(values, codes)
            bad = np.isinf(values) & ~coded if infinite else np.isnan(values) | coded
            for place in np.flatnonzero(bad)[:1].tolist():
                rows = dialect.split_rows(
                    stretch.text.split("\n"), self.sep, self.comments, stretch.line
                )
                samples = (
                    r
                    for r in rows
                    if r.cells and not r.comment and r.cells not in self.columns.heading
                )
                row = next(islice(samples, place, None))
                where = f", and the first is on line {row.line + 1} of {self.url}"
                if (
                    row.line == self.first_line
                    and not any(map(is_number, row.cells[1:]))
                    and not infinite
                ):
                    where += (
                        f". If that line is no sample, as one of units, pass skiprows=[{row.line}]"
                    )
                return where
        return ""

    def _rows_with(self, cell: str) -> Iterator[Row]:
        for line, text, _, _ in self._stretches():
            for number, each in enumerate(text.split("\n"), line) if cell in text else ():
                if cell in each:
                    rows = dialect.split_rows([each], self.sep, self.comments, number)
                    yield from (row for row in rows if row.cells not in self.columns.heading)

    def first_cells(self, chosen: Sequence[int]) -> tuple[list[list[str]], bool]:
        """Give some columns of the first stretch as text, and whether that is the whole table."""
        _, text, ahead, _ = next(self._stretches())
        cells = self._splitter.cells(self.comments.removed(text.encode()))
        cells = self.columns.without_heading(cells, quietly)
        return [pc.utf8_trim_whitespace(cells[k]).to_pylist() for k in chosen], not ahead

    def _stretches(self) -> Iterator[Stretch]:
        with text_from(self.url, self.encoding, self.first_line) as (file, raw):
            line, ahead = self.first_line, file.read(SAMPLE_BYTES)
            while ahead:
                lines = [ahead + file.read(RANGE_BYTES) + next_line(file, self.url)]
                quotes = lines[0].count('"')
                while quotes % 2 and (more := next_line(file, self.url)):
                    lines.append(more)
                    quotes += more.count('"')
                ahead = file.read(SAMPLE_BYTES)
                if len(ahead) < SAMPLE_BYTES:  # the end, which must hold all of any footer
                    lines, ahead = [*lines, ahead], ""
                text = "".join(lines)
                count = text.count("\n")
                if self.stop_line is not None and line + count >= self.stop_line:
                    text, ahead = _first_lines(text, self.stop_line - line), ""
                if self.skipped.stop > line:
                    kept = enumerate(text.split("\n"), line)
                    text = "\n".join("" if self.skipped.has(k) else each for k, each in kept)
                yield Stretch(line, text, ahead, raw.tell())
                line += count

    def _stretches_of(self, chosen: Sequence[int], say: Say) -> Iterator[tuple[Stretch, Parsed]]:
        most = self.nrows
        for stretch in self._stretches():
            line, text, ahead, _ = stretch
            part = Part(line == self.first_line, not ahead, most)
            data = text.encode()
            values = (
                self._splitter.plain_numbers(self.comments.removed(data), chosen)
                if ahead and say is aloud and not most
                else None
            )
            parsed = (
                self._parse(data, chosen, part, say, ahead)
                if values is None
                else Parsed(values, [])
            )
            yield stretch, parsed
            most = most and most - len(parsed.values)
            if parsed.ended or most == 0:
                return

    def _parse(
        self, data: bytes, chosen: Sequence[int], part: Part, say: Say, ahead: str = ""
    ) -> Parsed:
        try:
            return self._up_to_end(data, chosen, part, say, ahead)
        except CellError as error:
            raise with_line(error, self._rows_with(error.cell)) from None

    def _up_to_end(
        self, data: bytes, chosen: Sequence[int], part: Part, say: Say, ahead: str
    ) -> Parsed:
        data = self.comments.removed(data.removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a"))
        notes: list[str] = []
        try:
            values, cells, _ = self._numbers(data, chosen, part, notes.append)
            # A title reads as an error, or as a row with no number.
            titled = self.shape and np.isnan(values).all(axis=1).any()
            end = self._end(data, ahead) if titled else None
        except ValueError:
            if not (end := self._end(data, ahead)):
                raise
        if end:
            text, notes = re.sub(dialect.LINE_END, "\n", data.decode()), []
            data = _first_lines(text, end.line).encode()
            values, cells, _ = self._numbers(data, chosen, part._replace(last=True), notes.append)
            if self.table is None and len(values) != part.most and (part.last or ahead):
                title = text[len(data.decode()) :].partition("\n")[0].strip()
                notes.append(after_end(end, str(self.url), f"the line {title!r:.60}"))
        for note in notes:
            say(note)
        return Parsed(values, cells, end is not None)

    def _end(self, data: bytes, ahead: str) -> End | None:
        shape = self.shape
        if not shape or (
            shape.digit_first and not re.search(rb'(?:^|[\r\n])[ \t"]*[^-\s"\d]', data)
        ):
            return None
        lines = re.split(dialect.LINE_END, data.decode())
        more = ahead.split("\n")[:-1]
        words = frozenset().union(*(codes.words for codes in self.columns.codes))
        rows = dialect.split_rows([*lines, *more], self.sep, self.comments)
        end = next(find_ends(rows, words, deepcopy(shape)), None)
        return end if end and end.line < len(lines) else None

    def _numbers(self, data: bytes, chosen: Sequence[int], part: Part, say: Say) -> Parsed:
        if not data or data.isspace():
            return Parsed(np.empty((0, len(chosen))), [])
        cells = self.columns.samples(self._splitter.cells(data), part, say)
        self._splitter.check_width(cells)
        return Parsed(self.columns.numbers(cells, chosen, part, say), cells)


def _first_lines(text: str, count: int) -> str:
    return "".join(f"{line}\n" for line in text.split("\n", count)[:count])

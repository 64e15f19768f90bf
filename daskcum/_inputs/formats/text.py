"""Open delimited text: guess its structure from its start, and cut it into ranges of bytes."""

from __future__ import annotations

import contextlib
import csv
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
from dask.delayed import delayed

from daskcum._inputs.chunks import from_calls, with_known_rows
from daskcum._inputs.formats.arff import arff_attributes, plain_labels
from daskcum._inputs.formats.sequential import streamed, streamed_labels
from daskcum._inputs.formats.streams import decompressed, size_of, text_from
from daskcum._inputs.formats.text_parsing import RANGE_BYTES, SAMPLE_BYTES, TextFile, next_line
from daskcum._inputs.formats.text_rows import Columns
from daskcum._inputs.guessing import dialect
from daskcum._inputs.guessing.cells import bare, find_numerals, warn_of_signs
from daskcum._inputs.guessing.columns import dated, find_dates, long_table_note
from daskcum._inputs.guessing.extent import Skipped, find_extent, with_line_of_header
from daskcum._inputs.guessing.rows import Comments, Row, Rows
from daskcum._inputs.guessing.structure import Structure
from daskcum._inputs.objects.matrices import matrix_table, sample_axes, transposed_note
from daskcum._inputs.options import LAYOUT_OPTIONS, Reading
from daskcum._inputs.table import Table
from daskcum._samples.arrays import as_dask
from daskcum._urls import Url
from daskcum._warnings import ReadingWarning, warn

_SAMPLE_LINES = 50


class _Lines:
    """The lines of a file, and how to split them."""

    def __init__(self, url: Url, reading: Reading, skipped: Skipped) -> None:
        self.url, self.skipped = url, skipped
        with decompressed(url) as (stream, file):
            self.start, self.compressed = stream.read(SAMPLE_BYTES), stream is not file
            #: The bytes of text for each byte of the file.
            self.growth = 1.0
            if self.compressed:
                self.growth = (len(self.start) + len(stream.read(RANGE_BYTES))) / file.tell()
        self.encoding = dialect.find_encoding(self.start, reading.encoding, str(url))
        #: Of the last sample: its lines' characters, and whether each line is a row.
        self.length, self.regular = 0, True
        self._last: tuple[int, list[str], bool] = (-1, [], False)
        self.arff = arff_attributes(self._lines(0), str(url))
        if self.arff and not skipped.stop:
            self.skipped = Skipped.of(self.arff.n_lines)
        lines = self._head(reading.header if type(reading.header) is int else 0)[0]
        self.comments = Comments.of(reading.comment, lines)
        if self.arff and reading.comment is None:
            self.comments = Comments(r"[ \t]*[%@]")
        self.sep = dialect.find_separator(lines, reading, self.comments, str(url))
        if reading.nrows is None:
            dialect.refuse_fixed_widths(lines, self.comments, str(url))

    def _lines(self, first_line: int) -> Iterator[str]:
        with text_from(self.url, self.encoding, first_line) as (text, _):
            for number, line in enumerate(iter(partial(next_line, text, self.url), ""), first_line):
                yield "" if self.skipped.has(number) else line.rstrip("\n\x1a")

    def _head(self, first_line: int) -> tuple[list[str], bool]:
        if self._last[0] != first_line:
            lines, filled, self.length, whole = [], 0, 0, True
            for line in self._lines(first_line):
                enough = self.length >= SAMPLE_BYTES and filled >= _SAMPLE_LINES
                if enough or self.length >= 4 * RANGE_BYTES:
                    whole = False
                    break
                lines.append(line)
                filled, self.length = filled + bool(line), self.length + len(line) + bool(line)
            self._last = first_line, lines, whole
        return self._last[1:]

    def sample(self, first_line: int) -> tuple[Rows, bool]:
        lines, whole = self._head(first_line)
        rows = list(dialect.split_rows(lines, self.sep, self.comments, first_line))
        self.regular = len(rows) == len(lines)
        return rows, whole

    def rows(self, first_line: int) -> Iterator[Row]:
        return dialect.split_rows(self._lines(first_line), self.sep, self.comments, first_line)


def _look_further(found: Structure, file: TextFile) -> tuple[dict[str, list[str]], list[int]]:
    """Give the label columns and the empty ones, reading beyond the sample where that is needed."""
    labels, blank = found.labels(), found.blank()
    if file.shape and (blank or (len(labels) > 1 and find_dates(labels))):
        columns: list[list[str]] = []
        whole = False
        with contextlib.suppress(ValueError):  # the tasks will say what is wrong
            columns, whole = file.first_cells([*map(found.names.index, labels), *blank])
        labels = dict(zip(labels, columns, strict=False))
        blank = [
            k
            for k, cells in zip(blank, columns[len(labels) :], strict=False)
            if whole and not any(cells)
        ]
    return labels, blank


def _transposed(table: Table) -> Table:
    matrix = with_known_rows(
        table.read([k for k in range(len(table.names)) if k not in table.left_out])
    )
    return replace(matrix_table(as_dask(matrix).T, where=table.where), dtypes=())


def text_table(url: Url, reading: Reading) -> Table:
    where = str(url)
    reading.refuse(f"a text file ({where})", but=("dim", "sep", "encoding", *LAYOUT_OPTIONS))
    dialect.check_options(reading)
    skipped = Skipped.of(reading.skiprows)
    reading = with_line_of_header(reading, skipped)
    try:
        source = _Lines(url, reading, skipped)
        arff = source.arff if reading.names is None and not reading.header else None
        if arff:
            reading = replace(reading, names=arff.names, header=False)
        found, stop_line, shape, heading = find_extent(source, reading, where)
    except csv.Error as error:
        raise ValueError(f"cannot split {where} into columns: {error}") from None
    skipped, found = source.skipped, found._replace(left_out=arff.left_out) if arff else found
    encoding, sep, size = source.encoding, source.sep, size_of(url)
    if encoding == dialect.FALLBACK and not reading.encoding and not "".join(found.names).isascii():
        warn(
            ReadingWarning,
            f"{where} is not Unicode; read its names as cp1252, which encoding= (--encoding) sets",
        )

    numeric = [k for k in range(len(found.names)) if k not in found.left_out]
    cells = [bare(row.cell(k)) for row in found.body for k in numeric]
    numerals = find_numerals(cells, reading.decimal, sep)
    codes = reading.missing.per_column(found.names, where)
    columns = Columns(where, found.names, found.holds, numerals, codes, heading)
    lines = found.first_line, stop_line, skipped, reading.nrows
    file = TextFile(
        url, size, encoding, sep, source.comments, columns, *lines, shape, reading.table
    )

    # Ranges need plain bytes in which each line end is the end of a row, and no count of lines.
    plain = not source.compressed and not encoding.startswith(("utf-16", "utf-32"))
    counted = (
        stop_line or reading.nrows or reading.table is not None or skipped.stop > found.first_line
    )
    length = max(RANGE_BYTES, 2 * source.length)
    near = found.first_line * source.length < length / 4 * len(found.body)
    splittable = plain and source.regular and near and not counted

    all_rows = round(len(found.body) * (size * source.growth / source.length if shape else 1))
    n_rows = min(all_rows, reading.nrows or math.inf)
    span = math.ceil(length / source.growth)
    count = max(1, round(size / span * n_rows / max(1, all_rows)))

    def ranges(chosen: list[int], labels: int | None) -> list[tuple[Any, ...]]:
        end = b"\r" if b"\r" in source.start and b"\n" not in source.start else b"\n"
        # The last range is never short, so that it holds all of any footer.
        edges = [*range(0, max(1, size - length // 4), length), size]
        return [(file.read_range, chosen, labels, a, b - a, end) for a, b in pairwise(edges)]

    def read(chosen: list[int]) -> da.Array:
        warn_of_signs({repr(found.names[k]): found.holds[k] for k in chosen}, f" of {where}")
        if not splittable:
            parts = partial(file.read_in_turn, chosen, None, span, count)
            return streamed(parts, [math.nan] * count, len(chosen))
        calls = ranges(chosen, None)
        return from_calls(calls, [math.nan] * len(calls), len(chosen))

    def read_labels(column: int, chosen: list[int]) -> list[Any]:
        if not splittable:
            return streamed_labels(partial(file.read_in_turn, chosen, column, span, count), count)
        return [delayed(partial(f, *arguments))() for f, *arguments in ranges(chosen, column)]

    def arff_labels(column: int, chosen: list[int]) -> list[Any]:
        return list(map(delayed(plain_labels), read_labels(column, chosen)))

    labels, blank = _look_further(found, file)
    notes = long_table_note(labels, where)
    if not found.header and reading.dim is None:
        notes += transposed_note((n_rows, len(numeric)), where, "1", "0")
    table = Table(
        found.names,
        read,
        found.left_out,
        where,
        empty=frozenset(blank),
        notes=notes,
        replaced_header=found.header if reading.names is not None else (),
        labels=arff_labels if arff else read_labels,
        locate=file.locate,
        estimated_rows=n_rows,
        **dated(labels),
    )
    across = reading.dim is not None and sample_axes(reading.dim, 2, where) != [0]
    if across and sample_axes(reading.dim, 2, where) != [1]:
        raise ValueError(f"the samples of {where} are its rows or its columns: pass dim=0 or dim=1")
    return _transposed(table) if across else table

"""Read a sheet of an xlsx workbook, by the rules of text files."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import pandas as pd
import pyarrow as pa

from daskcum._extras import require
from daskcum._inputs.chunks import from_memory
from daskcum._inputs.formats.streams import opened
from daskcum._inputs.formats.text_rows import Columns, Part, aloud, as_labels, quietly, with_line
from daskcum._inputs.guessing.cells import CellError, Numerals, warn_of_signs
from daskcum._inputs.guessing.columns import dated, long_table_note
from daskcum._inputs.guessing.dialect import check_options
from daskcum._inputs.guessing.extent import Skipped, find_extent, with_line_of_header
from daskcum._inputs.guessing.footer import Say
from daskcum._inputs.guessing.rows import Comments, Row, Rows, make_row
from daskcum._inputs.options import LAYOUT_OPTIONS, Reading
from daskcum._inputs.table import Table
from daskcum._names import find_all, listing
from daskcum._urls import Url
from daskcum._warnings import ReadingWarning, warn

_UNSAVED = (
    "If there are formulas, their results were not saved: open the workbook in a spreadsheet "
    "program, and save it"
)


def _read_sheet(url: Url, chosen: Any) -> pd.DataFrame:
    require("openpyxl", "excel", "Reading xlsx files")
    with opened(url) as file:
        try:
            book = pd.ExcelFile(file, engine="openpyxl")
        except (KeyError, zipfile.BadZipFile) as error:
            raise OSError(f"it is not a sound xlsx file ({error})") from error
        names = list(map(str, book.sheet_names))
        at = 0 if chosen is None else find_all(chosen, names, "sheet", f" in {url}")[0]
        if chosen is None and len(names) > 1:
            warn(
                ReadingWarning,
                f"{url} has the sheets {listing(names)}; read the first. var= (--var) chooses",
            )
        return pd.read_excel(book, names[at], header=None, dtype=object, na_filter=False)


class _Rows(NamedTuple):
    every: Rows

    def sample(self, first_line: int) -> tuple[Rows, bool]:
        return self.every[first_line:], True

    def rows(self, first_line: int) -> Iterator[Row]:
        return iter(self.every[first_line:])


def _row(line: int, cells: list[str], comments: Comments) -> Row:
    if mark := comments.start(cells[0]):
        return make_row(line, [cells[0][len(mark) :], *cells[1:]], mark.strip())
    for at, cell in enumerate(cells if comments.mark else []):
        if comments.mark in cell:
            rest = [""] * (len(cells) - at - 1)
            return make_row(line, [*cells[:at], cell.partition(comments.mark)[0], *rest])
    return make_row(line, cells)


def sheet_table(url: Url, reading: Reading) -> Table:
    where = str(url)
    reading.refuse(f"a workbook ({url})", but=("var", *LAYOUT_OPTIONS))
    check_options(reading)
    skipped = Skipped.of(reading.skiprows)
    reading = with_line_of_header(reading, skipped)
    numerals = Numerals(reading.decimal, "") if reading.decimal else Numerals()

    def as_text(value: Any) -> str:
        return str(value).replace(".", numerals.decimal) if isinstance(value, float) else str(value)

    cells = [list(map(as_text, row)) for row in _read_sheet(url, reading.var).to_numpy()]
    comments = Comments.of(reading.comment, [])
    rows = [_row(k, [""] if skipped.has(k) else row, comments) for k, row in enumerate(cells)]
    found, _, _, heading = find_extent(_Rows(rows), reading, where)
    codes = reading.missing.per_column(found.names, where)
    columns, part = (
        Columns(where, found.names, found.holds, numerals, codes, heading),
        Part(most=reading.nrows),
    )
    lines = range(found.first_line, found.body[-1].line + 1)
    body = [rows[k] for k in lines if not rows[k].comment and not skipped.has(k)]

    def text(say: Say) -> list[Any]:
        every = [pa.array([row.cell(k) for row in body]) for k in range(len(found.names))]
        return columns.samples(every, part, say)

    def read(chosen: list[int]) -> da.Array:
        warn_of_signs({repr(found.names[k]): found.holds[k] for k in chosen}, f" of {where}")
        if empty := [found.names[k] for k in found.blank() if k in chosen]:
            warn(ReadingWarning, f"{url} has no values under {listing(empty)}. {_UNSAVED}")
        try:
            return from_memory(columns.numbers(text(aloud), chosen, part, aloud))
        except CellError as error:
            raise with_line(error, body) from None

    def read_labels(column: int, chosen: list[int]) -> list[Any]:
        kept = text(quietly)
        return [as_labels(kept[column][: len(columns.numbers(kept, chosen, part, quietly))])]

    labels = found.labels()
    table = Table(found.names, read, found.left_out, where, labels=read_labels, **dated(labels))
    return replace(table, notes=long_table_note(labels, where))

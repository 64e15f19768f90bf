"""Read a sheet of an xlsx workbook, by the rules of text files."""

from __future__ import annotations

import re
import zipfile
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa

from daskcum._extras import require
from daskcum._inputs.chunks import from_memory
from daskcum._inputs.formats.streams import opened
from daskcum._inputs.guessing.cells import Numerals, to_numbers
from daskcum._inputs.guessing.dialect import check_options
from daskcum._inputs.guessing.footer import FOOTER_ROWS, footer_length, warn_of_gaps
from daskcum._inputs.guessing.rows import COMMENT, make_row
from daskcum._inputs.guessing.structure import find_structure
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._names import find_all, listing
from daskcum._urls import Url
from daskcum._warnings import warn

_SAMPLE_ROWS = 2000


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
            warn(f"{url} has the sheets {listing(names)}; read the first. var= (--var) chooses")
        return pd.read_excel(book, names[at], header=None, dtype=object, na_filter=False)


def sheet_table(url: Url, reading: Reading) -> Table:
    reading.refuse(f"a workbook ({url})", but=("var", "decimal", "header"))
    check_options(reading)
    numerals = Numerals(reading.decimal, "") if reading.decimal else Numerals()

    def as_text(value: Any) -> str:
        return str(value).replace(".", numerals.decimal) if isinstance(value, float) else str(value)

    cells = [list(map(as_text, row)) for row in _read_sheet(url, reading.var).to_numpy()]
    rows = [make_row(k, row, bool(re.match(COMMENT, row[0]))) for k, row in enumerate(cells)]
    found = find_structure(rows[:_SAMPLE_ROWS], reading.header, str(url))
    filled = [row for row in rows[found.first_line :] if row.cells and not row.comment]

    def read(columns: list[int]) -> da.Array:
        unused = set(range(len(found.names))).difference(columns)
        labels = ([row.cell(k) for row in filled[-FOOTER_ROWS:]] for k in unused)
        body = filled[: len(filled) - footer_length(labels, str(url))]
        if not all(row.cells for row in rows[found.first_line : body[-1].line]):
            warn_of_gaps(str(url))
        if empty := [found.names[k] for k in columns if not any(row.cell(k) for row in body)]:
            warn(
                f"{url} has no values under {listing(empty)}. If there are formulas, their "
                "results were not saved: open the workbook in a spreadsheet program, and save it"
            )
        values = [
            to_numbers(
                pa.array([row.cell(k) for row in body]),
                numerals,
                found.holds[k],
                f"column {found.names[k]!r} of {url}",
            )
            for k in columns
        ]
        return from_memory(np.column_stack(values))

    return Table(found.names, read, found.left_out, str(url))

"""Split lines of text into columns."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from daskcum._inputs.formats.text_rows import Columns, filled
from daskcum._inputs.guessing import dialect
from daskcum._inputs.guessing.cells import CellError, may_be_rounded
from daskcum._inputs.objects.arrow_floats import float_matrix
from daskcum._layout import Floats
from daskcum._urls import Url


class Splitter(NamedTuple):
    url: Url
    sep: str
    columns: Columns

    def plain_numbers(self, data: bytes, chosen: Sequence[int]) -> Floats | None:
        """Parse plain numbers quickly with Arrow, or give None if any cell needs more checks."""
        _, names, holds, numerals, codes, _ = self.columns
        plain = numerals.decimal == "." and "." not in numerals.doubtful and self.sep != " "
        if not plain or any(holds[k] != "numbers" or codes[k].words for k in chosen):
            return None
        wanted = list(map(str, dict.fromkeys(chosen)))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=2**20,
                    column_names=list(map(str, range(len(names)))),
                ),
                pyarrow.csv.ParseOptions(delimiter=self.sep, newlines_in_values=b'"' in data),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.float64()),
                    include_columns=wanted,
                    null_values=[""],
                ),
            )
        except ValueError:
            return None
        values = float_matrix(table.select(list(map(str, chosen))))
        if may_be_rounded(values).any():
            return None
        gaps = np.isnan(values[:, 0])
        return None if np.isnan(values[gaps]).all(axis=1).any() else values

    def check_width(self, cells: Sequence[Any]) -> None:
        width = len(self.columns.names)
        for column in cells[width:]:
            if len(extra := pc.filter(column, filled(column))):
                raise CellError(
                    f"a row of {self.url} has more than {width} values: {extra[0].as_py()!r:.80} "
                    "is left over; check sep= and decimal= (--sep, --decimal), or choose the lines "
                    "with table=, nrows=, skiprows= or comment= "
                    "(--table, --nrows, --skiprows, --comment)",
                    extra[0].as_py().strip(),
                    lambda row: len(row.cells) > width,
                )
        if self.sep == dialect.WHITESPACE and not pc.all(filled(cells[width - 1])).as_py():
            first = pc.filter(cells[0], pc.invert(filled(cells[width - 1])))
            if len(first):
                raise CellError(
                    f"the row of {self.url} that starts with {first[0].as_py()!r:.80} has fewer "
                    f"than {width} values; write NaN for a missing one, or choose the lines with "
                    "header=, table=, nrows=, skiprows= or comment= (--header, --table, --nrows, "
                    "--skiprows, --comment). For fixed widths, pass pandas.read_fwf(path)",
                    first[0].as_py(),
                    lambda row: len(row.cells) < width and row.cell(0) == first[0].as_py(),
                )

    def cells(self, data: bytes) -> list[Any]:
        """Split into columns of strings: by Arrow if the rows are regular, else by pandas."""
        sep, width = self.sep.encode(), len(self.columns.names)
        if self.sep == dialect.WHITESPACE:
            irregular = b"\t" in data or b"  " in data or b"\n " in data or data[:1] == b" "
        else:
            irregular = b'"' in data and (b' "' in data or len(sep) > 1)
        if not irregular:
            first = re.match(rb"[\r\n]*([^\r\n]*)", data)
            spare = int(bool(first) and first[1].count(sep) == width and first[1].endswith(sep))  # type: ignore[index]
            names = list(map(str, range(width + spare)))
            try:
                table = pyarrow.csv.read_csv(
                    pa.BufferReader(data),
                    pyarrow.csv.ReadOptions(
                        use_threads=False, block_size=len(data) + 1, column_names=names
                    ),
                    pyarrow.csv.ParseOptions(delimiter=self.sep, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
                )
                return list(table.columns)
            except ValueError:
                pass
        return self._irregular_cells(data)

    def _irregular_cells(self, data: bytes) -> list[Any]:
        import pandas as pd

        lines, spaced = data.splitlines(), self.sep == dialect.WHITESPACE
        counts = (len(line.split(None if spaced else self.sep.encode())) for line in lines)
        try:
            frame = pd.read_csv(
                io.BytesIO(b"\n".join(lines)),
                sep=r"\s+" if spaced else self.sep,
                names=range(max(len(self.columns.names), *counts)),
                dtype=object,
                na_filter=False,
                skipinitialspace=True,
            )
            if not isinstance(frame.index, pd.RangeIndex):  # it took the first cells as labels
                raise ValueError("a row that runs over several lines has too many values")
        except ValueError as error:
            raise ValueError(f"cannot split {self.url} into columns: {error}".strip()) from None
        return [pa.array(column.fillna(""), pa.string()) for _, column in frame.items()]

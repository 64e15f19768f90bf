"""Parse the rows of a text file whose structure is known. This runs in the tasks."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from fsspec.utils import read_block

from daskcum._inputs.formats.streams import check_unchanged, decompressed, opened
from daskcum._inputs.guessing import dialect
from daskcum._inputs.guessing.cells import Holds, Numerals, is_word, to_numbers
from daskcum._inputs.guessing.footer import FOOTER_ROWS, footer_length, warn_of_gaps
from daskcum._inputs.guessing.rows import COMMENT
from daskcum._layout import Floats
from daskcum._planning.limits import check_memory
from daskcum._urls import Url

RANGE_BYTES = 2**24
SAMPLE_BYTES = 2**17
_SPLIT_IT = "it can only be read whole, so save it as plain UTF-8, as Parquet, or in several files"


@dataclass(frozen=True)
class TextFile:
    url: Url
    size: int
    encoding: str
    sep: str
    first_line: int
    names: tuple[str, ...]
    holds: tuple[Holds, ...]
    numerals: Numerals

    def read_range(self, columns: Sequence[int], start: int, length: int, end: bytes) -> Floats:
        """Read the lines that begin within a range of bytes."""
        check_unchanged(self.url, self.size)
        with opened(self.url) as file:
            data = read_block(file, start, length, end)
            last = file.tell() >= self.size
        if not data.isascii():
            data = data.decode(self.encoding, "replace").encode()
        if start == 0 and self.first_line:
            data = re.split(dialect.LINE_END.encode(), data, maxsplit=self.first_line)[-1]
        return self._parse(data, columns, last)

    def read_whole(self, columns: Sequence[int]) -> Floats:
        """Read a file that cannot be entered in the middle, a stretch at a time."""
        parts = [np.empty((0, len(columns)))]
        with decompressed(self.url) as (stream, _):
            text = io.TextIOWrapper(stream, self.encoding, "replace")
            for _line in range(self.first_line):
                text.readline()
            ahead = text.read(SAMPLE_BYTES)
            while ahead:
                lines = [ahead + text.read(RANGE_BYTES) + text.readline()]
                quotes = lines[0].count('"')
                while quotes % 2 and (line := text.readline()):
                    lines.append(line)
                    quotes += line.count('"')
                ahead = text.read(SAMPLE_BYTES)
                if len(ahead) < SAMPLE_BYTES:  # the end, which must hold all of any footer
                    lines, ahead = [*lines, ahead], ""
                parts.append(self._parse("".join(lines).encode(), columns, last=not ahead))
                check_memory(2 * sum(part.nbytes for part in parts), f"{self.url}", _SPLIT_IT)
        return np.concatenate(parts)

    def _parse(self, data: bytes, columns: Sequence[int], last: bool) -> Floats:
        data = data.removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a")
        if b"#" in data:
            comment = COMMENT.replace(r"\s", r"[ \t]").replace("$", r"(?=[\r\n])|$")
            data = re.sub(rf"(?<![^\r\n]){comment}[^\r\n]*".encode(), b"", data)
        cells = self._cells(data) if data and not data.isspace() else []
        if not cells:
            return np.empty((0, len(columns)))
        filled = _filled(cells[0])
        for column in cells[1:]:
            if not pc.all(filled).as_py():
                filled = pc.or_(filled, _filled(column))
        if not pc.all(filled).as_py():  # rows of nothing but separators
            cells = [pc.filter(column, filled) for column in cells]
            if not last or pc.any(pc.invert(filled[: len(cells[0])])).as_py():
                warn_of_gaps(str(self.url))
        if last and len(cells[0]):
            unused = (cells[k] for k in set(range(len(cells))).difference(columns))
            labels = (c[-FOOTER_ROWS:].to_pylist() for c in unused if is_word(c[-1].as_py()))
            count = len(cells[0]) - footer_length(labels, str(self.url))
            cells = [column[:count] for column in cells]
        self._check_width(cells)
        out = np.empty((len(cells[0]), len(columns)))
        for at, k in enumerate(columns):
            where = f"column {self.names[k]!r} of {self.url}"
            out[:, at] = to_numbers(cells[k], self.numerals, self.holds[k], where)
        return out

    def _check_width(self, cells: Sequence[Any]) -> None:
        width = len(self.names)
        for column in cells[width:]:
            if len(extra := pc.filter(column, _filled(column))):
                raise ValueError(
                    f"a row of {self.url} has more than {width} values: {extra[0].as_py()!r:.80} "
                    "is left over; mend it, or check sep= and decimal= (--sep, --decimal)"
                )
        if self.sep == dialect.WHITESPACE and not pc.all(_filled(cells[width - 1])).as_py():
            first = pc.filter(cells[0], pc.invert(_filled(cells[width - 1])))
            if len(first):
                raise ValueError(
                    f"the row of {self.url} that starts with {first[0].as_py()!r:.80} has fewer "
                    f"than {width} values; write NaN for a missing one"
                )

    def _cells(self, data: bytes) -> list[Any]:
        """Split into columns of strings: by Arrow if the rows are regular, else by pandas."""
        sep, width = self.sep.encode(), len(self.names)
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
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                frame = pd.read_csv(
                    io.BytesIO(b"\n".join(lines)),
                    sep=r"\s+" if spaced else self.sep,
                    names=range(max(len(self.names), *counts)),
                    index_col=False,
                    dtype=object,
                    na_filter=False,
                    skipinitialspace=True,
                )
        except (ValueError, pd.errors.ParserWarning) as error:
            raise ValueError(f"cannot split {self.url} into columns: {error}".strip()) from None
        return [pa.array(column.fillna(""), pa.string()) for _, column in frame.items()]


def _filled(column: Any) -> Any:
    return pc.not_equal(pc.ascii_trim_whitespace(column), "")

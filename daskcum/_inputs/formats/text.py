"""Open delimited text: guess its structure from its start, and cut it into ranges of bytes."""

from __future__ import annotations

import csv
import math
import re
from itertools import pairwise
from typing import Any

import dask.array as da

from daskcum._inputs.chunks import from_calls
from daskcum._inputs.formats.streams import decompressed, size_of
from daskcum._inputs.formats.text_parsing import (
    RANGE_BYTES,
    SAMPLE_BYTES,
    TextFile,
)
from daskcum._inputs.guessing import dialect
from daskcum._inputs.guessing.cells import find_numerals
from daskcum._inputs.guessing.structure import find_structure
from daskcum._inputs.options import Reading
from daskcum._inputs.table import Table
from daskcum._urls import Url
from daskcum._warnings import warn

_SAMPLE_LINES = 50


def _sample(url: Url) -> tuple[bytes, bool, bool]:
    """Give the start of a file, whether that is all of it, and whether it is compressed."""
    with decompressed(url) as (stream, compressed):
        start = b""
        while more := stream.read(max(SAMPLE_BYTES, len(start))):
            lines = max(start.count(b"\n"), start.count(b"\r"))
            if lines >= _SAMPLE_LINES or len(start) >= 4 * RANGE_BYTES:
                return start, False, compressed
            start += more
    return start, True, compressed


def text_table(url: Url, reading: Reading) -> Table:
    where = str(url)
    reading.refuse(f"a text file ({where})", but=("sep", "decimal", "encoding", "header"))
    dialect.check_options(reading)
    start, whole, compressed = _sample(url)
    text, encoding = dialect.decode(start, reading.encoding, where)
    lines = re.split(dialect.LINE_END, text.rstrip("\x1a"))[: None if whole else -1]
    try:
        sep = dialect.find_separator(lines, reading, where)
        rows = dialect.split_rows(lines, sep)
    except csv.Error as error:
        raise ValueError(f"cannot split {where} into columns: {error}") from None
    found = find_structure(rows, reading.header, where)
    if encoding == dialect.FALLBACK and not reading.encoding and not "".join(found.names).isascii():
        warn(f"{where} is not Unicode; read its names as cp1252, which encoding= (--encoding) sets")

    numeric = [k for k in range(len(found.names)) if k not in found.left_out]
    cells = [row.cell(k) for row in found.body for k in numeric]
    numerals = find_numerals(cells, reading.decimal, sep)
    size = size_of(url)
    file = TextFile(url, size, encoding, sep, found.first_line, found.names, found.holds, numerals)

    # Ranges need plain bytes in which each line end is the end of a row.
    wide = encoding.startswith(("utf-16", "utf-32"))
    splittable = not compressed and not wide and len(rows) == len(lines)
    length = max(RANGE_BYTES, 2 * len(start))

    def read(columns: list[int]) -> da.Array:
        calls: list[tuple[Any, ...]] = [(file.read_whole, columns)]
        if splittable:
            end = b"\n" if b"\n" in start else b"\r"
            # The last range is never short, so that it holds all of any footer.
            edges = [*range(0, max(1, size - length // 4), length), size]
            calls = [(file.read_range, columns, a, b - a, end) for a, b in pairwise(edges)]
        return from_calls(calls, [math.nan] * len(calls), len(columns))

    growth = 1 if whole else size / len(start) * (3 if compressed else 1)
    rows_in_all = round(len(found.body) * growth)
    return Table(found.names, read, found.left_out, where, estimated_rows=rows_in_all)

"""Find the names and the numeric columns in the first rows of a text file or a sheet."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from daskcum._inputs.guessing.cells import (
    SIGNS,
    Holds,
    bare,
    decimal_marks,
    is_word,
    what_it_holds,
)
from daskcum._inputs.guessing.columns import are_dates, find_dates, left_out_by_name
from daskcum._inputs.guessing.header import below_header, find_header
from daskcum._inputs.guessing.rows import Row, Rows, without_words
from daskcum._inputs.options import Reading
from daskcum._names import as_name, listing
from daskcum._warnings import ReadingWarning, warn


class Structure(NamedTuple):
    first_line: int  #: of the data
    names: tuple[str, ...]
    holds: tuple[Holds, ...]
    left_out: dict[int, str]
    body: Rows
    header: tuple[str, ...]  #: as written, if there is one

    def labels(self) -> dict[str, list[str]]:
        """Give the cells of the first four columns that are left out, and may label rows."""
        columns = [k for k, reason in self.left_out.items() if reason][:4]
        return {self.names[k]: [row.cell(k) for row in self.body] for k in columns}

    def blank(self) -> list[int]:
        """List the variables that have no value so far."""
        variables = (k for k in range(len(self.names)) if k not in self.left_out)
        return [k for k in variables if not any(row.cell(k) for row in self.body)]


def _plain(rows: Rows) -> Rows:
    """Strip currency signs, per cent signs and brackets in columns whose later rows have them.

    So a header such as "5%" above plain numbers stays a word.
    """
    tail, signs = rows[len(rows) // 2 :], {}
    for k in range(max((len(row.cells) for row in tail), default=0)):
        if odd := [cell for row in tail if bare(cell := row.cell(k)) != cell]:
            signs[k] = "".join(set(SIGNS).intersection("".join(odd)))
    if not signs:
        return rows
    return [
        row._replace(
            cells=[bare(c, signs[k]) if k in signs else c for k, c in enumerate(row.cells)]
        )
        for row in rows
    ]


def _given_header(rows: Rows, comments: Rows, line: int, where: str) -> tuple[Row, Rows]:
    top = next((row for row in [*rows, *comments] if row.line == line and row.cells), None)
    if top is None:
        raise ValueError(f"header={line}, but that line of {where} is empty; lines count from 0")
    body = [row for row in rows if row.line > line]
    if any(map(decimal_marks, top.cells)) and not any(map(is_word, top.cells[1:])) and top.cells[0]:
        other = (
            f"header={line - 1} takes the line above" if line else "header=False keeps it as data"
        )
        warn(
            ReadingWarning,
            f"header={line} takes the names from line {line + 1} of {where}, which holds numbers "
            f"({listing(top.cells, 3)}); {other}, and header=True confirms a first row of numbers",
        )
    return below_header(top, body, where)


def _header_in_comments(comments: Rows, body: Rows, width: int, where: str) -> Row | None:
    """Find a header that is written as a comment, as by NumPy, or that starts with a name "#"."""
    above = [row for row in comments if row.line < body[0].line and row.cells]
    counted = any(all(r.cell(0) == str(k) for k, r in enumerate(body, start)) for start in (0, 1))
    for row in above[:-4:-1]:
        cells = [row.comment, *row.cells] if counted and len(row.cells) < width else row.cells
        if len(set(cells)) == len(cells) == width and all(map(is_word, cells)):
            if len(above) > 1:
                warn(
                    ReadingWarning,
                    f"{where}: took the names {listing(cells, 4)} from the comment on line "
                    f"{row.line + 1}. header={row.line} confirms this; else pass header=False, or "
                    "give names= (--names)",
                )
            return row._replace(cells=cells)
        if len(row.cells) != width:  # else it may hold the units
            break
    return None


def _split(rows: Rows, reading: Reading, where: str) -> tuple[Row | None, Rows]:
    """Give the header, if there is one, and the rows of data."""
    header, comments = reading.header, [row for row in rows if row.comment]
    written = {row.line: row for row in rows if row.cells and not row.comment}
    words = reading.missing.words
    known = {line: without_words(row, words) for line, row in written.items()}
    plain = _plain(list(known.values()))
    top: Row | None
    if type(header) is int:
        top, body = _given_header(plain, comments, header, where)
    else:
        top, body = find_header(plain, header, where)  # type: ignore[arg-type]
    if not body:
        raise ValueError(f"there are no samples: {where} has no rows with numbers")
    width = max(len(row.cells) for row in body)
    if top is None and header is None and reading.names is None:
        top = _header_in_comments(comments, body, width, where)
    elif header is True and top and not any(map(is_word, top.cells)):
        commented = _header_in_comments(comments, [top, *body], width, where)
        top, body = (commented, [top, *body]) if commented else (top, body)
    if top and top.line in written:  # a name stays as it was written
        (seen,), original = (row for row in plain if row.line == top.line), written[top.line]
        cells = [original.cell(k) if c == seen.cell(k) else c for k, c in enumerate(top.cells)]
        top = top._replace(cells=cells)
    return top, [known[row.line] for row in body[: reading.nrows]]


def _given_names(names: Any, top: Row | None, body: Rows, where: str) -> list[str]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list with a name for each column, not {names!r}")
    given, width = list(map(as_name, names)), max(len(row.cells) for row in body)
    if len(given) == width - 1 and top and (not top.cell(0) or len(top.cells) == len(given)):
        return ["", *given]  # the row labels have no name
    # Cells that are empty at the end of every row may be named too.
    if not width <= len(given) <= max(row.width for row in body):
        raise ValueError(f"names has {len(given)} names, but {where} has {width} columns")
    return given


def find_structure(rows: Rows, reading: Reading, where: str) -> Structure:
    top, body = _split(rows, reading, where)
    width = max(len(row.cells) for row in body)
    if reading.names is not None:
        labels = _given_names(reading.names, top, body, where)
    else:
        labels = _labels(top, body, where) if top else [str(k) for k in range(width)]
    holds = tuple(what_it_holds(row.cell(k) for row in body) for k in range(len(labels)))

    left_out = {}
    for k, label in enumerate(labels):
        # The last row may be one of totals.
        cells = [cell for row in body if (cell := row.cell(k))]
        dated = are_dates(cells[:-1] if len(cells) > 2 and is_word(cells[-1]) else cells)
        dated = dated or (holds[k] == "text" and find_dates({label: cells}) is not None)
        if not cells and (not label or (top is None and k == 0)):
            left_out[k] = ""  # a margin, which is not worth a mention
        elif not label and all(earlier in left_out for earlier in range(k)):
            left_out[k] = "dates" if dated else "row labels"
        elif reason := left_out_by_name(label) or (
            "dates" if dated else holds[k] == "text" and "text"
        ):
            left_out[k] = reason
    names = [as_name(label or (f"Unnamed: {k}" if top else k)) for k, label in enumerate(labels)]
    return Structure(
        body[0].line, tuple(names), holds, left_out, body, tuple(top.cells if top else ())
    )


def _labels(top: Row, body: Rows, where: str) -> list[str]:
    extra = Counter(len(row.cells) - len(top.cells) for row in body)
    if 2 * sum(count for more, count in extra.items() if more > 0) <= len(body):
        return top.cells
    if len(top.cells) + max(extra) <= top.width:
        return top.cells + [""] * max(extra)
    first = [row.cell(0) for row in body]
    counted = first == [str(k + 1) for k in range(len(body))]
    dated = are_dates(first) or all(re.fullmatch(r"(1[7-9]|20)\d\d", cell) for cell in first)
    named = len(set(first)) == len(first) and (counted or dated or all(map(is_word, first)))
    if max(extra) == 1 and named:
        return ["", *top.cells]  # R's write.table gives no name to the row names
    raise ValueError(
        f"the header of {where} (line {top.line + 1}) has {len(top.cells)} names, but the rows "
        f"have {len(top.cells) + max(extra)} values; check sep= and decimal= (--sep, --decimal), "
        "or name each column with names= (--names)"
    )

"""Find the names and the numeric columns in the first rows of a text file or a sheet."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from daskcum._inputs.guessing.cells import (
    Holds,
    is_word,
    what_it_holds,
)
from daskcum._inputs.guessing.columns import left_out_by_name
from daskcum._inputs.guessing.header import (
    find_header,
)
from daskcum._inputs.guessing.rows import Row, Rows
from daskcum._names import as_name


class Structure(NamedTuple):
    first_line: int  #: of the data
    names: tuple[str, ...]
    holds: tuple[Holds, ...]
    left_out: dict[int, str]
    body: Rows


def find_structure(rows: Rows, header: bool | int | None, where: str) -> Structure:
    comments = [row for row in rows if row.comment]
    rows = [row for row in rows if row.cells and not row.comment]
    if isinstance(header, int) and not isinstance(header, bool):
        top = next((row for row in [*rows, *comments] if row.line == header), None)
        if top is None:
            raise ValueError(f"header={header}, but that line of {where} is empty")
        body: Rows = [row for row in rows if row.line > header]
    else:
        top, body = find_header(rows, header, where)
    if not body:
        raise ValueError(f"there are no samples: {where} has no rows with numbers")

    width = max(len(row.cells) for row in body)
    if top is None and header is None:  # NumPy writes the header as a comment
        above = [row for row in comments if row.line < body[0].line and row.cells]
        if above and len(set(above[-1].cells)) == width and all(map(is_word, above[-1].cells)):
            top = above[-1]
    labels = _labels(top, body, where) if top else [str(k) for k in range(width)]
    holds = tuple(what_it_holds(row.cell(k) for row in body) for k in range(len(labels)))

    left_out = {}
    for k, label in enumerate(labels):
        empty = not any(row.cell(k) for row in body)
        if empty and (not label or (top is None and k == 0)):
            left_out[k] = ""  # a margin, which is not worth a mention
        elif not label and all(earlier in left_out for earlier in range(k)):
            left_out[k] = "row labels"
        elif reason := left_out_by_name(label) or (holds[k] == "text" and "text"):
            left_out[k] = reason
    names = [as_name(label or (f"Unnamed: {k}" if top else k)) for k, label in enumerate(labels)]
    return Structure(body[0].line, tuple(names), holds, left_out, body)


def _labels(top: Row, body: Rows, where: str) -> list[str]:
    extra = Counter(len(row.cells) - len(top.cells) for row in body)
    if 2 * sum(count for more, count in extra.items() if more > 0) <= len(body):
        return top.cells
    if len(top.cells) + max(extra) <= top.width:
        return top.cells + [""] * max(extra)
    first = [row.cell(0) for row in body]
    counted = first == [str(k + 1) for k in range(len(body))]
    named = len(set(first)) == len(first) and (counted or all(map(is_word, first)))
    if max(extra) == 1 and named:
        return ["", *top.cells]  # R's write.table gives no name to the row names
    raise ValueError(
        f"the header of {where} (line {top.line + 1}) has {len(top.cells)} names, but the rows "
        f"have {len(top.cells) + max(extra)} values; check sep=, decimal= and header= "
        "(--sep, --decimal, --header)"
    )

"""Tell the header from the titles above it and the data below it."""

from __future__ import annotations

import re
from collections.abc import Sequence

from daskcum._inputs.guessing.cells import (
    decimal_marks,
    is_missing,
    is_word,
    rough_value,
    what_it_holds,
)
from daskcum._inputs.guessing.rows import Row, Rows
from daskcum._warnings import warn

_SETTLE = "say so with header=True or header=False, or give the header's line from 0 (--header)"
_WHOLE = re.compile(r"[-+]?\d+")
_COMPARED = 200  # rows that a possible header of numbers is compared with
_FAR = 20  # times their range
_NO_ACCIDENT = 9  # values in order: 1 in 180,000 rows of data


def find_header(rows: Rows, header: bool | None, where: str) -> tuple[Row | None, Rows]:
    """Split the rows into the header, if any, and the data. What is above them is a title."""
    with_numbers = [row for row in rows if any(map(decimal_marks, row.cells))]
    if not with_numbers:
        return (rows[0], rows[1:]) if rows and header is not False else (None, rows)
    tail = with_numbers[len(with_numbers) // 2 :]
    width = max(len(row.cells) for row in tail)
    numeric = [
        k
        for k in range(width)
        if what_it_holds(row.cell(k) for row in tail) == "numbers"
        and any(decimal_marks(row.cell(k)) for row in tail)
    ]

    def numbers(row: Row) -> list[str]:
        return [row.cell(k) for k in numeric if decimal_marks(row.cell(k))]

    def words(row: Row) -> list[str]:
        return [row.cell(k) for k in numeric if is_word(row.cell(k))]

    def is_header(row: Row) -> bool:
        whole = all(map(_WHOLE.fullmatch, numbers(row)))
        enough = 2 * sum(map(bool, row.cells)) > width or (not row.cell(0) and len(row.cells) > 1)
        wordy = len(words(row)) > len(numbers(row)) or (not numbers(row) and _is_short(row, width))
        return whole and wordy and (enough or _is_short(row, width, tail))

    full = min(2, len(numeric))
    solid = next((k for k, r in enumerate(rows) if len(numbers(r)) >= full and not words(r)), None)
    candidates = [k for k, row in enumerate(rows[:solid]) if is_header(row)]
    if candidates and header is not False:
        top = rows[candidates[-1]]
        rivals = [rows[k] for k in candidates[:-1] if len(rows[k].cells) >= len(top.cells)]
        body = rows[candidates[-1] + 1 :]
        if stacked := _stacked(top, rows[: candidates[-1]]):
            # Below such a header, pandas gives the name of the row labels a line of its own.
            if body and len(body[0].cells) == 1 and is_word(body[0].cell(0)):
                stacked.cells[0], body = body[0].cell(0), body[1:]
            return stacked, body
        if rivals and _is_units(top, rivals[-1]):
            warn(f"{where}: skipped line {top.line + 1}, which seems to hold units")
            top = rivals[-1]
        elif rivals and (width == 1 or all(rivals[-1].cells[1:])):
            warn(
                f"{where}: took line {top.line + 1} as the header, and skipped line "
                f"{rivals[-1].line + 1}, which looks like one too; header= (--header) chooses"
            )
        return top, body

    def is_title(row: Row) -> bool:
        alone = len(row.cells) == 1 and is_word(row.cell(0))
        return alone and width > 1

    start = next((k for k, row in enumerate(rows) if not is_title(row)), 0)
    first, rest = rows[start], rows[start + 1 :]
    if header is False:
        return None, rows[start:]
    if header or _has_corner(first, rest):
        return first, rest
    if words(first):
        raise ValueError(
            f"column {first.cells.index(words(first)[0])} of {where} holds {words(first)[0]!r} on "
            f"line {first.line + 1}, among numbers. Mend it; or if the line is a header, {_SETTLE}"
        )
    if _looks_like_labels(numbers(first), [numbers(row) for row in rest]):
        raise ValueError(
            f"line {first.line + 1} of {where} is ambiguous: its whole numbers may be data or "
            f"the names of the columns; {_SETTLE}"
        )
    return None, rows[start:]


def _stacked(last: Row, above: Rows) -> Row | None:
    """Join a header of several lines, as a MultiIndex makes, where no one line names all."""

    def distinct(labels: Sequence[object]) -> bool:
        return len(set(labels)) == len(labels)

    levels = [last.cells]
    for row in reversed(above):
        named = [cell for cell in row.cells if cell]
        if distinct(list(zip(*levels, strict=True))) or len(named) < 2 or _is_units(last, row):
            break
        # A merged cell of a sheet holds its text in the first column alone.
        cells = [row.cell(0)]
        for k in range(1, len(last.cells)):
            cells.append(row.cell(k) or cells[-1])
        levels.insert(0, cells)
    names = ["/".join(filter(None, column)) for column in zip(*levels, strict=True)]
    return last._replace(cells=names) if len(levels) > 1 and distinct(names) else None


def _is_units(row: Row, above: Row) -> bool:
    """Tell a row that is unfit to name the columns, right below one that is fit."""

    def fit(cells: list[str]) -> bool:
        return len(set(cells)) == len(above.cells) and all(re.match(r"\w", c) for c in cells[1:])

    return row.line == above.line + 1 and fit(above.cells) and not fit(row.cells)


def _is_short(row: Row, width: int, tail: Rows | None = None) -> bool:
    """Tell a header that lacks only the name of the row labels, as R writes it."""
    labelled = tail is None or all(is_word(r.cell(0)) or r.cell(0).isdigit() for r in tail)
    if tail is not None and width == 2:  # else it is a title
        steps = {int(r.cell(0)) - r.line for r in tail if r.cell(0).isdecimal()}
        labelled = steps == {-row.line}
    return len(row.cells) == width - 1 and all(map(is_word, row.cells)) and labelled


def _has_corner(first: Row, rest: Rows) -> bool:
    """Tell a header of numbers by its first cell, which is unlike the labels below it."""
    below = [row.cell(0) for row in rest]
    if not below or any(map(is_missing, below)):
        return False
    if not first.cell(0):
        return all(map(is_word, below)) or below == [str(k) for k in range(len(below))]
    dated = all(is_word(cell) and sum(map(str.isdigit, cell)) >= 4 for cell in below)
    return dated and not any(map(str.isdigit, first.cell(0)))


def _is_sorted(values: Sequence[float]) -> bool:
    return sorted(set(values)) in (values, values[::-1])


def _looks_like_labels(first: list[str], rest: list[list[str]]) -> bool:
    """Tell a sorted row, such as years or wavelengths, that is unlike the rows below it."""
    rest = [row for row in rest if len(row) == len(first)]
    if len(first) < 2 or len(rest) < 2:
        return False
    top, *below = ([rough_value(cell) for cell in row] for row in [first, *rest[:_COMPARED]])
    if not _is_sorted(top):
        return False
    cells = [cell for row in rest for cell in row]
    fractions = sum(not _WHOLE.fullmatch(cell) for cell in cells) > 0.9 * len(cells)
    whole = all(map(_WHOLE.fullmatch, first)) and fractions
    ranges = [(min(column), max(column)) for column in zip(*below, strict=True)]
    far = all(
        0 < _FAR * (high - low) < max(low - value, value - high)
        for value, (low, high) in zip(top, ranges, strict=True)
    )
    alone = len(top) >= _NO_ACCIDENT and not any(map(_is_sorted, below))
    if whole:
        return far or alone or (len(rest) > 2 and top[0] < top[1])
    return alone or (far and len(cells) > 4)

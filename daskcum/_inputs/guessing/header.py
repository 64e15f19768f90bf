"""Tell the header from the titles above it and the data below it."""

from __future__ import annotations

import itertools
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
from daskcum._warnings import ReadingWarning, warn

_SETTLE = "say so with header=True or header=False, or give the header's line from 0 (--header)"
_WHOLE = re.compile(r"[-+]?\d+")
_DATE = re.compile(r"\d{4}|\d\d?[-/.]\d")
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

    dates_first = all(_DATE.match(row.cell(0)) for row in tail)

    def numbers(row: Row) -> list[str]:
        return [row.cell(k) for k in numeric if decimal_marks(row.cell(k))]

    def words(row: Row) -> list[str]:
        return [row.cell(k) for k in numeric if is_word(row.cell(k))]

    def is_header(row: Row) -> bool:
        whole = all(map(_WHOLE.fullmatch, numbers(row)))
        enough = 2 * sum(map(bool, row.cells)) > width or (not row.cell(0) and len(row.cells) > 1)
        wordy = len(words(row)) > len(numbers(row)) or (not numbers(row) and _is_short(row, width))
        # A date, then codes for missing values, is a sample.
        dated = len(set(words(row))) == 1 and bool(_DATE.match(row.cell(0)))
        # Names such as "Low 2 3 High" or "Lo 20", where the row labels have none.
        unlike = not row.cell(0) or (row.width != width and is_word(row.cell(0)) and dates_first)
        if whole and unlike and words(row) and numbers(row) and row.width >= width - 1 > 1:
            return True
        return whole and wordy and not dated and (enough or _is_short(row, width, tail))

    full = min(2, len(numeric))
    solid = next(
        (
            k
            for k, row in enumerate(rows)
            if len(numbers(row)) >= full and not words(row) and 2 * row.width > width
        ),
        None,
    )
    candidates = [k for k, row in enumerate(rows[:solid]) if is_header(row)]
    if candidates and header is not False:
        return _choose(rows, candidates, width, where)

    def is_title(row: Row) -> bool:
        return len(row.cells) == 1 and is_word(row.cell(0)) and width > 1

    start = next((k for k, row in enumerate(rows) if not is_title(row)), 0)
    first, rest = rows[start], rows[start + 1 :]
    if header is False:
        return None, rows[start:]
    if header or _has_corner(first, rest):
        return below_header(first, rest, where)
    if words(first):
        raise ValueError(
            f"column {first.cells.index(words(first)[0])} of {where} holds {words(first)[0]!r} on "
            f"line {first.line + 1}, among numbers. If that means missing, pass "
            f"na_values={words(first)[0]!r}. If the line is a header, pass "
            f"header={first.line}; if it is no part of the table, pass skiprows= or comment= "
            "(--skiprows, --comment)"
        )
    if _looks_like_labels(numbers(first), [numbers(row) for row in rest]):
        raise ValueError(
            f"line {first.line + 1} of {where} is ambiguous: its whole numbers may be data or "
            f"the names of the columns; {_SETTLE}"
        )
    return None, rows[start:]


def _stacked(last: Row, above: Rows) -> Row | None:
    """Join a header of several lines, as a MultiIndex makes, if the last alone repeats names."""

    def distinct(labels: Sequence[object]) -> bool:
        return len(set(labels)) == len(labels)

    levels = [last.cells]
    for row in reversed(above):
        named = [cell for cell in row.cells if cell]
        if distinct(list(zip(*levels, strict=True))) or len(named) < 2:
            break
        if row.width != last.width:
            break
        # A merged cell of a sheet holds its text in the first column alone.
        cells = [row.cell(0)]
        for k in range(1, len(last.cells)):
            cells.append(row.cell(k) or cells[-1])
        levels.insert(0, cells)
    names = ["/".join(filter(None, column)) for column in zip(*levels, strict=True)]
    return last._replace(cells=names) if len(levels) > 1 and distinct(names) else None


def _is_fit(row: Row, width: int) -> bool:
    """Tell whether a row has a distinct name for each of `width` columns."""
    return len(set(row.cells)) == width and all(re.match(r"\w", cell) for cell in row.cells[1:])


def _choose(rows: Rows, candidates: list[int], width: int, where: str) -> tuple[Row, Rows]:
    """Choose among the rows that are like a header: the last, unless it holds only units."""
    at = candidates[-1]
    top, size = rows[at], max(len(rows[at].cells), width)
    if not _is_fit(top, len(top.cells)) or len(top.cells) < width - 1 or not top.cells[0]:
        run = itertools.takewhile(candidates.__contains__, range(at - 1, -1, -1))
        fit = [k for k in run if _is_fit(rows[k], size) and len(rows[k].cells) == size]
        if fit and not _is_fit(top, size):
            return below_header(rows[fit[-1]], rows[fit[-1] + 1 :], where)
    if stacked := _stacked(top, rows[:at]):
        return _with_index_name(stacked, rows[at + 1 :])
    rivals = [rows[k] for k in candidates[:-1] if len(top.cells) <= len(rows[k].cells) <= size]
    if rivals and (width == 1 or all(rivals[-1].cells[1:])):
        rival = rivals[-1].line
        warn(
            ReadingWarning,
            f"{where}: took line {top.line + 1} as the header, and skipped line {rival + 1}, "
            f"which looks like one too. header={rival} takes that, and "
            f"header={top.line} confirms this",
        )
    return below_header(top, rows[at + 1 :], where)


def _with_index_name(top: Row, body: Rows) -> tuple[Row, Rows]:
    """Below a header of several lines, pandas gives the name of the row labels its own line."""
    if body and len(body[0].cells) == 1 and _is_name(body[0].cell(0)) and len(top.cells) > 1:
        return top._replace(cells=[body[0].cell(0), *top.cells[1:]]), body[1:]
    return top, body


def _is_name(cell: str) -> bool:
    return is_word(cell) and sum(map(str.isdigit, cell)) < 2


def below_header(top: Row, body: Rows, where: str) -> tuple[Row, Rows]:
    """Skip the rows between a header and the numbers, such as those of units."""
    sample = [row for row in body[:50] if any(map(decimal_marks, row.cells))]
    numeric = {k for row in sample for k, cell in enumerate(row.cells) if decimal_marks(cell)}
    labelled = 0 not in numeric and all(_is_name(row.cell(0)) for row in sample)

    def holds_units(row: Row) -> bool:
        cells = [row.cell(k) for k in numeric]
        if all(re.fullmatch("[-=]+", cell) for cell in row.cells) and len(row.cells) > 1:
            return True
        # One word throughout, with a label before it, is more likely a code for a missing value.
        coded = len(set(cells)) == 1 and labelled
        dated = sum(map(str.isdigit, row.cell(0))) > 3
        return any(map(is_word, cells)) and not (any(map(decimal_marks, cells)) or dated or coded)

    count = next((k for k, row in enumerate(body) if not holds_units(row)), 0)
    if not count:
        return top, body
    first = body[0].line + 1
    lines = f"line {first}" if count == 1 else f"lines {first} to {body[count - 1].line + 1}"
    warn(
        ReadingWarning,
        f"{where}: skipped {lines}, of words below the header, such as units. If they mean "
        "missing values, name them in na_values= (--na-values)",
    )
    return _with_index_name(top, body[count:])


def _is_short(row: Row, width: int, tail: Rows | None = None) -> bool:
    """Tell whether a row is a header that lacks only the row labels' name, as R writes it."""
    labelled = tail is None or all(is_word(r.cell(0)) or r.cell(0).isdigit() for r in tail)
    if tail is not None and width == 2:  # else it is a title
        steps = {int(r.cell(0)) - r.line for r in tail if r.cell(0).isdecimal()}
        labelled = steps == {-row.line}
    return len(row.cells) == width - 1 and all(map(is_word, row.cells)) and labelled


def _has_corner(first: Row, rest: Rows) -> bool:
    """Tell whether a row of numbers is a header, as its first cell is unlike the labels below."""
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
    """Tell whether a row is sorted and unlike those below, as years or wavelengths would be."""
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

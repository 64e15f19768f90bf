"""Tell the columns that hold numbers but are not variables, and what labels say of the rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

DURATIONS = "durations; .dt.total_seconds() makes them numbers"
#: The first rows, whose labels are looked at.
SEEN_ROWS = 20_000
POOLED = "all these rows are pooled"

_YEAR, _MONTH, _DAY = r"(1[7-9]|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_TIME = r"(([01]\d|2[0-4])([0-5]\d){0,2})?"
#: Dates as whole numbers. A leading zero is lost where they were stored as numbers.
_WHOLE_DATES = [
    re.compile(f"{_YEAR}{_MONTH}{_DAY}{_TIME}"),
    re.compile(rf"(0?[1-9]|[12]\d|3[01]){_MONTH}(19|20)\d\d"),
    re.compile(rf"(0?[1-9]|1[0-2]){_DAY}(19|20)\d\d"),
    re.compile(f"{_YEAR}{_MONTH}"),
]
_WRITTEN_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}\b.*|.*\b[A-Za-z]{3,9}\b.*\b\d{4}\b.*|\d\d?-\w{3}-\d\d"
)


def left_out_by_name(name: str) -> str | None:
    """Give the reason why a column of this name is not a variable, even if numeric, or None."""
    if re.fullmatch(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__", name, re.I):
        return "row labels"
    return "dates" if name.lower() in ("date", "datetime", "timestamp") else None


def are_dates(cells: Sequence[str]) -> bool:
    """Tell whether cells are dates such as 20001229 or 200012. One cell is not enough."""
    if len(cells) < 2 or not any(all(map(form.fullmatch, cells)) for form in _WHOLE_DATES):
        return False
    return len(set(cells)) > 1 or len(cells[0]) > 6


def find_dates(labels: Mapping[str, Sequence[str]]) -> str | None:
    """Name the first column whose labels are dates, in any spelling."""
    for name, cells in labels.items():
        if len(cells) > 1 and (
            all(map(_WRITTEN_DATE.fullmatch, cells[:20])) or are_dates(cells[:20])
        ):
            return name
    return None


def dated(labels: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Give a `Table`'s `dates` and first `times`, which reveal files that cover the same period."""
    date = find_dates(labels)
    return {} if date is None else {"dates": date, "times": tuple(labels[date][:20])}


def long_table_note(labels: Mapping[str, Sequence[str]], where: str) -> tuple[str, ...]:
    """Give a note if the table is in long format, with a row for each date and series."""
    date = find_dates(labels)
    if date is None or len(set(labels[date])) > 0.9 * len(labels[date]):
        return ()
    for name, cells in labels.items():
        pairs = set(zip(labels[date], cells, strict=True))
        repeats = 1 < len(set(cells)) <= len(cells) / 2
        if repeats and len(pairs) >= 0.99 * len(cells) and not cells[0][:3].endswith(":"):
            return (
                f"{where} has a row for each {date!r} and {name!r}, and {POOLED}. "
                f"For a result for each, pass by={name!r}; for a variable for each, use "
                f"pandas' pivot(index={date!r}, columns={name!r})",
            )
    return ()

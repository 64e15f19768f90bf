"""Tell the rows of a text file or a sheet that are not samples: summaries and gaps."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from daskcum._layout import Floats
from daskcum._names import listing

#: The last rows in which a footer is looked for.
FOOTER_ROWS = 2000
Say: TypeAlias = Callable[[str], None]

_KEEP = ": not samples. nrows= (--nrows) with the count of all rows keeps them"
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum)( \d+| \(.*\))?:?", re.IGNORECASE)
_MEAN = re.compile(r"(average|avg|mean)\.?:?", re.IGNORECASE)
# These may be tickers or names too, so they count only beside a total or a mean.
_OTHER = re.compile(
    r"(std?\.? ?(dev)?|standard deviation|variance|median|count|(min|max)(imum)?|[257][05]%)\.?:?",
    re.IGNORECASE,
)


def _is_summary(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label) or _MEAN.fullmatch(label))


def footer_length(columns: Iterable[Sequence[str]], where: str, say: Say) -> int:
    """Count the trailing summary rows, such as "Total" or "Mean", by their labels."""
    for column in columns:
        labels = [label.strip() for label in column]
        start = len(labels)
        while start and (_is_summary(labels[start - 1]) or _OTHER.fullmatch(labels[start - 1])):
            start -= 1
        footer, above = labels[start:], set(labels[:start])
        # A label that samples have too, such as the grade "Average", is a category.
        categories = any(label in above and not _TOTAL.fullmatch(label) for label in footer)
        if start and any(map(_is_summary, footer)) and not categories:
            rows = "row" if len(footer) == 1 else f"{len(footer)} rows"
            say(f"left out the last {rows} of {where}, labelled {listing(footer)}{_KEEP}")
            if inner := sorted(filter(_TOTAL.fullmatch, above)):
                say(f"{where} has earlier rows labelled {listing(inner)}, which count as samples")
            return len(footer)
    return 0


def without_total(values: Floats, unlabelled: bool, where: str, say: Say) -> Floats:
    """Drop a last row that holds the column totals, though no label says so.

    `unlabelled` means that it lacks a label that the other rows have, which loosens the test.

    `unlabelled` tells that it lacks a label that the others have, which is half of the evidence.
    """
    if len(values) < (3 if unlabelled else 4):
        return values
    last, above = values[-1], np.nan_to_num(values[:-1], posinf=0, neginf=0)
    present, largest = np.isfinite(last), np.abs(above).max(axis=0)
    unlabelled = unlabelled or bool((~present & np.isfinite(values[:-1]).all(axis=0)).any())
    sums = np.isclose(last, above.sum(axis=0), rtol=2e-3 if unlabelled else 1e-6, atol=0)
    telling = sums & (last != 0) & ((above != 0).sum(axis=0) > 1)
    if unlabelled:
        found = telling.any() and 2 * sums.sum() >= present.sum()
    else:
        found = sums.all() and (telling.sum() > 1 or (telling & (np.abs(last) > 2 * largest)).any())
    if found:
        say(f"left out the last row of {where}, which holds the totals of the others{_KEEP}")
    return values[:-1] if found else values


def gaps_note(where: str) -> str:
    return (
        f"skipped the rows of {where} whose cells are all empty, so later rows move up; "
        "write NaN in them to count them as missing samples"
    )

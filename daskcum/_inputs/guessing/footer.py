"""Tell the rows of a text file or a sheet that are not samples: summaries and gaps."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from daskcum._names import listing
from daskcum._warnings import warn

#: The last rows in which a footer is looked for.
FOOTER_ROWS = 2000

_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum)( \d+| \(.*\))?:?", re.IGNORECASE)
_MEAN = re.compile(r"(average|avg|mean)\.?:?", re.IGNORECASE)
# These may be tickers or names too, so they count only beside a total or a mean.
_OTHER = re.compile(
    r"(std?\.? ?(dev)?|standard deviation|variance|median|count|(min|max)(imum)?|[257][05]%)\.?:?",
    re.IGNORECASE,
)


def _is_summary(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label) or _MEAN.fullmatch(label))


def footer_length(columns: Iterable[Sequence[str]], where: str) -> int:
    """Count the last rows that sum up the others, from the columns that hold labels."""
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
            warn(f"left out the last {rows} of {where}, labelled {listing(footer)}: not samples")
            if inner := sorted(filter(_TOTAL.fullmatch, above)):
                warn(f"{where} has earlier rows labelled {listing(inner)}, which count as samples")
            return len(footer)
    return 0


def warn_of_gaps(where: str) -> None:
    warn(
        f"skipped the rows of {where} whose cells are all empty, so later rows move up; "
        "write NaN in them to count them as missing samples"
    )

"""Tell the columns that hold numbers, but are not variables."""

from __future__ import annotations

import re


def left_out_by_name(name: str) -> str | None:
    """Tell the columns that may hold numbers, but are not variables."""
    if re.fullmatch(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__", name):
        return "row labels"
    return "dates" if name.lower() in ("date", "datetime", "timestamp") else None
